"""The smooth part f of the potential, and noisy estimates of its gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.conversion import is_sparse, refuse_mask
from bregman_jax._core.functions import Function, Reader
from bregman_jax._core.inputs import PyTree, as_count, is_concrete
from bregman_jax._core.labels import check_axis_labels, row_labels
from bregman_jax._core.linalg import full_precision
from bregman_jax._core.module import Module
from bregman_jax._core.programs import Program
from bregman_jax._core.trees import dtype_of
from bregman_jax.kernels.gradient import skipping_value
from bregman_jax.kernels.noise import derived_key
from bregman_jax.penalties import Penalty


def _value(fn: Function, position: PyTree) -> jax.Array:
    dtype = dtype_of(position)
    value = fn(position)
    if value is None or isinstance(value, tuple | list | dict) or np.shape(value) != ():
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"potential_fn must return a scalar; got {got}. Sum its terms.")
    if jnp.iscomplexobj(value):
        raise TypeError("potential_fn must return a real number; got a complex one. For |z|², use jnp.abs(z) ** 2.")
    return jnp.asarray(value).astype(dtype)


@jax.jit
def _value_and_grad(fn: Function, position: PyTree) -> tuple[jax.Array, PyTree]:
    # A custom derivative is traced after the function itself has returned.
    with full_precision():
        return jax.value_and_grad(functools.partial(_value, fn))(position)


class ModelPotential(Module):
    """The `potential_fn` of a model, with the named quantities that the model derives from a position."""

    is_recorded: ClassVar[bool] = True

    energy: Program
    derived: Program | None
    kinks: dict[str, Penalty] = eqx.field(default_factory=dict)
    """The Laplace sites that `energy` leaves to the penalty, by their labels."""
    taken_back: tuple[str, ...] = eqx.field(static=True, default=())
    """Those that the penalty turned out to lack."""

    def __call__(self, position: PyTree) -> jax.Array:
        return sum((self.kinks[label](position) for label in self.taken_back), self.energy(position))


class Potential(eqx.Module):
    """A user's `potential_fn`; `None` means f = 0."""

    fn: Function | None

    def __init__(self, potential_fn: Callable[[PyTree], Any] | None) -> None:
        if isinstance(potential_fn, StochasticGradient):
            raise TypeError(
                "A StochasticGradient works only with ula, myula, hrlmc, mla, bmumla, bmmmla and skrock. "
                "Pass the full potential_fn here."
            )
        self.fn = None if potential_fn is None else Function(potential_fn, "potential_fn")

    def read(self, reader: Reader, position: PyTree) -> None:
        if self.fn is not None:
            reader(self.fn, position, is_differentiated=True)

    def value(self, position: PyTree) -> jax.Array:
        """f(x), in the position's dtype."""
        return jnp.zeros((), dtype_of(position)) if self.fn is None else _value(self.fn, position)

    def value_and_grad(self, position: PyTree) -> tuple[jax.Array, PyTree]:
        """f(x) and ∇f(x), in the position's dtype."""
        if self.fn is None:
            return jnp.zeros((), dtype_of(position)), jax.tree.map(jnp.zeros_like, position)
        return _value_and_grad(self.fn, position)

    def on_path(self, position: PyTree, is_end: jax.Array, last_value: jax.Array) -> tuple[jax.Array, PyTree]:
        """The same at a point of a path. Only its end needs f(x); elsewhere `last_value` stands in."""
        return skipping_value(self.value_and_grad, position, is_end, last_value)

    @property
    def model(self) -> ModelPotential | None:
        """The model that f came from, if any."""
        fn = None if self.fn is None else self.fn.unwrapped()
        return fn if isinstance(fn, ModelPotential) else None

    def beside(self, labels: set[str]) -> "Potential":
        """f for a penalty that holds these sites of the model. Its other sites come back, so that none is lost."""
        model = self.model
        missing = () if model is None else tuple(sorted(model.kinks.keys() - labels))
        is_right = model is None or missing == model.taken_back
        return self if is_right or model is None else Potential(dataclasses.replace(model, taken_back=missing))

    def estimate(self, key: jax.Array, position: PyTree) -> tuple[jax.Array, PyTree]:
        """f(x) and ∇f(x); the key is for the sake of `StochasticGradient`."""
        return self.value_and_grad(position)

    def probe(self, position: PyTree) -> tuple[jax.Array, PyTree]:
        """A value and a gradient that depend on the position alone."""
        return self.value_and_grad(position)


class StochasticGradient(eqx.Module):
    """An estimate `fn(key, position)` of ∇f, for a biased kernel to take in place of `potential_fn`."""

    fn: Function

    def __init__(self, fn: Callable[[jax.Array, PyTree], PyTree]) -> None:
        self.fn = Function(fn, "StochasticGradient fn")

    def read(self, reader: Reader, position: PyTree) -> None:
        reader(self.fn, jax.eval_shape(derived_key, np.zeros(2, np.uint32)), position)

    def estimate(self, key: jax.Array, position: PyTree) -> tuple[jax.Array, PyTree]:
        """0 in place of f(x), and the estimate from a key that is independent of the step's noise."""
        dtype = dtype_of(position)
        gradient = self.fn(derived_key(key), position)
        shapes, expected = jax.tree.map(np.shape, gradient), jax.tree.map(np.shape, position)
        if shapes != expected:
            raise ValueError(f"StochasticGradient fn returned shapes {shapes} for a position of shapes {expected}.")
        return jnp.zeros((), dtype), jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), gradient)

    def probe(self, position: PyTree) -> tuple[jax.Array, PyTree]:
        """A value and a gradient that depend on the position alone."""
        return self.estimate(jax.random.key(0), position)


def as_gradient_source(potential_fn: Any) -> Potential | StochasticGradient:
    """What a biased kernel holds for its `potential_fn` argument."""
    return potential_fn if isinstance(potential_fn, StochasticGradient) else Potential(potential_fn)


def _as_column(column: Any) -> Any:
    refuse_mask(column, "data")
    if is_sparse(column):
        raise TypeError("minibatch cannot draw rows from a sparse matrix. Pass matrix.toarray().")
    return column if isinstance(column, jax.Array) else np.asarray(column)


def _minibatch_gradient(
    loss_fn: Function, prior_fn: Function | None, data: PyTree, batch_size: int, key: jax.Array, position: PyTree
) -> PyTree:
    num_rows = len(jax.tree.leaves(data)[0])
    rows = jax.random.randint(key, (batch_size,), 0, num_rows)
    batch = jax.tree.map(lambda column: column[rows], data)

    def estimate(position: PyTree) -> jax.Array:
        prior = 0 if prior_fn is None else prior_fn(position)
        return loss_fn(position, batch) * (num_rows / batch_size) + prior

    return jax.grad(estimate)(position)


def minibatch(
    loss_fn: Callable[[PyTree, PyTree], Any],
    data: PyTree,
    batch_size: int,
    prior_fn: Callable[[PyTree], Any] | None = None,
) -> StochasticGradient:
    """The unbiased gradient of loss_fn(x, data) + prior_fn(x), from rows drawn with replacement.

    Args:
        loss_fn: (position, batch) ↦ the negative log likelihood, **summed** over the batch's rows.
        data: an array or a pytree of arrays, with one row for each observation.
        batch_size: the number of rows in each estimate.
        prior_fn: a smooth negative log prior, which is not rescaled.
    """
    columns = jax.tree.leaves_with_path(data)
    rows = {f"data{jax.tree_util.keystr(path)}": row_labels(column) for path, column in columns}
    check_axis_labels(rows, only_order=True)
    data = jax.tree.map(_as_column, data)
    lengths = {column.shape[:1] for column in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"data must be arrays with the same number of rows; got leading shapes {sorted(lengths)}.")
    if any(is_concrete(column) and np.isnan(column).any() for column in jax.tree.leaves(data)):
        raise ValueError("data contains NaN.")
    prior = None if prior_fn is None else Function(prior_fn, "prior_fn")
    arguments = Function(loss_fn, "loss_fn"), prior, data, as_count(batch_size, "batch_size")
    return StochasticGradient(jax.tree_util.Partial(_minibatch_gradient, *arguments))

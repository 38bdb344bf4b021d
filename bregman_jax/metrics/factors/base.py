"""The contracts of a factor and of an elimination, and the pieces of arithmetic that they share."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from bregman_jax._core.inputs import Array, Parameter
from bregman_jax._core.linalg import epsilon
from bregman_jax._core.loops import stored, while_loop
from bregman_jax._core.module import Module
from bregman_jax.metrics.base import Metric

PADDING = -1
"""The coordinate that fills out an array of coordinates. It is coupled to nothing."""

ROW_SUM = -2
"""In place of a column, it stands for the sum of a row over all columns that are not dense."""

ZERO = 0
ONE = 1
NUM_CONSTANTS = 2
"""A matrix's `entries` begin with 0 and 1, so that an index can point to either."""

Locate: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(rows, columns) ↦ the index of each such element in `entries`; `ZERO` for any `PADDING`."""

# A pivot this many roundings of its diagonal entry from 0 has no correct digit.
_PIVOT_ROUNDINGS = 4
# A dense factorisation that fails is tried again with a growing multiple of its diagonal added.
_JITTER_GROWTH = 8
_LARGEST_JITTER = 1e3
_NUM_SCALE_PROBES = 64  # they give a marginal scale to about a tenth


class Factor(Metric):
    """A root R of the inverse of a precision, R Rᵀ = Q⁻¹, with its inverse and its determinant.

    The three agree with each other to rounding, even if Q was not positive definite and R is
    therefore only roughly its root.
    """

    scale: Parameter = eqx.field(default=1.0, kw_only=True)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of coordinates."""

    @abc.abstractmethod
    def standardise(self, offset: jax.Array) -> jax.Array:
        """Return R⁻¹ · offset, which is standard normal if the offset has the precision Q."""

    @abc.abstractmethod
    def log_determinant(self) -> jax.Array:
        """Return log det R, which is −½ log det Q."""

    def marginal_scale(self) -> Parameter:
        """Estimate each coordinate's standard deviation, from a fixed set of draws."""
        dtype = self.log_determinant().dtype
        noise = np.random.default_rng(0).choice([-1, 1], (_NUM_SCALE_PROBES, self.size))
        draws = jax.vmap(self.velocity)(noise.astype(dtype))
        return jnp.sqrt(jnp.mean(draws**2, axis=0))

    def check_size(self, size: int) -> None:
        if size != self.size:
            raise ValueError(
                f"The metric is for {self.size} coordinates, but there are {size} free ones."
            )


class Elimination(Module):
    """The order in which to factorise the matrices of one pattern, and where their entries are."""

    @abc.abstractmethod
    def factorise(self, entries: jax.Array) -> Factor:
        """Factorise the matrix that has these entries; see `with_constants`."""

    @property
    @abc.abstractmethod
    def flops(self) -> float:
        """The operations that this takes, roughly."""


def _in_memory(values: Array) -> jax.Array:
    """Keep the work that makes these values out of a loop that rearranges them.

    Such a loop takes one element at a time, and so would make that work several times slower.
    """
    return stored(values, lambda: jnp.asarray(values))


def with_constants(values: jax.Array) -> jax.Array:
    """A matrix's `entries`: 0, 1 and then these values, flattened."""
    flat = _in_memory(values).ravel()
    return jnp.concatenate([jnp.arange(NUM_CONSTANTS, dtype=values.dtype), flat])


def gather(values: Array, indices: Array) -> jax.Array:
    """Return values[indices], for indices that are known to be in range."""
    elements = jnp.asarray(values).at[indices]
    return elements.get(mode="promise_in_bounds", wrap_negative_indices=False)


def locate_blocks(locate: Locate, coordinates: np.ndarray) -> np.ndarray:
    """Index the diagonal block of each row of coordinates, with 1 on the diagonal of padding."""
    indices = locate(coordinates[..., :, None], coordinates[..., None, :])
    is_diagonal = np.eye(coordinates.shape[-1], dtype=bool)
    return np.where(is_diagonal & (coordinates[..., None] == PADDING), ONE, indices)


class Slots(Module):
    """A way to lay a vector's coordinates out in an array, which may have padding.

    Attributes:
        sources: for each place in the array, its coordinate, or the vector's size for padding.
        places: for each coordinate, its place in the flattened array.
    """

    sources: Array
    places: Array

    @classmethod
    def of(cls, coordinates: np.ndarray) -> "Slots":
        """The layout with these coordinates, among which each occurs once."""
        is_real = coordinates != PADDING
        size = int(is_real.sum())
        sources = np.where(is_real, coordinates, size).astype(np.int32)
        places = np.argsort(sources.ravel())[:size].astype(np.int32)
        return cls(sources=sources, places=places)

    def spread(self, vector: Array) -> jax.Array:
        return gather(jnp.pad(_in_memory(vector), (0, 1)), self.sources)

    def collect(self, array: jax.Array) -> jax.Array:
        return gather(array.ravel(), self.places)


class TwoPartFactor(Factor):
    """A factor that leaves some coordinates to an inner one, and eliminates the rest itself.

    Attributes:
        slots: the inner factor's coordinates, and then the rest.
    """

    slots: Slots
    inner: Factor

    @property
    def size(self) -> int:
        return len(self.slots.places)

    def _split(self, vector: Array) -> list[jax.Array]:
        """The vector's part on the inner factor's coordinates, and its part on the rest."""
        return jnp.split(self.slots.spread(vector), [self.inner.size])

    def _joined(self, of_inner: Array, of_rest: Array) -> jax.Array:
        return self.slots.collect(jnp.concatenate([of_inner, of_rest]))


def safe_pivot(pivot: jax.Array, diagonal: jax.Array) -> jax.Array:
    """Make a pivot positive, though rounding or negative curvature may have made it otherwise."""
    floor = _PIVOT_ROUNDINGS * epsilon(pivot) * jnp.abs(diagonal)
    positive = jnp.maximum(jnp.abs(pivot), floor)
    # A coordinate with no curvature at all has no scale either, and any will do.
    return jnp.where(positive > 0, positive, 1)


class _Attempt(NamedTuple):
    lower: jax.Array
    next_jitter: jax.Array


class Triangle(Module):
    """A dense lower triangular matrix L and its inverse, so that a solve is a product."""

    lower: jax.Array
    inverse: jax.Array

    @classmethod
    def cholesky(cls, matrix: jax.Array, diagonal: jax.Array) -> "Triangle":
        """Factorise a Schur complement, with as much more on its diagonal as that takes.

        Args:
            diagonal: that of the matrix before anything was subtracted, which sets its rounding.
        """
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        units = jnp.diag(safe_pivot(diagonal, diagonal))

        def has_failed(attempt: _Attempt) -> jax.Array:
            return jnp.isnan(attempt.lower[-1, -1]) & (attempt.next_jitter < _LARGEST_JITTER)

        def try_again(attempt: _Attempt) -> _Attempt:
            jittered = matrix + attempt.next_jitter * units
            return _Attempt(
                lower=jax.lax.linalg.cholesky(jittered, symmetrize_input=False),
                next_jitter=attempt.next_jitter * _JITTER_GROWTH,
            )

        untried = _Attempt(
            lower=jnp.full_like(matrix, np.nan),
            next_jitter=jnp.asarray(epsilon(matrix) / _JITTER_GROWTH, matrix.dtype),
        )
        lower = while_loop(has_failed, try_again, untried, inputs=matrix).lower
        return cls(lower=lower, inverse=solve_triangular(lower, identity, lower=True))

    def log_determinant(self) -> jax.Array:
        """Return log det L, summed over any leading axes."""
        return jnp.sum(jnp.log(jnp.diagonal(self.lower, axis1=-2, axis2=-1)))

"""The entries that move with the flips, such as an intercept, covariates and random effects.

A predictor that these can imitate looks useless while they are held, however strong it is. So each
coefficient moves along a fixed direction in which they make up for it: its regression on them, in
the Hessian. Any fixed direction keeps the sampler exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Array
from bregman_jax._core.linalg import matmul, matvec
from bregman_jax._core.loops import fori_loop
from bregman_jax._core.module import Module
from bregman_jax.targets.layout import Span

Product = Callable[[jax.Array], jax.Array]
"""From a direction of the flat position, it gives the Hessian times that."""

BATCH = 64
"""Products that are taken at once, which is enough for matrix products to run at speed."""
# One pass cannot tell a calendar year from an intercept in float32. A second, in the basis that the
# first has found, can.
_WHITENING_PASSES = 2
_RESOLVED = 10  # in rounding errors, the least eigenvalue of a correlation matrix that is known
_FLAT = 1e-3  # in the last pass, a direction with less curvature is left out


class Followers(Module):
    """How some coordinates follow the selected coefficients.

    Attributes:
        span: the coordinates that may follow.
        shifts: how far each moves if a coefficient moves by 1, as (follower, coordinate).
        root: a square root of their covariance, with zeros for those that do not follow.
    """

    span: Span = eqx.field(static=True)
    shifts: Array
    root: Array

    @classmethod
    def at_rest(cls, span: Span, size: int, dtype: np.dtype) -> "Followers":
        return cls(span, np.zeros((span.size, size), dtype), np.zeros((span.size,) * 2, dtype))

    @property
    def follows(self) -> Array:
        """For each coordinate of the span, whether it does."""
        return (self.root != 0).any(axis=1)

    def placed(self, values: jax.Array) -> jax.Array:
        """A flat position with these values in the span, and 0 elsewhere."""
        return self.span.put(jnp.zeros(self.shifts.shape[1], values.dtype), values)

    def along(self, move: jax.Array) -> jax.Array:
        """A move of the coefficients, with that of the followers added."""
        return move + self.placed(matvec(self.shifts, move)) if self.span.size else move

    def slopes(self, gradient: jax.Array) -> jax.Array:
        """The slope `along` each coefficient."""
        if not self.span.size:
            return gradient
        return gradient + matmul(self.span.flat(gradient), self.shifts)


class _Whitening(NamedTuple):
    """A basis of the followers in its columns, and the Hessian's product with each, in rows."""

    root: jax.Array
    rows: jax.Array


def fitted(old: Followers, product: Product, units: jax.Array, is_selected: Array) -> Followers:
    """The followers for this Hessian.

    Args:
        units: for each coordinate of the span, its conditional sd, or 0 if it must not follow.
    """
    if not old.span.size:
        return old
    floor = _RESOLVED * np.finfo(units.dtype).eps
    for_those_left_out = jnp.diag(units == 0).astype(units.dtype)

    def whiten(index: jax.Array, basis: _Whitening) -> _Whitening:
        rows = jax.lax.map(lambda each: product(old.placed(each)), basis.root.T, batch_size=BATCH)
        rows = jnp.nan_to_num(rows, posinf=0, neginf=0)
        curvatures, axes = jnp.linalg.eigh(
            matmul(old.span.flat(rows), basis.root) + for_those_left_out
        )
        lengths = jax.lax.rsqrt(jnp.maximum(jnp.abs(curvatures), floor))
        is_last = index == _WHITENING_PASSES - 1
        lengths = jnp.where(is_last & (curvatures < _FLAT), 0, lengths)
        change = matmul(axes * lengths, axes.T)
        return _Whitening(root=matmul(basis.root, change), rows=matmul(change, rows))

    first = _Whitening(root=jnp.diag(units), rows=jnp.zeros_like(old.shifts))
    basis = fori_loop(_WHITENING_PASSES, whiten, first)
    rough = -matmul(basis.root, basis.rows)
    # An uncentred predictor magnifies what rounding has left in the root. One refinement mends it.
    residuals = basis.rows + matmul(old.span.flat(basis.rows), rough)
    shifts = jnp.where(is_selected, rough - matmul(basis.root, residuals), 0)
    return Followers(old.span, shifts=shifts, root=basis.root)

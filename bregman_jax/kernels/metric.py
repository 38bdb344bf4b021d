"""The preconditioner of HMC."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import Parameter
from bregman_jax._core.linalg import matmul, transposed
from bregman_jax._core.loops import batch_maximum
from bregman_jax.kernels.waves import Waves


class Metric(eqx.Module):
    """A square root R = diag(scale) · S of the inverse mass matrix, on the flattened dual point.

    S is I, or I + directions · diag(stretches) · directionsᵀ, or `dense`: the last of these that is given. Momenta are
    kept standard normal and only multiplied by R or Rᵀ, so rounding in an ill-conditioned R cannot bias the sampler.

    With `waves`, S is their filter and R = S · diag(scale). In the other order, the scale would mix the waves that a
    blur leaves free into those that it holds tightly.
    """

    scale: Parameter
    dense: Parameter = None
    directions: Parameter = None
    stretches: Parameter = None
    form: Parameter = None
    """If given, the index of the first of the forms that already equals S. Dearer products are then skipped."""
    waves: tuple[Waves, ...] = ()

    def _correlate(self, v: jax.Array, is_transposed: bool) -> jax.Array:
        matrix = None if self.dense is None else jnp.asarray(self.dense, v.dtype)
        matrix = matrix if is_transposed or matrix is None else transposed(matrix)

        def low_rank() -> jax.Array:
            directions = jnp.asarray(self.directions, v.dtype)
            return v + matmul(matmul(v, directions) * jnp.asarray(self.stretches, v.dtype), directions.T)

        def dense() -> jax.Array:
            return matmul(v, jnp.asarray(matrix))

        def fourier() -> jax.Array:
            return functools.reduce(lambda flat, waves: waves(flat), self.waves, v)

        products = [lambda: v] + [low_rank] * (self.directions is not None) + [dense] * (self.dense is not None)
        products += [fourier] * bool(self.waves)
        return products[-1]() if self.form is None else jax.lax.switch(batch_maximum(self.form), products)

    def velocity(self, momentum: jax.Array) -> jax.Array:
        """R · momentum."""
        scale = jnp.asarray(self.scale, momentum.dtype)
        return self._correlate(scale * momentum, False) if self.waves else scale * self._correlate(momentum, False)

    def whiten(self, gradient: jax.Array) -> jax.Array:
        """Rᵀ · gradient."""
        scale = jnp.asarray(self.scale, gradient.dtype)
        return scale * self._correlate(gradient, True) if self.waves else self._correlate(scale * gradient, True)

"""The preconditioner of HMC."""

import equinox as eqx
import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import Parameter
from bregman_jax._core.linalg import matmul
from bregman_jax._core.loops import batch_maximum


class Metric(eqx.Module):
    """A square root R = diag(scale) · S of the inverse mass matrix, on the flattened dual point.

    S is I, or I + directions · diag(stretches) · directionsᵀ, or `dense`: the last of these that is given. Momenta are
    kept standard normal and only multiplied by R or Rᵀ, so rounding in an ill-conditioned R cannot bias the sampler.
    """

    scale: Parameter
    dense: Parameter = None
    directions: Parameter = None
    stretches: Parameter = None
    form: Parameter = None
    """If given, 0, 1 or 2 for the first of the three that already equals S. Dearer products are then skipped."""

    def _correlate(self, v: jax.Array, is_transposed: bool) -> jax.Array:
        def low_rank() -> jax.Array:
            directions = jnp.asarray(self.directions, v.dtype)
            return v + matmul(matmul(v, directions) * jnp.asarray(self.stretches, v.dtype), directions.T)

        def dense() -> jax.Array:
            matrix = jnp.asarray(self.dense, v.dtype)
            return matmul(v, matrix if is_transposed else matrix.T)

        products = [lambda: v] + [low_rank] * (self.directions is not None) + [dense] * (self.dense is not None)
        return products[-1]() if self.form is None else jax.lax.switch(batch_maximum(self.form), products)

    def velocity(self, momentum: jax.Array) -> jax.Array:
        """R · momentum."""
        return jnp.asarray(self.scale, momentum.dtype) * self._correlate(momentum, False)

    def whiten(self, gradient: jax.Array) -> jax.Array:
        """Rᵀ · gradient."""
        return self._correlate(jnp.asarray(self.scale, gradient.dtype) * gradient, True)

"""The preconditioner of HMC."""

import equinox as eqx
import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import Parameter
from bregman_jax._core.linalg import matmul


class Metric(eqx.Module):
    """A square root R = diag(scale) · S of the inverse mass matrix, on the flattened dual point.

    S is `dense` if that is given, else I + directions · diag(stretches) · directionsᵀ if those are,
    else I. It is symmetric. Momenta are kept standard normal and only multiplied by R or Rᵀ, so
    rounding in an ill-conditioned R cannot bias the sampler.
    """

    scale: Parameter
    dense: Parameter = None
    directions: Parameter = None
    stretches: Parameter = None

    def _correlate(self, v: jax.Array) -> jax.Array:
        if self.dense is not None:
            return matmul(v, jnp.asarray(self.dense, v.dtype))
        if self.directions is not None:
            directions = jnp.asarray(self.directions, v.dtype)
            return v + matmul(matmul(v, directions) * jnp.asarray(self.stretches, v.dtype), directions.T)
        return v

    def velocity(self, momentum: jax.Array) -> jax.Array:
        """R · momentum."""
        return jnp.asarray(self.scale, momentum.dtype) * self._correlate(momentum)

    def whiten(self, gradient: jax.Array) -> jax.Array:
        """Rᵀ · gradient."""
        return self._correlate(jnp.asarray(self.scale, gradient.dtype) * gradient)

"""Coordinates that another library supplies."""

from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import Parameter
from bregman_jax._core.linalg import epsilon
from bregman_jax._core.programs import Program
from bregman_jax.mirrors.base import MirrorMap
from bregman_jax.mirrors.hessians import DiagonalHessian, Hessian


class TransformChart(MirrorMap):
    """Any smooth bijection from dual points to a set. It need be no gradient, so only HMC can use it."""

    forward: Program
    """y ↦ (x, the logarithm of the Jacobian's determinant)."""
    inverse: Program
    lower: Parameter
    upper: Parameter
    """Equal to `lower` where x is constant, as on the diagonal of a correlation matrix; infinite elsewhere."""

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.grad(x) ** 2) / 2

    def grad(self, x: jax.Array) -> jax.Array:
        return self.inverse(x).astype(x.dtype)

    def conjugate_grad(self, y: jax.Array) -> jax.Array:
        return jnp.clip(self.forward(y)[0].astype(y.dtype), *self.limits(y.dtype))

    def hessian(self, x: jax.Array, dual: jax.Array | None = None) -> Hessian:
        """A stand-in with the right determinant, which is all that HMC reads."""
        logarithm = -self.forward(self.grad(x) if dual is None else dual)[1].astype(x.dtype)[None]
        return DiagonalHessian(jnp.exp(logarithm), logarithm)

    def limits(self, dtype: Any) -> tuple[Any, Any]:
        return jnp.asarray(self.lower, dtype), jnp.asarray(self.upper, dtype)

    def contains(self, x: jax.Array) -> jax.Array:
        y = self.grad(x)
        is_near = jnp.abs(self.conjugate_grad(y) - x) <= 8 * epsilon(x) ** 0.5 * jnp.abs(x).max()
        return jnp.all(jnp.isfinite(y)) & jnp.all(is_near)

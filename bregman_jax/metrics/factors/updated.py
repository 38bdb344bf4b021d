"""A root of the inverse of Q = S + Wᵀ W, where S has a factor and W has few rows.

Let R₀ be the root for S, V = W R₀, and K the Cholesky factor of I + V Vᵀ. Then

    R = R₀ (I − Vᵀ K⁻ᵀ (K + I)⁻¹ V),    R⁻¹ = (I + Vᵀ (K + I)⁻ᵀ V) R₀⁻¹,    det R = det R₀ / det K.

This is the square-root form of a Kalman filter's update. Nothing in it is as large as Q.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from bregman_jax._core.inputs import Array, Parameter
from bregman_jax._core.linalg import matmul, matvec
from bregman_jax.metrics.factors.base import Factor


class UpdatedFactor(Factor):
    """The factor for V = rows · diag(weights).

    The weights stand apart so that, if S is diagonal, many factors can share W as their rows.

    Attributes:
        inner: the factor of S.
        rows: of shape (rank, size).
        root: K.
    """

    inner: Factor
    rows: Array
    weights: Parameter
    root: jax.Array

    @classmethod
    def of(cls, inner: Factor, low_rank: Array) -> "UpdatedFactor":
        """Update a factor by W."""
        whitened = jax.vmap(inner.whiten)(low_rank)
        return cls.from_gram(inner, whitened, 1.0, gram=matmul(whitened, whitened.T))

    @classmethod
    def from_gram(
        cls, inner: Factor, rows: Array, weights: Parameter, gram: jax.Array
    ) -> "UpdatedFactor":
        """The same for a caller who has V, and a cheap way to V Vᵀ."""
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        root = jax.lax.linalg.cholesky(identity + gram, symmetrize_input=False)
        return cls(inner=inner, rows=rows, weights=weights, root=root)

    @property
    def size(self) -> int:
        return self.inner.size

    def _along_rows(self, white: Array) -> jax.Array:
        """Return V · white."""
        return matvec(self.rows, self.weights * white)

    def _combined_rows(self, coefficients: jax.Array) -> jax.Array:
        """Return Vᵀ · coefficients."""
        return self.weights * matmul(coefficients, self.rows)

    @property
    def _shifted_root(self) -> jax.Array:
        return self.root + jnp.eye(len(self.root), dtype=self.root.dtype)

    def _narrowed(self, white: Array, first: jax.Array, second: jax.Array) -> Array:
        """Return (I − Vᵀ second⁻ᵀ first⁻¹ V) · white."""
        halfway = solve_triangular(first, self._along_rows(white), lower=True)
        return white - self._combined_rows(solve_triangular(second, halfway, lower=True, trans="T"))

    def correlate(self, v: Array, is_transposed: bool) -> Array:
        if is_transposed:
            return self._narrowed(self.inner.whiten(v), first=self.root, second=self._shifted_root)
        return self.inner.velocity(self._narrowed(v, first=self._shifted_root, second=self.root))

    def standardise(self, offset: jax.Array) -> jax.Array:
        white = self.inner.standardise(offset)
        gain = solve_triangular(self._shifted_root, self._along_rows(white), lower=True, trans="T")
        return white + self._combined_rows(gain)

    def log_determinant(self) -> jax.Array:
        return self.inner.log_determinant() - jnp.sum(jnp.log(jnp.diagonal(self.root)))

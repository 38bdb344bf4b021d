"""Small numerical helpers shared by the whole package."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_MAX_CACHED_SIZE = 2**17  # entries of a matrix, two copies of which fit in a CPU's cache
_FEW_ROWS = 2  # with so few, XLA's CPU code multiplies one entry at a time


def matmul(a: Any, b: Any) -> Any:
    """Return a @ b at full precision; by default a GPU rounds float32 factors to 10 bits.

    The product of two NumPy arrays stays on the host, and compiles nothing.
    """
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def transposed(matrix: jax.Array) -> jax.Array:
    """Return the transpose, for products with vectors throughout a loop.

    XLA's CPU code would transpose anew inside each product. The barrier makes it keep a copy, which
    it moves out of loops, though not out of branches. That pays while both copies fit in the cache.
    """
    if matrix.size > _MAX_CACHED_SIZE:
        return matrix.T
    return jax.lax.platform_dependent(
        matrix.T, cpu=jax.lax.optimization_barrier, default=lambda same: same
    )


def matvec(matrix: Any, vector: Any, precision: Any = jax.lax.Precision.HIGHEST) -> jax.Array:
    """Return matrix @ vector, for a matrix that serves many chains throughout a loop.

    Under `vmap` this is a product of two matrices. XLA's CPU code copies the right one into panels
    for each product, and it would put the large one there. That takes longer than the arithmetic.
    """
    num_rows, num_columns = matrix.shape
    if num_rows <= _FEW_ROWS and jnp.issubdtype(matrix.dtype, jnp.floating):
        return jnp.sum(matrix * vector[None], axis=1)
    if num_rows > num_columns and matrix.size <= _MAX_CACHED_SIZE:
        return jnp.matmul(vector, transposed(matrix), precision=precision)
    # The barrier keeps the matrix on the left.
    return jax.lax.optimization_barrier(jnp.matmul(matrix, vector, precision=precision))


def vecmat(vector: Any, matrix: Any, precision: Any = jax.lax.Precision.HIGHEST) -> jax.Array:
    """Return vector @ matrix, for a matrix that serves many chains throughout a loop."""
    num_rows, num_columns = matrix.shape
    if num_rows > num_columns and matrix.size <= _MAX_CACHED_SIZE:
        return matvec(transposed(matrix), vector, precision)
    return jnp.matmul(vector, matrix, precision=precision)


def full_precision() -> AbstractContextManager[None]:
    """Return a context in which matrix products have full precision, unless the user chose one."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def in_float64(is_on: bool = True) -> AbstractContextManager[None]:
    """Return a context with 64-bit numbers on or off."""
    module: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    return module.enable_x64(is_on)


def clip(x: jax.Array, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
    """Clip x. The care of `jnp.clip` for the sign of zero is several times slower on a CPU."""
    raised = jnp.where(x <= lower, lower, x)
    return jnp.where(raised >= upper, upper, raised)


def safe_sqrt(x: jax.Array) -> jax.Array:
    """Return the square root of x ≥ 0, with derivative 0 instead of infinity at 0."""
    is_zero = x == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


def epsilon(x: jax.Array) -> float:
    """Return the machine epsilon of x's dtype."""
    return float(jnp.finfo(x.dtype).eps)

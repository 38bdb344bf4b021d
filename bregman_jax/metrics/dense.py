"""A metric with all correlations.

Its fit makes the covariances of the points and of the forces equal. R Rᵀ is then the geometric mean
of the first and the inverse of the second, which minimises the Fisher divergence from a standard
normal (Seyboldt, Carlson and Carpenter, 2026).
"""

import jax.scipy.linalg
import numpy as np

from bregman_jax._core.inputs import Array, Parameter, array_module, as_parameter, is_concrete
from bregman_jax._core.linalg import matmul, matvec
from bregman_jax.metrics.base import Metric, in_dtype_of
from bregman_jax.metrics.diagonal import as_scale

SLIGHT_RIDGE = 1e-5
"""The ridge for a fit with enough rows, which only keeps the factors invertible."""
STRONG_RIDGE = 0.3
"""The ridge for a fit with too few rows, which shrinks it towards the diagonal metric."""


class Dense(Metric):
    """R = diag(scale) · root. A good `root` is the Cholesky factor of the covariance."""

    root: Parameter

    def __init__(self, root: Parameter, scale: Parameter = 1.0) -> None:
        self.scale = as_scale(scale)
        self.root = as_parameter(root, "The metric's root", ndim=2)
        if self.root.shape[0] != self.root.shape[1]:
            raise ValueError(f"The metric's root must be square; got shape {self.root.shape}.")

    def correlate(self, v: Array, is_transposed: bool) -> Parameter:
        root = in_dtype_of(v, self.root)
        is_in_compiled_step = v.ndim == 1 and not is_concrete(v)
        if is_in_compiled_step and not is_transposed:
            return matvec(root, v)
        # v may be rows of vectors, so it stands on the left.
        return matmul(v, root if is_transposed else root.T)

    def marginal_scale(self) -> Parameter:
        return self.scale * (self.root**2).sum(axis=1) ** 0.5


def fit(rows: Array, ridge: Parameter, growth: float) -> tuple[Parameter, Parameter]:
    """Return the root that balances the points and the forces, and its inverse.

    Args:
        rows: the centred points and the forces, stacked as (2, row, coordinate), and weighted so
            that the sums of their squares are means.
        ridge: its square is added to the diagonal of both covariances.
        growth: with a slight ridge, the most by which an axis may be longer than its spread.
    """
    xp = array_module(rows, ridge)
    points, forces = rows
    floor = ridge * np.eye(rows.shape[2], dtype=rows.dtype)
    # Factoring the rows, and not their covariances, halves the digits that ill-conditioning costs.
    point_factor = xp.linalg.qr(xp.concatenate([points, floor]), mode="r")
    force_factor = xp.linalg.qr(xp.concatenate([forces, floor]), mode="r")
    _, stiffness, axes = xp.linalg.svd(matmul(force_factor, point_factor.T))
    # Where neither points nor forces were seen, two strong ridges cancel and the diagonal metric
    # stands. A floor on the stiffness would upset that.
    is_strong = ridge > STRONG_RIDGE / 2
    least_stiffness = xp.where(is_strong, 0, growth**-2).astype(rows.dtype)
    lengths = xp.maximum(stiffness, least_stiffness) ** -0.5
    solve = np.linalg.solve if xp is np else jax.scipy.linalg.solve_triangular
    root = matmul(point_factor.T, axes.T) * lengths
    inverse = (solve(point_factor, axes.T) / lengths).T
    return root, inverse

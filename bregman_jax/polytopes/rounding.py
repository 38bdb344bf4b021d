"""The centre and shape of a polytope with an interior, normals · y ≤ offsets. The normals are sparse."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from bregman_jax._core.stages import report

_MAX_NEWTON_STEPS = 300
_MAX_SWEEPS = 100
_SMALL_SIZE = 200
_WELL_CONDITIONED = 1e-12
_DAMPING = 0.6
_TOLERANCE = 0.1  # on each facet's mean slack in standard deviations, and on the logarithm of that deviation


class Ellipsoid(NamedTuple):
    """‖factor · (y − center)‖ ≤ 1, with an upper triangular factor."""

    center: np.ndarray
    factor: np.ndarray
    slack: np.ndarray
    """That of each facet at the centre."""


def _least_squares(design: Any, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and Qᵀ · target, of the design's QR factorisation."""
    from scipy.linalg import lapack, qr, solve_triangular

    size = design.shape[1]
    if size > _SMALL_SIZE:
        is_dense = design.nnz > 0.05 * np.prod(design.shape)
        gram = (rows := design.toarray()).T @ rows if is_dense else (design.T @ design).toarray()
        lengths = np.sqrt(np.diagonal(gram))
        gram /= lengths
        gram /= lengths[:, None]
        factor, failure = lapack.dpotrf(gram.T, overwrite_a=True)
        if not failure and np.diagonal(factor).min() ** 2 > _WELL_CONDITIONED:
            factor *= lengths
            return factor, solve_triangular(factor, design.T @ target, trans="T", check_finite=False)
    # QR keeps the digits of the small rows only if the large ones come first.
    order = np.argsort(-abs(design).max(axis=1).toarray().ravel())
    triangle = qr(np.column_stack([design[order].toarray(), target[order]]), mode="raw", overwrite_a=True)[1]
    return triangle[:size, :size], triangle[:size, size]


def inverse_of(factor: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack

    return np.ascontiguousarray(lapack.dtrtri(factor)[0])


def row_lengths(rows: Any, matrix: np.ndarray) -> np.ndarray:
    """Those of rows @ matrix, which is never held whole."""
    blocks = (rows[first : first + 1024] @ matrix for first in range(0, rows.shape[0], 1024))
    return np.concatenate([np.zeros(0), *(np.sqrt(np.einsum("ij,ij->i", block, block)) for block in blocks)])


def _best_length(rate: np.ndarray, y: np.ndarray, move: np.ndarray) -> float:
    lengths = np.r_[2.0 ** np.arange(-12, 12, 0.5), 0.9 / max(rate.max(initial=0), 2.0**-12)]
    lengths = lengths[lengths * rate.max(initial=0) < 0.91]
    costs = [np.sum((y + t * move) ** 2) / 2 - np.log1p(-t * rate).sum() for t in lengths]
    return lengths[np.argmin(costs)]


def _newton_step(
    normals: Any, ellipsoid: Ellipsoid, prices: np.ndarray, anchor: np.ndarray | None
) -> tuple[Ellipsoid, np.ndarray, float]:
    """A primal–dual step towards prices · slack = 1; and the squared Newton decrement before it."""
    from scipy import sparse
    from scipy.linalg import solve_triangular

    center, _, slack = ellipsoid
    scales, y = np.sqrt(prices / slack), center[:0] if anchor is None else center - anchor
    design = sparse.vstack([sparse.diags_array(scales) @ normals, sparse.eye_array(len(y), len(center))], format="csr")
    factor, projected = _least_squares(design, np.r_[1 / slack / scales, y])
    move = -solve_triangular(factor, projected, check_finite=False)
    rate = normals @ move / slack
    length, change = _best_length(rate, y, move[: len(y)]), 1 / (prices * slack) - 1 + rate
    prices = prices * (1 + change * min(1, 0.95 / max(-change.min(initial=0), 1e-9)))
    return Ellipsoid(center + length * move, factor, slack * (1 - length * rate)), prices, projected @ projected


def dikin_ellipsoid(normals: Any, point: np.ndarray, slack: np.ndarray, is_bounded: bool) -> Ellipsoid:
    """That at the analytic centre. An unbounded polytope has none; a quadratic term supplies one near the point."""
    ellipsoid, prices = Ellipsoid(point, np.zeros(0), slack), 1 / slack
    for step in range(_MAX_NEWTON_STEPS):
        report(f"centring {len(point):,} dimensions and {len(slack):,} facets, step {step + 1}")
        is_balanced = np.all(np.abs(prices * ellipsoid.slack - 1) < 0.05)
        ellipsoid, prices, decrement = _newton_step(normals, ellipsoid, prices, None if is_bounded else point)
        if is_balanced and decrement < 1e-4:
            return ellipsoid
    _warn_of_poor_rounding()
    return ellipsoid


def _truncated(precision: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the density exp(pull · s − precision · s²/2) on s ≥ 0."""
    from scipy.special import erfcx

    z = pull / np.sqrt(precision)
    hazard, is_far = np.sqrt(2 / np.pi) / erfcx(-np.clip(z, -50, 30) / np.sqrt(2)), z < -50
    tail = 1 / np.minimum(z, -50) ** 2  # the formula cancels there, and the law is nearly exponential
    mean = np.where(is_far, np.sqrt(tail) * (1 - 2 * tail), z + hazard)
    variance = np.where(is_far, tail * (1 - 6 * tail), 1 - hazard * (z + hazard))
    return mean / np.sqrt(precision), variance / precision


def covariance_ellipsoid(normals: Any, dikin: Ellipsoid) -> Ellipsoid:
    """Nearly the mean and covariance of a uniform point, by expectation propagation (Minka, 2001).

    Each facet is replaced by a Gaussian factor in its slack, such that putting the facet back would change neither
    mean nor variance. Dikin's ellipsoid is the start; by itself it is squeezed wherever many facets run alike.
    """
    from scipy import sparse
    from scipy.linalg import solve_triangular

    (center, factor, slack), precision, pull = dikin, dikin.slack**-2, 1 / dikin.slack
    for step in range(_MAX_SWEEPS):
        report(f"rounding {normals.shape[1]:,} dimensions, step {step + 1}")
        spread = row_lengths(normals, inverse_of(factor))
        rest = np.maximum(1 - precision * spread**2, 1e-9)  # the other factors' precision, in units of the spread
        mean, variance = _truncated(rest, rest * slack / spread - pull * spread)
        shift = mean - slack / spread
        if max(np.abs(shift).max(), np.abs(np.log(variance)).max() / 2) < _TOLERANCE:
            break
        precision = precision + _DAMPING * (np.maximum(1 / variance - rest, 1e-12) / spread**2 - precision)
        pull = pull + _DAMPING * shift / variance / spread
        scales = np.sqrt(precision)
        factor, projected = _least_squares(sparse.diags_array(scales) @ normals, -pull / scales)
        move = solve_triangular(factor, projected, check_finite=False)
        center, slack, pull = center + move, slack - normals @ move, pull + precision * (normals @ move)
    else:
        _warn_of_poor_rounding()
    share = 1 / max(1, np.max(1 - slack / dikin.slack) / 0.99)  # a poor mean may lie outside
    return Ellipsoid(
        dikin.center + share * (center - dikin.center), factor, dikin.slack + share * (slack - dikin.slack)
    )


def _warn_of_poor_rounding() -> None:
    message = "Rounding the polytope did not converge. The draws are still exact, but may mix slowly; read the summary."
    warnings.warn(message, RuntimeWarning, stacklevel=2)

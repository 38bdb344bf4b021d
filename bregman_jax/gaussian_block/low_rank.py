"""Measuring the low-rank part Wᵀ W of a Hessian, from some of its columns. NumPy, on the host.

Two cases are told apart.

- The rest is diagonal, as in a regression with more predictors than rows. Away from the diagonal,
  any few columns then span W's rows, and two such sets determine the whole.
- The rest is sparse, and W has at most one row for each leaf, as when a penalty holds the sum of a
  map's effects near 0. Most entries of each column are then W's alone, so medians find it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from bregman_jax.gaussian_block.curvature import LowRankPart, PowerLaw
from bregman_jax.gaussian_block.hyperparameters import SMALL_LEAF
from bregman_jax.gaussian_block.pattern import Product

HIGHEST_RANK = 1024
"""A higher rank would take several 10⁹ operations in each sweep."""

_FEWEST_COLUMNS = 32
_LARGEST_WHOLE = 2000  # coordinates of a matrix whose eigenvalues take about a second
_SPARE_COLUMNS = 0.2  # the share by which the columns outnumber the rank, so that they show it
# Rounding in float32 leaves singular values between these shares of the largest.
_NOISE = 1e-5
_ROUNDING = 1e-7
_LONGEST_ROW = 3.0  # in medians of its leaf; predictors that share a unit stay within it
_BALANCING_ROUNDS = 3  # the first overshoots if one of the sampled columns dwarfs the others
_WORST_MISFIT = 0.03  # between two readings of the diagonal, relative to the Hessian's diagonal
# A diagonal counts as 0 unless it is this many times its own noise.
_SIGNIFICANT = 10
# Each coordinate's diagonal is at least so many rounding errors of the low-rank part's. A smaller
# one, as of an intercept under a flat prior, would cost the factor its digits. A larger one would
# pin an intercept that uncentred predictors leave free, and so keep the noise from its lower tail.
_FLOOR_ROUNDINGS = 8
_LOWEST_FLOOR = 1e-10  # as a share of that part; W is measured no better even in float64
_NUM_MEDIAN_COLUMNS = 7  # few rows have sparse entries in most of so many columns
_SHIFT = 0.25  # of a hyperparameter, over which a power law's slope is measured
_STEEPEST = 4.0  # a precision goes with the second power of a scale, and noise with any


class Measurement(NamedTuple):
    """W, of shape (rank, size), and the rest of the Hessian if that is diagonal."""

    rows: np.ndarray
    diagonal: np.ndarray | None = None


Measure: TypeAlias = Callable[[Product], Measurement | None]


def _leaves(leaf_sizes: Sequence[int]) -> list[np.ndarray]:
    return np.split(np.arange(sum(leaf_sizes)), np.cumsum(leaf_sizes)[:-1])


def _diagonal_floor(product: Product, size: int) -> float:
    """The least diagonal, as a share of the low-rank part's."""
    dtype = product(np.zeros((1, size), np.float32)).dtype
    return max(_FLOOR_ROUNDINGS * float(np.finfo(dtype).eps), _LOWEST_FLOOR)


def _columns(product: Product, indices: np.ndarray, size: int) -> np.ndarray:
    """These columns of the matrix, as (size, columns)."""
    units = np.zeros((len(indices), size), np.float32)
    units[np.arange(len(indices)), indices] = 1
    return product(units).T.astype(float)


def _completed(
    of_first: np.ndarray, of_second: np.ndarray, first: np.ndarray, second: np.ndarray, rank: int
) -> np.ndarray:
    """W from two sets of columns, whose entries in their own rows also hold the diagonal."""
    rest = np.setdiff1d(np.arange(len(of_first)), np.concatenate([first, second]))
    squares, right = np.linalg.eigh(of_first[rest].T @ of_first[rest])
    basis = of_first @ (right[:, -rank:] / np.sqrt(squares[-rank:]))  # orthonormal on `rest`
    basis[first] = of_second[first] @ np.linalg.pinv(basis[rest].T @ of_second[rest])
    core = basis[rest].T @ of_first[rest] @ np.linalg.pinv(basis[first]).T
    curvatures, axes = np.linalg.eigh((core + core.T) / 2)
    return (basis @ (axes * np.sqrt(curvatures.clip(min=0)))).T[::-1]


def _rank(columns: np.ndarray) -> int:
    """The number of singular values above the widest gap that may lead down to rounding.

    The mean of uncentred predictors makes one value so large that real ones lie below `_NOISE`.
    """
    squares = np.linalg.eigvalsh(columns.T @ columns)[::-1]
    if squares[0] <= 0:
        return 0
    values = np.sqrt(np.maximum(squares / squares[0], _ROUNDING**2))
    gaps = np.where(values[1:] < _NOISE, values[:-1] / values[1:], 0)
    return int(gaps.argmax()) + 1 if gaps.any() else len(values)


def _from_all_columns(
    columns: np.ndarray, indices: np.ndarray, known_rank: int | None
) -> np.ndarray | None:
    """W of a rank too high for sampled columns. The diagonal must be one repeated eigenvalue."""
    eigenvalues, axes = np.linalg.eigh(columns[indices])
    excess = eigenvalues - eigenvalues[0]
    rank = min(int(np.sum(excess > _NOISE * eigenvalues[-1])), known_rank or len(indices))
    if not 0 < rank <= (1 - _SPARE_COLUMNS) * len(indices):
        return None
    off_diagonal = columns.copy()
    off_diagonal[indices, np.arange(len(indices))] -= eigenvalues[0]
    return (off_diagonal @ (axes[:, -rank:] / np.sqrt(excess[-rank:]))).T[::-1]


def _in_units(product: Product, units: np.ndarray) -> Product:
    return lambda vectors: product(vectors * units) * units


def _balance(product: Product, large_leaves: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Factors of at most 1 for the coordinates, after which none dwarfs the others of its leaf.

    The rounding of a predictor with large values would otherwise hide part of W's rank.
    """
    sampled = np.random.default_rng(0).permutation(np.concatenate(large_leaves))[:_FEWEST_COLUMNS]
    columns = _columns(product, sampled, size)
    columns[sampled, np.arange(len(sampled))] = 0
    factors = np.ones(size)
    for _ in range(_BALANCING_ROUNDS):
        lengths = np.linalg.norm(columns * factors[sampled], axis=1)
        for leaf in large_leaves:
            longest = _LONGEST_ROW * np.median(lengths[leaf])
            if longest > 0:
                factors[leaf] = longest / np.maximum(lengths[leaf], longest)
    return factors


def _off_diagonal_rows(
    product: Product, candidates: np.ndarray, balance: np.ndarray, known_rank: int | None
) -> np.ndarray | None:
    """W, from ever more of the candidates' columns; None if its rank is nearly full.

    Args:
        balance: the factors of `_balance`, which the product already has.
    """
    size = len(balance)
    shuffled = np.random.default_rng(0).permutation(candidates)
    # A third of the rows must belong to neither set.
    most = min(HIGHEST_RANK, len(candidates) // 3)
    wanted = _FEWEST_COLUMNS + (known_rank or 0) / (1 - _SPARE_COLUMNS)
    for count in np.unique((wanted * 2 ** np.arange(6)).astype(int).clip(max=most)):
        first, second = shuffled[: 2 * count].reshape(2, -1)
        of_first = _columns(product, first, size)
        rank = _rank(np.delete(of_first, shuffled[: 2 * count], axis=0))
        if rank == 0:
            return None
        rank = min(rank, known_rank or rank)
        if rank <= (1 - _SPARE_COLUMNS) * count:
            return _completed(of_first, _columns(product, second, size), first, second, rank)
    if len(candidates) > _LARGEST_WHOLE:
        return None
    # A diagonal that the prior makes even is so only without those factors.
    columns = _columns(_in_units(product, 1 / balance), candidates, size)
    rows = _from_all_columns(columns, candidates, known_rank)
    return None if rows is None else rows * balance


def beside_diagonal(
    product: Product, leaf_sizes: Sequence[int], has_kink: np.ndarray, rank: int | None = None
) -> Measurement | None:
    """Split the matrix into a diagonal and a low-rank part, or return None if it is not their sum.

    Args:
        has_kink: for each coordinate, whether a kink will add to its diagonal.
        rank: if it is given, the shape is taken to hold, and W has this many rows.
    """
    size = sum(leaf_sizes)
    leaves = _leaves(leaf_sizes)
    large_leaves = [leaf for leaf in leaves if len(leaf) > SMALL_LEAF]
    in_large = np.concatenate(large_leaves)
    in_small = np.setdiff1d(np.arange(size), in_large)

    # Leaves may have very different units, so each is scaled by one entry of its diagonal.
    sampled = np.union1d(in_small, [leaf[len(leaf) // 2] for leaf in leaves])
    own = np.zeros(size)
    own[sampled] = _columns(product, sampled, size)[sampled, np.arange(len(sampled))]
    units = np.repeat([np.abs(own[leaf]).max() or 1.0 for leaf in leaves], leaf_sizes) ** -0.5
    balance = _balance(_in_units(product, units), large_leaves, size)
    units = units * balance
    scaled = _in_units(product, units)

    rows = _off_diagonal_rows(scaled, in_large, balance, rank)
    if rows is None:
        return None
    of_rows = np.sum(rows**2, axis=0)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, size))
    readings = signs * (scaled(signs) - signs @ rows.T @ rows)
    readings[:, in_small] = (own * units**2 - of_rows)[in_small]
    diagonal = readings.mean(axis=0)
    noise = np.abs(readings[0] - readings[1])
    if rank is None and np.any(noise > _WORST_MISFIT * (np.abs(diagonal) + of_rows.mean())):
        return None

    for leaf in leaves:
        if np.median(diagonal[leaf]) < _SIGNIFICANT * np.median(noise[leaf]):
            diagonal[leaf] = 0
    floor = _diagonal_floor(product, size) * of_rows
    diagonal = np.maximum(diagonal, np.where(has_kink, 0, floor))
    padded = np.pad(rows, ((0, (rank or len(rows)) - len(rows)), (0, 0)))
    return Measurement(rows=padded / units, diagonal=diagonal / units**2)


def beside_sparse(product: Product, leaf_sizes: Sequence[int]) -> Measurement | None:
    """A row of W for each large leaf in which all coordinates are coupled, if there is any."""
    size = sum(leaf_sizes)
    rng = np.random.default_rng(0)
    rows = []
    for leaf in _leaves(leaf_sizes):
        if len(leaf) <= SMALL_LEAF:
            continue
        chosen = rng.choice(leaf, _NUM_MEDIAN_COLUMNS, replace=False)
        columns = _columns(product, chosen, size)
        first = columns[leaf, 0]
        if not np.all(columns[leaf]):
            continue
        # Each column is a multiple of the row, by the row's own entry for that column.
        multiples = np.median(columns[leaf] / first[:, None], axis=0)
        direction = np.zeros(size)
        direction[leaf] = np.median(columns[leaf] / multiples, axis=1)
        square = np.median(direction[chosen] / multiples)
        if square > 0:
            rows.append(direction / np.sqrt(square))
    return Measurement(rows=np.array(rows)) if rows else None


def _slopes(before: np.ndarray, after: np.ndarray, leaf_sizes: Sequence[int]) -> np.ndarray:
    """For each leaf, the typical slope of the logarithm of these values; 0 if they are 0."""
    slopes = []
    for leaf in _leaves(leaf_sizes):
        positive = leaf[(before[leaf] > 0) & (after[leaf] > 0)]
        growth = np.median(after[positive] / before[positive]) if len(positive) else 1.0
        slopes.append(np.log(growth) / _SHIFT)
    return np.clip(slopes, -_STEEPEST, _STEEPEST)


def with_power_laws(
    measure_at: Callable[[np.ndarray], Measurement | None],
    centre: np.ndarray,
    leaf_sizes: Sequence[int],
) -> LowRankPart | None:
    """Measure the part at these hyperparameters, and again with each of them shifted."""
    points = [centre, *(centre + _SHIFT * np.eye(len(centre), dtype=centre.dtype))]
    measurements = []
    for point in points:
        measurement = measure_at(point)
        if measurement is None:
            return None
        measurements.append(measurement)

    def law_of(values: Sequence[np.ndarray]) -> PowerLaw:
        slopes = [_slopes(values[0], shifted, leaf_sizes) for shifted in values[1:]]
        return PowerLaw(centre=centre, slopes=np.stack(slopes, axis=1).astype(centre.dtype))

    rows, diagonal = measurements[0]
    no_diagonal = np.zeros(sum(leaf_sizes))
    return LowRankPart(
        rows=np.ascontiguousarray(rows, centre.dtype),
        row_law=law_of([np.linalg.norm(each.rows, axis=0) for each in measurements]),
        diagonal=None if diagonal is None else diagonal.astype(centre.dtype),
        diagonal_law=law_of(
            [no_diagonal if each.diagonal is None else each.diagonal for each in measurements]
        ),
    )

"""Fitting HMC's metric to a window of points and forces.

The inverse mass matrix is the geometric mean of the points' covariance and the inverse of the forces'
covariance. For a Gaussian that is exact as soon as the points span the space, however badly they have
mixed, so it is learnt much faster than a covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from bregman_jax.kernels.metric import Metric

_SMALL_SIZE = 64
_MAX_DENSE_SIZE = 1024
_RANK = 16
_MAX_GROWTH = 10.0  # a scale may exceed the observed spread by this factor
_STEP_OVERHEAD = 500  # a leapfrog step without a potential takes as long as this many flops for each coordinate


def _is_always_dense(size: int, gradient_flops: float) -> bool:
    """Where its products add little to a step, every metric is stored dense, as a change of form recompiles."""
    return size <= _SMALL_SIZE or (size <= _MAX_DENSE_SIZE and 4 * size**2 <= gradient_flops / 12)


class Shape(NamedTuple):
    """A metric's square root, diag(scale) · (I + directions · diag(stretches) · directionsᵀ)."""

    scale: np.ndarray
    directions: np.ndarray
    stretches: np.ndarray

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Shape":
        return cls(scale, np.zeros((len(scale), 0)), np.zeros(0))

    @property
    def rank(self) -> int:
        return len(self.stretches)

    def _stretch(self, rows: np.ndarray, power: int) -> np.ndarray:
        return rows + (rows @ self.directions * ((1 + self.stretches) ** power - 1)) @ self.directions.T

    def whiten_points(self, points: np.ndarray) -> np.ndarray:
        return self._stretch(points / self.scale, -1)

    def whiten_forces(self, forces: np.ndarray) -> np.ndarray:
        return self._stretch(forces * self.scale, 1)

    def marginal_scale(self) -> np.ndarray:
        """How far each coordinate moves in unit time."""
        return self.scale * np.sqrt(np.maximum(1 + self.directions**2 @ ((1 + self.stretches) ** 2 - 1), 1e-12))

    def to_metric(self, gradient_flops: float) -> Metric:
        size = len(self.scale)
        if _is_always_dense(size, gradient_flops) or self.rank > _RANK:
            return Metric(self.scale, dense=self._stretch(np.eye(size), 1))
        return Metric(self.scale, None, self.directions, self.stretches) if self.rank else Metric(self.scale)

    def cost_per_step(self, gradient_flops: float) -> float:
        size = len(self.scale)
        is_dense = _is_always_dense(size, gradient_flops) or self.rank > _RANK
        products = 4 * size if is_dense else 8 * self.rank
        return _STEP_OVERHEAD + gradient_flops / size + products


def _centered(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=0)


def _leading_directions(rows: np.ndarray, count: int) -> np.ndarray:
    """Approximate principal axes, leading first, by subspace iteration from the rows themselves."""
    basis = rows[np.linspace(0, len(rows) - 1, min(count + 8, *rows.shape)).astype(int)].T
    for _ in range(4):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    projected = rows @ basis
    return (basis @ np.linalg.eigh(projected.T @ projected)[1][:, ::-1])[:, :count]


def _fit_diagonal(points: np.ndarray, forces: np.ndarray, previous: np.ndarray, growth: float) -> Shape:
    spread, stiffness = points.std(axis=0), forces.std(axis=0)
    scale = spread / np.sqrt(np.maximum(spread * stiffness, growth**-2))
    # A coordinate that has not moved may have steps below its floating-point spacing.
    return Shape.diagonal(np.where(spread > 0, scale, previous * (growth if spread.any() else 1)))


def _fit_correlated(points: np.ndarray, forces: np.ndarray, diagonal: Shape, rank: int, growth: float) -> Shape:
    points, forces = diagonal.whiten_points(points), diagonal.whiten_forces(forces)
    size = points.shape[1]
    basis = np.eye(size)
    if 4 * rank < size:
        leading = [_leading_directions(rows, rank) for rows in (points, forces)]
        basis = np.linalg.qr(np.column_stack(leading))[0]
        points, forces = points @ basis, forces @ basis
    ridge = 1e-9 * np.eye(basis.shape[1])
    variances, axes = np.linalg.eigh(points.T @ points / len(points) + ridge)
    root = axes * np.sqrt(np.maximum(variances, 1e-12))
    stiffness, rotation = np.linalg.eigh(root.T @ (forces.T @ forces / len(forces) + ridge) @ root)
    axes, lengths, _ = np.linalg.svd(root @ rotation * np.maximum(stiffness, growth**-4) ** -0.25)
    kept = np.argsort(-np.abs(np.log(lengths)))[:rank]
    return Shape(diagonal.scale, basis @ axes[:, kept], lengths[kept] - 1)


def slowest_direction(shape: Shape, points: np.ndarray) -> tuple[np.ndarray, float]:
    """The linear function of the point that is widest under the metric, and its spread there.

    One half of the rows finds the direction and the other measures it, so that noise does not widen it.
    """
    white = shape.whiten_points(_centered(points))
    half = len(white) // 2
    direction = _leading_directions(white[:half], 1)[:, 0]
    spread = max((white[half:] @ direction).std(), np.sqrt(np.mean(white**2)))
    return shape._stretch(direction, -1) / shape.scale, float(spread)


def _predicted_steps(shape: Shape, points: np.ndarray, forces: np.ndarray, has_walls: bool) -> float:
    """Steps per independent draw, up to a constant: the widest spread over the leapfrog step it allows."""
    points, forces = shape.whiten_points(points), shape.whiten_forces(forces)
    size = points.shape[1]
    widest = (points @ _leading_directions(points, 1)).std()
    gram = forces.T @ forces if size < len(forces) else forces @ forces.T
    # Leapfrog's energy error grows with the sum of the squared curvatures.
    step_rate = (np.sum(gram**2) / len(forces) ** 2) ** 0.25
    if has_walls and size < len(points) / 2:
        variances = np.maximum(np.linalg.eigvalsh(points.T @ points / len(points)), 1e-12)
        step_rate += np.sqrt(np.sum(1 / variances))
    return float(widest * step_rate)


def fit_shape(
    points: np.ndarray, forces: np.ndarray, previous: Shape, has_walls: bool, margin: float, gradient_flops: float
) -> Shape:
    """Fit a diagonal, low-rank or dense metric: whichever, fitted to half the rows, does best on the rest.

    A form other than the previous one must win by the factor `margin`.
    """
    # Walls confine without a force, so only the spread that was seen can be trusted.
    growth = 1.0 if has_walls else _MAX_GROWTH
    count, size = points.shape

    def fit(rows: slice, rank: int) -> Shape:
        some_points, some_forces = _centered(points[rows]), _centered(forces[rows])
        diagonal = _fit_diagonal(some_points, some_forces, previous.scale, growth)
        return _fit_correlated(some_points, some_forces, diagonal, rank, growth) if rank else diagonal

    ranks = [0]
    if size > _SMALL_SIZE and count > 8 * _RANK:
        ranks.append(_RANK)
    if 1 < size <= _MAX_DENSE_SIZE and count > 3 * size + 10:
        ranks.append(size)
    if math.isinf(margin) and size > _SMALL_SIZE:
        ranks = [0]
    if len(ranks) == 1 or not points.std(axis=0).all():
        return fit(slice(None), 0)
    training, held_out = slice(0, count // 2), slice(count // 2, None)
    held_points, held_forces = _centered(points[held_out]), _centered(forces[held_out])
    costs = []
    for rank in ranks:
        shape, keeps_form = fit(training, rank), rank == previous.rank or _is_always_dense(size, gradient_flops)
        steps = _predicted_steps(shape, held_points, held_forces, has_walls)
        costs.append(steps * shape.cost_per_step(gradient_flops) * (1 if keeps_form else margin))
    return fit(slice(None), ranks[int(np.argmin(costs))])

"""Mirror maps with one free parameter for each coordinate, and how warm-up learns it."""

import abc
from typing import NamedTuple

import numpy as np

from bregman_jax.mirrors import Hypentropy, MirrorMap
from bregman_jax.mirrors._circle import CircleChart, wrapped
from bregman_jax.mirrors._soft_box import SoftBox


class Chart(NamedTuple):
    """A map evaluated at some positions. The force on a dual point is slope · ∇U + pull."""

    dual: np.ndarray
    slope: np.ndarray
    pull: np.ndarray


class Family(abc.ABC):
    """The mirror maps that one leaf may have. Parameters and positions are flattened."""

    initial: np.ndarray

    @abc.abstractmethod
    def mirror(self, parameter: np.ndarray) -> MirrorMap: ...

    @abc.abstractmethod
    def candidates(self, positions: np.ndarray) -> np.ndarray:
        """The parameters worth trying, one set in each row."""

    @abc.abstractmethod
    def chart(self, positions: np.ndarray, parameter: np.ndarray) -> Chart: ...

    def lifts(self, positions: np.ndarray, gradients: np.ndarray, parameter: np.ndarray) -> np.ndarray:
        """How far to move each coordinate that is buried in a wall of the map; 0 for the others."""
        return np.zeros(positions.shape)

    def refit(
        self, positions: np.ndarray, points: np.ndarray, forces: np.ndarray, parameter: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best parameter, with the dual points and forces that it would have given.

        The product of their spreads is 1 for an independent Gaussian coordinate, and larger for any other.
        """
        moved = positions.std(axis=0) > 0
        with np.errstate(all="ignore"):
            old = self.chart(positions, parameter)
            gradient = (forces - old.pull) / old.slope
            candidates, rows = self.candidates(positions), slice(None, None, 1 + len(positions) // 1500)
            charts = (self.chart(positions[rows], candidate) for candidate in candidates)
            costs = np.array([c.dual.std(axis=0) * (c.slope * gradient[rows] + c.pull).std(axis=0) for c in charts])
            best = np.take_along_axis(candidates, np.nan_to_num(costs, nan=np.inf).argmin(axis=0)[None], axis=0)[0]
            new = self.chart(positions, best)
            new_forces = new.slope * gradient + new.pull
        changes = moved & np.isfinite(new_forces + new.dual).all(axis=0)
        return (
            np.where(changes, best, parameter),
            np.where(changes, new.dual, points),
            np.where(changes, new_forces, forces),
        )


class HypentropyFamily(Family):
    """The parameter is β."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self.initial = shape, np.ones(shape).ravel()

    def mirror(self, parameter: np.ndarray) -> MirrorMap:
        return Hypentropy(parameter.reshape(self._shape))

    def candidates(self, positions: np.ndarray) -> np.ndarray:
        return np.outer(2.0 ** np.arange(-3, 4, 0.5), np.sqrt(np.mean(positions**2, axis=0)))

    def chart(self, positions: np.ndarray, parameter: np.ndarray) -> Chart:
        slope = np.hypot(positions, parameter)
        return Chart(np.arcsinh(positions / parameter), slope, -positions / slope)


class CircleFamily(Family):
    """The parameter is the angle opposite to which the circle is cut."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self.initial = shape, np.ones(shape).ravel()

    def mirror(self, parameter: np.ndarray) -> MirrorMap:
        return CircleChart(parameter.reshape(self._shape))

    def candidates(self, positions: np.ndarray) -> np.ndarray:
        return np.angle(np.exp(1j * positions).mean(axis=0))[None]

    def chart(self, positions: np.ndarray, parameter: np.ndarray) -> Chart:
        return Chart(parameter + wrapped(positions - parameter), np.ones_like(positions), np.zeros_like(positions))


class SoftBoxFamily(Family):
    """The parameter is the softness."""

    # Relative to the spread. Below the first, a wall is too stiff for the leapfrog; the last is a logarithm.
    _SOFTNESSES = (0.25, 0.35, 0.5, 0.7, 1.0, 2.0, 6.0, 30.0)

    def __init__(self, lower: np.ndarray, upper: np.ndarray, initial: np.ndarray) -> None:
        self._shape, self.initial = lower.shape, initial.astype(float).ravel()
        self._lower, self._upper = lower.astype(float).ravel(), upper.astype(float).ravel()

    def mirror(self, parameter: np.ndarray) -> MirrorMap:
        return SoftBox(*(value.reshape(self._shape) for value in (self._lower, self._upper, parameter)))

    def candidates(self, positions: np.ndarray) -> np.ndarray:
        return np.minimum(np.outer(self._SOFTNESSES, positions.std(axis=0)), (self._upper - self._lower) / 2)

    def lifts(self, positions: np.ndarray, gradients: np.ndarray, parameter: np.ndarray) -> np.ndarray:
        # f hardly changes within this reach, so a chain far nearer to the bound got there by momentum alone.
        reach = 0.1 / np.maximum(np.abs(gradients), 10 / parameter)
        # With many coordinates, some come near by chance.
        depth = min(1e-4, 0.1 / len(parameter)) * reach
        is_low, is_high = (gap < depth for gap in (positions - self._lower, self._upper - positions))
        return reach * is_low - reach * is_high

    def chart(self, positions: np.ndarray, parameter: np.ndarray) -> Chart:
        below, above = (-np.expm1(-gap / parameter) for gap in (positions - self._lower, self._upper - positions))
        largest_slope = -np.expm1((self._lower - self._upper) / parameter)
        dual = positions + parameter * np.log(below / above)
        return Chart(dual, below * above / largest_slope, (below - above) / largest_slope / parameter)

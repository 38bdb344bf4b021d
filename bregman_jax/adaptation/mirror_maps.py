"""Mirror maps with one free parameter for each coordinate, and how warm-up learns it."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Parameter
from bregman_jax.adaptation.window import spread_of
from bregman_jax.mirrors import Hypentropy, MirrorMap
from bregman_jax.mirrors._circle import CircleChart, wrapped
from bregman_jax.mirrors._soft_box import SoftBox

_MAX_ROWS, _MAX_NUMBERS = 640, 2**22  # on which the candidates are compared


class Chart(NamedTuple):
    """A map evaluated at some positions. The force on a dual point is slope · ∇U + pull."""

    dual: jax.Array
    slope: jax.Array
    pull: jax.Array


class MirrorFamily(eqx.Module):
    """The mirror maps that one leaf may have. But for `mirror`, methods take flattened arrays of two axes."""

    @abc.abstractmethod
    def mirror(self, parameter: Any) -> MirrorMap: ...

    @abc.abstractmethod
    def candidates(self, positions: jax.Array, parameter: jax.Array) -> jax.Array:
        """The parameters worth trying, one set in each row."""

    @abc.abstractmethod
    def chart(self, positions: jax.Array, parameter: jax.Array) -> Chart: ...

    def lifts(self, positions: jax.Array, gradients: jax.Array, parameter: jax.Array) -> jax.Array:
        """How far to move each coordinate that is buried in a wall of the map; 0 for the others."""
        return jnp.zeros_like(positions)


def update(
    family: MirrorFamily, parameter: jax.Array, positions: jax.Array, points: jax.Array, forces: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The best parameter, with the dual points and forces that it would have given.

    The product of their spreads is 1 for an independent Gaussian coordinate, and larger for any other.
    """
    old = family.chart(positions, parameter[None])
    count = min(_MAX_ROWS, max(64, _MAX_NUMBERS // parameter.size))
    gradient, rows = (forces - old.pull) / old.slope, slice(None, None, 1 + (len(positions) - 1) // count)

    def cost(candidate: jax.Array) -> jax.Array:
        chart, unit = family.chart(positions[rows], candidate[None]), jnp.abs(candidate) + 1e-30
        return spread_of(chart.dual, unit) * spread_of(chart.slope * gradient[rows] + chart.pull, 1 / unit)

    candidates = family.candidates(positions[rows], parameter[None])
    costs = jnp.nan_to_num(jax.vmap(cost)(candidates), nan=np.inf)
    best = jnp.max(jnp.where(costs == costs.min(axis=0, keepdims=True), candidates, -np.inf), axis=0)
    new = family.chart(positions, best[None])
    new_forces = new.slope * gradient + new.pull
    changes = jnp.any(positions != positions[:1], axis=0) & jnp.isfinite(new_forces + new.dual).all(axis=0)
    return (
        jnp.where(changes, best, parameter),
        jnp.where(changes[None], new.dual, points),
        jnp.where(changes[None], new_forces, forces),
    )


def at_last_candidate(
    family: MirrorFamily, parameter: jax.Array, positions: jax.Array, points: jax.Array, forces: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The same for the widest parameter, which makes a box's map a logarithm."""
    old, widest = family.chart(positions, parameter[None]), family.candidates(positions, parameter[None])[-1]
    new = family.chart(positions, widest[None])
    return widest, new.dual, new.slope * (forces - old.pull) / old.slope + new.pull


class HypentropyFamily(MirrorFamily):
    """The parameter is β."""

    def mirror(self, parameter: Any) -> MirrorMap:
        return Hypentropy(parameter)

    def candidates(self, positions: jax.Array, parameter: jax.Array) -> jax.Array:
        size = parameter * jnp.sqrt(jnp.mean((positions / parameter) ** 2, axis=0, keepdims=True))
        return jnp.asarray(2.0 ** np.arange(-3, 4, 0.5), size.dtype)[:, None] * size

    def chart(self, positions: jax.Array, parameter: jax.Array) -> Chart:
        slope = jnp.hypot(positions, parameter)
        return Chart(jnp.arcsinh(positions / parameter), slope, -positions / slope)


class CircleFamily(MirrorFamily):
    """The parameter is the angle opposite to which the circle is cut."""

    def mirror(self, parameter: Any) -> MirrorMap:
        return CircleChart(parameter)

    def candidates(self, positions: jax.Array, parameter: jax.Array) -> jax.Array:
        return jnp.arctan2(jnp.sin(positions).sum(axis=0), jnp.cos(positions).sum(axis=0))[None]

    def chart(self, positions: jax.Array, parameter: jax.Array) -> Chart:
        return Chart(parameter + wrapped(positions - parameter), jnp.ones_like(positions), jnp.zeros_like(positions))


# Relative to the spread. Below the first, a wall is too stiff for the leapfrog; the last is a logarithm.
_SOFTNESSES = np.array([0.25, 0.35, 0.5, 0.7, 1.0, 2.0, 6.0, 30.0])


class SoftBoxFamily(MirrorFamily):
    """The parameter is the softness. The bounds have the leaf's shape and dtype."""

    lower: Parameter
    upper: Parameter
    is_narrow: Parameter = None
    """Whether the map must be the identity away from the bounds, as the waves of an image need."""

    def _bounds(self) -> tuple[jax.Array, jax.Array]:
        return self.lower.reshape(1, -1), self.upper.reshape(1, -1)

    def mirror(self, parameter: Any) -> MirrorMap:
        return SoftBox(self.lower, self.upper, parameter)

    def candidates(self, positions: jax.Array, parameter: jax.Array) -> jax.Array:
        lower, upper = self._bounds()
        spread = spread_of(positions, parameter[0])[None]
        softnesses = jnp.asarray(_SOFTNESSES, spread.dtype)
        if self.is_narrow is not None:
            softnesses = jnp.where(self.is_narrow, jnp.clip(softnesses, softnesses[1], softnesses[2]), softnesses)
        return jnp.minimum(softnesses[:, None] * spread, (upper - lower) / 2)

    def lifts(self, positions: jax.Array, gradients: jax.Array, parameter: jax.Array) -> jax.Array:
        lower, upper = self._bounds()
        # f hardly changes within this reach, so a chain far nearer to the bound got there by momentum alone.
        reach = 0.1 / jnp.maximum(jnp.abs(gradients), 10 / parameter)
        # With many coordinates, some come near by chance.
        depth = min(1e-4, 0.1 / parameter.size) * reach
        return jnp.where(positions - lower < depth, reach, 0) - jnp.where(upper - positions < depth, reach, 0)

    def chart(self, positions: jax.Array, parameter: jax.Array) -> Chart:
        lower, upper = self._bounds()
        below, above = (-jnp.expm1(-gap / parameter) for gap in (positions - lower, upper - positions))
        largest_slope = -jnp.expm1((lower - upper) / parameter)
        dual = positions + parameter * jnp.log(below / above)
        return Chart(dual, below * above / largest_slope, (below - above) / largest_slope / parameter)

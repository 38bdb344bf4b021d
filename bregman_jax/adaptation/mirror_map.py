"""The parameter of a family of mirror maps: for a box, how near to a bound the map begins to bend.

Each coordinate gets the candidate under which its draws look most Gaussian.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from bregman_jax._core.inputs import Array, Parameter, array_module, as_position
from bregman_jax._core.trees import cast
from bregman_jax.metrics.rows import each_row, like_numpy, pooled, spread_of
from bregman_jax.mirrors import MirrorMap
from bregman_jax.penalties.base import Bounds
from bregman_jax.polytopes.constraints import bounds_of
from bregman_jax.targets.chart import Chart
from bregman_jax.targets.families import MirrorFamily, SoftBoxFamily

# Each candidate maps the draws anew, so they are compared on a thinned window.
_MAX_NUMBERS = 2**20
_MIN_ROWS = 64
_MAX_ROWS = 640

_TINY = 1e-30  # keeps a unit above 0


class Draws(NamedTuple):
    """The draws of a window, each field as (row, coordinate)."""

    positions: Array
    points: Array
    """The dual points."""
    forces: Array


Rule: TypeAlias = Callable[[MirrorFamily, Array, Draws, bool | Array], tuple[Array, Draws]]
"""A way to choose a family's parameter: `best` or `widest`."""


def _carried(family: MirrorFamily, draws: Draws, old: Array, new: Array) -> Draws:
    """The draws with the dual points and forces that a new parameter would have given."""
    before = family.mapped(draws.positions, old)
    after = family.mapped(draws.positions, new)
    forces = after.slope * (draws.forces - before.pull) / before.slope + after.pull
    return draws._replace(points=after.dual, forces=forces)


def _most_gaussian(
    family: MirrorFamily, parameter: Array, draws: Draws, is_narrow: bool | Array
) -> Array:
    """For each coordinate, the candidate with the least product of point and force spreads.

    That product is 1 for an independent Gaussian coordinate, and larger for any other.
    """
    xp = array_module(parameter, draws)
    num_rows = int(np.clip(_MAX_NUMBERS // parameter.size, _MIN_ROWS, _MAX_ROWS))
    stride = 1 + (len(draws.positions) - 1) // num_rows
    positions = draws.positions[::stride]
    old = family.mapped(positions, parameter)
    gradient = (draws.forces[::stride] - old.pull) / old.slope

    def cost(candidate: Array) -> Array:
        new = family.mapped(positions, candidate)
        unit = xp.abs(candidate) + _TINY
        return spread_of(new.dual, unit) * spread_of(new.slope * gradient + new.pull, 1 / unit)

    candidates = family.candidates(positions, spread_of(positions, parameter), is_narrow)
    costs = xp.nan_to_num(each_row(cost, candidates, in_turn=True), nan=np.inf)
    # A tie goes to the largest.
    return xp.where(costs == costs.min(axis=0), candidates, -np.inf).max(axis=0)


def best(
    family: MirrorFamily, parameter: Array, draws: Draws, is_narrow: bool | Array = False
) -> tuple[Array, Draws]:
    """The parameter under which the draws look most Gaussian, and the draws under it.

    A coordinate keeps its old parameter if it has not moved, or if the new one overflows.
    Where `is_narrow`, the map must leave the waves of a Fourier metric undistorted.
    """
    xp = array_module(parameter, draws)
    chosen = _most_gaussian(family, parameter, draws, is_narrow)
    carried = _carried(family, draws, parameter, chosen)
    has_moved = (draws.positions != draws.positions[:1]).any(axis=0)
    is_usable = has_moved & xp.isfinite(carried.forces + carried.points).all(axis=0)
    return xp.where(is_usable, chosen, parameter), draws._replace(
        points=xp.where(is_usable, carried.points, draws.points),
        forces=xp.where(is_usable, carried.forces, draws.forces),
    )


def widest(
    family: MirrorFamily, parameter: Array, draws: Draws, is_narrow: bool | Array = False
) -> tuple[Array, Draws]:
    """The last candidate, which makes a box's map a logarithm, and the draws under it."""
    spread = spread_of(draws.positions, parameter)
    chosen = family.candidates(draws.positions, spread, is_narrow)[-1]
    return chosen, _carried(family, draws, parameter, chosen)


def refitted(
    rule: Rule, chart: Chart, parameters: Array, draws: Draws, is_narrow: Array | None = None
) -> tuple[Array, Draws]:
    """Apply a rule to each learnt map of a chart, and carry the draws into the new coordinates.

    Args:
        parameters: one for each coordinate of the position.
        is_narrow: for each dual coordinate, whether a Fourier metric may filter it.
    """
    for family, piece in chart.learnt:
        own_draws = Draws(
            positions=piece.primal.flat(draws.positions),
            points=piece.dual.flat(draws.points),
            forces=piece.dual.flat(draws.forces),
        )
        own_is_narrow = False if is_narrow is None else piece.dual.flat(is_narrow)
        chosen, carried = rule(family, piece.primal.flat(parameters), own_draws, own_is_narrow)
        parameters = piece.primal.put(parameters, chosen)
        draws = draws._replace(
            points=piece.dual.put(draws.points, carried.points),
            forces=piece.dual.put(draws.forces, carried.forces),
        )
    return parameters, draws


# The public interface.


class MapState(NamedTuple):
    """The map of a box so far."""

    family: SoftBoxFamily
    parameter: Array
    """The softness of each entry: the distance from a bound at which the map begins to bend."""


def init(box: Bounds, position: Parameter) -> MapState:
    """For a `Box` or `NonNegative` on an array like this."""
    if not isinstance(box, Bounds):
        raise TypeError(f"box must be a Box or NonNegative; got {type(box).__name__}.")
    position = as_position(position)
    lower, upper = bounds_of(box, position.shape, position.dtype)
    softness = np.ones(position.shape, position.dtype)
    return MapState(family=SoftBoxFamily(lower, upper), parameter=softness)


@like_numpy()
def update(
    state: MapState, positions: Array, points: Array, forces: Array
) -> tuple[MapState, Array, Array]:
    """Fit to the `position`, `dual` and `force` of some states, as (iteration, chain, ...).

    Returns the new state, and the points and forces that its map would have given, which
    `metric.update` takes.
    """
    xp = array_module(state, positions)
    old = cast(state, points.dtype)

    def as_rows(values: Array) -> Array:
        return pooled(xp.asarray(values).reshape(points.shape))

    def as_iterations(rows: Array) -> Array:
        return rows.reshape(-1, len(points), rows.shape[1]).swapaxes(0, 1)

    draws = Draws(positions=as_rows(positions), points=as_rows(points), forces=as_rows(forces))
    # The map caps the parameter by the box's width, and the draws were made under the capped one.
    softness = old.family.mirror(old.parameter).softness
    parameter, carried = best(old.family, softness.ravel(), draws)
    new = old._replace(parameter=parameter.reshape(old.parameter.shape))
    return new, as_iterations(carried.points), as_iterations(carried.forces)


def final(state: MapState) -> MirrorMap:
    """The map to keep.

    It is the identity far from the bounds, so that it leaves correlations straight.
    """
    return state.family.mirror(state.parameter)

"""How the constraints on one leaf are kept: by a mirror map, by walls, or both."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from bregman_jax._core.inputs import check_fits
from bregman_jax._core.start_checks import check_ranges
from bregman_jax.adaptation.families import CircleFamily, Family, SoftBoxFamily
from bregman_jax.adaptation.walls import Facets, Sphere
from bregman_jax.kernels.reflection import Walls
from bregman_jax.mirrors import MirrorMap, SimplexEntropy
from bregman_jax.mirrors._affine import AffineChart
from bregman_jax.penalties import L1Ball, NonNegative, Penalty, Polytope, Simplex
from bregman_jax.penalties.balls import Ball
from bregman_jax.penalties.box import Bounds
from bregman_jax.penalties.circle import Circle
from bregman_jax.polytopes.reduction import reduce_polytope
from bregman_jax.polytopes.system import LinearSystem

HANDLED_CONSTRAINTS = (Bounds, Simplex, Polytope, Ball, Circle)
_INSET = 0.01  # how far a start on the boundary is moved in, as a fraction of the set's size


class Region(NamedTuple):
    """The geometry for one leaf."""

    mirror: MirrorMap | None
    dual_size: int
    starts: np.ndarray
    """One start for each chain, strictly inside."""
    walls: tuple[Callable[[int, int], Walls], ...] = ()
    """Each takes the leaf's offset and size in the flattened dual point."""
    scale: float | np.ndarray = 1.0
    """A first guess at the spread of the dual point."""
    is_bounded: bool = False
    family: Family | None = None
    """The maps among which warm-up chooses, in place of a fixed `mirror`."""
    duals: np.ndarray | None = None
    """The dual points of the starts, if they hold more digits than the starts."""


def choose_region(constraints: list[Penalty], starts: np.ndarray) -> Region:
    """Pick the geometry for a leaf. `starts` has a leading chain axis; NaN there means no start was given."""
    size = starts[0].size
    if not constraints:
        return Region(None, size, starts)
    constraints = [constraint for constraint in constraints if not isinstance(constraint, Circle)]
    if not constraints:
        return Region(None, size, starts, is_bounded=True, family=CircleFamily(starts.shape[1:]))
    if len(constraints) == 1 and isinstance(constraints[0], Bounds):
        return _box_region(constraints[0], starts)
    if all(isinstance(constraint, Simplex | NonNegative) for constraint in constraints):
        return _simplex_region(starts)
    balls = [constraint for constraint in constraints if isinstance(constraint, Ball)]
    if len(balls) == len(constraints):
        return _ball_region(balls, starts)
    systems = [_as_linear_system(term, starts.shape[1:]) for term in constraints if not isinstance(term, Ball)]
    return _polytope_region(reduce(LinearSystem.intersect, systems), balls, starts)


def _bounds_of(box: Bounds | Polytope, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    check_fits(box.lower, shape, f"{type(box).__name__} lower")
    check_fits(box.upper, shape, f"{type(box).__name__} upper")
    return np.broadcast_to(np.asarray(box.lower, float), shape), np.broadcast_to(np.asarray(box.upper, float), shape)


def _box_region(box: Bounds, starts: np.ndarray) -> Region:
    lower, upper = (bound.astype(starts.dtype) for bound in _bounds_of(box, starts.shape[1:]))
    with np.errstate(invalid="ignore"):
        size = np.maximum(1, 1e-3 * np.nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0))
        inset = np.minimum(0.25 * (upper - lower), size)
        inside = np.where(starts <= lower, lower + inset, np.where(starts >= upper, upper - inset, starts))
    family = SoftBoxFamily(lower, upper, np.where(inset > 0, inset, size))
    is_bounded = bool(np.isfinite(upper - lower).all())
    return Region(None, lower.size, inside.astype(starts.dtype), (), family.initial, is_bounded, family)


def _simplex_region(starts: np.ndarray) -> Region:
    if starts.ndim < 2:
        raise ValueError("Simplex needs a position with at least one axis; got a scalar.")
    floor = _INSET * np.maximum(starts.max(axis=-1, keepdims=True), 1) / starts.shape[-1]
    positive = np.where(starts <= 0, floor, starts)
    inside = (positive / positive.sum(axis=-1, keepdims=True)).astype(starts.dtype)
    return Region(SimplexEntropy(), starts[0].size, inside, is_bounded=True)


def _fullness(balls: list[Ball], points: np.ndarray) -> np.ndarray:
    """The largest norm/radius of each row; below 1 means inside all the balls."""
    ratios = [np.linalg.norm(points, 1 if isinstance(ball, L1Ball) else 2, axis=-1) / ball.radius for ball in balls]
    return np.max([np.zeros(points.shape[:-1]), *ratios], axis=0)


def _ball_region(balls: list[Ball], starts: np.ndarray) -> Region:
    flat = starts.reshape(len(starts), -1)
    inside = flat / np.maximum(_fullness(balls, flat) / (1 - _INSET), 1)[:, None]
    return Region(
        None,
        flat.shape[1],
        inside.reshape(starts.shape).astype(starts.dtype),
        tuple(partial(Sphere, ball=ball, chart=None) for ball in balls),
        scale=float(1 / _fullness(balls, np.ones(flat.shape[1]))),
        is_bounded=True,
    )


def _as_linear_system(constraint: Penalty, shape: tuple[int, ...]) -> LinearSystem:
    size = int(np.prod(shape))
    system = LinearSystem.unconstrained(size)
    if isinstance(constraint, Bounds | Polytope):
        lower, upper = _bounds_of(constraint, shape)
        system = system._replace(lower=lower.ravel(), upper=upper.ravel())
    if isinstance(constraint, Simplex):
        sums = np.kron(np.eye(size // shape[-1]), np.ones(shape[-1]))
        system = system._replace(A_eq=sums, b_eq=np.ones(len(sums)), lower=np.zeros(size), upper=np.ones(size))
    if isinstance(constraint, Polytope):
        given = {name: getattr(constraint, name) for name in ("A", "b", "A_eq", "b_eq")}
        given = {name: np.asarray(value, float) for name, value in given.items() if value is not None}
        if given and constraint.shape != shape:
            raise ValueError(f"Polytope acts on shape {constraint.shape}, but the position has shape {shape}.")
        system = system._replace(**given)
    return system


def _point_in_balls(system: LinearSystem, center: np.ndarray, basis: np.ndarray, balls: list[Ball]) -> np.ndarray:
    """A point strictly inside both the polytope, whose centre and directions are given, and the balls."""
    from scipy.linalg import null_space
    from scipy.optimize import Bounds as ScipyBounds
    from scipy.optimize import LinearConstraint, minimize

    # With x = u − v and u, v ≥ 0, both norms are smooth; the last variable bounds the fullness.
    size, unit = len(center), min(float(ball.radius) for ball in balls)
    split = unit * np.column_stack([np.eye(size), -np.eye(size), np.zeros(size)])
    # The solver needs independent equalities, which the user's need not be.
    equalities = null_space(basis.T).T
    sides = [(system.A, -np.inf, system.b), (equalities, equalities @ center, equalities @ center)]
    is_bound = basis.any(axis=1)
    sides.append((np.eye(size)[is_bound], system.lower[is_bound], system.upper[is_bound]))

    def room(z: np.ndarray) -> list[float]:
        sizes = [z[:-1].sum() if isinstance(ball, L1Ball) else np.linalg.norm(z[:-1]) for ball in balls]
        return [z[-1] - unit * norm / ball.radius for norm, ball in zip(sizes, balls, strict=True)]

    start = np.concatenate([np.maximum(center, 0) / unit, np.maximum(-center, 0) / unit, [_fullness(balls, center)]])
    linear = [LinearConstraint(rows @ split, low, high) for rows, low, high in sides if len(rows)]
    constraints = [*linear, {"type": "ineq", "fun": room}]
    result = minimize(lambda z: z[-1], start, method="SLSQP", bounds=ScipyBounds(0, np.inf), constraints=constraints)
    nearest = split @ result.x
    fullness = _fullness(balls, nearest)
    if fullness >= 1 - 1e-6 and not result.success:
        raise ValueError(f"Could not find a point inside both the ball and the linear constraints ({result.message}).")
    if fullness >= 1 - 1e-6:
        raise ValueError("The constraints are empty: the ball and the linear constraints share no interior point.")
    return nearest + (center - nearest) * min(1, (1 - fullness) / 2 / _fullness(balls, center - nearest))


def _polytope_region(system: LinearSystem, balls: list[Ball], starts: np.ndarray) -> Region:
    for ball in balls:
        # The ball's bounding box changes nothing, but tells the rounding how large the set is.
        radius = float(ball.radius)
        system = system._replace(lower=np.maximum(system.lower, -radius), upper=np.minimum(system.upper, radius))
    polytope = reduce_polytope(system)
    is_fixed = ~polytope.basis.any(axis=1)
    pinned = np.clip(polytope.origin, system.lower, system.upper)
    lower, upper = np.where(is_fixed, pinned, system.lower), np.where(is_fixed, pinned, system.upper)
    chart = AffineChart(polytope.origin, polytope.basis, polytope.inverse_basis, lower, upper, starts.shape[1:])

    def to_dual(points: np.ndarray) -> np.ndarray:
        return (points - polytope.origin) @ polytope.inverse_basis.T

    center = polytope.origin + polytope.basis @ polytope.center
    if polytope.is_bounded:
        # The Dikin ellipsoid of a box spans 0.7 of each side.
        reach = np.linalg.norm(polytope.basis, axis=1) / 0.7
        check_ranges(center - reach, center + reach, starts.dtype, "The polytope")
    slack_at_center = polytope.offsets - polytope.normals @ polytope.center

    def is_inside(duals: np.ndarray) -> np.ndarray:
        rounding = 16 * np.finfo(starts.dtype).eps * (np.abs(duals) @ np.abs(polytope.normals).T)
        margin = np.minimum(rounding + 1e-12 * slack_at_center, slack_at_center / 2)
        within_facets = np.all(duals @ polytope.normals.T < polytope.offsets - margin, axis=-1)
        return within_facets & (_fullness(balls, polytope.origin + duals @ polytope.basis.T) < 1 - 1e-5)

    if _fullness(balls, center) > 0.9:
        center = _point_in_balls(system, center, polytope.basis, balls)
    anchor = to_dual(center) if balls else polytope.center
    duals = to_dual(starts.reshape(len(starts), -1))
    duals = np.where(np.isnan(duals), anchor, duals)
    for fraction in np.minimum(1e-9 * 2.0 ** np.arange(100), 0.5):
        duals = np.where(is_inside(duals)[:, None], duals, duals + fraction * (anchor - duals))
    inside = np.clip(polytope.origin + duals @ polytope.basis.T, lower, upper).reshape(starts.shape)

    walls: list[Callable[[int, int], Walls]] = [partial(Sphere, ball=ball, chart=chart) for ball in balls]
    if len(polytope.offsets):
        walls.append(partial(Facets, normals=polytope.normals, offsets=polytope.offsets))
    size = polytope.basis.shape[1]
    scale = size**-0.5 if balls else 1.0
    return Region(chart, size, inside.astype(starts.dtype), tuple(walls), scale, polytope.is_bounded, duals=duals)

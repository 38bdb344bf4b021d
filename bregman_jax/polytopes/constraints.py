"""The library's constraints as one linear system, and a point that also lies in some balls."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bregman_jax._core.inputs import array_module, check_fits
from bregman_jax.penalties import L1Ball, Penalty, Polytope, Simplex
from bregman_jax.penalties.balls import Ball
from bregman_jax.penalties.base import Bounds
from bregman_jax.polytopes.system import LinearSystem


def bounds_of(box: Bounds | Polytope, shape: tuple[int, ...], dtype: Any = float) -> tuple[Any, Any]:
    """The lower and upper bound of every coordinate."""
    check_fits(box.lower, shape, f"{type(box).__name__} lower")
    check_fits(box.upper, shape, f"{type(box).__name__} upper")
    xp = array_module(box)
    with np.errstate(over="ignore"):
        return xp.broadcast_to(xp.asarray(box.lower, dtype), shape), xp.broadcast_to(
            xp.asarray(box.upper, dtype), shape
        )


def fullness(balls: Sequence[Ball], points: Any) -> Any:
    """The largest norm/radius of each row; below 1 means inside all the balls."""
    xp = array_module(balls, points)
    largest = xp.zeros(points.shape[:-1], points.dtype)
    for ball in balls:
        norms = xp.linalg.norm(points, 1 if isinstance(ball, L1Ball) else 2, axis=-1)
        largest = xp.maximum(largest, norms / xp.asarray(ball.radius, points.dtype))
    return largest


def _one_system(constraint: Penalty, shape: tuple[int, ...]) -> LinearSystem:
    size = int(np.prod(shape))
    system = LinearSystem.unconstrained(size)
    if isinstance(constraint, Bounds | Polytope):
        lower, upper = bounds_of(constraint, shape)
        system = system._replace(lower=lower.ravel(), upper=upper.ravel())
    if isinstance(constraint, Ball):
        # The bounding box changes nothing, but tells the rounding how large the set is.
        system = system._replace(lower=np.full(size, -float(constraint.radius)), upper=np.full(size, constraint.radius))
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


def as_linear_system(constraints: Sequence[Penalty], shape: tuple[int, ...]) -> LinearSystem:
    """The intersection of constraints on an array of this shape; a ball counts as the box around it."""
    everything = LinearSystem.unconstrained(int(np.prod(shape)))
    return functools.reduce(LinearSystem.intersect, (_one_system(each, shape) for each in constraints), everything)


def point_in_balls(system: LinearSystem, center: np.ndarray, basis: np.ndarray, balls: list[Ball]) -> np.ndarray:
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

    start = np.concatenate([np.maximum(center, 0) / unit, np.maximum(-center, 0) / unit, [fullness(balls, center)]])
    linear = [LinearConstraint(rows @ split, low, high) for rows, low, high in sides if len(rows)]
    constraints = [*linear, {"type": "ineq", "fun": room}]
    result = minimize(lambda z: z[-1], start, method="SLSQP", bounds=ScipyBounds(0, np.inf), constraints=constraints)
    nearest = split @ result.x
    least = fullness(balls, nearest)
    if least >= 1 - 1e-6 and not result.success:
        raise ValueError(f"Could not find a point inside both the ball and the linear constraints ({result.message}).")
    if least >= 1 - 1e-6:
        raise ValueError("The constraints are empty: the ball and the linear constraints share no interior point.")
    return nearest + (center - nearest) * min(1, (1 - least) / 2 / fullness(balls, center - nearest))

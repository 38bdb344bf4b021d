"""Total variation of signals, images and volumes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import Parameter, as_count, as_parameter
from bregman_jax._core.linalg import safe_sqrt
from bregman_jax._core.loops import fori_loop, while_loop
from bregman_jax.penalties.base import Penalty, ProxSolution

Field = tuple[jax.Array, ...]
"""One array for each axis, in the position's shape, whose last slice along that axis is 0."""

_ITERATIONS_BETWEEN_CHECKS = 4


def _shifted(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    padding = [(before, after, 0) if index == axis else (0, 0, 0) for index in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), padding)


def _differences(x: jax.Array) -> Field:
    return tuple(_shifted(jnp.diff(x, axis=axis), axis, 0, 1) for axis in range(x.ndim))


def _adjoint(field: Field) -> jax.Array:
    return jnp.asarray(sum(_shifted(part, axis, 1, -1) - part for axis, part in enumerate(field)))


class _Iterate(NamedTuple):
    dual: Field
    extrapolated: Field
    momentum: jax.Array


class TotalVariation(Penalty):
    """g(x) = weight · Σ ‖forward differences at each point‖, over all axes, with none across the border.

    The prox is solved by accelerated projected gradient on the dual (Beck and Teboulle, 2009).

    Args:
        weight: a non-negative scalar.
        isotropic: whether the norm at each point is the 2-norm, rather than the 1-norm.
        tolerance: the duality gap, relative to g, at which the solver stops. `None` runs exactly
            `max_iterations` iterations, which is cheaper and never reports non-convergence.
        max_iterations: the solver's cap.
    """

    weight: Parameter
    tolerance: Parameter
    isotropic: bool = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def __init__(
        self, weight: Any = 1.0, *, isotropic: bool = True, tolerance: Any = 1e-5, max_iterations: int = 5000
    ) -> None:
        self.weight = as_parameter(weight, "TotalVariation weight", sign="non-negative", ndim=0)
        self.tolerance = None if tolerance is None else as_parameter(tolerance, "tolerance", sign="positive", ndim=0)
        self.isotropic = bool(isotropic)
        self.max_iterations = as_count(max_iterations, "max_iterations")

    def _magnitudes(self, field: Field) -> jax.Array:
        if self.isotropic:
            return safe_sqrt(jnp.asarray(sum(part * part for part in field)))
        return jnp.asarray(sum(jnp.abs(part) for part in field))

    def _project(self, field: Field, weight: jax.Array) -> Field:
        if not self.isotropic or len(field) == 1:
            return tuple(jnp.clip(part, -weight, weight) for part in field)
        squares = sum(part * part for part in field) + jnp.finfo(weight.dtype).tiny
        shrink = jnp.minimum(weight * jax.lax.rsqrt(squares), 1)
        return tuple(part * shrink for part in field)

    def value(self, x: jax.Array) -> jax.Array:
        self.initial_warm_start(x)
        return jnp.asarray(self.weight, x.dtype) * jnp.sum(self._magnitudes(_differences(x)))

    def initial_warm_start(self, x: jax.Array) -> Field:
        if x.ndim == 0:
            raise ValueError("TotalVariation needs a position with at least one axis; got a scalar.")
        return (jnp.zeros_like(x),) * x.ndim

    def solve_prox(self, x: jax.Array, step: jax.Array, warm_start: Any = None) -> ProxSolution:
        return self.solve_in_box(x, step, warm_start, None)

    def solve_in_box(
        self, x: jax.Array, step: jax.Array, warm_start: Any, bounds: tuple[jax.Array, jax.Array] | None
    ) -> ProxSolution:
        """The prox of g plus the indicator of a box."""
        weight = jnp.asarray(self.weight, x.dtype)
        rate = 1 / (4 * x.ndim * step)

        def shift(dual: Field) -> jax.Array:
            """x − u, kept apart from x so that a small step is not rounded away."""
            free = step * _adjoint(dual)
            return free if bounds is None else jnp.clip(free, x - bounds[1], x - bounds[0])

        differences_of_x = _differences(x)

        def differences_at(dual: Field) -> Field:
            return tuple(a - b for a, b in zip(differences_of_x, _differences(shift(dual)), strict=True))

        def iterate(_: Any, current: _Iterate) -> _Iterate:
            ascent = differences_at(current.extrapolated)
            dual = self._project(tuple(p + rate * a for p, a in zip(current.extrapolated, ascent, strict=True)), weight)
            momentum = (1 + jnp.sqrt(1 + 4 * current.momentum**2)) / 2
            inertia = (current.momentum - 1) / momentum
            extrapolated = tuple(new + inertia * (new - old) for new, old in zip(dual, current.dual, strict=True))
            return _Iterate(dual, extrapolated, momentum)

        def relative_gap(dual: Field) -> jax.Array:
            differences = differences_at(dual)
            variation = weight * self._magnitudes(differences)
            gap = jnp.sum(variation - sum(p * d for p, d in zip(dual, differences, strict=True)))
            scale = jnp.sum(variation + shift(dual) ** 2 / (2 * step))
            return gap / jnp.maximum(scale, jnp.finfo(x.dtype).tiny)

        dual = self.initial_warm_start(x) if warm_start is None else warm_start
        start = _Iterate(dual, dual, jnp.ones((), x.dtype))
        if self.tolerance is None:
            dual = fori_loop(self.max_iterations, iterate, start).dual
            gap, converged = relative_gap(dual), jnp.asarray(True)
        else:
            tolerance = jnp.asarray(self.tolerance, x.dtype)

            def run_and_check(carry: tuple[_Iterate, jax.Array, jax.Array]) -> tuple[_Iterate, jax.Array, jax.Array]:
                current, _, count = carry
                burst = min(_ITERATIONS_BETWEEN_CHECKS, self.max_iterations)
                current = fori_loop(burst, iterate, current)
                return current, relative_gap(current.dual), count + burst

            last, gap, _ = while_loop(
                lambda carry: (carry[1] > tolerance) & (carry[2] < self.max_iterations),
                run_and_check,
                (start, jnp.asarray(jnp.inf, x.dtype), jnp.asarray(0)),
            )
            dual, converged = last.dual, gap <= tolerance
        moved = shift(dual)
        point = x - moved if bounds is None else jnp.clip(x - moved, *bounds)
        return ProxSolution(point, moved / step, converged, gap, dual)

    def check_accurate(self) -> None:
        if self.tolerance is None:
            raise ValueError(
                "TotalVariation with tolerance=None can be added only to a Box or NonNegative: the prox of "
                "any other sum needs each term's prox to be accurate. Give it a tolerance."
            )

    def kink_slope(self) -> Any:
        # One dual iteration smooths differences below 4·ndim·step·weight; this matches that to a step.
        return 4 * self.weight

    def for_proposals(self) -> Penalty:
        # One dual iteration from 0 gives the gradient of the Huber-smoothed variation.
        return TotalVariation(self.weight, isotropic=self.isotropic, tolerance=None, max_iterations=1)

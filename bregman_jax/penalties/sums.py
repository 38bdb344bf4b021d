"""Sums of penalties."""

from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax._core.labels import check_labels
from bregman_jax._core.linalg import epsilon
from bregman_jax._core.loops import while_loop
from bregman_jax.penalties.base import Constraint, Penalty, ProxSolution
from bregman_jax.penalties.box import Bounds, intersect
from bregman_jax.penalties.total_variation import TotalVariation

_MAX_SWEEPS = 5000


class Sum(Penalty):
    """What `a + b` returns. Boxes are merged, and constraints come last."""

    summands: tuple[Penalty, ...]

    def __init__(self, summands: tuple[Penalty, ...]) -> None:
        check_labels(*jax.tree.leaves(summands))
        boxes = [term for term in summands if isinstance(term, Bounds)]
        others = [term for term in summands if not isinstance(term, Bounds)]
        # With separable terms first, one sweep solves the sparse group lasso and L1 in a ball.
        others.sort(key=lambda term: (isinstance(term, Constraint), not term.is_separable))
        self.summands = (*others, *([intersect(boxes)] if boxes else []))

    @property
    def terms(self) -> tuple[Penalty, ...]:
        return self.summands

    @property
    def is_separable(self) -> bool:
        return all(term.is_separable for term in self.summands)

    def elementwise(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(sum(term.elementwise(x) for term in self.summands))

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(sum(term.value(x) for term in self.summands))

    def _is_one_term_in_box(self) -> bool:
        return len(self.summands) == 2 and isinstance(self.summands[1], Bounds)

    def initial_warm_start(self, x: jax.Array) -> Any:
        first = self.summands[0]
        return first.initial_warm_start(x) if self._is_one_term_in_box() and isinstance(first, TotalVariation) else None

    def solve_prox(self, x: jax.Array, step: jax.Array, warm_start: Any = None) -> ProxSolution:
        first, last = self.summands[0], self.summands[-1]
        if len(self.summands) == 1:
            return first.solve_prox(x, step)
        if isinstance(last, Bounds) and self._is_one_term_in_box():
            if isinstance(first, TotalVariation):
                return first.solve_in_box(x, step, warm_start, last.bounds_for(x))
            if first.is_separable:
                free = first.solve_prox(x, step)
                lower, upper = last.bounds_for(x)
                gradient = jnp.clip(free.gradient, (x - upper) / step, (x - lower) / step)
                return free._replace(point=jnp.clip(free.point, lower, upper), gradient=gradient)
        return self._alternate(x, step)

    def _alternate(self, x: jax.Array, step: jax.Array) -> ProxSolution:
        """Dykstra's algorithm: each term in turn updates its own share of the envelope's gradient."""
        if any(isinstance(term, TotalVariation) and term.tolerance is None for term in self.summands):
            raise ValueError(
                "TotalVariation with tolerance=None can be added only to a Box or NonNegative: the prox of "
                "any other sum needs each term's prox to be accurate. Give it a tolerance."
            )

        def sweep(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            point, old_shares, _, _, count = carry
            shares, all_solved = list(old_shares), jnp.asarray(True)
            for index, term in enumerate(self.summands):
                solution = term.solve_prox(point + step * shares[index], step)
                point, shares[index], all_solved = solution.point, solution.gradient, all_solved & solution.converged
            change = jnp.max(jnp.stack([jnp.abs(step * (a - b)) for a, b in zip(shares, old_shares, strict=True)]))
            scale = jnp.max(jnp.abs(x)) + jnp.max(jnp.abs(point)) + jnp.finfo(x.dtype).tiny
            return point, tuple(shares), all_solved, change / scale, count + 1

        def is_unfinished(carry: tuple[Any, ...]) -> jax.Array:
            point, _, _, change, count = carry
            is_settled = (change <= 4 * epsilon(x)) & (jnp.isfinite(self.value(point)) | (change == 0))
            return ~is_settled & ~jnp.isnan(change) & (count < _MAX_SWEEPS)

        shares = (jnp.zeros_like(x),) * len(self.summands)
        start = (x, shares, jnp.asarray(True), jnp.asarray(jnp.inf, x.dtype), jnp.asarray(0))
        point, shares, all_solved, change, _ = while_loop(is_unfinished, sweep, start)
        point = self._made_feasible(point)
        converged = all_solved & (change <= epsilon(x) ** 0.6) & jnp.isfinite(self.value(point))
        return ProxSolution(point, sum(shares), converged, change)

    def _made_feasible(self, point: jax.Array) -> jax.Array:
        """Remove the rounding error of the sweeps by plain alternating projections."""
        constraints = [term for term in self.summands if isinstance(term, Constraint)]
        if len(constraints) < 2:
            return point

        def project(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            point, count = carry
            for constraint in constraints:
                point = constraint.solve_prox(point, jnp.ones((), point.dtype)).point
            return point, count + 1

        return while_loop(
            lambda carry: jnp.isinf(self.value(carry[0])) & (carry[1] < 100), project, (point, jnp.asarray(0))
        )[0]

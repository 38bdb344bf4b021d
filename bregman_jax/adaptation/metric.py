"""The metric, fitted to a window of points and forces.

The inverse mass matrix is the geometric mean of the points' covariance and the inverse of the forces' covariance.
For a Gaussian that is exact as soon as the points span the space, however badly they have mixed, so it is learnt
much faster than a covariance.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from bregman_jax._core.linalg import matmul
from bregman_jax._core.loops import cond, fori_loop
from bregman_jax.adaptation.window import centered
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.waves import Grid, Waves

FORMS = ("diagonal", "low_rank", "dense", "fourier")
SMALL_SIZE = 64
RANK = 16
_MAX_DENSE_SIZE = 1024
_MAX_GROWTH = 10.0  # a scale may exceed the observed spread by this factor
_STEP_OVERHEAD = 500  # a leapfrog step without a potential takes as long as this many flops for each coordinate
_FILTER_FLOPS = 800  # the same for the four Fourier transforms of a step
MARGIN = 1.1  # by which a dearer form must win


class Choice(NamedTuple):
    """The forms that warm-up compares, which fix the metric's shapes before the run."""

    forms: tuple[str, ...]
    costs: tuple[float, ...]
    """Of a leapfrog step with each."""
    switches: bool
    """Whether steps skip the products that the winner does not need."""
    has_walls: bool
    is_known: bool = False
    """Whether the first metric is better than any that a window could give."""
    grids: tuple[Grid, ...] = ()
    """Those of the Fourier form, if it is among the forms."""

    @property
    def growth(self) -> float:
        """Walls confine without a force, so with them only the spread that was seen can be trusted."""
        return 1.0 if self.has_walls else _MAX_GROWTH

    def dense_rows(self, size: int) -> int:
        """The draws that a dense metric needs."""
        return round(2.5 * size + 10) if "dense" in self.forms else 0


ROUNDED = Choice(("diagonal",), (1.0,), False, True, is_known=True)
"""For a polytope, uniform or under a Gaussian, whose coordinates set-up has whitened."""


def choose(
    name: str | None, size: int, gradient_flops: float, has_walls: bool, is_product: bool, grids: tuple[Grid, ...]
) -> Choice:
    """`name` is the user's `metric`; `is_product` says that the coordinates are known to be independent."""
    if name is not None and (not isinstance(name, str) or name not in FORMS):
        raise ValueError(f"metric must be None or one of {FORMS}; got {name!r}.")
    if name == "fourier":
        if not grids:
            raise ValueError('metric="fourier" needs a signal, image or volume, but the position holds only scalars.')
        return Choice((name,), (1.0,), False, has_walls, grids=grids)
    if name is not None or size == 1 or is_product:
        return Choice((name or "diagonal",), (1.0,), False, has_walls)
    if size > _MAX_DENSE_SIZE and not has_walls and 2 * sum(math.prod(grid.shape) for grid in grids) > size:
        cost = 1 + _FILTER_FLOPS / (_STEP_OVERHEAD + gradient_flops / size)
        return Choice(("diagonal", "fourier"), (1.0, float(np.round(cost, 1))), True, has_walls, grids=grids)
    forms = FORMS[: 2 if size > _MAX_DENSE_SIZE else 3] if size > SMALL_SIZE else FORMS[:3:2]
    # A switch costs a little itself, and walls are whitened once only if there is none.
    switches = size > SMALL_SIZE and not has_walls and (size > _MAX_DENSE_SIZE or 4 * size**2 > gradient_flops / 8)
    products = {"diagonal": 0, "low_rank": 8 * RANK, "dense": 4 * size}
    costs = [_STEP_OVERHEAD + gradient_flops / size + switches * products[form] for form in forms]
    return Choice(forms, tuple(float(np.round(cost / costs[0], 1)) for cost in costs), switches, has_walls)


def init(choice: Choice, scale: Any) -> Metric:
    """The diagonal metric with this scale, in the shapes of the choice."""
    size, dtype = len(scale), scale.dtype
    if choice.grids:
        waves = tuple(Waves(grid, np.ones(grid.spectrum_shape, dtype)) for grid in choice.grids)
        return Metric(scale, form=np.int32(0) if choice.switches else None, waves=waves)
    dense = np.eye(size, dtype=dtype) if "dense" in choice.forms else None
    if choice.switches or choice.forms[-1] == "low_rank":
        rank = min(RANK, size)
        low_rank = np.zeros((size, rank), dtype), np.zeros(rank, dtype)
        return Metric(scale, dense, *low_rank, np.int32(0) if choice.switches else None)
    return Metric(scale, dense)


def settled(chosen: Metric) -> Metric:
    """For an image, the metric without its switch, whose copies soon cost more than compiling again."""
    if not chosen.waves or chosen.form is None:
        return chosen
    return Metric(chosen.scale, waves=chosen.waves if chosen.form else ())


class Fit(NamedTuple):
    """A metric, and the target as seen through it."""

    metric: Metric
    slowest: jax.Array
    """Each point's coordinate along the widest direction."""
    widest: jax.Array
    """The spread in that direction."""
    curvature: jax.Array
    """The mean curvature of V, which is the mean square of the whitened force."""


def marginal_scale(metric: Metric) -> jax.Array:
    """How far each coordinate moves in unit time."""
    if metric.waves:
        spread = metric.scale
        for waves in metric.waves:
            unit = metric.scale[waves.grid.span].max()
            image = unit * jnp.sqrt(waves.grid.image(waves.spread_variance((metric.scale / unit) ** 2)))
            spread = waves.grid.with_image(spread, image)
        return spread if metric.form is None else jnp.where(metric.form == 0, metric.scale, spread)
    if metric.dense is not None:
        return metric.scale * jnp.sqrt(jnp.sum(metric.dense**2, axis=1))
    if metric.directions is None:
        return metric.scale
    return metric.scale * jnp.sqrt(
        jnp.maximum(1 + matmul(metric.directions**2, (1 + metric.stretches) ** 2 - 1), 1e-12)
    )


def balanced(spread: jax.Array, stiffness: jax.Array, *, growth: float) -> jax.Array:
    """The scale that makes the root mean squares of a coordinate and of its force equal."""
    ratio = spread * jax.lax.rsqrt(jnp.maximum(spread * stiffness, growth**-2))
    # A coordinate that has not moved may have steps below its floating-point spacing.
    return jnp.where(spread > 0, ratio, growth)


def _dense_root(rows: jax.Array, ridge: jax.Array, growth: float) -> tuple[jax.Array, jax.Array]:
    """The metric's root and its inverse, from stacked points and forces of unit total weight.

    Factoring the rows, and not their covariances, halves the digits that an ill-conditioned target costs.
    """
    size = rows.shape[2]
    floor = ridge * jnp.eye(size, dtype=rows.dtype)
    of_points, of_forces = (jnp.linalg.qr(jnp.concatenate([part, floor]), mode="r") for part in rows)
    _, stiffness, axes = jnp.linalg.svd(matmul(of_forces, of_points.T))
    # Where neither points nor forces were seen, the two ridges cancel and the diagonal metric stands.
    lengths = jnp.maximum(stiffness, jnp.where(ridge > 0.01, 0, growth**-2).astype(rows.dtype))[None] ** -0.5
    return matmul(of_points.T, axes.T) * lengths, (solve_triangular(of_points, axes.T) / lengths).T


def _low_rank_root(rows: jax.Array, growth: float) -> tuple[jax.Array, jax.Array]:
    """The directions that depart most from the identity, and their lengths."""
    _, count, size = rows.shape
    basis = jnp.eye(size, dtype=rows.dtype)
    if size > 2 * RANK:
        # Subspace iteration finds where the points are widest, and where the forces are.
        def iterate(_: int, bases: jax.Array) -> jax.Array:
            return jnp.stack([jnp.linalg.qr(part)[0] for part in matmul(rows.mT, matmul(rows, bases))])

        bases = fori_loop(4, iterate, rows[:, np.linspace(0, count // 2 - 1, RANK).astype(int)].mT)
        basis = jnp.linalg.qr(jnp.concatenate(list(bases), axis=1))[0]
    axes, lengths, _ = jnp.linalg.svd(_dense_root(matmul(rows, basis), jnp.asarray(1e-5, rows.dtype), growth)[0])
    kept = jax.lax.top_k(jnp.abs(jnp.log(lengths)), min(RANK, size))[1]
    return matmul(basis, axes[:, kept]), lengths[kept]


def _root_trace_of_inverse(matrix: jax.Array) -> jax.Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.linalg.norm(solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True))


def _assess(rows: jax.Array, has_walls: bool) -> tuple[jax.Array, ...]:
    """For whitened points and forces: the steps per independent draw that their second half predicts, up to a
    constant, and then the last three fields of `Fit`."""
    (points, forces), half = rows, rows.shape[1] // 2
    seen, size = points[half:], rows.shape[2]

    def iterate(_: int, direction: jax.Array) -> jax.Array:
        direction = matmul(matmul(seen, direction), seen)
        return direction * jax.lax.rsqrt(jnp.sum(direction**2) + 1e-30)

    slowest = matmul(points, fori_loop(12, iterate, seen[0] + seen[-1]))
    # The half that did not pick the direction measures it, so that noise does not widen it.
    widths, squares = jnp.mean(slowest[: 2 * half].reshape(2, half) ** 2, axis=1), jnp.mean(rows**2, axis=(1, 2))
    gram = matmul(forces[half:].T, forces[half:]) if size < half else matmul(forces[half:], forces[half:].T)
    # Leapfrog's energy error grows with the sum of the squared curvatures.
    rate = jnp.sum((gram / half) ** 2) ** 0.25
    if has_walls and size < half / 2:
        rate += _root_trace_of_inverse(matmul(seen.T, seen) / half)
    elif has_walls:
        rate += jnp.sqrt(size / squares[0])
    return jnp.sqrt(widths[1]) * rate, slowest, jnp.sqrt(jnp.maximum(widths[0], squares[0])), squares[1]


def update(choice: Choice, old: Metric, rows: jax.Array, num_distinct: jax.Array, may_correlate: jax.Array) -> Fit:
    """Fit each form to half of the stacked points and forces, and refit the best on the rest to them all.

    The rows are centred and in the units of `old.scale`; `num_distinct` of them are not repeats.
    """
    _, count, size = rows.shape
    if choice.is_known:
        return Fit(old, *_assess(rows, False)[1:])
    growth = choice.growth
    spread, stiffness = jnp.sqrt(jnp.mean(rows**2, axis=1))
    ratio = balanced(spread, stiffness, growth=growth)
    rows = rows * jnp.stack([1 / ratio, ratio])[:, None]
    blank = init(choice, old.scale * ratio)
    if choice.forms == ("diagonal",):
        return Fit(blank, *_assess(rows, False)[1:])

    # Each correlated form is fitted twice: to the first half, and to all.
    weights = np.stack([np.sqrt((np.arange(count) < count // 2) / (count // 2)), np.full(count, count**-0.5)])
    weighted = rows[None] * weights[:, None, :, None].astype(rows.dtype)
    may_correlate &= jnp.all(spread > 0)
    unwhitened, is_forced = jnp.stack([rows, rows]), len(choice.forms) == 1
    metrics, views, is_ready = [blank], [rows[None]], [jnp.asarray(True)]

    if "low_rank" in choice.forms:
        rank = min(RANK, size)

        def low_rank() -> tuple[jax.Array, ...]:
            directions, lengths = jax.lax.map(lambda some: _low_rank_root(some, growth), weighted)
            stretches = jnp.stack([1 / lengths, lengths], axis=1)[:, :, None] - 1
            white = unwhitened + matmul(matmul(unwhitened, directions[:, None]) * stretches, directions[:, None].mT)
            return white, directions[1], lengths[1] - 1

        is_ready.append(may_correlate & (num_distinct > 8 * rank))
        nothing = unwhitened, jnp.zeros((size, rank), rows.dtype), jnp.zeros(rank, rows.dtype)
        white, directions, stretches = cond(is_ready[-1], low_rank, nothing)
        dense = None if blank.dense is None else blank.dense + matmul(directions * stretches[None], directions.T)
        kept: tuple[Any, Any] = (None, None) if blank.directions is None else (directions, stretches)
        metrics.append(Metric(blank.scale, dense, *kept, np.int32(1) if choice.switches else None))
        views.append(white)

    if "dense" in choice.forms:
        has_enough = num_distinct >= choice.dense_rows(size)

        def full() -> tuple[jax.Array, jax.Array]:
            ridge = jnp.where(has_enough, 1e-5, 0.3).astype(rows.dtype)
            root, inverse = jax.lax.map(lambda some: _dense_root(some, ridge, growth), weighted)
            return matmul(unwhitened, jnp.stack([inverse.mT, root], axis=1)), root[1]

        is_ready.append(may_correlate & (has_enough | is_forced))
        white, dense = full() if size <= SMALL_SIZE else cond(is_ready[-1], full, (unwhitened, blank.dense))
        metrics.append(
            Metric(blank.scale, dense, blank.directions, blank.stretches, np.int32(2) if choice.switches else None)
        )
        views.append(white)

    steps, *seen = jax.vmap(lambda view: _assess(view, choice.has_walls))(jnp.concatenate(views))
    cost, fit = jnp.inf if is_forced else steps[0], Fit(blank, *(values[0] for values in seen))
    for best in range(1, len(metrics)):
        candidate = steps[2 * best - 1] * choice.costs[min(best, len(choice.costs) - 1)]
        wins = is_ready[best] & (candidate * MARGIN < cost) & jnp.isfinite(steps[2 * best])
        new = Fit(metrics[best], *(values[2 * best] for values in seen))
        cost, fit = jax.tree.map(lambda a, b, wins=wins: jnp.where(wins, a, b), (candidate, new), (cost, fit))
    return fit


def standardised(old: Metric, points: jax.Array, forces: jax.Array) -> jax.Array:
    """The rows that `update` takes."""
    return jax.vmap(centered)(jnp.stack([points / old.scale[None], forces * old.scale[None]]))

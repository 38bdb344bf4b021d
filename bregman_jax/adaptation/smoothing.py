"""The smoothing: each kink is rounded over the distance that its coordinate moves in one substep.

Any narrower and the integrator jumps over the kink; any wider and the envelope strays from the penalty that decides
acceptance. What warm-up learns is each coordinate's speed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import PyTree, array_module, check_fits
from bregman_jax._core.trees import shaped_like, total_size
from bregman_jax.adaptation.window import spread_of
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.noise import normal_like
from bregman_jax.kernels.waves import Grid
from bregman_jax.mirrors import Quadratic
from bregman_jax.penalties import Penalty
from bregman_jax.penalties.base import Composition
from bregman_jax.penalties.total_variation import differences
from bregman_jax.prox import BregmanProx

_PROBE_TIME = 0.1
_MAX_PROBES, _MAX_NUMBERS = 128, 2**22


def update(speed: jax.Array, positions: jax.Array, rates: jax.Array, is_coordinatewise: bool) -> jax.Array:
    """Each coordinate's speed, given the spreads that each dual coordinate covers in unit time."""
    spread = spread_of(positions, speed)
    return jnp.where(spread > 0, spread * (rates if is_coordinatewise else jnp.exp(jnp.log(rates).mean())), speed)


def update_images(speeds: PyTree, images: Callable[[jax.Array], PyTree], points: jax.Array, metric: Metric) -> PyTree:
    """The speed of each component of `images`, a function of the dual point, along paths from some of the points."""
    count = max(8, min(_MAX_PROBES, _MAX_NUMBERS // total_size(speeds)))
    points = points[:: 1 + (len(points) - 1) // count]
    moved = points + _PROBE_TIME * jax.vmap(metric.velocity)(normal_like(jax.random.key(0), points))

    def speed(old: jax.Array, values: jax.Array) -> jax.Array:
        # For a normal velocity this is the root mean square, but a few fast points do not sway it.
        new = 1.25 / _PROBE_TIME * jnp.nanmean(jnp.abs(values[len(points) :] - values[: len(points)]), axis=0)
        return jnp.where(jnp.isfinite(new) & (new > 0), new, old)

    return jax.tree.map(speed, speeds, jax.vmap(images)(jnp.concatenate([points, moved])))


def update_differences(
    speed: jax.Array,
    grid: Grid,
    position_at: Callable[[jax.Array], PyTree],
    leaf: int,
    points: jax.Array,
    metric: Metric,
) -> jax.Array:
    """`speed`, with that of each pixel's differences in this leaf, which lies on `grid` of the flattened position."""
    pixels = (grid.image(speed),) * len(grid.axes)
    along_axes = update_images(
        pixels, lambda y: differences(jax.tree.leaves(position_at(y))[leaf], grid.axes), points, metric
    )
    return grid.with_image(speed, jnp.sqrt(sum(each**2 for each in along_axes) / len(along_axes)))


def image_envelopes(kinks: Sequence[Composition], speeds: Sequence[PyTree], time: Any) -> tuple[BregmanProx, ...]:
    """The proxes that smooth each composition in its own space."""
    return tuple(
        BregmanProx(kink, time, jax.tree.map(lambda leaf, kink=kink: _smoothing_map(kink.outer, leaf), speed))
        for kink, speed in zip(kinks, speeds, strict=True)
    )


def _smoothing_map(term: Penalty, speed: Any) -> Quadratic:
    slope = term.kink_slope()
    xp = array_module(speed, slope)
    speed = xp.clip(speed, 1e-15, 1e15)
    if not term.takes_elementwise_step:
        speed = xp.exp(xp.mean(xp.log(speed)))
    if slope is None:
        return Quadratic(1 / speed**2)
    check_fits(slope, speed.shape, f"{type(term).__name__} weight")
    return Quadratic(xp.maximum(xp.broadcast_to(xp.asarray(slope, speed.dtype), speed.shape), 1e-3 / speed) / speed)


def envelopes(terms: Sequence[Sequence[Penalty]], speeds: PyTree, time: Any) -> tuple[BregmanProx, ...]:
    """The proxes for each leaf's terms, if a substep takes this time. `speeds` is shaped like the position."""
    proxes = []
    for index in range(max(map(len, terms))):
        penalties = [some[index] if index < len(some) else None for some in terms]
        pairs = zip(penalties, jax.tree.leaves(speeds), strict=True)
        mirrors = [term and _smoothing_map(term, speed) for term, speed in pairs]
        proxes.append(BregmanProx(shaped_like(speeds, penalties), time, shaped_like(speeds, mirrors)))
    return tuple(proxes)

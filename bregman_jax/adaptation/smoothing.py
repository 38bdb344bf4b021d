"""The smoothing: each kink is rounded over the distance that its coordinate moves in one substep.

Any narrower and the integrator jumps over the kink; any wider and the envelope strays from the penalty that decides
acceptance. What warm-up learns is each coordinate's speed.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import PyTree, array_module, check_fits
from bregman_jax._core.trees import shaped_like
from bregman_jax.adaptation.window import spread_of
from bregman_jax.mirrors import Quadratic
from bregman_jax.penalties import Penalty
from bregman_jax.prox import BregmanProx


def update(speed: jax.Array, positions: jax.Array, rates: jax.Array, is_coordinatewise: bool) -> jax.Array:
    """Each coordinate's speed, given the spreads that each dual coordinate covers in unit time."""
    spread = spread_of(positions, speed)
    return jnp.where(spread > 0, spread * (rates if is_coordinatewise else jnp.exp(jnp.log(rates).mean())), speed)


def _smoothing_map(term: Penalty, speed: Any) -> Quadratic:
    slope = term.kink_slope()
    xp = array_module(speed, slope)
    speed = xp.clip(speed, 1e-15, 1e15)
    if not term.is_separable:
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

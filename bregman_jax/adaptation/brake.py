"""A limit on the momentum while the chains fall towards the mass.

Unchecked, a chain that falls by a million nats climbs as high on the other side, where the user's function may hang.
The limit is a trust region: it grows while the chains go on falling, and only by a factor in each iteration.
"""

import math
from typing import Any

import jax.numpy as jnp

from bregman_jax._core.inputs import array_module

TOP_SPEED = 8.0
"""No momentum reaches this at equilibrium."""
FIRST = 1.0
_AT_REST, _GROWTH = 4.0, 3.0


def rare_drop(size: int) -> float:
    """At equilibrium, V hardly ever falls by more in one path."""
    return 20 + 6 * math.sqrt(size)


def signal(brake: Any, drop: Any) -> Any:
    """For each chain, the logarithm of the factor that its fall in V calls for."""
    wanted = jnp.sqrt(jnp.maximum(2 * jnp.nan_to_num(drop), _AT_REST**2))
    return jnp.clip(jnp.log(wanted / brake), -math.log(_GROWTH), math.log(_GROWTH))


def update(brake: Any, mean_signal: Any) -> Any:
    return brake * jnp.exp(mean_signal)


def fall(brake: Any, size: int) -> Any:
    """The recent fall in V for each iteration, over one that is rare at equilibrium."""
    return brake * (brake / 2 / rare_drop(size))


def after_refit(widest: Any) -> Any:
    """Under a new metric, a path may go a few times as far as the chains have spread, which is `widest`."""
    return array_module(widest).maximum(2 * widest, FIRST)

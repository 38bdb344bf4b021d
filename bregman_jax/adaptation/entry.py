"""Moving a start inside the curved walls, without leaving the other constraints."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from bregman_jax._core.inputs import PyTree, is_concrete
from bregman_jax._core.loops import varying_like, while_loop
from bregman_jax.kernels.hmc import MirrorHMC
from bregman_jax.kernels.noise import normal_like
from bregman_jax.kernels.reflection import Flight, fly

_MAX_STEPS = 20_000
_OVERSHOOT = 1.8
_NUDGE = 1e-3


def _enter(kernel: MirrorHMC, position: PyTree, hint: PyTree) -> tuple[PyTree, PyTree, jax.Array]:
    start, unflatten = ravel_pytree(kernel.geometry.dual_of(position, hint))
    scale = jnp.asarray(kernel.metric.scale, start.dtype)

    def moved(y: jax.Array, move: jax.Array) -> jax.Array:
        flight = Flight(y, move, jnp.ones((), y.dtype), jnp.zeros((), np.int32))
        return fly(kernel.walls, kernel.facet_table, kernel.metric, flight).point if kernel.walls else y + scale * move

    def squared_distance(y: jax.Array) -> jax.Array:
        x = kernel.geometry.to_position(unflatten(y))
        return jnp.asarray(sum(2 * wall.envelope(x) for wall in kernel.curved_walls))

    def overshoot(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        y, distance, count = carry
        normal, size = kernel.outward_normal(unflatten(y)), 1 + jnp.linalg.norm(y / scale)
        slope = jnp.linalg.norm(normal)
        # The floor lifts a move above rounding, and the cap keeps it where the slope still means something.
        length = jnp.clip(_OVERSHOOT * distance / slope, 16 * jnp.finfo(y.dtype).eps * size, size / 2)
        y = moved(y, -length / slope * normal)
        return y, squared_distance(y), count + 1

    # A start on the boundary may be in a corner that no path can leave, or where the distance has no slope.
    nudge = _NUDGE * normal_like(jax.random.key(0), start)
    nearby = jax.vmap(moved, (None, 0))(start, jnp.stack([nudge, -nudge, 0 * nudge]))
    y = jnp.where(jnp.all(jax.vmap(squared_distance)(nearby) == 0), start, nearby[0])
    first = varying_like((y, squared_distance(y), jnp.zeros((), np.int32)), (kernel, position))
    y, distance, _ = while_loop(lambda carry: (carry[1] > 0) & (carry[2] < _MAX_STEPS), overshoot, first)
    dual = unflatten(jnp.where(distance == 0, y, start))
    return kernel.geometry.to_position(dual), dual, distance == 0


_enter_all = jax.jit(jax.vmap(_enter, in_axes=(None, 0, 0)))


def enter(kernel: MirrorHMC, positions: PyTree, dual_hints: PyTree) -> tuple[PyTree, PyTree]:
    """Each chain's start and its dual point, by overshooting the violated constraints (Motzkin and Schoenberg)."""
    positions, duals, is_inside = _enter_all(kernel, positions, dual_hints)
    if not is_concrete(is_inside):
        return positions, duals
    if not is_inside.all():
        raise ValueError(
            "The start breaks a constraint on a function, penalty.of(fn), and no point inside was found from there. "
            "The constraints may conflict, or fn may be NaN or flat near the start. Start at a point inside."
        )
    return jax.device_get((positions, duals))

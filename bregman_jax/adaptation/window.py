"""The last iterations of all chains, in a ring of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.trees import flatten_chains
from bregman_jax.adaptation.trajectory_length import NUM_CANDIDATES, work_of
from bregman_jax.kernels.hmc import MirrorHMC

_MAX_ROWS = 4096
_MAX_NUMBERS = 2**24
_IMAGE_ROWS = 128  # enough for one number a wave and one a pixel


class Window(NamedTuple):
    """Each field is (iteration, chain, ...), oldest first. Points and forces are flattened dual ones."""

    points: jax.Array
    forces: jax.Array
    acceptance: jax.Array
    work: jax.Array


def ring_shape(num_iterations: int, num_chains: int, size: int, has_waves: bool) -> tuple[int, int, int]:
    """Room for up to this many iterations, in whole turns of the trial of lengths."""
    wanted = min(_MAX_ROWS, max(_IMAGE_ROWS, _MAX_NUMBERS // 8 // size)) if has_waves else _MAX_ROWS
    affordable = min(wanted, _MAX_NUMBERS // size) // num_chains
    capacity = NUM_CANDIDATES * max(2, min(num_iterations, affordable) // NUM_CANDIDATES)
    return capacity, num_chains, 2 * size + 2


def record(ring: jax.Array, iteration: jax.Array, kernel: MirrorHMC, state: Any, info: Any) -> jax.Array:
    """Add one iteration."""
    points, forces, work = state.dual, jax.vmap(kernel.mean_force)(state), work_of(kernel, info, ring.dtype)
    row = flatten_chains((points, forces, info.acceptance_rate, work))
    return jax.lax.dynamic_update_index_in_dim(ring, row, jax.lax.rem(iteration, np.int32(len(ring))), 0)


def read(ring: jax.Array, end: jax.Array, count: jax.Array) -> Window:
    """The `count` iterations before `end`. Fewer than the ring holds are repeated evenly to fill it."""
    capacity, size = np.int32(len(ring)), ring.shape[2] // 2 - 1
    iterations = end - count + jax.lax.div(jnp.arange(capacity, dtype=np.int32) * count, capacity)
    rows = ring.at[jax.lax.rem(iterations, capacity)].get(mode="promise_in_bounds")
    return Window(rows[..., :size], rows[..., size:-2], rows[..., -2], rows[..., -1])


def pooled(rows: jax.Array) -> jax.Array:
    """All chains' rows, chain after chain, so that the two halves are nearly independent."""
    return rows.swapaxes(0, 1).reshape(-1, rows.shape[2])


def centered(rows: jax.Array) -> jax.Array:
    """The deviations from the mean row. A column that is constant gives exactly 0."""
    rows = rows - rows[:1]
    return rows - rows.mean(axis=0, keepdims=True)


def spread_of(rows: jax.Array, unit: jax.Array) -> jax.Array:
    """Each column's standard deviation. `unit` is a guess at it, which keeps the squares in range."""
    return unit * jnp.sqrt(jnp.mean(centered(rows / unit[None]) ** 2, axis=0))

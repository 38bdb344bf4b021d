"""Applies the checks of `diagnostics.concerns` to a run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import PyTree, array_module, is_concrete
from bregman_jax._core.trees import flatten, flatten_chains
from bregman_jax.adaptation import warmup
from bregman_jax.adaptation.schedule import MAX_STEPS
from bregman_jax.diagnostics import concerns
from bregman_jax.diagnostics.concerns import Findings
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.running.compilation import compiled_quickly
from bregman_jax.running.moments import Moments

FEWEST_DRAWS = 50


def about_warmup(tuning: warmup.Tuning) -> Findings:
    """How the warm-up ended."""
    is_unsettled = warmup.is_unsettled(tuning)
    return {
        "ran off": (warmup.has_run_off(tuning), tuning.reach),
        "unsettled": (is_unsettled,),
        "cut short": (warmup.is_cut_short(tuning) & ~is_unsettled, np.int32(MAX_STEPS[-1])),
    }


@jax.jit
def _step_sizes(schedule: Any, steps: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(lambda step: jnp.asarray(schedule(step))))(steps)


def about_schedule(kernel: Kernel, next_step: Any, num_steps: int) -> Findings:
    """Whether a schedule brought the last `num_steps` steps to a halt."""
    schedule = getattr(kernel, "step_size", None)
    if not callable(schedule) or num_steps == 0:
        return {}
    xp, shares = array_module(kernel, next_step), np.linspace(0, 1, 1024)
    whole = (xp.asarray(next_step - 1, np.float32) * shares.astype(np.float32)).astype(np.int32)
    steps = xp.stack([whole, next_step - num_steps + np.round(shares * (num_steps - 1)).astype(np.int32)])
    sizes = xp.asarray(_step_sizes(schedule, steps))
    # A schedule may rise from 0.
    return concerns.about_schedule(steps, sizes, has_begun=steps[1] > steps[0, (sizes[0] > 0).argmax()])


def _limits(geometry: Geometry, positions: PyTree, duals: PyTree) -> tuple[jax.Array, ...]:
    pairs = list(zip(geometry.limits(positions), jax.tree.leaves(positions), strict=True))
    ends = [[jnp.broadcast_to(jnp.asarray(both[side], x.dtype), x.shape[1:]) for both, x in pairs] for side in (0, 1)]
    return *map(flatten, ends), flatten_chains(jax.vmap(geometry.rounding)(positions, duals)).mean(axis=0)


_limits_on_host = compiled_quickly(_limits)


def coordinate_limits(kernel: Kernel, state: Any) -> tuple[Any, ...]:
    """The lowest and highest value of each coordinate, which are equal where it is fixed, and its rounding error."""
    if not is_concrete(kernel, state):
        return _limits(kernel.geometry, state.position, state.dual)
    if kernel.geometry.is_euclidean:
        size = np.abs(flatten_chains(state.position)).mean(axis=0)
        return np.full_like(size, -np.inf), np.full_like(size, np.inf), np.finfo(size.dtype).eps * size
    return jax.device_get(_limits_on_host(kernel.geometry, state.position, state.dual))


def about_draws(
    can_reject: bool, state: Any, draws: PyTree, info: Any, moments: Moments, limits: tuple[Any, ...], num_draws: int
) -> Findings:
    """Signs that the draws are not what they seem. `Result.summary` looks harder."""
    if num_draws < FEWEST_DRAWS:
        return {}
    xp, (lowest, highest, rounding) = array_module(state, moments), limits
    spread, is_free = xp.sqrt(flatten(moments.variance)), lowest < highest
    if not can_reject:
        return concerns.about_rounding(spread, rounding, is_free) | (
            {} if draws is None else concerns.about_speed(draws)
        )
    accepted = info.is_accepted.reshape(len(info.is_accepted), -1).mean(axis=1)
    found = concerns.about_rounding(spread, rounding, is_free & (accepted.mean() > 0.02))
    rhat = xp.where(is_free, flatten(moments.rhat), 0)
    found |= concerns.about_exact_chains(state.potential, accepted, rhat, num_draws)
    found |= concerns.about_bias(info.bias.mean()) if hasattr(info, "bias") else {}
    if draws is None:
        return found | concerns.about_bounds(jax.tree.map(lambda leaf: leaf[:, None], state.position), lowest, highest)
    found |= concerns.about_divergences(draws, info.is_divergent)
    return found | concerns.about_bounds(draws, lowest, highest) | concerns.about_climbing(info.logdensity, len(lowest))

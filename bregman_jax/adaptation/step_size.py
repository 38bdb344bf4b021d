"""The step size that gives a target acceptance rate, or without a Metropolis step, a target bias.

Robbins–Monro on the log step, with a gain that falls only when the error changes sign (Kesten's rule). It therefore
crosses many orders of magnitude quickly, and still settles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import array_module
from bregman_jax.kernels.status import Status

TARGET_BIAS = 0.02
_DIVERGENCE_BIAS = 0.2  # what a divergent path counts as


class StepSize(NamedTuple):
    log_step: Any
    log_average: Any
    num_reversals: Any
    last_error: Any
    num_updates: Any


def init(step_size: Any, num_reversals: Any = 0) -> StepSize:
    """Start at this step. With some reversals already counted, the search stays near it."""
    log_step = array_module(step_size).log(step_size)
    zero = array_module(step_size).zeros_like(log_step)
    return StepSize(log_step, log_step, zero + num_reversals, zero, zero)


def update(state: StepSize, error: jax.Array, largest: jax.Array) -> StepSize:
    """Account for one iteration's acceptance rate minus its target."""
    reversals = jnp.where(error * state.last_error < 0, state.num_reversals + 1, state.num_reversals)
    log_step = jnp.clip(state.log_step + 1.5 * error * (1 + reversals) ** -0.75, -60, jnp.log(largest))
    log_average = state.log_average + 2 / (state.num_updates + 2) * (log_step - state.log_average)
    return StepSize(log_step, log_average, reversals, error, state.num_updates + 1)


def bias_error(info: Any, mean_over_chains: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """The `error` for one iteration's estimates of the bias, in the range that an acceptance rate would give."""
    has_failed = info.status != Status.OK.value
    bias = mean_over_chains(jnp.where(has_failed, _DIVERGENCE_BIAS, info.bias))
    return jnp.maximum(0.25 * (1 - bias / TARGET_BIAS), -0.8)


def final(state: StepSize) -> Any:
    """The step to keep."""
    return array_module(state).exp(state.log_average)

"""A Metropolis move along a funnel: it shifts a scale, and stretches what that scale governs.

A path can change the scale of n coordinates only by a factor of about 1 + 1/√n, however long it is.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from bregman_jax._core.trees import select
from bregman_jax.kernels.hmc import MirrorHMC
from bregman_jax.kernels.metropolis import Effort, Endpoint, MetropolisState
from bregman_jax.kernels.noise import normal_like
from bregman_jax.kernels.walls import inside


class Funnel(NamedTuple):
    """The flow dy/dt = shift + rate · (y − centre) on a flattened dual point. No coordinate has both terms."""

    shift: Any
    rate: Any
    centre: Any
    geometry: Any
    """That of the dual point, in which a positive scale appears as its logarithm. Warm-up holds just its parameters."""


def rescale(kernel: MirrorHMC, funnel: Funnel, key: jax.Array, state: MetropolisState) -> MetropolisState:
    """Follow the flow for a random time, at times a long one, and accept or reject. The opposite time leads back."""
    along = dataclasses.replace(kernel, geometry=funnel.geometry)
    start = along.with_energy(state._replace(dual=along.geometry.dual_of(state.position, state.dual)))
    (y, unflatten), time = ravel_pytree(start.dual), jnp.sinh(1.5 * normal_like(key, state.potential))
    y = y + time * funnel.shift + jnp.expm1(time * funnel.rate) * (y - funnel.centre)
    dual = along.geometry.normalize(unflatten(y))
    moved = along.state_at(along.geometry.to_position(dual), dual, state.count)
    ends = Endpoint(start, 0 * time), Endpoint(along.with_energy(moved), -time * funnel.rate.sum())
    is_allowed = inside(kernel.walls, y) & along.geometry.contains(moved.position)
    is_accepted = along.accept_or_reject(key, *ends, Effort(), is_allowed)[1].is_accepted
    moved = kernel.completed(moved._replace(dual=kernel.geometry.dual_of(moved.position, dual)))
    return select(is_accepted, moved, state)

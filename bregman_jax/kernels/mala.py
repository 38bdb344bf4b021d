"""Mirror MALA: BMUMLA as a Metropolis–Hastings proposal."""

from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import PyTree, as_parameter
from bregman_jax._core.trees import add_scaled, shaped_like
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.metropolis import (
    Effort,
    Endpoint,
    MetropolisInfo,
    MetropolisKernel,
    MetropolisState,
    as_proxes,
)
from bregman_jax.kernels.noise import normal_like
from bregman_jax.kernels.potential import Potential
from bregman_jax.prox import BregmanProx


class MirrorMALA(MetropolisKernel):
    """See `mirror_mala`."""

    def with_force(self, state: MetropolisState) -> MetropolisState:
        gradient = self.smoothed_gradient(state)
        pairs = zip(jax.tree.leaves(gradient), self.geometry.limits(state.position), strict=True)
        # A fixed coordinate's gradient would only push its dummy dual and cost acceptance.
        return state._replace(
            force=shaped_like(gradient, (jnp.where(jnp.broadcast_to(lo == hi, g.shape), 0, g) for g, (lo, hi) in pairs))
        )

    def _proposal_energy(self, origin: MetropolisState, deviation: PyTree, step_size: jax.Array) -> jax.Array:
        """−log of the density of a proposal that lands `deviation` from its mean."""
        length = self.geometry.squared_length(origin.position, origin.dual, deviation)
        return length / (4 * step_size) + self.geometry.log_det(origin.position, origin.dual) / 2

    def advance(self, rng_key: jax.Array, state: MetropolisState) -> tuple[MetropolisState, MetropolisInfo]:
        step_size = jnp.asarray(self.step_size, state.potential.dtype)
        noise = self.geometry.color(state.position, state.dual, normal_like(rng_key, state.dual))
        forward = jax.tree.map(lambda xi: jnp.sqrt(2 * step_size) * xi, noise)
        move = add_scaled(forward, -step_size, state.force)
        dual = self.geometry.normalize(add_scaled(state.dual, 1, move))
        proposed = self.completed(self.state_at(self.geometry.to_position(dual), dual, state.count))
        backward = add_scaled(move, -step_size, proposed.force)
        new_state, info = self.accept_or_reject(
            rng_key,
            Endpoint(state, self._proposal_energy(state, forward, step_size)),
            Endpoint(proposed, self._proposal_energy(proposed, backward, step_size)),
            Effort(),
        )
        energy = new_state.log_det - info.logdensity
        return new_state, info._replace(energy=energy)


def mirror_mala(potential_fn: Any, prox: BregmanProx | None, mirror: PyTree, step_size: Any) -> MirrorMALA:
    """The `bmumla` step, accepted or rejected against the true f + g. It samples exp(−f − g) exactly.

    The target is restricted to the mirror map's domain. The arguments are those of `bmumla`, except that
    `step_size` must be a constant.
    """
    step_size = as_parameter(step_size, "step_size", sign="positive", ndim=0)
    return MirrorMALA(Potential(potential_fn), Geometry(mirror), as_proxes(prox), step_size)

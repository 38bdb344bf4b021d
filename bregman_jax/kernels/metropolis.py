"""What the exact kernels share: the true potential, the smoothed force and the accept–reject step."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Parameter, PyTree
from bregman_jax._core.trees import all_finite, select
from bregman_jax.kernels.base import Kernel, StartProblem, check_prox, prox_with_penalty
from bregman_jax.kernels.noise import uniform
from bregman_jax.kernels.potential import Potential
from bregman_jax.kernels.status import Status
from bregman_jax.prox import BregmanProx

_DIVERGENCE_THRESHOLD = 1000.0


class MetropolisState(NamedTuple):
    """The state of an exact kernel. Nothing about the penalty is cached, so it may change between steps."""

    position: PyTree
    dual: PyTree
    count: Any  # type: ignore[assignment]  # shadows tuple.count, as in Optax
    potential: jax.Array
    """f(x)."""
    potential_grad: PyTree
    """∇f(x)."""
    force: PyTree
    """The gradient that drove the last step, at this point. Warm-up reads it; steps do not."""
    cached_at: PyTree = None


class MetropolisInfo(NamedTuple):
    """What happened in one step of an exact kernel."""

    status: jax.Array
    acceptance_rate: jax.Array
    is_accepted: jax.Array
    is_divergent: jax.Array
    logdensity: jax.Array
    """−f − g at the new state."""
    energy: jax.Array
    """The Hamiltonian at the new state; for MALA, the potential in the dual space."""
    num_integration_steps: jax.Array
    num_reflections: jax.Array


class Endpoint(NamedTuple):
    """One end of a proposal, with the terms that its energy has besides f + g + log det ∇²φ."""

    state: MetropolisState
    extra_energy: jax.Array


class MetropolisKernel(Kernel):
    """Envelope gradients propose; the true f + g accepts.

    The penalty is the sum over `proxes`, whose envelopes are added. They are never warm-started:
    exactness needs a force that depends on the position alone.
    """

    is_exact: ClassVar[bool] = True

    potential: Potential
    proxes: tuple[BregmanProx, ...]
    step_size: Parameter

    @property
    def envelopes(self) -> tuple[BregmanProx, ...]:
        return self.proxes

    def with_penalty(self, penalty: PyTree) -> Self:
        return dataclasses.replace(self, proxes=as_proxes(prox_with_penalty((*self.proxes, None)[0], penalty)))

    def penalty_value(self, position: PyTree) -> Any:
        return sum(prox.penalty_value(position) for prox in self.proxes)

    def smoothed_gradient(self, state: MetropolisState) -> PyTree:
        """∇(f + envelope) at the state's position."""
        gradient = state.potential_grad
        for prox in self.proxes:
            gradient = jax.tree.map(jnp.add, gradient, prox.solve(state.position).gradient)
        return gradient

    def state_at(self, position: PyTree, dual: PyTree, count: jax.Array) -> MetropolisState:
        """The state at a point, with its force left at 0."""
        value, gradient = self.potential.value_and_grad(position)
        return MetropolisState(position, dual, count, value, gradient, jax.tree.map(jnp.zeros_like, dual))

    def start(self, position: PyTree, dual: PyTree) -> tuple[MetropolisState, dict[StartProblem, jax.Array]]:
        state = self.state_at(position, dual, jnp.zeros((), np.int32))
        return state, {
            StartProblem.PENALTY: jnp.isfinite(self.penalty_value(position)),
            StartProblem.POTENTIAL: jnp.isfinite(state.potential),
            StartProblem.GRADIENT: all_finite(state.potential_grad),
            StartProblem.ENVELOPE: all_finite(self.smoothed_gradient(state)),
        }

    def accept_or_reject(
        self,
        key: jax.Array,
        current: Endpoint,
        proposed: Endpoint,
        num_steps: Any = 1,
        num_reflections: Any = 0,
        was_cut_short: Any = False,
        is_allowed: Any = True,
        greedy_drop: Any = np.inf,
    ) -> tuple[MetropolisState, MetropolisInfo]:
        def terms(end: Endpoint) -> tuple[jax.Array, jax.Array, jax.Array]:
            position = end.state.position
            penalty = jnp.asarray(self.penalty_value(position), end.state.potential.dtype)
            return end.state.potential, penalty, self.geometry.log_det(position, end.state.dual) + end.extra_energy

        before, after = terms(current), terms(proposed)
        # Differences first: a large f would swallow the small terms.
        error = sum(new - old for new, old in zip(after, before, strict=True))
        drop = proposed.extra_energy - current.extra_energy - error
        is_valid = jnp.isfinite(error) & all_finite(proposed.state.position) & ~jnp.asarray(was_cut_short)
        # An error above the drop means an unstable path, which can bury the chain in a wall of the mirror map.
        error = jnp.where((drop > greedy_drop) & (error < drop), 0, error)
        acceptance_rate = jnp.where(is_valid & is_allowed, jnp.exp(-jnp.maximum(error, 0)), 0)
        is_accepted = uniform(key, acceptance_rate.dtype) <= acceptance_rate
        is_divergent = (~is_valid | (error > _DIVERGENCE_THRESHOLD)) & ~jnp.asarray(was_cut_short)
        status = jnp.where(is_divergent, Status.DIVERGENT.value, Status.OK.value)
        state = select(is_accepted, proposed.state._replace(count=None), current.state._replace(count=None))
        smooth, penalty, rest = select(is_accepted, after, before)
        return state._replace(count=current.state.count + 1), MetropolisInfo(
            jnp.where(was_cut_short, Status.TOO_MANY_REFLECTIONS.value, status).astype(np.int32),
            acceptance_rate,
            is_accepted,
            is_divergent,
            -smooth - penalty,
            smooth + penalty + rest,
            jnp.asarray(num_steps, np.int32),
            jnp.asarray(num_reflections, np.int32),
        )

    def blank_info(self, dtype: Any) -> MetropolisInfo:
        count, number, flag = np.zeros((), np.int32), np.zeros((), dtype), np.zeros((), bool)
        return MetropolisInfo(count, number, flag, flag, number, number, count, count)  # type: ignore[arg-type]

    def probe(self, position: PyTree) -> dict[str, PyTree]:
        return super().probe(position) | {"penalty": self.penalty_value(position)}


def as_proxes(prox: BregmanProx | None) -> tuple[BregmanProx, ...]:
    """The `proxes` of an exact kernel with at most one."""
    check_prox(prox)
    return () if prox is None else (prox,)

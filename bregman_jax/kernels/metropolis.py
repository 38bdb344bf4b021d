"""What the exact kernels share: the true potential, the smoothed force and the accept–reject step."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Parameter, PyTree
from bregman_jax._core.trees import all_finite, select
from bregman_jax.kernels.base import Kernel, StartProblem, check_prox, prox_with_penalty
from bregman_jax.kernels.gradient import with_cheaper_products
from bregman_jax.kernels.noise import uniform
from bregman_jax.kernels.potential import Potential
from bregman_jax.kernels.status import Status
from bregman_jax.penalties.base import Composition
from bregman_jax.prox import BregmanProx

_DIVERGENCE_THRESHOLD = 1000.0


class MetropolisState(NamedTuple):
    """The state of an exact kernel."""

    position: PyTree
    dual: PyTree
    count: Any  # type: ignore[assignment]  # shadows tuple.count, as in Optax
    potential: jax.Array
    """f(x)."""
    potential_grad: PyTree
    """∇f(x)."""
    force: PyTree
    """The gradient that drives a step from this point."""
    penalty: jax.Array
    """g(x)."""
    log_det: jax.Array
    """log det ∇²φ(x)."""
    cached_at: PyTree = None
    momenta: Any = None
    """Without a Metropolis step, the momentum before and after the kick at this point."""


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
    num_refinements: jax.Array
    """How often the path was unstable, and was taken again with shorter steps."""


class Endpoint(NamedTuple):
    """One end of a proposal, with the terms that its energy has besides f + g + log det ∇²φ."""

    state: MetropolisState
    extra_energy: jax.Array


class Effort(NamedTuple):
    """What a proposal took."""

    num_steps: Any = 1
    num_reflections: Any = 0
    num_refinements: Any = 0
    was_cut_short: Any = False


def energy_error(current: Endpoint, proposed: Endpoint) -> tuple[jax.Array, jax.Array]:
    """The rise in energy, and whether the proposal merely ended outside a constraint, where that is infinite."""
    old, new, extra = current.state, proposed.state, proposed.extra_energy - current.extra_energy
    # Differences first: a large f would swallow the small terms.
    error = (new.potential - old.potential) + (new.penalty - old.penalty) + (new.log_det - old.log_det) + extra
    return error, (new.penalty == np.inf) & (extra < _DIVERGENCE_THRESHOLD)


def forgiven(error: jax.Array, current: Endpoint, proposed: Endpoint, greedy_drop: Any) -> jax.Array:
    """The energy error, or 0 for a path that lowers V by more than `greedy_drop`."""
    drop = proposed.extra_energy - current.extra_energy - error
    # An error above the drop means an unstable path, which can bury the chain in a wall of the mirror map.
    return jnp.where((drop > jnp.asarray(greedy_drop, error.dtype)) & (error < drop), 0, error)


def report(end: Endpoint, effort: Effort, acceptance_rate: Any, is_accepted: Any, is_divergent: Any) -> MetropolisInfo:
    """The info of a step after which the chain is at `end`."""
    state, status = end.state, jnp.where(is_divergent, Status.DIVERGENT.value, Status.OK.value)
    return MetropolisInfo(
        jnp.where(effort.was_cut_short, Status.TOO_MANY_REFLECTIONS.value, status).astype(np.int32),
        acceptance_rate,
        is_accepted,
        is_divergent,
        -state.potential - state.penalty,
        state.potential + state.penalty + state.log_det + end.extra_energy,
        *(jnp.asarray(number, np.int32) for number in effort[:3]),
    )


def _envelope_gradient(prox: BregmanProx, position: PyTree) -> PyTree:
    if isinstance(prox.penalty, Composition):  # its function is the user's, and often holds a design matrix
        return with_cheaper_products(lambda x: prox.solve(x).gradient, position)
    return prox.solve(position).gradient


class MetropolisKernel(Kernel):
    """Envelope gradients propose; the true f + g accepts.

    The penalty is the sum over `proxes`, whose envelopes are added. They are never warm-started:
    exactness needs a force that depends on the position alone.
    """

    is_exact: ClassVar[bool] = True
    can_reject: ClassVar[bool] = True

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
            gradient = jax.tree.map(jnp.add, gradient, _envelope_gradient(prox, state.position))
        return gradient

    def state_at(self, position: PyTree, dual: PyTree, count: jax.Array) -> MetropolisState:
        """The state at a point, with the fields that follow ∇f left at 0."""
        value, gradient = self.potential.value_and_grad(position)
        zeros = jax.tree.map(jnp.zeros_like, (dual, value, value))
        return MetropolisState(position, dual, count, value, gradient, *zeros)

    @abc.abstractmethod
    def with_force(self, state: MetropolisState) -> MetropolisState: ...

    def with_energy(self, state: MetropolisState) -> MetropolisState:
        terms = self.penalty_value(state.position), self.geometry.log_det(state.position, state.dual)
        penalty, log_det = (jnp.asarray(term, state.potential.dtype) for term in terms)
        return state._replace(penalty=penalty, log_det=log_det)

    def completed(self, state: MetropolisState) -> MetropolisState:
        return self.with_energy(self.with_force(state))

    def start(self, position: PyTree, dual: PyTree) -> tuple[MetropolisState, dict[StartProblem, jax.Array]]:
        state = self.completed(self.state_at(position, dual, jnp.zeros((), np.int32)))
        return state, {
            StartProblem.PENALTY: jnp.isfinite(state.penalty),
            StartProblem.POTENTIAL: jnp.isfinite(state.potential),
            StartProblem.GRADIENT: all_finite(state.potential_grad),
            StartProblem.ENVELOPE: all_finite(self.smoothed_gradient(state)),
        }

    def accept_or_reject(
        self,
        key: jax.Array,
        current: Endpoint,
        proposed: Endpoint,
        effort: Effort,
        is_allowed: Any = True,
        greedy_drop: Any = np.inf,
    ) -> tuple[MetropolisState, MetropolisInfo]:
        (error, is_outside), was_cut_short = energy_error(current, proposed), jnp.asarray(effort.was_cut_short)
        is_valid = jnp.isfinite(error) & all_finite(proposed.state.position) & ~was_cut_short
        error = forgiven(error, current, proposed, greedy_drop)
        acceptance_rate = jnp.where(is_valid & is_allowed, jnp.exp(-jnp.maximum(error, 0)), 0)
        is_accepted = uniform(key, acceptance_rate.dtype) <= acceptance_rate
        is_divergent = (~is_valid | (error > _DIVERGENCE_THRESHOLD)) & ~was_cut_short & ~is_outside
        end = select(
            is_accepted, *(each._replace(state=each.state._replace(count=None)) for each in (proposed, current))
        )
        info = report(end, effort, acceptance_rate, is_accepted, is_divergent)
        return end.state._replace(count=current.state.count + 1), info

    def blank_info(self, dtype: Any) -> MetropolisInfo:
        count, number, flag = np.zeros((), np.int32), np.zeros((), dtype), np.zeros((), bool)
        return MetropolisInfo(count, number, flag, flag, number, number, count, count, count)  # type: ignore[arg-type]

    def probe(self, position: PyTree) -> dict[str, PyTree]:
        return super().probe(position) | {"penalty": self.penalty_value(position)}


def as_proxes(prox: BregmanProx | None) -> tuple[BregmanProx, ...]:
    """The `proxes` of an exact kernel with at most one."""
    check_prox(prox)
    return () if prox is None else (prox,)

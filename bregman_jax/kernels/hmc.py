"""Hamiltonian Monte Carlo in the dual space, with envelope forces and optional reflections."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from bregman_jax._core.functions import Reader
from bregman_jax._core.inputs import Parameter, PyTree, as_parameter, is_concrete
from bregman_jax._core.loops import fori_loop
from bregman_jax._core.trees import add_scaled
from bregman_jax.kernels import refinement
from bregman_jax.kernels.base import StartProblem
from bregman_jax.kernels.facet_table import FacetTable
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.metropolis import (
    Effort,
    Endpoint,
    MetropolisInfo,
    MetropolisKernel,
    MetropolisState,
    as_proxes,
    energy_error,
)
from bregman_jax.kernels.noise import normal_like
from bregman_jax.kernels.potential import Potential
from bregman_jax.kernels.reflection import Flight, fly
from bregman_jax.kernels.walls import Walls, inside
from bregman_jax.prox import BregmanProx

_GOLDEN_RATIO_BITS = 0x9E3779B9
_MAX_STEPS = 2**20
_MAX_START_ERROR = 0.01  # as a share of the distance covered in unit time
_MAX_STIFFNESS = 0.8  # no scale exists beyond 1, and it is too sensitive near there


def _jitter_phase(count: jax.Array) -> jax.Array:
    """An evenly spread sequence in [−1, 1) that starts at 0. All chains share it, so none waits for another."""
    turns = count.astype(np.uint32) * np.uint32(_GOLDEN_RATIO_BITS)
    return jax.lax.bitcast_convert_type(turns, np.int32).astype(np.float32) * 2.0**-31


def _kick_scale(stiffness: jax.Array) -> jax.Array:
    """The κ with κ(1 − κω²ε²/4) = 1, given ω²ε². Leapfrog then keeps the energy of a Gaussian of frequency ω."""
    return 2 / (1 + jnp.sqrt(1 - jnp.minimum(stiffness, _MAX_STIFFNESS)))


class Path(NamedTuple):
    """A trajectory, as far as it has come."""

    state: MetropolisState
    """Its force is that of the next kick."""
    momentum: jax.Array
    """Before that kick."""
    num_reflections: jax.Array
    was_cut_short: jax.Array


class _Proposal(NamedTuple):
    end: Endpoint
    momentum: jax.Array
    num_reflections: jax.Array
    was_cut_short: jax.Array


def kinetic_energy(momentum: jax.Array) -> jax.Array:
    return jnp.sum(momentum * momentum) / 2


def _as_proposal(path: Path) -> _Proposal:
    return _Proposal(Endpoint(path.state, kinetic_energy(path.momentum)), *path[1:])


class MirrorHMC(MetropolisKernel):
    """See `mirror_hmc`. The fields with defaults, and a `metric`, come from warm-up."""

    num_steps: Parameter
    jitter: Parameter
    metric: Metric
    walls: tuple[Walls, ...] = ()
    facet_table: FacetTable | None = None
    curvature: Parameter = 0.0
    """The mean curvature of V under the metric. Kicks are scaled to cancel the energy error that it causes."""
    greedy_drop: Parameter = np.inf
    """A stable path that lowers V by more than this is accepted. Only early warm-up sets it, to come in from afar."""
    num_substeps: int = eqx.field(static=True, default=1)
    """Kicks by the envelope and the Jacobian for each kick by f. They are stiffer than f, and cheaper."""
    curved_walls: tuple[BregmanProx, ...] = ()
    """Constraints on functions. A path bounces at its first point outside, and is rejected if it ends there."""
    max_refinements: Parameter = None
    """How often an unstable path may be taken again with shorter steps."""

    def read(self, reader: Reader, position: PyTree) -> None:
        super().read(reader, position)
        for wall in self.curved_walls:
            wall.read(reader, position)

    def penalty_value(self, position: PyTree) -> Any:
        return super().penalty_value(position) + sum(wall.penalty_value(position) for wall in self.curved_walls)

    def start(self, position: PyTree, dual: PyTree) -> tuple[MetropolisState, dict[StartProblem, jax.Array]]:
        flat = ravel_pytree(dual)[0]
        if np.shape(self.metric.scale) not in ((), flat.shape):
            raise ValueError(f"The kernel was tuned for {self.metric.scale.size} free coordinates; got {flat.size}.")
        state, checks = super().start(position, dual)
        if not self.walls:
            return state, checks
        # A draw next to a wall may round to just outside it; the first accepted path comes back in.
        error = 4 * ravel_pytree(self.geometry.dual_rounding(position, dual))[0]
        reach = jnp.asarray(self.metric.scale, flat.dtype) * _MAX_START_ERROR
        return state, {**checks, StartProblem.DOMAIN: inside(self.walls, flat, jnp.minimum(error, reach))}

    def _with_force(self, state: MetropolisState, weight: int) -> MetropolisState:
        """Add the gradient in y of weight · f + envelope + log det ∇²φ."""
        weighted = jax.tree.map(lambda g: weight * g if weight else jnp.zeros_like(g), state.potential_grad)
        gradient = self.smoothed_gradient(state._replace(potential_grad=weighted))
        return state._replace(force=self.geometry.dual_force(state.dual, gradient))

    def with_force(self, state: MetropolisState) -> MetropolisState:
        return self._with_force(state, self.num_substeps)

    def mean_force(self, state: MetropolisState) -> PyTree:
        """The state's force averaged over the substeps, in only one of which f kicks."""
        if self.num_substeps == 1:
            return state.force
        gradient = state.potential_grad
        with_f, without = (self.geometry.dual_force(state.dual, add_scaled(gradient, n, gradient)) for n in (0, -1))
        return add_scaled(state.force, 1 - self.num_substeps, add_scaled(with_f, -1, without))

    def _kicked(self, path: Path, time: jax.Array) -> jax.Array:
        return path.momentum - time * self.metric.whiten(ravel_pytree(path.state.force)[0])

    def outward_normal(self, dual: PyTree) -> jax.Array:
        """The gradient of half the squared distance beyond the curved walls, in the momentum's coordinates."""
        position, pull_back = jax.vjp(self.geometry.to_position, dual)
        normals = [pull_back(wall.solve(position).gradient)[0] for wall in self.curved_walls]
        return self.metric.whiten(jnp.asarray(sum(ravel_pytree(normal)[0] for normal in normals)))

    def _bounced(self, path: Path, time: jax.Array) -> jax.Array:
        """A kick with a reflection halfway through it. That too keeps volume, and is undone by reversing."""
        normal = self.outward_normal(path.state.dual)
        length = jnp.abs(normal).max()
        normal = jnp.where(length > 0, normal / length, 0)
        change = time / 2 * self.metric.whiten(ravel_pytree(path.state.force)[0])
        change = jnp.where((length > 0) & ~jnp.isfinite(change), 0, change)  # f need not exist outside
        momentum = path.momentum - change
        return momentum - 2 * normal * jnp.sum(normal * momentum) / jnp.maximum(jnp.sum(normal * normal), 1) - change

    def _drifted(self, path: Path, momentum: jax.Array, time: jax.Array) -> Path:
        """Move the point; f and the force are left as they were."""
        y, unflatten = ravel_pytree(path.state.dual)
        reflections, was_cut_short = path.num_reflections, path.was_cut_short
        if self.walls:
            flight = Flight(y, momentum, jnp.where(was_cut_short, 0, time), jnp.zeros((), np.int32))
            flight = fly(self.walls, self.facet_table, self.metric, flight)
            y, momentum = flight.point, flight.momentum
            reflections, was_cut_short = reflections + flight.num_reflections, was_cut_short | (flight.time_left > 0)
        else:
            y = y + time * self.metric.velocity(momentum)
        dual = self.geometry.normalize(unflatten(y))
        state = path.state._replace(position=self.geometry.to_position(dual), dual=dual)
        return Path(state, momentum, reflections, was_cut_short)

    def _arrived(self, path: Path, is_end: jax.Array) -> Path:
        """Bring ∇f and the force up to date after a drift, and at the path's end f too."""
        state = path.state
        if self.potential.fn is not None:
            value, gradient = self.potential.on_path(state.position, is_end, state.potential)
            state = state._replace(potential=value, potential_grad=gradient)
        return path._replace(state=self.with_force(state))

    def _integrate(self, origin: _Proposal, step_size: jax.Array, num_steps: jax.Array) -> _Proposal:
        drift_time = step_size / self.num_substeps
        kick_time = drift_time * _kick_scale(jnp.asarray(self.curvature, step_size.dtype) * step_size**2)
        kicked = self._bounced if self.curved_walls else self._kicked

        def leapfrog(index: jax.Array, path: Path) -> Path:
            path = self._drifted(path, kicked(path, jnp.where(index == 0, kick_time / 2, kick_time)), drift_time)
            for _ in range(self.num_substeps - 1):
                path = path._replace(state=self._with_force(path.state, 0))
                path = self._drifted(path, self._kicked(path, kick_time), drift_time)
            return self._arrived(path, index == num_steps - 1)

        start = Path(origin.end.state, origin.momentum, jnp.zeros((), np.int32), jnp.asarray(False))
        end = fori_loop(num_steps, leapfrog, start)
        return _as_proposal(end._replace(state=self.with_energy(end.state), momentum=self._kicked(end, kick_time / 2)))

    def _length(self, state: MetropolisState) -> jax.Array:
        """That of the path from this state, in steps."""
        mean, jitter = (jnp.asarray(number, state.potential.dtype) for number in (self.num_steps, self.jitter))
        return jnp.clip(mean * (1 + jitter * _jitter_phase(state.count).astype(mean.dtype)), 1e-30, _MAX_STEPS)

    def advance(self, rng_key: jax.Array, state: MetropolisState) -> tuple[MetropolisState, MetropolisInfo]:
        dtype = state.potential.dtype
        length = self._length(state)
        num_steps = jnp.ceil(length).astype(np.int32)
        step_size = jnp.asarray(self.step_size, dtype) * (length / num_steps.astype(dtype))

        # Warm-up must see whether finer steps help, and a shorter path would help against anything.
        is_learning = jnp.isfinite(self.greedy_drop)

        def attempt(origin: _Proposal, level: jax.Array) -> tuple[_Proposal, jax.Array]:
            proposal = self._integrate(origin, *refinement.steps_at(level, step_size, num_steps, is_learning))
            error, is_outside = energy_error(origin.end, proposal.end)
            return proposal, (jnp.abs(error) < refinement.STABLE_ERROR) | is_outside | proposal.was_cut_short

        momentum = normal_like(rng_key, ravel_pytree(state.dual)[0])
        start = _as_proposal(Path(state._replace(count=None), momentum, jnp.zeros((), np.int32), jnp.asarray(False)))
        proposal, num_refinements, is_reversible = refinement.refine(
            attempt, start, lambda end: end._replace(momentum=-end.momentum), self.max_refinements
        )
        all_steps = num_steps * refinement.cost(num_refinements)
        return self.accept_or_reject(
            rng_key,
            start.end._replace(state=state),
            proposal.end,
            Effort(all_steps, proposal.num_reflections, num_refinements, proposal.was_cut_short),
            # Rounding can leave a path that ends at a wall just outside it.
            is_allowed=is_reversible & inside(self.walls, ravel_pytree(proposal.end.state.dual)[0]),
            greedy_drop=self.greedy_drop,
        )


def mirror_hmc(
    potential_fn: Any, prox: BregmanProx | None, mirror: PyTree, step_size: Any, num_steps: Any, *, jitter: Any = 0.0
) -> MirrorHMC:
    """HMC on V(y) = f(x) + g(x) + log det ∇²φ(x), with y = ∇φ(x). It samples exp(−f − g) exactly.

    The leapfrog's forces use the envelope in place of g; the true V accepts or rejects. The target is
    restricted to the mirror map's domain. `bj.warmup` returns a tuned kernel of this kind.

    Args:
        potential_fn: the smooth part f of the negative log density, or `None`.
        prox: the penalty with its smoothing, or `None`.
        mirror: the mirror map φ, or a matching pytree of them. `Quadratic(1/sd)` preconditions.
        step_size: the leapfrog step in y.
        num_steps: the trajectory's length, in steps.
        jitter: in [0, 1). The length varies by up to this fraction with `state.count`; the step
            shrinks to fit it.

    >>> prox = bj.BregmanProx(bj.penalties.L1(1.0), smoothing=0.3)
    >>> kernel = bj.mirror_hmc(None, prox, bj.mirrors.Euclidean(), step_size=0.5, num_steps=4)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(3)))
    >>> int(info.num_integration_steps)
    4
    """
    jitter = as_parameter(jitter, "jitter", sign="non-negative", ndim=0)
    if is_concrete(jitter) and jitter >= 1:
        raise ValueError(f"jitter must be less than 1; got {jitter}.")
    return MirrorHMC(
        Potential(potential_fn),
        Geometry(mirror),
        as_proxes(prox),
        as_parameter(step_size, "step_size", sign="positive", ndim=0),
        as_parameter(num_steps, "num_steps", sign="positive", ndim=0),
        jitter,
        Metric(np.ones(())),
    )

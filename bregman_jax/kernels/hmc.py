"""Hamiltonian Monte Carlo in the dual space, with envelope forces and optional reflections."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from bregman_jax._inputs import Parameter, PyTree, as_parameter, is_concrete
from bregman_jax.kernels.base import StartProblem
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.metropolis import Endpoint, MetropolisInfo, MetropolisKernel, MetropolisState, as_proxes
from bregman_jax.kernels.noise import normal_like
from bregman_jax.kernels.potential import Potential
from bregman_jax.kernels.reflection import Walls, fly, inside
from bregman_jax.prox import BregmanProx

_GOLDEN_RATIO_BITS = 0x9E3779B9
_MAX_STEPS = 2**20


def _jitter_phase(count: jax.Array) -> jax.Array:
    """An evenly spread sequence in [−1, 1) that starts at 0. All chains share it, so none waits for another."""
    turns = count.astype(np.uint32) * np.uint32(_GOLDEN_RATIO_BITS)
    return jax.lax.bitcast_convert_type(turns, np.int32).astype(np.float32) * 2.0**-31


class _Path(NamedTuple):
    state: MetropolisState
    momentum: jax.Array
    """Before the half kick that would end the path here."""
    push: jax.Array
    """The whitened force."""
    num_reflections: jax.Array
    was_cut_short: jax.Array


class MirrorHMC(MetropolisKernel):
    """See `mirror_hmc`. Warm-up also supplies a `metric`, and `walls` for polytopes and balls."""

    num_steps: Parameter
    jitter: Parameter
    metric: Metric
    walls: tuple[Walls, ...] = ()
    greedy_drop: Parameter = np.inf
    """Any proposal that lowers V by more than this is accepted. Only early warm-up sets it, to come in from afar."""

    def start(self, position: PyTree, dual: PyTree) -> tuple[MetropolisState, dict[StartProblem, jax.Array]]:
        flat = ravel_pytree(dual)[0]
        if np.shape(self.metric.scale) not in ((), flat.shape):
            raise ValueError(f"The kernel was tuned for {self.metric.scale.size} free coordinates; got {flat.size}.")
        state, checks = super().start(position, dual)
        return state, {**checks, StartProblem.DOMAIN: inside(self.walls, flat)}

    def _with_force(self, state: MetropolisState) -> MetropolisState:
        """Add the gradient in y of f + envelope + log det ∇²φ."""
        return state._replace(force=self.geometry.dual_force(state.dual, self.smoothed_gradient(state)))

    def step(self, rng_key: jax.Array, state: MetropolisState) -> tuple[MetropolisState, MetropolisInfo]:
        dtype = state.potential.dtype
        flat_dual, unflatten = ravel_pytree(state.dual)
        length = jnp.asarray(self.num_steps * (1 + self.jitter * _jitter_phase(state.count)), dtype)
        num_steps = jnp.clip(jnp.ceil(length), 1, _MAX_STEPS).astype(np.int32)
        step_size = jnp.asarray(self.step_size, dtype) * (length / num_steps.astype(dtype))

        def push_at(state: MetropolisState) -> jax.Array:
            return self.metric.whiten(ravel_pytree(state.force)[0])

        def leapfrog(index: jax.Array, path: _Path) -> _Path:
            momentum = path.momentum - jnp.where(index == 0, step_size / 2, step_size) * path.push
            y, reflections, was_cut_short = ravel_pytree(path.state.dual)[0], path.num_reflections, path.was_cut_short
            if self.walls:
                flight = fly(self.walls, self.metric, y, momentum, jnp.where(was_cut_short, 0, step_size))
                y, momentum = flight.point, flight.momentum
                reflections, was_cut_short = (
                    reflections + flight.num_reflections,
                    was_cut_short | (flight.time_left > 0),
                )
            else:
                y = y + step_size * self.metric.velocity(momentum)
            dual = self.geometry.normalize(unflatten(y))
            moved = self._with_force(self.state_at(self.geometry.to_position(dual), dual, path.state.count))
            return _Path(moved, momentum, push_at(moved), reflections, was_cut_short)

        current, momentum = self._with_force(state), normal_like(rng_key, flat_dual)
        start = _Path(current, momentum, push_at(current), jnp.zeros((), np.int32), jnp.asarray(False))
        end = jax.lax.fori_loop(0, num_steps, leapfrog, start)
        final_momentum = end.momentum - step_size / 2 * end.push
        return self.accept_or_reject(
            rng_key,
            Endpoint(current, jnp.sum(momentum * momentum) / 2),
            Endpoint(end.state, jnp.sum(final_momentum * final_momentum) / 2),
            num_steps,
            end.num_reflections,
            end.was_cut_short,
            # Rounding can leave a path that ends at a wall just outside it.
            is_allowed=inside(self.walls, ravel_pytree(end.state.dual)[0]),
            greedy_drop=jnp.asarray(self.greedy_drop, dtype),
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

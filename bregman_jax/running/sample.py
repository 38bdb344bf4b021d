"""The one call that chooses a kernel, tunes it and runs it."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree, as_count, as_parameter
from bregman_jax._core.start_checks import check_fit
from bregman_jax.adaptation.cost import count_flops
from bregman_jax.adaptation.design import choose_design, unknown_start
from bregman_jax.adaptation.schedule import MIN_ITERATIONS, default_num_warmup
from bregman_jax.adaptation.tuner import Tuner
from bregman_jax.kernels.base import Kernel, StartProblem, raise_start_problem
from bregman_jax.kernels.potential import Potential
from bregman_jax.mirrors import MirrorMap
from bregman_jax.penalties import Penalty
from bregman_jax.running.devices import Placement, off_mesh, own_settings
from bregman_jax.running.identity import identify
from bregman_jax.running.job import Job
from bregman_jax.running.loop import trace_gradient
from bregman_jax.running.options import Start, refuse_tracers, resolve_options, resolve_start
from bregman_jax.running.result import Result
from bregman_jax.running.run import warn_of_concerns

_DEFAULT_NUM_CHAINS = 32


def _resolve_start(penalty: PyTree, position: PyTree, positions: PyTree, state: Any, num_chains: int | None) -> Start:
    if position is None and positions is None and state is None:
        return resolve_start(unknown_start(penalty), None, None, num_chains, _DEFAULT_NUM_CHAINS)
    start = resolve_start(position, positions, state, num_chains, _DEFAULT_NUM_CHAINS)
    leaves = jax.tree.leaves(start.positions)
    is_finite = np.all([np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in leaves], axis=0)
    raise_start_problem(np.where(is_finite, StartProblem.NONE, StartProblem.POSITION))
    return start


@own_settings()
def _tune_and_run(
    key: jax.Array,
    potential_fn: Any,
    penalty: PyTree,
    start: Start,
    num_warmup: int | None,
    mirror: Any,
    target_acceptance: float,
    **run_options: Any,
) -> Result:
    target_acceptance = float(as_parameter(target_acceptance, "target_acceptance", ndim=0))
    if not 0 < target_acceptance < 1:
        raise ValueError(f"target_acceptance must lie between 0 and 1; got {target_acceptance}.")
    may_extend = num_warmup is None
    num_warmup = as_count(
        default_num_warmup(start.num_chains) if may_extend else num_warmup, "num_warmup", MIN_ITERATIONS
    )
    options = resolve_options(key, start, num_warmup=num_warmup, **run_options)
    potential, mesh = off_mesh(Potential(potential_fn)), Placement(options.devices, start.num_chains).mesh
    mirrors = [] if isinstance(mirror, str) else [(mirror, MirrorMap, "mirror")]
    check_fit(start.labelled, [(penalty, Penalty, "penalty"), *mirrors], potential)
    gradient_flops = count_flops(trace_gradient(potential, start.positions, mesh))
    design = choose_design(potential, penalty, start.positions, mirror, gradient_flops)
    identity = None
    if options.checkpoint is not None:
        target = {"potential": potential, "penalty": penalty, "mirror": mirror}
        tuning = {"target_acceptance": target_acceptance, "automatic num_warmup": may_extend}
        identity = identify(target | tuning, start, options)
    tuner = Tuner(design, num_warmup, may_extend, target_acceptance)
    return Job(tuner, Start(design.starts, start.first_step, None, design.dual_hints), options, identity).execute()


def sample(
    key: jax.Array,
    potential_fn: Callable[[PyTree], Any] | None,
    penalty: PyTree = None,
    initial_position: PyTree = None,
    *,
    num_draws: int = 1000,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    mirror: Any = None,
    target_acceptance: float = 0.8,
    initial_positions: PyTree = None,
    state: Any = None,
    keep_draws: bool = True,
    statistics: Any = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    devices: int | Sequence[Any] | None = None,
) -> Result:
    """Draw exactly from the density proportional to exp(−potential_fn(x) − penalty(x)).

    The geometry follows from the penalty. Warm-up pools the chains to tune `mirror_hmc`, and the tuning
    is frozen before the first draw. Options not listed here are those of `run`.

    Args:
        key: a JAX random key, typed or not.
        potential_fn: the smooth part of the **negative** log density, or `None`.
        penalty: a penalty for every leaf, a matching pytree of penalties and `None`, or `None`.
        initial_position: an array or a pytree. A start on or outside a constraint is moved inside.
            It may be left out if a `Polytope` tells the shape.
        num_chains: by default 32.
        num_warmup: the tuning iterations, at least 50. By default max(200, 1500/√num_chains), extended
            for as long as the target's scales keep changing.
        mirror: `None` to choose the geometry; `"hypentropy"` to use that map on unconstrained leaves and
            learn its β; or your own mirror maps, whose domains then restrict the target.
        target_acceptance: the mean acceptance rate to tune for. Raise it if there are divergences.
        state: a result's `state`, to tune again from there. To continue without tuning, use `run`.

    >>> result = bj.sample(jax.random.key(0), lambda x: jnp.sum(x**2) / 2, bj.penalties.NonNegative(), jnp.zeros(2))
    >>> result.draws.shape, round(float(result.mean[0]), 1)
    ((32, 1000, 2), 0.8)
    """
    refuse_tracers(key, potential_fn, penalty, initial_position, initial_positions, state, mirror)
    result = _tune_and_run(
        key,
        potential_fn,
        penalty,
        _resolve_start(penalty, initial_position, initial_positions, state, num_chains),
        num_warmup,
        mirror,
        target_acceptance,
        num_draws=as_count(num_draws, "num_draws"),
        thin=thin,
        keep_draws=keep_draws,
        statistics=statistics,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_interval=checkpoint_interval,
        devices=devices,
    )
    return warn_of_concerns(result)


def warmup(
    key: jax.Array,
    potential_fn: Callable[[PyTree], Any] | None,
    penalty: PyTree = None,
    initial_position: PyTree = None,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    mirror: Any = None,
    target_acceptance: float = 0.8,
    initial_positions: PyTree = None,
    progress: bool = False,
    devices: int | Sequence[Any] | None = None,
) -> tuple[Kernel, Any]:
    """The tuning of `sample` alone; the arguments mean the same.

    Returns:
        The tuned kernel, and the warmed-up state with a leading chain axis: for `run`, or for your own
        loop over `jax.vmap(kernel.step)`.
    """
    refuse_tracers(key, potential_fn, penalty, initial_position, initial_positions, mirror)
    start = _resolve_start(penalty, initial_position, initial_positions, None, num_chains)
    tuning = num_warmup, mirror, target_acceptance
    result = _tune_and_run(key, potential_fn, penalty, start, *tuning, num_draws=0, progress=progress, devices=devices)
    warn_of_concerns(result)
    return result.kernel, result.state

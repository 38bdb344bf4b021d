"""Writing a run on the host to its checkpoint, and resuming it from there.

`bregman_jax.checkpoints` holds the format. The names of the arrays and of the entries of
`progress` belong to it too, and must not change.
"""

import math
import warnings
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.trees import dtype_of
from bregman_jax.adaptation.tuned import has_tuning
from bregman_jax.checkpoints import snapshot
from bregman_jax.checkpoints.checkpoint import Checkpoint
from bregman_jax.checkpoints.identity import first_changed_probe, probe
from bregman_jax.checkpoints.names import pack, unpack
from bregman_jax.checkpoints.store import Arrays
from bregman_jax.gaussian_block.kernel import GaussianBlock
from bregman_jax.horseshoe.kernel import Horseshoe
from bregman_jax.running.devices.compilation import PlatformJit
from bregman_jax.running.drivers.run_state import RunState
from bregman_jax.running.drivers.stages import Warmup
from bregman_jax.running.stepping.loop import Carry
from bregman_jax.targets.layout import unraveled

HAS_BLOCK = "gaussian_block"
"""The entry of `progress` that marks a run of the block sampler."""
HAS_HORSESHOE = "horseshoe"
"""The same for the sampler for local scales."""

_PROBE = PlatformJit(probe, is_brief=True)


def _probes(run: RunState, positions: PyTree) -> dict[str, np.ndarray]:
    """What the user's functions return at some positions. It shows if they have changed."""
    jitted = _PROBE[run.chains.placement.platform]
    return jax.device_get(jitted(run.kernel, run.options.statistics, positions))


def _progress(run: RunState) -> dict[str, Any]:
    """The counters that say how far the run has come."""
    progress: dict[str, Any] = {
        "next_step": run.chains.next_step,
        "num_draws": run.num_draws,
        "warmup_from": run.warmup_from,
        "target_ess": run.goal.target_ess,
        "goal": run.goal.num_draws,
    }
    if run.sampling_from is not None:
        progress["sampling_from"] = run.sampling_from
    if run.chains.has_retries:
        progress["has_retries"] = True
    if run.is_unsettled:
        progress["is_unsettled"] = True
    if run.warmup is not None:
        progress |= run.warmup.settings
    if isinstance(run.kernel, GaussianBlock):
        progress[HAS_BLOCK] = True
    if isinstance(run.kernel, Horseshoe):
        progress[HAS_HORSESHOE] = True
    return progress


def _snapshot(run: RunState) -> Arrays:
    """The arrays of the chains, and of any tuning."""
    carry = run.chains.carry()
    arrays = snapshot.pack_chains(
        carry.state, carry.status_counts, carry.first_steps, carry.moments
    )
    arrays |= _probes(run, carry.state.position)
    if run.warmup is not None:
        arrays |= snapshot.pack_tuning(run.warmup.design, run.warmup.tuning)
        if not run.warmup.is_finished:
            arrays["recent_iterations"] = np.asarray(run.chains.window_buffer())
    elif has_tuning(run.public_kernel):
        arrays |= snapshot.pack_kernel(run.public_kernel)
    return arrays


def _unsaved_draws(run: RunState, checkpoint: Checkpoint) -> Arrays:
    # Every host takes part in gathering the draws, though only the leader writes them.
    run.kept.copy_waiting()
    arrays: Arrays = {}
    if run.chains.placement.is_leader:
        for name, kept in (run.kept.since(checkpoint.num_draws) or {}).items():
            arrays |= pack(unraveled(kept), name)
    return arrays


def save(run: RunState, checkpoint: Checkpoint) -> None:
    """Write the run as it stands. If that fails, it warns."""
    arrays = _snapshot(run)
    progress = _progress(run)
    draws = _unsaved_draws(run, checkpoint)
    try:
        checkpoint.save(progress, arrays, draws)
    except Exception as error:  # Whatever went wrong on disk, the run in memory is still good.
        warnings.warn(
            f"Could not write the checkpoint ({error}). The earlier one is intact, and the run "
            "goes on.",
            RuntimeWarning,
            stacklevel=5,
        )
    # The other hosts wait here for the leader.
    run.chains.placement.agree(0)


def _resume_goal(run: RunState, checkpoint: Checkpoint, progress: dict[str, Any]) -> None:
    if progress["num_draws"] > run.options.num_draws:
        checkpoint.refuse_if(
            f"num_draws (it already holds {progress['num_draws']}; ask for at least as many)"
        )
    next_step = progress["next_step"]
    steps_sampled = next_step - progress.get("sampling_from", next_step)
    num_begun = math.ceil(steps_sampled / run.options.thin)
    run.goal.resume(progress.get("goal"), progress.get("target_ess"), num_begun)


def _resume_warmup(run: RunState, fresh: Warmup, checkpoint: Checkpoint, arrays: Arrays) -> None:
    design, tuning = snapshot.unpack_tuning(arrays, fresh.design, fresh.tuning)
    if len(tuning.metric.scale) != design.arrangement.chart.size:
        checkpoint.refuse_if("the dimension of its constraints")
    run.use_warmup(fresh._replace(design=design, tuning=tuning))
    run.chains.set_warmup(tuning.adaptation, arrays.get("recent_iterations"))


def _resume_chains(
    run: RunState, arrays: Arrays, positions: PyTree, next_step: int, restarts: bool
) -> None:
    """Give the chains their stored states, or if it `restarts`, new ones at those positions."""
    chains = run.chains
    fresh = chains.carry()
    state = snapshot.unpack_state(arrays, fresh.state)._replace(position=positions)
    if restarts:
        chains.restart(run.kernel, positions, dual_hints=None)
        state = chains.carry().state
    elif jax.tree.structure(state) != jax.tree.structure(fresh.state):  # type: ignore[operator]
        # An older format lacks some of the state's fields.
        chains.restart(run.kernel, positions, dual_hints=state.dual, previous=state)
        state = chains.carry().state
    status_counts, first_steps, moments = snapshot.unpack_tallies(
        arrays, fresh.status_counts, fresh.first_steps, fresh.moments
    )
    carry = Carry(
        state=state, status_counts=status_counts, first_steps=first_steps, moments=moments
    )
    chains.set_carry(carry, next_step)


def _resume_draws(run: RunState, checkpoint: Checkpoint, dtype: np.dtype) -> None:
    all_chains = slice(None)
    for segment in checkpoint.segments():
        positions = unpack(segment, run.position, "position")
        info = unpack(segment, run.kernel.blank_info(dtype), "info")
        draws = {"position": run.kernel.packed(positions), "info": info}
        run.kept.add([(all_chains, draws)], run.goal.num_draws)


def resume(run: RunState, checkpoint: Checkpoint) -> None:
    """Bring a run that has not begun to where its checkpoint is, if that holds anything.

    It raises a `ValueError` if the checkpoint belongs to another run.
    """
    progress = checkpoint.progress
    if progress is None:
        return
    _resume_goal(run, checkpoint, progress)

    arrays = checkpoint.snapshot()
    # If the stored tuning cannot be used, the chains keep only their positions.
    restarts = bool(progress.get("restarts"))
    if run.warmup is not None:
        if not restarts:
            _resume_warmup(run, run.warmup, checkpoint, arrays)
    elif has_tuning(run.public_kernel):
        stored_kernel = snapshot.unpack_kernel(arrays, run.public_kernel)
        restarts = stored_kernel is None
        if stored_kernel is not None:
            run.use_kernel(stored_kernel)

    positions = run.kernel.packed(snapshot.stored_positions(arrays, run.position))
    checkpoint.refuse_if(first_changed_probe(arrays, _probes(run, positions)))
    _resume_chains(run, arrays, positions, progress["next_step"], restarts)
    if progress.get("has_retries"):
        run.chains.bring_in_retries(run.kernel)
    run.warmup_from = progress["warmup_from"]
    run.sampling_from = progress.get("sampling_from")
    run.is_unsettled = progress.get("is_unsettled", False)
    _resume_draws(run, checkpoint, dtype_of(positions))

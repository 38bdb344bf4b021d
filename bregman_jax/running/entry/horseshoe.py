"""The way of a call to the sampler for local scales. It returns None where another should run."""

from collections.abc import Callable

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.internals.queries import link_sizes, matrix_shapes
from bregman_jax._core.trees import select
from bregman_jax.checkpoints.checkpoint import Checkpoint
from bregman_jax.checkpoints.snapshot import unpack_kernel
from bregman_jax.gaussian_block import setup
from bregman_jax.horseshoe import adaptation, choice, detection
from bregman_jax.horseshoe.kernel import Horseshoe
from bregman_jax.horseshoe.likelihood import Likelihood
from bregman_jax.horseshoe.probing import derivatives
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.problem import Problem
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.compilation import PlatformJit
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.display.progress import showing_set_up
from bregman_jax.running.drivers.horseshoe_warmup import HorseshoeWarmup
from bregman_jax.running.drivers.job import Job
from bregman_jax.running.drivers.saving import HAS_HORSESHOE
from bregman_jax.running.drivers.warm import Warm
from bregman_jax.running.entry.block import NOT_TWICE_DIFFERENTIABLE, dual_of

_DERIVATIVES = PlatformJit(derivatives)


def _arranged(problem: Problem, start: Start, options: Options) -> setup.Arranged | None:
    """The target. Starts from a prior get zeros in their free leaves, as it has heavy tails."""
    start, is_drawn = problem.first_positions(start, options.words)
    as_written = problem.with_sites_as_written()
    target = setup.arranged(as_written.potential, problem.penalty, problem.packed(start))
    if target is None:
        return None
    leaves, structure = jax.tree.flatten(target.starts.tree)
    for index in target.widest.leaves:
        leaves[index] = select(is_drawn, np.zeros_like(leaves[index]), leaves[index])
    return target._replace(
        starts=target.starts.layout.packed(jax.tree.unflatten(structure, leaves))
    )


def _probed(
    problem: Problem, target: setup.Arranged, start: Start, placement: Placement
) -> tuple[Horseshoe, Likelihood] | None:
    dual = dual_of(target, np.median(target.starts.vector, axis=0), placement)
    named = problem.hyperparameter_leaves(start.example) or ()
    try:
        likelihood = detection.detect(target, dual, named, _DERIVATIVES[placement.platform])
    except NOT_TWICE_DIFFERENTIABLE:
        return None
    if likelihood is None:
        return None
    kernel = adaptation.first_kernel(target.hmc, likelihood, dual)
    return None if kernel is None else (kernel, likelihood)


def _tuned(
    problem: Problem,
    start: Start,
    options: Options,
    placement: Placement,
    stored: Checkpoint | None,
    positions: PyTree,
) -> Warm | None:
    """Probe the target, and take a kernel from the checkpoint or tune it.

    Args:
        positions: where warm-up puts the chains, or None for the call's starts.
    """
    target = _arranged(problem, start, options)
    probed = None if target is None else _probed(problem, target, start, placement)
    if target is None or probed is None:
        return None
    kernel, likelihood = probed
    if not (likelihood.is_gaussian or problem.hyperparameters or stored is not None):
        return None
    starts = target.starts if positions is None else kernel.packed(positions)
    inside = Start(positions=starts, first_step=start.first_step)
    if stored is not None:
        tuned = unpack_kernel(stored.snapshot(), kernel)
        if isinstance(tuned, Horseshoe):
            return Warm(tuned, inside)
    return HorseshoeWarmup(kernel, likelihood, inside, options, placement).run(problem.num_warmup)


def job_on_host(
    problem: Problem,
    start: Start,
    options: Options,
    placement: Placement,
    checkpoint: Checkpoint | None,
    hmc: Callable[[], Job],
) -> Job | None:
    """The job that draws, or None if this sampler has no say. A stored run keeps its method.

    Args:
        hmc: gives the job of HMC, always the same one. This may run it, and then return it.
    """
    progress = (None if checkpoint is None else checkpoint.progress) or {}
    is_stored = bool(progress.get(HAS_HORSESHOE))
    num_predictors = choice.num_predictors(start.example)
    has_other_draws = "sampling_from" in progress and not is_stored
    if not num_predictors or problem.hyperparameters == () or has_other_draws:
        return None

    def tuned_job(positions: PyTree = None) -> Job | None:
        stored = checkpoint if is_stored else None
        with (
            showing_set_up(placement.is_leader and options.progress, options.began),
            # The probes overflow on purpose.
            jax.debug_nans(False),
            jax.debug_infs(False),
            np.errstate(all="ignore"),
        ):
            warm = _tuned(problem, start, options, placement, stored, positions)
        if warm is None:
            return None
        return Job.after(warm, options, placement, checkpoint, resumes=is_stored)

    if is_stored or problem.hyperparameters:
        return tuned_job()
    shapes = matrix_shapes(problem.potential.value, start.example)
    design = choice.design_among(shapes, num_predictors)
    # A link function shows without any probes that the likelihood is not Gaussian.
    if design is None or design.num_rows in link_sizes(problem.potential.value, start.example):
        return None
    if design.should_go_first:
        # If HMC's warm-up is in the checkpoint, this sampler has had its turn.
        return None if progress else tuned_job()
    if problem.may_use_block(start.example):  # Only one method may pause HMC.
        return None
    positions = hmc().run_unless(design.beats)
    return (None if positions is None else tuned_job(positions)) or hmc()

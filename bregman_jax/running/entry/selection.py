"""The way of a call with `SpikeAndSlab` to its tuned kernel."""

from bregman_jax.checkpoints.checkpoint import Checkpoint
from bregman_jax.checkpoints.snapshot import unpack_kernel
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.problem import Problem
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.display.progress import showing_set_up
from bregman_jax.running.drivers.job import Job
from bregman_jax.running.drivers.selection_warmup import HostWarmup, traced_warmup
from bregman_jax.running.drivers.warm import Warm
from bregman_jax.selection import adaptation, setup
from bregman_jax.selection.kernel import Selection


def _untuned(problem: Problem, start: Start, options: Options) -> tuple[Selection, Start]:
    assert problem.prior is not None
    start, _ = problem.first_positions(start, options.words)
    potential = problem.with_sites_as_written().potential
    kernel, starts = setup.first_kernel(
        potential, problem.penalty, problem.prior, problem.packed(start)
    )
    return kernel, Start(positions=starts, first_step=start.first_step)


def _tuned(
    problem: Problem,
    start: Start,
    options: Options,
    placement: Placement,
    checkpoint: Checkpoint | None,
) -> Warm:
    """Tune a kernel, unless the checkpoint holds one."""
    kernel, inside = _untuned(problem, start, options)
    if checkpoint is not None and checkpoint.progress:
        stored = unpack_kernel(checkpoint.snapshot(), kernel)
        if isinstance(stored, Selection):
            return Warm(stored, inside)
    warmup = HostWarmup(kernel, inside, options, placement, problem.target_acceptance)
    stages = adaptation.stages_for(problem.num_warmup, kernel.has_rest)
    return warmup.run(stages)


def job_on_host(
    problem: Problem,
    start: Start,
    options: Options,
    placement: Placement,
    checkpoint: Checkpoint | None,
) -> Job:
    """The job that draws with a tuned kernel."""
    with showing_set_up(placement.is_leader and options.progress, options.began):
        warm = _tuned(problem, start, options, placement, checkpoint)
    return Job.after(warm, options, placement, checkpoint)


def warm_up_traced(problem: Problem, start: Start, options: Options) -> Warm:
    """Tune a kernel, in a fixed number of sweeps."""
    kernel, inside = _untuned(problem, start, options)
    num_sweeps = problem.num_warmup or adaptation.TRACED_SWEEPS
    stages = adaptation.stages_for(num_sweeps, kernel.has_rest)
    warm = traced_warmup(kernel, inside, options.words, problem.target_acceptance, stages=stages)
    return warm.for_the_run()

"""Handing a checked call to its driver: `traced` inside a JAX transformation, and else a `Job`."""

import contextlib
import functools
import warnings
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import is_concrete
from bregman_jax.adaptation.tuning import first_tuning
from bregman_jax.checkpoints.checkpoint import Checkpoint, predates_model_terms
from bregman_jax.checkpoints.identity import identify
from bregman_jax.checkpoints.snapshot import stored_positions
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.noise import key_words, sub_key
from bregman_jax.penalties.placement import without_model_terms
from bregman_jax.running.arguments.calls import RunCall, SampleCall
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.problem import Problem
from bregman_jax.running.arguments.start import Start, from_state, on_host
from bregman_jax.running.devices.placement import Placement, is_accelerator
from bregman_jax.running.devices.settings import off_mesh, on_first_of, own_settings
from bregman_jax.running.display.progress import showing_set_up
from bregman_jax.running.drivers import traced
from bregman_jax.running.drivers.job import Job
from bregman_jax.running.drivers.stages import Warmup
from bregman_jax.running.drivers.tempering import tune_tempering
from bregman_jax.running.entry import block, horseshoe, selection
from bregman_jax.running.results.assembly import with_findings
from bregman_jax.running.results.checks import FAILURES
from bregman_jax.running.results.drawn_entries import about_constraints
from bregman_jax.running.results.result import Result


def warn_of_concerns(result: Result) -> None:
    """Issue the result's concerns as warnings that point at the user's call of an entry point."""
    if not is_concrete(result.findings):  # Under tracing there are none yet.
        return
    for concern in result.concerns:
        warnings.warn(concern, RuntimeWarning, stacklevel=3)


def _counts(options: Options) -> traced.Counts:
    return traced.Counts(
        num_draws=options.num_draws,
        thin=options.thin,
        keep_draws=options.keep_draws,
        quantiles=options.quantiles,
    )


def _run_traced(kernel: Kernel, start: Start, options: Options) -> Result:
    kernel, statistics = options.reader.traced((kernel, options.statistics))
    with jax.disable_jit(False):
        result = traced.run(
            kernel,
            statistics,
            options.words,
            start._replace(labelled=None),
            num_warmup=options.num_warmup,
            counts=_counts(options),
        )
        return options.reader.restored(result)


def _run_on_host(kernel: Kernel, start: Start, options: Options) -> Result:
    placement = Placement(options.devices, start.num_chains)
    checkpoint = None
    if options.checkpoint is not None:
        if predates_model_terms(options.checkpoint):
            kernel = without_model_terms(kernel)
        settings = options.identity("run", start, options.num_warmup)
        subjects = {"kernel": kernel, "statistics": options.statistics}
        identity = identify(settings, start.positions, subjects)
        checkpoint = Checkpoint(options.checkpoint, identity, placement.is_leader)
    kernel, statistics = off_mesh(options.reader.traced((kernel, options.statistics)))
    options = options._replace(statistics=statistics)
    return Job(kernel, start, options, placement, checkpoint).execute()


def run_checked(call: RunCall) -> Result:
    """Run a kernel. The concerns are only in the result."""
    if call.options.is_traced:
        return _run_traced(call.kernel, call.start, call.options)
    with own_settings(), on_first_of(call.options.devices):
        return _run_on_host(call.kernel, call.start, call.options)


def _sample_traced(problem: Problem, start: Start, options: Options) -> Result:
    problem, statistics = options.reader.traced((problem, options.statistics))
    if problem.prior is not None:
        tuned = selection.warm_up_traced(problem, start, options)
        return _run_traced(tuned.kernel, tuned.start, options._replace(num_warmup=0))
    warm = block.warm_up_traced(problem, start, options)
    if warm is not None:
        return _run_traced(warm.kernel, warm.start, options._replace(num_warmup=0))
    block.warn_if_named(problem)
    flops = problem.gradient_flops(start)
    can_skip = not is_accelerator(options.devices[0])
    design, beginning = problem.begin_warmup(start, options.words, flops, can_skip)
    first_step = np.int32(start.first_step) if is_concrete(start.first_step) else start.first_step
    result = traced.sample(
        problem.potential,
        design,
        beginning,
        problem.target_acceptance,
        statistics,
        options.words,
        first_step,
        counts=_counts(options),
    )
    return options.reader.restored(result)


def _set_up_warmup(
    problem: Problem,
    start: Start,
    options: Options,
    placement: Placement,
    checkpoint: Checkpoint | None,
) -> tuple[Warmup, Start]:
    """Arrange the target and the starts, with the choices that any checkpoint was made under."""
    stored: dict[str, Any] = {}
    if checkpoint is not None and checkpoint.progress:
        stored = checkpoint.progress
        if stored.get("restarts"):
            start = Start(positions=stored_positions(checkpoint.snapshot(), start.positions))
    # Stored costs keep the choices that they led to. Older checkpoints have those of a CPU.
    flops = stored.get("gradient_flops", problem.gradient_flops(start, placement))
    can_skip = stored.get("can_skip", bool(stored) or not is_accelerator(placement.device))
    sites_as_written = stored.get("sites_as_written", False)
    if sites_as_written:
        problem = problem.with_sites_as_written()
    with showing_set_up(placement.is_leader and options.progress, options.began):
        design, beginning = problem.begin_warmup(start, options.words, flops, can_skip)
    warmup = Warmup(
        potential=problem.potential,
        design=design,
        tuning=first_tuning(design, beginning, problem.target_acceptance),
        settings={
            "gradient_flops": flops,
            "can_skip": can_skip,
            "sites_as_written": sites_as_written,
        },
    )
    inside = Start(
        positions=beginning.positions, first_step=start.first_step, dual_hints=beginning.dual_hints
    )
    return warmup, inside


def _sample_on_host(problem: Problem, start: Start, options: Options) -> Result:
    placement = Placement(options.devices, start.num_chains)
    checkpoint = None
    if options.checkpoint is not None:
        if predates_model_terms(options.checkpoint):
            problem = problem.without_model_terms()
        settings = options.identity("sample", start, problem.num_warmup)
        subjects = problem.identity() | {"statistics": options.statistics}
        identity = identify(settings, start.positions, subjects)
        checkpoint = Checkpoint(options.checkpoint, identity, placement.is_leader)
    problem, statistics = off_mesh(options.reader.traced((problem, options.statistics)))
    options = options._replace(statistics=statistics)
    if problem.prior is not None:
        return selection.job_on_host(problem, start, options, placement, checkpoint).execute()

    @functools.cache
    def hmc() -> Job:
        warmup, inside = _set_up_warmup(problem, start, options, placement, checkpoint)
        return Job(warmup, inside, options, placement, checkpoint)

    job = horseshoe.job_on_host(problem, start, options, placement, checkpoint, hmc)
    if job is None:
        job = block.job_on_host(problem, start, options, placement, checkpoint, hmc)
    if job is None:
        block.warn_if_named(problem)
        job = hmc()
    return job.execute()


def _tune_and_run(problem: Problem, start: Start, options: Options) -> Result:
    if options.is_traced:
        with jax.disable_jit(False):
            return _sample_traced(problem, start, options)
    with own_settings(), on_first_of(options.devices):
        return _sample_on_host(problem, start, options)


def _settings_for(result: Result) -> contextlib.AbstractContextManager[Any]:
    """The settings under which to compute further with a result, which may be traced."""
    return own_settings() if is_concrete(result) else jax.disable_jit(False)


def _sample_tempered(call: SampleCall, key: jax.Array) -> Result:
    """Warm up as usual, tune a ladder around that kernel, and run the ladder."""
    warm = _tune_and_run(call.problem, call.start, call.options.for_warmup_alone())
    with _settings_for(warm), on_first_of(call.options.devices):
        tuned = off_mesh(warm.kernel) if is_concrete(warm) else warm.kernel
        words = on_host(key_words(sub_key(key, 0)))
        run_key = sub_key(key, 1)
        kernel, state, findings = tune_tempering(words, tuned, warm.state, call.start.positions)
    start = from_state(state)
    options = call.options.for_kernel(run_key, kernel, start)
    result = run_checked(RunCall(kernel=kernel, start=start, options=options))
    # The ladder has steps and metrics of its own, so only a warm-up that failed outright counts.
    failures = {name: warm.findings[name] for name in FAILURES if name in warm.findings}
    return with_findings(result, failures | findings)


def _with_drawn_entries_checked(result: Result, problem: Problem) -> Result:
    """Add whether the user's conditionals kept the constraints on the entries that they draw."""
    if not problem.held or problem.penalty is None:
        return result
    draws = result.draws
    if draws is None:  # Each chain's last position stands for them.
        draws = jax.tree.map(lambda leaf: leaf[:, None], result.state.position)
    with _settings_for(result):
        return with_findings(result, about_constraints(problem.leafwise, problem.held, draws))


def sample_checked(call: SampleCall) -> Result:
    """Tune a kernel and run it. The concerns are only in the result."""
    if call.tempering_key is not None:
        return _sample_tempered(call, call.tempering_key)
    result = _tune_and_run(call.problem, call.start, call.options)
    return _with_drawn_entries_checked(result, call.problem)

"""The driver for a call on the host.

It cuts the run into chunks of a fraction of a second. Between them it shows progress, saves the
checkpoint and heeds Ctrl-C. The clock decides only where the cuts fall, which changes no draw.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable

import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax.checkpoints.checkpoint import Checkpoint
from bregman_jax.diagnostics.findings import finding
from bregman_jax.kernels.base import Kernel
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.compilation import make_room_for_code
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.drivers import saving
from bregman_jax.running.drivers.interrupts import DeferredInterrupt
from bregman_jax.running.drivers.monitor import Monitor
from bregman_jax.running.drivers.run_state import RunState
from bregman_jax.running.drivers.stages import Warmup
from bregman_jax.running.drivers.warm import Warm
from bregman_jax.running.results.assembly import assemble_result
from bregman_jax.running.results.checks import FEWEST_DRAWS, about_warmup
from bregman_jax.running.results.precision import PrecisionCheck
from bregman_jax.running.results.result import Result
from bregman_jax.targets.layout import unraveled

# Long enough to hide the cost of a call, and short enough for Ctrl-C to feel prompt.
_CHUNK_SECONDS = 0.3
# The most by which the steps grow from one chunk to the next, for a fixed kernel.
_GROWTH = 256
# Under warm-up they grow more slowly, since its steps may become dearer.
_GROWTH_WITH_WARMUP = 16
# The hosts agree on the count as an int32.
_MAX_STEPS_PER_CHUNK = 2**24


def precision_check(kernel: Kernel, position: PyTree, options: Options) -> PrecisionCheck | None:
    """The check of float32, if the run has draws to check. Its programs begin to compile."""
    return PrecisionCheck(kernel, position) if options.num_draws >= FEWEST_DRAWS else None


class Job:
    """Runs a fixed kernel, or a warm-up and then the kernel that it arrives at.

    Args:
        resumes: whether to go on from what the checkpoint holds. If not, a save replaces that.
    """

    def __init__(
        self,
        source: Kernel | Warmup,
        start: Start,
        options: Options,
        placement: Placement,
        checkpoint: Checkpoint | None,
        resumes: bool = True,
    ) -> None:
        make_room_for_code()
        self._options = options
        self._placement = placement
        self._checkpoint = checkpoint
        self._run = RunState(source, start, options, placement)
        self._steps_per_chunk = 1
        self._precision = precision_check(self._run.public_kernel, self._run.position, options)
        if checkpoint is not None and resumes:
            saving.resume(self._run, checkpoint)
        self._run.end_warmup_if_due()
        self._run.judge_if_due()

    @classmethod
    def after(
        cls,
        warm: Warm,
        options: Options,
        placement: Placement,
        checkpoint: Checkpoint | None,
        resumes: bool = True,
    ) -> "Job":
        """The job that makes the draws of a kernel whose warm-up ran outside any job."""
        warm = warm.for_the_run()
        sampling = options._replace(num_warmup=0)
        job = cls(warm.kernel, warm.start, sampling, placement, checkpoint, resumes)
        job._run.is_unsettled |= warm.is_unsettled
        return job

    def execute(self) -> Result:
        """Run to the end."""
        with self._claim():
            if self._run.steps_left > 0:
                self._run_chunks(is_too_slow=None)
        return self._result()

    def run_unless(self, is_too_slow: Callable[[float], bool]) -> PyTree | None:
        """Run to the end, or pause if warm-up finds HMC too slow. `execute` then goes on.

        Args:
            is_too_slow: judges the leapfrog steps for an effective draw, after each trial.

        Returns:
            Each chain's position if it has paused, and else None.
        """
        with self._claim():
            self._run_chunks(is_too_slow)
        if self._run.steps_left == 0:
            return None
        return unraveled(self._run.chains.carry().state.position)

    def _claim(self) -> contextlib.AbstractContextManager[None]:
        """Hold the checkpoint's folder, unless there is nothing left to save."""

        def on_any_host(flag: bool) -> bool:
            return bool(self._placement.agree(flag)[0])

        if self._checkpoint is None or not on_any_host(self._run.steps_left > 0):
            return contextlib.nullcontext()
        return self._checkpoint.claimed(on_any_host)

    def _run_chunks(self, is_too_slow: Callable[[float], bool] | None) -> None:
        run = self._run
        last_save = time.monotonic()
        with DeferredInterrupt() as interrupt, Monitor(run) as monitor:
            while run.steps_left > 0:
                run.chains.wait_for_code()
                began = time.monotonic()
                first_step = run.chains.next_step
                earlier_warmup = run.warmup
                self._run_one_chunk()
                ended = time.monotonic()
                num_steps = run.chains.next_step - first_step
                run.judge_if_due()
                monitor.update(num_steps, ended - began)
                # A pause comes before any save, so that a resumed run makes the same choice.
                if is_too_slow and earlier_warmup and self._has_ended_trial(earlier_warmup):
                    work = earlier_warmup.work_per_draw(run.chains.window_buffer())
                    if is_too_slow(work):
                        break

                # Each host has its own clock and signals, but all must do the same next.
                self._steps_per_chunk, must_stop, is_save_due = self._placement.agree(
                    self._next_chunk_size(num_steps, ended - began),
                    interrupt.is_requested,
                    ended - last_save >= self._options.checkpoint_interval,
                )
                is_last = must_stop or run.steps_left == 0
                if self._checkpoint is not None and (is_save_due or is_last):
                    saving.save(run, self._checkpoint)
                    last_save = time.monotonic()
                if must_stop:
                    raise self._interruption()
        if interrupt.is_requested:  # It came during the last save.
            raise self._interruption()

    def _has_ended_trial(self, warmup: Warmup) -> bool:
        """Whether the last chunk, which began under this warm-up, has completed a trial."""
        iteration = self._run.chains.next_step - self._run.warmup_from
        return warmup.is_in_trial and iteration == warmup.stage_end

    def _run_one_chunk(self) -> None:
        self._run.advance(self._steps_per_chunk)

    def _next_chunk_size(self, num_steps: int, seconds: float) -> int:
        """The steps that the next chunk may take, from those that the last took in this time."""
        growth = _GROWTH if self._run.warmup is None else _GROWTH_WITH_WARMUP
        affordable = _CHUNK_SECONDS * num_steps / max(seconds, 1e-9)
        return max(1, int(min(affordable, growth * self._steps_per_chunk, _MAX_STEPS_PER_CHUNK)))

    def _result(self) -> Result:
        run = self._run
        kept = run.kept.since()
        findings = {} if run.warmup is None else about_warmup(run.warmup.tuning)
        if run.is_unsettled:
            findings |= finding("unsettled", np.True_, has_gone_far=np.False_)
        result = assemble_result(
            run.kernel,
            run.chains.carry(),
            kept=kept,
            limits=run.chains.limits(run.kernel) if run.num_draws else None,
            next_step=run.chains.next_step,
            num_draws=run.num_draws,
            thin=self._options.thin,
            quantile_levels=self._options.quantiles,
            findings=findings | run.goal.findings(),
            precision=self._precision,
        )
        return dataclasses.replace(result, kernel=self._options.reader.restored(run.public_kernel))

    def _interruption(self) -> KeyboardInterrupt:
        """The exception for Ctrl-C, which hands over the draws so far."""
        run = self._run
        saved = ""
        if self._checkpoint is not None:
            saved = "Repeat the call to resume from the checkpoint. "
        if run.warmup is not None and not run.warmup.is_finished:
            # A half-tuned kernel is not exact, so it is not handed out.
            return KeyboardInterrupt(f"{saved}Warm-up had not finished, so there are no draws yet.")
        error = KeyboardInterrupt(
            f"{saved}The {run.num_draws} draws so far are in this exception's `result`."
        )
        error.result = self._result()  # type: ignore[attr-defined]
        return error

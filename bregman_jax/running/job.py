"""One call of the runner: warm-up, then draws, in chunks between which the host reports and saves."""

import time
import warnings
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.trees import from_named_arrays, named_arrays
from bregman_jax.adaptation.tuner import Tuner
from bregman_jax.kernels.base import Kernel
from bregman_jax.running.chains import Chains
from bregman_jax.running.checkpoint import Checkpoint
from bregman_jax.running.concerns import concerns_about_schedule
from bregman_jax.running.devices import Placement
from bregman_jax.running.identity import first_changed_probe, probe
from bregman_jax.running.interrupts import DeferredInterrupt
from bregman_jax.running.options import Options, Start
from bregman_jax.running.result import Result, assemble_result

_CHUNK_SECONDS = 0.3


class Job:
    """Runs a fixed kernel, or the one that a tuner arrives at. How it is cut into chunks changes nothing."""

    def __init__(self, source: Kernel | Tuner, start: Start, options: Options, identity: dict[str, Any] | None) -> None:
        self._options, self._first_step = options, start.first_step
        self._tuner = source if isinstance(source, Tuner) else None
        self._kernel: Kernel = source.kernel() if isinstance(source, Tuner) else source
        placement = Placement(options.devices, start.num_chains)
        self._checkpoint = None
        if options.checkpoint is not None and identity is not None:
            self._checkpoint = Checkpoint(options.checkpoint, identity, placement.is_leader)
        recording = options.keep_draws, options.statistics
        self._chains = Chains(options.words, self._kernel, *start[:4], placement, *recording)
        self._sampling_from: int | None = None  # the first step after warm-up, once warm-up is over
        self._kept: PyTree = None
        self._num_saved_draws = 0
        self._steps_per_chunk = 1

    @property
    def _steps_sampled(self) -> int:
        return 0 if self._sampling_from is None else self._chains.next_step - self._sampling_from

    @property
    def _num_draws(self) -> int:
        return self._steps_sampled // self._options.thin

    def _is_finished(self) -> bool:
        return self._sampling_from is not None and self._num_draws >= self._options.num_draws

    def _steps_left(self) -> int:
        warmup_left = 0 if self._sampling_from is not None else self._first_step + self._options.num_warmup
        warmup_left = max(warmup_left - self._chains.next_step, 0)
        return warmup_left + self._options.num_draws * self._options.thin - self._steps_sampled

    def execute(self) -> Result:
        options, placement = self._options, self._chains.placement
        if self._checkpoint is not None:
            placement.agree(0)  # all hosts have read the folder before one writes to it
            self._resume(self._checkpoint)
            self._checkpoint.claim()
        self._end_warmup_if_due()
        last_save = time.monotonic()
        bar = tqdm(total=self._steps_left(), unit="step", disable=not (options.progress and placement.is_leader))
        with bar, DeferredInterrupt() as interrupt:
            while not self._is_finished():
                began, first_step = time.monotonic(), self._chains.next_step
                self._run_one_chunk()
                num_steps, now = self._chains.next_step - first_step, time.monotonic()
                bar.total = bar.n + num_steps + self._steps_left()
                bar.update(num_steps)
                affordable = min(_CHUNK_SECONDS * num_steps / max(now - began, 1e-9), 16 * self._steps_per_chunk, 2**24)
                self._steps_per_chunk, must_stop, is_due = placement.agree(
                    max(1, int(affordable)), interrupt.is_requested, now - last_save >= options.checkpoint_interval
                )
                if self._checkpoint is not None and (is_due or must_stop or self._is_finished()):
                    self._save(self._checkpoint)
                    last_save = time.monotonic()
                if must_stop:
                    raise self._interruption()
        return self._result()

    def _run_one_chunk(self) -> None:
        chains, options, budget = self._chains, self._options, self._steps_per_chunk
        if self._sampling_from is None:
            if self._tuner is not None:
                self._tune_once(self._tuner)
            else:
                chains.skip(self._kernel, min(budget, self._first_step + options.num_warmup - chains.next_step))
            self._end_warmup_if_due()
            return
        first_draw, to_next_draw = self._num_draws, options.thin - self._steps_sampled % options.thin
        if budget < to_next_draw:
            chains.skip(self._kernel, budget)
            return
        num_blocks = min(budget // options.thin, chains.capacity, options.num_draws - first_draw)
        draws = chains.draw(self._kernel, num_blocks if to_next_draw == options.thin else 1, to_next_draw, first_draw)
        if options.keep_draws:
            self._keep(first_draw, draws)

    def _tune_once(self, tuner: Tuner) -> None:
        restart = tuner.observe(self._chains.explore(self._kernel))
        self._kernel = tuner.kernel()
        if restart is not None:
            self._chains.restart(self._kernel, *restart)

    def _end_warmup_if_due(self) -> None:
        has_run_enough = self._chains.next_step >= self._first_step + self._options.num_warmup
        if self._sampling_from is None and (has_run_enough if self._tuner is None else self._tuner.is_finished):
            self._sampling_from = self._chains.next_step
            # A rejection during warm-up leaves no trace in the draws; a biased kernel's blow-up does.
            if self._kernel.is_exact:
                self._chains.forget_statuses()

    def _keep(self, first_draw: int, draws: PyTree) -> None:
        def allocate(leaf: np.ndarray) -> np.ndarray:
            return np.empty((len(leaf), self._options.num_draws, *leaf.shape[2:]), leaf.dtype)

        if self._kept is None:
            self._kept = jax.tree.map(allocate, draws)
        for kept, new in zip(jax.tree.leaves(self._kept), jax.tree.leaves(draws), strict=True):
            kept[:, first_draw : first_draw + new.shape[1]] = new

    def _save(self, checkpoint: Checkpoint) -> None:
        carry = self._chains.carry()
        snapshot = named_arrays(carry, "chains") | probe(self._kernel, self._options.statistics, carry.state.position)
        if self._tuner is not None:
            snapshot |= {f"tuner.{name}": array for name, array in self._tuner.save().items()}
        new = slice(self._num_saved_draws, self._num_draws)
        new_draws = jax.tree.map(lambda leaf: leaf[:, new], self._kept) if new.stop > new.start else None
        progress = {"next_step": self._chains.next_step, "num_draws": self._num_draws}
        if self._sampling_from is not None:
            progress["sampling_from"] = self._sampling_from
        try:
            checkpoint.save(progress, snapshot, named_arrays(new_draws, "draws"))
        except Exception as error:  # whatever went wrong on disk, the run in memory is still good
            message = f"Could not write the checkpoint ({error}). The earlier one is intact, and the run goes on."
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        else:
            self._num_saved_draws = self._num_draws
        self._chains.placement.agree(0)

    def _resume(self, checkpoint: Checkpoint) -> None:
        progress = checkpoint.progress
        if progress is None:
            return
        if progress["num_draws"] > self._options.num_draws:
            checkpoint.refuse_if(f"num_draws (it already holds {progress['num_draws']}; ask for at least as many)")
        snapshot = checkpoint.snapshot()
        if self._tuner is not None:
            prefix = "tuner."
            self._tuner.load({name[len(prefix) :]: v for name, v in snapshot.items() if name.startswith(prefix)})
            self._kernel = self._tuner.kernel()
        positions = from_named_arrays(snapshot, self._chains.state().position, "chains.state.position")
        checkpoint.refuse_if(first_changed_probe(snapshot, probe(self._kernel, self._options.statistics, positions)))
        self._chains.set_carry(from_named_arrays(snapshot, self._chains.carry(), "chains"), progress["next_step"])
        self._sampling_from, self._num_saved_draws = progress.get("sampling_from"), progress["num_draws"]
        first_draw = 0
        layout = self._chains.draw(self._kernel, 0, 0, 0)
        for segment in checkpoint.segments():
            draws = from_named_arrays(segment, layout, "draws")
            self._keep(first_draw, draws)
            first_draw += draws["info"].status.shape[1]

    def _result(self) -> Result:
        kept = jax.tree.map(lambda leaf: leaf[:, : self._num_draws], self._kept)
        concerns = [] if self._tuner is None else self._tuner.concerns()
        concerns += concerns_about_schedule(self._kernel, self._chains.next_step, self._steps_sampled)
        return assemble_result(
            self._kernel, self._chains.carry(), self._chains.next_step, self._num_draws, kept, concerns
        )

    def _interruption(self) -> KeyboardInterrupt:
        saved = "Repeat the call to resume from the checkpoint. " if self._checkpoint is not None else ""
        if self._tuner is not None and not self._tuner.is_finished:
            # A half-tuned kernel is not exact, so it is not handed out.
            return KeyboardInterrupt(f"{saved}Warm-up had not finished, so there are no draws yet.")
        error = KeyboardInterrupt(f"{saved}The {self._num_draws} draws so far are in this exception's `result`.")
        error.result = self._result()  # type: ignore[attr-defined]
        return error

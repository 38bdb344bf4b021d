"""A run on the host, as far as it has come, and which steps it takes next.

A run first takes the steps of warm-up, which either tune a kernel or are simply discarded. Then it
makes a draw every `thin` steps until it reaches its goal. It can be advanced by any number of
steps at a time, and how it is cut up changes no draw.
"""

import contextlib

from bregman_jax.kernels.base import Kernel
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.drivers.chains import Chains, RetryNeeded
from bregman_jax.running.drivers.draws import KeptDraws
from bregman_jax.running.drivers.goal import Goal
from bregman_jax.running.drivers.stages import StageEnder, Warmup, first_warmup_carry
from bregman_jax.running.streaming.stopping import Spikes
from bregman_jax.selection.kernel import selection_in


class RunState:
    """The chains, their kernel and their draws, between two chunks.

    Attributes:
        position: the shapes of one position, as the user knows it.
        warmup: the tuning so far, or None if the kernel is fixed.
        public_kernel: the kernel as the user gave it, or will get it.
        kernel: the same, prepared for packed positions.
        warmup_from: the index of the first step of warm-up.
        sampling_from: the index of the first step after warm-up, or None until it is over.
        is_unsettled: whether the kernel is from a warm-up of its own that ended too soon.
    """

    def __init__(
        self, source: Kernel | Warmup, start: Start, options: Options, placement: Placement
    ) -> None:
        self.options = options
        self.position = start.example
        self.warmup: Warmup | None = None
        if isinstance(source, Warmup):
            self.use_warmup(source)
        else:
            self.use_kernel(source)
        packed = start._replace(positions=self.kernel.packed(start.positions))
        warmup_carry = first_warmup_carry(self.kernel, self.warmup, packed)
        self.chains = Chains(self.kernel, packed, options, placement, warmup_carry)
        self._end_stage: StageEnder
        if self.warmup is not None and warmup_carry is not None:
            self._end_stage = StageEnder(self.warmup, self.chains, warmup_carry.window_buffer.size)
        self.warmup_from = self.chains.next_step
        self.sampling_from: int | None = None
        self.is_unsettled = False
        self.kept = KeptDraws(placement.num_chains, options.num_draws)
        self.goal = Goal(options)

    def use_kernel(self, kernel: Kernel) -> None:
        self.public_kernel = kernel
        self.kernel = kernel.prepared(self.position)

    def use_warmup(self, warmup: Warmup) -> None:
        """Go on with this warm-up, and the kernel of its present tuning."""
        self.warmup = warmup
        self.use_kernel(warmup.kernel(self.position))

    @property
    def _steps_sampled(self) -> int:
        return 0 if self.sampling_from is None else self.chains.next_step - self.sampling_from

    @property
    def num_draws(self) -> int:
        """The draws that each chain has made."""
        return self._steps_sampled // self.options.thin

    @property
    def _warmup_steps_left(self) -> int:
        if self.sampling_from is not None:
            return 0
        length = self.options.num_warmup if self.warmup is None else self.warmup.expected_end
        return self.warmup_from + length - self.chains.next_step

    @property
    def steps_left(self) -> int:
        """The steps to the present goal. It is 0 only when that has been reached."""
        sampling_steps = self.goal.num_draws * self.options.thin
        return self._warmup_steps_left + sampling_steps - self._steps_sampled

    def advance(self, budget: int) -> None:
        """Run one chunk of at most this many steps. It may take none, if it must compile first."""
        try:
            self._advance(budget)
        except RetryNeeded as needed:
            # The two programs may round differently. So they change at the very step, and not
            # where the clock happened to cut a chunk.
            with contextlib.suppress(RetryNeeded):  # sooner this time, if f is not deterministic
                while self.chains.next_step < needed.step:
                    self._advance(needed.step - self.chains.next_step)
            self.chains.bring_in_retries(self.kernel)

    def _advance(self, budget: int) -> None:
        if self.sampling_from is not None:
            self._sample(budget)
            return
        if self.warmup is None:
            self.chains.skip(self.kernel, min(budget, self._warmup_steps_left))
        else:
            self._tune(self.warmup, budget)
        self.end_warmup_if_due()

    def _tune(self, warmup: Warmup, budget: int) -> None:
        """Run iterations of the present stage, and end the stage if they complete it."""
        chains = self.chains
        iteration = chains.next_step - self.warmup_from
        left_in_stage = warmup.stage_end - iteration
        chains.tune(self.kernel, min(budget, left_in_stage), iteration)
        self.warmup = warmup._replace(tuning=warmup.tuning._replace(adaptation=chains.adaptation))
        if budget < left_in_stage:
            return
        next_stage, positions, dual_hints = self._end_stage(self.warmup)
        self.use_warmup(next_stage)
        chains.set_warmup(next_stage.tuning.adaptation)
        chains.restart(self.kernel, positions, dual_hints)

    def _sample(self, budget: int) -> None:
        """Make as many draws as the budget allows, or else come nearer to the next."""
        thin = self.options.thin
        to_next_draw = thin - self._steps_sampled % thin
        if budget < to_next_draw:
            self.chains.skip(self.kernel, budget)
            return
        # A chunk's blocks are equal, so a draw that has been begun is finished alone.
        count = 1
        if to_next_draw == thin:
            count = min(budget // thin, self.chains.capacity, self.goal.num_draws - self.num_draws)
        pieces = self.chains.draw(
            self.kernel,
            num_draws=count,
            steps_per_draw=to_next_draw,
            first_draw=self.num_draws,
            meanwhile=self.kept.copy_waiting,
        )
        if self.options.keep_draws:
            self.kept.add(pieces, self.goal.num_draws)

    def end_warmup_if_due(self) -> None:
        if self.sampling_from is None and self._warmup_steps_left <= 0:
            self.sampling_from = self.chains.next_step
            # A rejection in warm-up leaves no trace in the draws; a biased kernel's blow-up does.
            if self.kernel.can_reject:
                self.chains.forget_statuses()

    def judge_if_due(self) -> None:
        """With `target_ess`, a run that has reached its goal sets the next one."""
        if self.goal.target_ess is None or self.steps_left != 0:
            return
        spikes = None
        if (selection := selection_in(self.kernel)) is not None:
            spikes = Spikes(
                is_selected=selection.coefficients.is_selected,
                running=self.chains.carry().moments["indicators"],
            )
        if self.options.keep_draws:
            self.goal.judge(self.kept.since()["position"], running=None, spikes=spikes)
        else:
            self.goal.judge(None, running=self.chains.carry().moments["position"], spikes=spikes)

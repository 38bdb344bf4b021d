"""The block sampler's warm-up, from the host and under tracing.

Either way it gives a tuned kernel and its chains, from which the draws are an ordinary run.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Array, Parameter, PyTree
from bregman_jax._core.internals.factorisations import without_deadlock
from bregman_jax._core.loops import fori_loop, varying_like
from bregman_jax._core.trees import select
from bregman_jax.gaussian_block import adaptation, shapes
from bregman_jax.gaussian_block.adaptation import Adaptation, Stage
from bregman_jax.gaussian_block.density import Point
from bregman_jax.gaussian_block.kernel import GaussianBlock
from bregman_jax.gaussian_block.probing import Prober
from bregman_jax.kernels.noise import chain_words
from bregman_jax.polytopes.stages import report
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.drivers.chains import Chains
from bregman_jax.running.drivers.warm import Warm
from bregman_jax.running.stepping import loop


class HostWarmup:
    """Takes one sweep at a time, with the compiled loop that will also make the draws."""

    def __init__(
        self,
        kernel: GaussianBlock,
        prober: Prober,
        start: Start,
        options: Options,
        placement: Placement,
        target_acceptance: Parameter,
    ) -> None:
        self._kernel = kernel
        self._prober = prober
        self._target_acceptance = target_acceptance
        # The draws will start with hints. Blank ones let the same compiled program serve here.
        units = kernel.partition.units
        self._blank_hints = np.full((start.num_chains, len(units)), np.nan, units.dtype)
        start = start._replace(dual_hints=self._blank_hints)
        # The acceptance rates come back only with kept draws.
        self._chains = Chains(kernel, start, options._replace(keep_draws=True), placement, None)
        self._begin_adaptation()

    def _begin_adaptation(self) -> None:
        self._state = self._chains.carry().state
        self._adaptation = adaptation.begin(self._kernel, self._state)

    def move_to(self, positions: PyTree) -> None:
        """Put the chains at these positions, and forget all that was learnt."""
        self._chains.restart(self._kernel, self._kernel.packed(positions), self._blank_hints)
        self._begin_adaptation()

    def _sweep(self, is_approach: bool) -> None:
        kernel = adaptation.for_sweep(self._kernel, self._adaptation, np.asarray(is_approach))
        rates = self._chains.step_once(kernel).acceptance_rate
        before = self._state
        self._state = self._chains.carry().state
        self._adaptation = adaptation.observe(
            self._adaptation, kernel, before, self._state, rates, self._target_acceptance
        )

    def _refit(self, is_approaching: bool) -> None:
        self._adaptation = adaptation.end_stage(
            self._adaptation, self._kernel, self._state, np.asarray(is_approaching)
        )
        point = Point(block=self._adaptation.anchor, hyperparameters=self._adaptation.centre)
        curvature = shapes.refitted(self._kernel.curvature, self._prober, point)
        self._kernel = dataclasses.replace(self._kernel, curvature=curvature)

    def _run_once(self, stage: Stage) -> None:
        """Fit the kernel to any sweeps before, and take the stage's."""
        if self._adaptation.sums.num_sweeps:
            self._refit(stage.is_approach)
        for _ in range(stage.length):
            report(f"warming up, sweep {self._chains.next_step:,}")
            self._sweep(stage.is_approach)

    def _settle(self, stage: Stage) -> bool:
        """Repeat a stage until the chains settle. False if they do not, or the fit is no help."""
        for _ in range(stage.most_runs):
            earlier = self._adaptation.sums
            self._run_once(stage)
            if not stage.is_approach and adaptation.is_fit_hopeless(self._adaptation):
                return False
            if stage.most_runs == 1:
                return True
            if earlier.num_sweeps and adaptation.has_settled(earlier, self._adaptation.sums):
                return True
        return False

    def run(self, stages: tuple[Stage, ...]) -> Warm | None:
        """Run the stages, or return None as soon as one fails."""
        self._chains.wait_for_code()
        if not all(self._settle(stage) for stage in stages):
            return None
        start = Start(
            positions=self._state.position,
            first_step=self._chains.next_step,
            dual_hints=self._state.dual,
        )
        return Warm(adaptation.tuned(self._kernel, self._adaptation), start)


@partial(jax.jit, static_argnames="stages")
@without_deadlock
def traced_warmup(
    kernel: GaussianBlock,
    start: Start,
    words: Array,
    target_acceptance: Parameter,
    stages: tuple[Stage, ...],
) -> Warm:
    """Run each stage once, in a single loop."""
    inputs = (kernel, start, words, target_acceptance)
    keys = chain_words(words, start.num_chains)
    first_step = jnp.asarray(start.first_step, np.int32)
    lengths = [stage.length for stage in stages]
    is_approach = jnp.repeat(np.array([stage.is_approach for stage in stages]), np.array(lengths))
    begins_stage = jnp.zeros(sum(lengths), bool).at[np.cumsum(lengths[:-1])].set(True)

    def one_sweep(index: jax.Array, old: tuple[Adaptation, Any]) -> tuple[Adaptation, Any]:
        learnt, before = old
        refitted = adaptation.end_stage(learnt, kernel, before, is_approach[index])
        learnt = select(begins_stage[index], refitted, learnt)
        current = adaptation.for_sweep(kernel, learnt, is_approach[index])
        after, info, _ = loop.step_chains(current, keys, before, first_step + index)
        rates = info.acceptance_rate
        return adaptation.observe(learnt, current, before, after, rates, target_acceptance), after

    state, _ = loop.start_chains(kernel, keys, start.positions, start.dual_hints)
    first = varying_like((adaptation.begin(kernel, state), state), inputs)
    learnt, state = fori_loop(sum(lengths), one_sweep, first)
    warm = Start(
        positions=state.position, first_step=first_step + sum(lengths), dual_hints=state.dual
    )
    return Warm(adaptation.tuned(kernel, learnt), warm)

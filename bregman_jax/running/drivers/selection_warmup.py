"""The warm-up for `SpikeAndSlab`, from the host and under tracing.

Either way it gives a tuned kernel and its chains, from which the draws are an ordinary run.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Array, Parameter
from bregman_jax._core.internals.factorisations import without_deadlock
from bregman_jax._core.loops import cond, fori_loop, varying_like
from bregman_jax.kernels.noise import chain_words
from bregman_jax.polytopes.stages import report
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.compilation import PlatformJit
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.drivers.chains import Chains
from bregman_jax.running.drivers.warm import Warm
from bregman_jax.running.stepping import loop
from bregman_jax.selection import adaptation, curvature
from bregman_jax.selection.adaptation import Adaptation, Stage
from bregman_jax.selection.curvature import Curvature
from bregman_jax.selection.kernel import Selection

_REFITTED = PlatformJit(curvature.refitted)


def _refitted(
    refitted: Callable[..., Curvature], kernel: Selection, learnt: Adaptation
) -> Curvature:
    """The curvature at the mean of what a stage has seen."""
    return refitted(
        kernel.curvature,
        kernel.core.target.potential.plus(None),
        kernel.coefficients,
        anchor=learnt.seen.position.mean,
    )


class HostWarmup:
    """Takes one sweep at a time, with the compiled loop that will also make the draws."""

    def __init__(
        self,
        kernel: Selection,
        start: Start,
        options: Options,
        placement: Placement,
        target_acceptance: Parameter,
    ) -> None:
        self._kernel = kernel
        self._refitted = _REFITTED[placement.platform]
        self._target_acceptance = target_acceptance
        # The infos come back only with kept draws.
        self._options = options._replace(keep_draws=True)
        self._chains = Chains(kernel, start, self._options, placement, None)
        self._state = self._chains.carry().state
        self._adaptation = adaptation.begin(kernel, self._state)
        self._refit_curvature()
        self._chains.wait_for_code()

    def _refit_curvature(self) -> None:
        with jax.debug_nans(False), jax.debug_infs(False):
            fitted = jax.device_get(_refitted(self._refitted, self._kernel, self._adaptation))
        self._kernel = dataclasses.replace(self._kernel, curvature=fitted)

    def _continuation(self, chains: np.ndarray) -> Start:
        """The start that goes on from these chains."""
        positions, duals = jax.tree.map(
            lambda leaf: leaf[chains], (self._state.position, self._state.dual)
        )
        return Start(positions=positions, first_step=self._chains.next_step, dual_hints=duals)

    def _resample_chains(self) -> None:
        sources = adaptation.sources(self._kernel, self._state)
        if (sources != np.arange(len(sources))).any():
            start = self._continuation(sources)
            self._chains = Chains(self._kernel, start, self._options, self._chains.placement, None)
            self._state = self._chains.carry().state

    def _sweep(self, stage: Stage) -> None:
        kernel = adaptation.for_sweep(self._kernel, self._adaptation, np.asarray(stage.moves))
        info = self._chains.step_once(kernel)
        self._state = self._chains.carry().state
        self._adaptation = adaptation.observe(
            self._adaptation, kernel, self._state, info, self._target_acceptance
        )

    def _run_stage(self, stage: Stage) -> bool:
        """Run a stage as often as it may, and return whether the chains have settled."""
        for _ in range(stage.most_runs):
            report(f"warming up, sweep {self._chains.next_step:,}")
            earlier = self._adaptation
            if earlier.num_sweeps:
                self._resample_chains()
                self._refit_curvature()
                self._adaptation = adaptation.end_stage(earlier, self._kernel, self._state)
            for _ in range(stage.length):
                self._sweep(stage)
            if earlier.num_sweeps and adaptation.has_settled(earlier, self._adaptation):
                return True
        return False

    def run(self, stages: tuple[Stage, ...]) -> Warm:
        with np.errstate(all="ignore"):
            verdicts = [self._run_stage(stage) for stage in stages]
        start = self._continuation(np.arange(len(self._state.dual)))
        kernel = adaptation.tuned(self._kernel, self._adaptation)
        return Warm(kernel, start, is_unsettled=not any(verdicts[-2:]))


class _Warming(NamedTuple):
    curvature: Curvature
    adaptation: Adaptation
    state: Any


@partial(jax.jit, static_argnames="stages")
@without_deadlock
def traced_warmup(
    kernel: Selection,
    start: Start,
    words: Array,
    target_acceptance: Parameter,
    stages: tuple[Stage, ...],
) -> Warm:
    """Run each stage once, in a single loop."""
    inputs = (kernel, start, words, target_acceptance)
    keys = chain_words(words, start.num_chains)
    first_step = jnp.asarray(start.first_step, np.int32)
    lengths = np.array([stage.length for stage in stages])
    moves = jnp.asarray(np.repeat([stage.moves.value for stage in stages], lengths))
    begins_stage = jnp.asarray(np.isin(np.arange(lengths.sum()), np.cumsum(lengths) - lengths))

    def one_sweep(index: jax.Array, old: _Warming) -> _Warming:
        def refit() -> tuple[Curvature, Adaptation]:
            measured = dataclasses.replace(kernel, curvature=old.curvature)
            fitted = _refitted(curvature.refitted, measured, old.adaptation)
            return fitted, adaptation.end_stage(old.adaptation, measured, old.state)

        fitted, learnt = cond(begins_stage[index], refit, (old.curvature, old.adaptation))
        current = dataclasses.replace(kernel, curvature=fitted)
        current = adaptation.for_sweep(current, learnt, moves[index])
        state, info, _ = loop.step_chains(current, keys, old.state, first_step + index)
        learnt = adaptation.observe(learnt, current, state, info, target_acceptance)
        return _Warming(fitted, learnt, state)

    state, _ = loop.start_chains(kernel, keys, start.positions, start.dual_hints)
    first = _Warming(kernel.curvature, adaptation.begin(kernel, state), state)
    last = fori_loop(lengths.sum(), one_sweep, varying_like(first, inputs))
    warm = Start(
        positions=last.state.position,
        first_step=first_step + lengths.sum(dtype=np.int32),
        dual_hints=last.state.dual,
    )
    measured = dataclasses.replace(kernel, curvature=last.curvature)
    return Warm(adaptation.tuned(measured, last.adaptation), warm)

"""The warm-up of the sampler for local scales, from the host.

It uses the compiled loop that will also make the draws.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from bregman_jax.adaptation import step_size
from bregman_jax.adaptation.tuned import scale_from_forces, with_diagonal
from bregman_jax.horseshoe import adaptation, detection
from bregman_jax.horseshoe.kernel import Horseshoe
from bregman_jax.horseshoe.likelihood import Likelihood
from bregman_jax.kernels.metropolis import MetropolisState
from bregman_jax.polytopes.stages import report
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.drivers.chains import Chains
from bregman_jax.running.drivers.warm import Warm

_FITTED_POINTS = 16  # at most; each takes a Hessian, unless the likelihood is Gaussian
_SWEEPS_IN_A_DRAW = 3  # so that the draws, which are large, are not many more than the ESS


class _Stage(NamedTuple):
    """What a stage saw. The arrays have leading axes for its rounds and the chains.

    Attributes:
        watched: the hyperparameters, and the log density.
    """

    duals: np.ndarray
    forces: np.ndarray
    watched: np.ndarray
    acceptance_rates: np.ndarray


class HorseshoeWarmup:
    """Runs the stages of `horseshoe/adaptation.py`."""

    def __init__(
        self,
        kernel: Horseshoe,
        likelihood: Likelihood,
        start: Start,
        options: Options,
        placement: Placement,
    ) -> None:
        self._kernel = kernel
        self._likelihood = likelihood
        self._searches = adaptation.begin(kernel)
        # The acceptance rates come back only with kept draws.
        self._chains = Chains(kernel, start, options._replace(keep_draws=True), placement, None)
        self._chains.wait_for_code()

    @property
    def _state(self) -> MetropolisState:
        return self._chains.carry().state

    def _round(self) -> _Stage:
        sizes = step_size.current(self._searches)
        kernel = adaptation.with_sizes(self._kernel, sizes, adaptation.SWEEPS_IN_A_ROUND)
        report(f"warming up, sweep {self._chains.next_step * adaptation.SWEEPS_IN_A_ROUND:,}")
        rates = self._chains.step_once(kernel).move_acceptance
        self._searches = adaptation.observe(self._searches, rates.mean(axis=0))
        state = self._state
        hyperparameters = kernel.coordinates.split(state.dual).hyperparameters
        return _Stage(
            duals=np.asarray(state.dual),
            forces=np.asarray(state.force),
            watched=np.column_stack([hyperparameters, -state.potential]),
            acceptance_rates=rates,
        )

    def _stage(self) -> _Stage:
        rounds = [self._round() for _ in range(adaptation.ROUNDS_IN_A_STAGE)]
        stage = _Stage(*map(np.stack, zip(*rounds, strict=True)))
        slowest = adaptation.slowest_of(stage.watched[..., :-1])
        self._kernel = dataclasses.replace(self._kernel, slowest=slowest)
        return stage

    def _refit(self, stage: _Stage) -> None:
        """Fit the surrogate to the stage's last points."""
        duals = stage.duals.reshape(-1, stage.duals.shape[-1])[-_FITTED_POINTS:].astype(float)
        coordinates = self._kernel.coordinates
        typical = coordinates.split(np.median(duals, axis=0))
        self._likelihood = detection.read_near(self._likelihood, typical)
        points = [coordinates.split(dual) for dual in duals]
        self._kernel = adaptation.refitted(self._kernel, self._likelihood, points)
        self._searches = adaptation.restarted(self._searches)

    def _tuned(self, stage: _Stage) -> Horseshoe:
        """The final kernel. The HMC within it gets the diagonal metric that the forces suggest."""
        kernel = adaptation.with_sizes(
            self._kernel, step_size.final(self._searches), _SWEEPS_IN_A_DRAW
        )
        mean_squares = np.mean(stage.forces.astype(float) ** 2, axis=(0, 1))
        scale = scale_from_forces(mean_squares).astype(stage.forces.dtype)
        return kernel.around(with_diagonal(kernel.inner, scale))

    def run(self, num_sweeps: int | None) -> Warm | None:
        """Run about so many sweeps, or until the chains settle. Return None if it is no help."""
        fewest = adaptation.FEWEST_STAGES
        most = adaptation.MOST_STAGES
        if num_sweeps is not None:
            in_a_stage = adaptation.SWEEPS_IN_A_ROUND * adaptation.ROUNDS_IN_A_STAGE
            fewest = most = max(round(num_sweeps / in_a_stage), 2)
        stage = self._stage()
        verdicts = []
        for count in range(2, most + 1):
            earlier = stage
            self._refit(earlier)
            stage = self._stage()
            verdicts.append(adaptation.has_settled(earlier.watched, stage.watched))
            if count >= fewest and verdicts[-1]:
                break
        kernel = self._tuned(stage)
        if adaptation.is_hopeless(kernel, stage.acceptance_rates.mean(axis=(0, 1))):
            return None
        state = self._state
        start = Start(
            positions=state.position, first_step=self._chains.next_step, dual_hints=state.dual
        )
        # Slow chains that have settled still fail many comparisons by chance, so any pass counts.
        return Warm(kernel, start, is_unsettled=not any(verdicts))

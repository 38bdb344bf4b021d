"""The kernel: one sweep over the kinks' variances, the block and the hyperparameters.

1. Draw a variance for each kink. The block is then nearly Gaussian, given the hyperparameters.
2. Whiten the block by that Gaussian, and move it by HMC. The Gaussian's own motion is a rotation,
   so only what the fit misses needs leapfrog steps (Shahbaba, Lan, Johnson and Neal, 2014).
3. Propose new hyperparameters, with the whitened block held fixed (Knorr-Held and Rue, 2002). If
   the fit is perfect, that integrates the block out.

Steps 2 and 3 accept against the true energy, less the log determinant of the whitening.

Where a scale is so small that rounding spoils the Gaussian, the walk meets a wall, and the chains
would miss a tail with no other sign. So each sweep checks the Gaussian at one of its proposals, and
reports `Status.POOR_FIT` if it is far off.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Array, PyTree
from bregman_jax._core.loops import cond, fori_loop
from bregman_jax._core.trees import select
from bregman_jax.gaussian_block.curvature import Curvature, Gaussian, PowerLaw, SharedGram
from bregman_jax.gaussian_block.density import Conditional, Partition, Point, units_of
from bregman_jax.gaussian_block.kinks import draw_precisions
from bregman_jax.gaussian_block.proposals import Proposals
from bregman_jax.kernels.hamiltonian.hmc import jitter_phase
from bregman_jax.kernels.metropolis import (
    DIVERGENCE_THRESHOLD,
    Effort,
    Endpoint,
    MetropolisInfo,
    MetropolisState,
    report,
    state_at,
)
from bregman_jax.kernels.noise import normal_like, sub_key, uniforms
from bregman_jax.kernels.status import Status
from bregman_jax.kernels.wrappers.sweeping import SweepingKernel

QUARTER_TURN = np.pi / 2
"""The time in which the rotation makes an independent draw of a Gaussian."""
MAX_STEPS = 64
"""The cap on a path's leapfrog steps. With a smaller step than that allows, the path is shorter."""

_CHECKED = 1  # the proposal at which the Gaussian is checked: a step, which lands near the mass
_LARGEST_MISFIT = 10.0  # nats; the error in energy is then so large that hardly any move is right
# While chains approach, a path is accepted if it lowers the energy by this many of its sds.
_GREEDY_DROP = 5.0
# Far from the mass the Gaussian may be useless, so half of those sweeps are cautious. They shorten
# the path at random, by up to this factor, and move the hyperparameters with the block held fixed.
_MOST_DAMPING = 100.0


class _Chain(NamedTuple):
    """Where a chain is within a sweep.

    Attributes:
        white: the whitened block.
        energy: that of (white, hyperparameters).
    """

    point: Point
    white: jax.Array
    energy: jax.Array


class _Sweep(NamedTuple):
    """What goes round the loop over a sweep's proposals.

    Attributes:
        path_error: the rise in energy along the path; infinite if it was not finite.
        misfit: the Gaussian's, at the proposal that is checked.
    """

    chain: _Chain
    misfit: jax.Array
    path_error: jax.Array
    is_path_accepted: jax.Array


class _Phase(NamedTuple):
    white: jax.Array
    momentum: jax.Array

    def rotated(self, angle: jax.Array) -> "_Phase":
        """Follow the dynamics of a standard normal for this time."""
        cos = jnp.cos(angle)
        sin = jnp.sin(angle)
        return _Phase(
            white=cos * self.white + sin * self.momentum,
            momentum=cos * self.momentum - sin * self.white,
        )


class _Noise(NamedTuple):
    """All the randomness of a sweep's proposals. The first of them is the path.

    Attributes:
        damping: the factor on the path's length; below 1 in a cautious sweep.
        thresholds: for each proposal, the largest rise in energy that is accepted.
    """

    momentum: jax.Array
    damping: jax.Array
    of_proposals: jax.Array
    thresholds: jax.Array


class GaussianBlock(SweepingKernel):
    """Samples the target of a kernel from warm-up, whose own moves it does not use.

    Attributes:
        anchor: the block at which the Gaussian is fitted; best its posterior mean.
        leapfrog_step: beyond a quarter turn, some paths are a rotation alone.
        proposals: those for the hyperparameters.
        is_approaching: whether each chain is its own anchor, and any large descent is accepted.
            That brings chains in from afar, and is not exact.
    """

    partition: Partition
    curvature: Curvature
    anchor: Array
    leapfrog_step: Array
    proposals: Proposals
    is_approaching: Array

    @property
    def step_size(self) -> Array:
        return self.leapfrog_step

    def given(self, hyperparameters: jax.Array) -> Conditional:
        return Conditional(self.target, self.partition, hyperparameters)

    def _noise(self, key: jax.Array, block: jax.Array, count: jax.Array) -> _Noise:
        numbers = uniforms(key, (2 + self.proposals.largest_count,), block.dtype)
        for_caution, for_damping = numbers[:2]
        is_cautious = self.is_approaching & (for_caution < 0.5)
        return _Noise(
            damping=jnp.where(is_cautious, _MOST_DAMPING**-for_damping, 1),
            momentum=normal_like(key, block),
            of_proposals=self.proposals.noise(sub_key(key, 1), count, self.is_approaching),
            thresholds=-jnp.log(numbers[2:]),
        )

    def _num_steps(self, count: jax.Array) -> jax.Array:
        """The leapfrog steps in a quarter turn, rounded up or down by turns."""
        rounding = (1 + jitter_phase(count).astype(self.leapfrog_step.dtype)) / 2
        steps = jnp.floor(QUARTER_TURN / self.leapfrog_step + rounding)
        fewest = jnp.where(self.is_approaching, 1, 0)  # A rotation alone cannot be shortened.
        return jnp.clip(steps, fewest, MAX_STEPS).astype(np.int32)

    def _path(
        self,
        conditional: Conditional,
        precisions: jax.Array,
        gaussian: Gaussian,
        start: _Phase,
        num_steps: jax.Array,
        damping: jax.Array,
    ) -> _Phase:
        """Alternate the rotation with kicks by the rest of the force."""
        dtype = start.white.dtype
        whole = QUARTER_TURN / jnp.maximum(num_steps, 1).astype(dtype)
        # Rounding the number of steps down never doubles their size, but a cap on it might.
        step = damping * jnp.minimum(whole, 2 * self.leapfrog_step.astype(dtype))

        def leap(_: jax.Array, phase: _Phase) -> _Phase:
            halfway = phase.rotated(step / 2)
            gradient = conditional.gradient(gaussian.block(halfway.white), precisions)
            misfit = gaussian.factor.whiten(gradient) - halfway.white
            return halfway._replace(momentum=halfway.momentum - step * misfit).rotated(step / 2)

        without_kicks = _Phase(white=start.momentum, momentum=-start.white)
        return fori_loop(num_steps, leap, select(num_steps == 0, without_kicks, start))

    def _shared_gram(self, anchor: jax.Array, precisions: jax.Array) -> SharedGram | None:
        part = self.curvature.low_rank
        if part is None or not self.curvature.shares_gram:
            return None
        at_centre = self.given(jnp.asarray(part.row_law.centre))
        return self.curvature.shared_gram(at_centre, anchor, precisions)

    def _sweep(self, key: jax.Array, start: Point, count: jax.Array) -> _Sweep:
        num_steps = self._num_steps(count)
        at_start = self.given(start.hyperparameters)
        precisions = draw_precisions(sub_key(key), at_start.squares(start.block))
        start_energy = at_start.value(start.block, precisions)
        anchor = jnp.where(self.is_approaching, start.block, self.anchor)
        shared = self._shared_gram(anchor, precisions)
        noise = self._noise(key, start.block, count)
        is_cautious = noise.damping < 1
        # The energy's sd is about the root of half the dimension.
        greedy_drop = _GREEDY_DROP * np.sqrt(len(anchor) / 2)

        # The path is the first turn of the proposals' loop, so that the factorisation, which is
        # most of the code, is compiled once.
        def propose(index: jax.Array, old: _Sweep) -> _Sweep:
            is_path = index == 0
            hyperparameters, log_ratio = self.proposals.proposal(
                index, noise.of_proposals, old.chain.point.hyperparameters
            )
            conditional = self.given(hyperparameters)
            gaussian = self.curvature.gaussian(conditional, anchor, precisions, shared)
            log_determinant = jnp.where(is_cautious, 0, gaussian.factor.log_determinant())

            def follow_path() -> tuple[_Chain, jax.Array, jax.Array]:
                first = _Phase(white=gaussian.white(start.block), momentum=noise.momentum)
                last = self._path(
                    conditional, precisions, gaussian, first, num_steps, noise.damping
                )
                whitened = _Chain(start, first.white, energy=start_energy - log_determinant)
                kinetic_rise = jnp.sum(last.momentum**2 - first.momentum**2) / 2
                return whitened, last.white, kinetic_rise

            unmoved = (old.chain, old.chain.white, jnp.zeros_like(start_energy))
            current, white, kinetic_rise = cond(is_path, follow_path, unmoved)
            block = jnp.where(is_cautious & ~is_path, current.point.block, gaussian.block(white))
            proposed = _Chain(
                point=Point(block=block, hyperparameters=hyperparameters),
                white=white,
                energy=conditional.value(block, precisions) - log_determinant,
            )

            rise = proposed.energy - current.energy
            error = rise + kinetic_rise - log_ratio
            error = jnp.where(jnp.isfinite(error), error, np.inf)
            error = jnp.where(self.is_approaching & (rise < -greedy_drop), 0, error)
            is_accepted = error < noise.thresholds[index]

            def misfit() -> jax.Array:
                gradient = functools.partial(conditional.gradient, precisions=precisions)
                return gaussian.misfit(gradient, block, white)

            return _Sweep(
                chain=select(is_accepted, proposed, current),
                misfit=cond(index == _CHECKED, misfit, old.misfit),
                path_error=jnp.where(is_path, error, old.path_error),
                is_path_accepted=jnp.where(is_path, is_accepted, old.is_path_accepted),
            )

        blank = _Sweep(
            chain=_Chain(start, white=jnp.zeros_like(anchor), energy=start_energy),
            misfit=jnp.zeros_like(start_energy),
            path_error=jnp.zeros_like(start_energy),
            is_path_accepted=jnp.zeros((), bool),
        )
        return fori_loop(self.proposals.count, propose, blank)

    def advance(
        self, key: jax.Array, state: MetropolisState
    ) -> tuple[MetropolisState, MetropolisInfo]:
        num_steps = self._num_steps(state.count)
        sweep = self._sweep(key, self.partition.split(state.dual), state.count)
        point = sweep.chain.point
        position = self.given(point.hyperparameters).position(point.block)
        moved = state_at(self.target, position, self.partition.joined(point), state.count + 1)
        new = self.completed(moved)
        # A rotation alone has no integrator that could diverge.
        has_failed = sweep.path_error > DIVERGENCE_THRESHOLD
        is_poor_fit = ~(sweep.misfit < _LARGEST_MISFIT) | (has_failed & (num_steps == 0))
        info = report(
            Endpoint(new, extra_energy=jnp.zeros_like(new.potential)),
            Effort(num_steps=num_steps + self.proposals.count),
            acceptance_rate=jnp.exp(-jnp.maximum(sweep.path_error, 0)),
            is_accepted=sweep.is_path_accepted,
            is_divergent=has_failed & ~is_poor_fit,
        )
        return new, info._replace(status=jnp.where(is_poor_fit, Status.POOR_FIT.value, info.status))

    def _without_draws(self) -> "GaussianBlock":
        """For another target, to which the law of the draws was not fitted."""
        return dataclasses.replace(self, proposals=self.proposals.with_steps_alone())

    def with_potential(self, potential_fn: Any) -> Any:
        return super().with_potential(potential_fn)._without_draws()

    def with_penalty(self, penalty: PyTree) -> Any:
        """The kernel for another penalty; HMC, if that changes which leaves have constraints."""
        moved = super().with_penalty(penalty)._without_draws()
        old = self.target.chart
        new = moved.target.chart
        # If all leaves get their first bounds at once, the piece stays and only its map is new.
        has_other_maps = new.pieces != old.pieces or len(new.learnt) != len(old.learnt)
        if has_other_maps or moved.target.walls or moved.target.curved_walls:
            return moved.inner

        # New bounds give the hyperparameters another map, in which the power laws' centre moves.
        partition = dataclasses.replace(self.partition, units=units_of(new, self.anchor.dtype))

        def recentred(law: PowerLaw) -> PowerLaw:
            position = old.to_position(self.partition.joined(Point(self.anchor, law.centre)))
            centre = partition.split(new.dual_of(position, None)).hyperparameters
            return dataclasses.replace(law, centre=centre)

        part = self.curvature.low_rank
        if part is not None:
            part = dataclasses.replace(
                part, row_law=recentred(part.row_law), diagonal_law=recentred(part.diagonal_law)
            )
        curvature = dataclasses.replace(self.curvature, low_rank=part)
        return dataclasses.replace(moved, partition=partition, curvature=curvature)

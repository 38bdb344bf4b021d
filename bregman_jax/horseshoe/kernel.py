"""The kernel: one sweep over the local scales, the coefficients and the hyperparameters.

1. Move each local scale by a random walk, given its coefficient.
2. Put the largest scales into slots. The next one is the threshold between large and small, and
   stays as it is. Each predictor in a slot also gets a small scale, for the time after it leaves.
3. Draw the noise from which the surrogate's Gaussian would have made the coefficients.
4. Propose in turn new noise, new small scales, new hyperparameters, and swaps. The coefficients
   follow each change, as that function of the noise. If the surrogate is perfect, these are moves
   with the coefficients integrated out.

Step 1 and each proposal of step 4 are accepted against the true energy.
"""

import enum
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from bregman_jax._core.inputs import Array, PyTree
from bregman_jax._core.linalg import matmul
from bregman_jax._core.loops import cond, fori_loop, stored
from bregman_jax._core.trees import select, split_like
from bregman_jax.horseshoe.coordinates import Coordinates, Point, true_energy
from bregman_jax.horseshoe.path import NUM_KICKS, Path, follow
from bregman_jax.horseshoe.prior import ScalePrior, Scales, logistic_energy, logits_below
from bregman_jax.horseshoe.regression import Draw, Factor, Gaussian, Noise, Regression, Variances
from bregman_jax.horseshoe.swaps import Swapped, swap
from bregman_jax.kernels.metropolis import (
    Effort,
    Endpoint,
    MetropolisState,
    dual_potential,
    report,
    state_at,
)
from bregman_jax.kernels.noise import normal_like, sub_key, uniform, uniforms
from bregman_jax.kernels.status import Status
from bregman_jax.kernels.wrappers.sweeping import SweepingKernel

MOST_SLOTS = 32
"""More would hold scales that hardly matter, and cost their cube in each factorisation."""
_PREDICTORS_FOR_A_SLOT = 4  # at least, so that a swap has some to choose from
_MORE_WALKS = 3  # for the slowest hyperparameter, mostly the global scale, which sets the ESS
_LOCAL_STEP = 3.0  # the longest step of a logit; given its coefficient, its sd is about 1
# A step of the hyperparameters is its nominal length times 1 ± this, so that few are too short.
_LENGTH_SPREAD = 0.4
# In a tail that the surrogate lacks, only short moves are accepted. So some sweeps take those.
_SHORT_SWEEPS = 0.2
_SHORTENING = 0.3
# Rounding of this many nats rejects most proposals, so the chains meet a wall soon beyond it.
_LARGEST_ROUNDING = 0.5


class Move(enum.IntEnum):
    """The kinds of proposal. A step of hyperparameter i is the kind `WALK` + i."""

    LOCAL = 0
    """Step 1. In the loop of step 4 it stands for step 3, which changes no position."""
    NOISE = 1
    SMALL = 2
    SWAP = 3
    WALK = 4


class HorseshoeInfo(NamedTuple):
    """The fields of `MetropolisInfo`, and the acceptance rate of each kind of `Move`."""

    status: jax.Array
    acceptance_rate: jax.Array
    is_accepted: jax.Array
    is_divergent: jax.Array
    logdensity: jax.Array
    energy: jax.Array
    num_integration_steps: jax.Array
    num_reflections: jax.Array
    num_refinements: jax.Array
    move_acceptance: jax.Array


class _Chain(NamedTuple):
    """Where a chain is, as the target and as the surrogate see it.

    Attributes:
        energy: the true one.
    """

    dual: jax.Array
    energy: jax.Array
    hyperparameters: jax.Array
    intercepts: jax.Array
    logits: jax.Array
    coefficients: jax.Array


class _Cut(NamedTuple):
    """The logit that parts the large scales from the small ones, and the predictor that has it."""

    threshold: jax.Array
    pivot: jax.Array


class _Chance(NamedTuple):
    """The random numbers of steps 2 to 4. Only `jumps` and `for_acceptance` serve several turns.

    Attributes:
        hidden: the small logits of the predictors in the slots.
        small: new small logits, for the predictors that `is_renewed` marks.
        jumps: of the hyperparameters, with a row for each turn.
    """

    noise: jax.Array
    momentum: jax.Array
    angle: jax.Array
    hidden: jax.Array
    small: jax.Array
    is_renewed: jax.Array
    jumps: jax.Array
    swap_key: jax.Array
    for_acceptance: jax.Array


class _Extended(NamedTuple):
    """What the proposals of step 4 change.

    Attributes:
        small: each predictor's small logit.
        slots: the predictors whose scales are large instead.
        large: the logits of those.
        noise: the fields of a `Noise`, end to end.
        variances: those of the small logits.
        gram: that of these variances.
    """

    hyperparameters: jax.Array
    small: jax.Array
    slots: jax.Array
    large: jax.Array
    noise: jax.Array
    variances: jax.Array
    gram: jax.Array


class _Sweep(NamedTuple):
    """What goes round the loop of step 4.

    Attributes:
        surrogate: the energy that the proposals account for. The true one less this is the energy
            of `extended`, relative to the prior of its logits and its noise.
        rounding: `Gaussian.rounding`, at the scales with which the sweep began.
        rates: the sum of the acceptance rates of each kind of move.
    """

    chain: _Chain
    extended: _Extended
    factor: Factor
    surrogate: jax.Array
    rounding: jax.Array
    rates: jax.Array


class _Totals(NamedTuple):
    """What goes round the sweeps of one step."""

    chain: _Chain
    rates: jax.Array
    is_spoilt: jax.Array


def _acceptance_rate(rise: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(rise), jnp.exp(-jnp.maximum(rise, 0)), 0)


class Horseshoe(SweepingKernel):
    """Samples the target of a kernel from warm-up, whose own moves it does not use.

    Attributes:
        angle: by which the noise turns towards a fresh one; a quarter turn replaces it.
        share: of the small scales, that a proposal draws anew.
        walk: the nominal step of each hyperparameter.
        slowest: the index of the hyperparameter that gets more steps than the others.
        num_swaps: the steps in a proposal of swaps.
        num_sweeps: in one step of the kernel.
        is_gaussian: whether the likelihood is, so that the noise needs no gradients to follow.
    """

    coordinates: Coordinates
    prior: ScalePrior
    regression: Regression
    angle: Array
    share: Array
    walk: Array
    slowest: Array
    num_swaps: Array
    num_sweeps: Array
    is_gaussian: bool = eqx.field(static=True)

    @property
    def num_slots(self) -> int:
        return min(MOST_SLOTS, self.coordinates.sizes.local // _PREDICTORS_FOR_A_SLOT)

    @property
    def _noise_lengths(self) -> tuple[int, ...]:
        """Those of the fields of `Noise`."""
        sizes = self.coordinates.sizes
        return sizes.entries, self.num_slots, len(self.regression.response), sizes.intercepts

    @property
    def _num_kinds(self) -> int:
        return Move.WALK + len(self.walk)

    @property
    def _moves(self) -> jax.Array:
        """The kinds of a sweep's proposals, in order. All chains share them."""
        walks = range(Move.WALK, self._num_kinds)
        once = np.array([Move.LOCAL, Move.NOISE, *walks, Move.SMALL, Move.SWAP], np.int32)
        # Under another likelihood, the scale waits for the noise's path, so more steps gain little.
        count = _MORE_WALKS if self.is_gaussian else 1
        again = jnp.full(count if walks else 0, Move.WALK.value + self.slowest)
        return jnp.concatenate([once, again])

    # Between the target's coordinates and the surrogate's.

    def _first_chain(self, state: MetropolisState) -> _Chain:
        point = self.coordinates.split(state.dual)
        variances = self.prior.variances_at(point.hyperparameters, point.local)
        return _Chain(
            dual=state.dual,
            energy=dual_potential(state),
            hyperparameters=point.hyperparameters,
            intercepts=point.intercepts,
            logits=self.prior.logits(point.hyperparameters, point.local),
            coefficients=point.entries / self.prior.entry_ratios(variances),
        )

    def _evaluated(self, chain: _Chain, scales: Scales) -> _Chain:
        """Bring the dual point and its true energy up to date with the rest."""
        point = Point(
            hyperparameters=chain.hyperparameters,
            intercepts=chain.intercepts,
            local=scales.local,
            entries=chain.coefficients * self.prior.entry_ratios(scales.variances),
        )
        dual = self.coordinates.joined(point)
        return chain._replace(dual=dual, energy=true_energy(self.target, dual))

    # Step 1.

    def _move_local_scales(self, key: jax.Array, old: _Chain) -> tuple[_Chain, jax.Array]:
        """Take a Metropolis step in each logit under the surrogate, and accept them together."""
        dtype = old.logits.dtype
        for_step, for_acceptance = uniforms(key, (2, len(old.logits)), dtype)
        # The present logits are the first row, and the proposed ones the second.
        logits = jnp.stack([old.logits, old.logits + _LOCAL_STEP * (2 * for_step - 1)])
        scales = self.prior.scales(old.hyperparameters, logits)
        squares = old.coefficients[None] ** 2 / scales.variances
        energies = logistic_energy(logits) + (jnp.log(scales.variances) + squares) / 2
        rises = energies[1] - energies[0]
        has_moved = rises < -jnp.log(for_acceptance)

        def chosen(rows: jax.Array) -> jax.Array:
            return jnp.where(has_moved, rows[1], rows[0])

        new = self._evaluated(old._replace(logits=chosen(logits)), jax.tree.map(chosen, scales))
        # The steps kept the surrogate's density of logits and coefficients, not of the leaves.
        stretch = scales.slopes * self.prior.entry_ratios(scales.variances)
        expected = jnp.sum(jnp.where(has_moved, rises + jnp.log(stretch[1] / stretch[0]), 0))
        rate = _acceptance_rate(new.energy - old.energy - expected)
        return select(uniform(key, dtype) <= rate, new, old), rate

    # Steps 2 to 4.

    def _as_noise(self, vector: jax.Array) -> Noise:
        return Noise(*split_like(vector, [(length,) for length in self._noise_lengths]))

    def _variances(self, extended: _Extended) -> Variances:
        whole = self.prior.scales(extended.hyperparameters, extended.large).variances
        large = jnp.maximum(whole - extended.variances[extended.slots], 0)
        return Variances(small=extended.variances, slots=extended.slots, large=large)

    def _with_new_gram(self, extended: _Extended) -> _Extended:
        variances = self.prior.scales(extended.hyperparameters, extended.small).variances
        return extended._replace(variances=variances, gram=self.regression.gram(variances))

    def _realised(
        self, chain: _Chain, scales: Scales, gaussian: Gaussian, noise: Noise, drawn: Draw
    ) -> tuple[_Chain, jax.Array]:
        """The chain with this draw, and the energy that the proposals account for."""
        chain = chain._replace(intercepts=drawn.intercepts, coefficients=drawn.coefficients)
        of_prior = self.prior.energy(chain.logits, scales, drawn.coefficients)
        return self._evaluated(chain, scales), of_prior - gaussian.log_update(noise, drawn)

    def _path(self, old: _Sweep, gaussian: Gaussian, start: Path, angle: jax.Array) -> Path:
        """Turn the noise towards the momentum."""
        if self.is_gaussian:
            return start.rotated(angle)
        scales = self.prior.scales(old.chain.hyperparameters, old.chain.logits)

        def misfit(vector: jax.Array) -> jax.Array:
            noise = self._as_noise(vector)
            drawn = gaussian.draw(noise)
            chain, surrogate = self._realised(old.chain, scales, gaussian, noise, drawn)
            return chain.energy - surrogate

        return follow(start, angle, misfit)

    def _proposal(
        self, index: jax.Array, old: _Sweep, cut: _Cut, chance: _Chance
    ) -> tuple[_Extended, jax.Array]:
        """The proposal with this index, and what it adds to the rise in the energy."""
        move = self._moves[index]
        current = old.extended
        gaussian = Gaussian(self.regression, self._variances(current), old.factor)
        zero = jnp.zeros_like(old.surrogate)

        def swapped() -> Swapped:
            return swap(
                chance.swap_key,
                gaussian,
                current.large,
                cut.threshold,
                cut.pivot,
                lambda logits: self.prior.scales(current.hyperparameters, logits).variances,
                self.num_swaps,
            )

        start = Path(noise=current.noise, momentum=chance.momentum, work=zero)
        path = cond(
            move == Move.NOISE, lambda: self._path(old, gaussian, start, chance.angle), start
        )
        unswapped = Swapped(current.slots, current.large, log_gain=zero)
        slots, large, log_gain = cond(move == Move.SWAP, swapped, unswapped)
        jump = chance.jumps[index]
        # Without a slab, a jump changes all variances and their Gram matrix by one factor.
        growth = jnp.exp(2 * matmul(jump, self.prior.widening_slopes))
        extended = _Extended(
            hyperparameters=current.hyperparameters + jump,
            small=jnp.where(chance.is_renewed & (move == Move.SMALL), chance.small, current.small),
            slots=slots,
            large=large,
            noise=path.noise,
            variances=growth * current.variances,
            gram=growth * current.gram,
        )
        is_stale = (index == 0) | (move == Move.SMALL) | self.prior.reshapes(jump)
        return cond(is_stale, lambda: self._with_new_gram(extended), extended), log_gain + path.work

    def _turn(self, cut: _Cut, chance: _Chance, index: jax.Array, old: _Sweep) -> _Sweep:
        """Make one proposal, and accept or reject it.

        Step 3 is the first turn, so that the Gaussian and the true energy, which are most of the
        code, are compiled once.
        """
        is_first = index == 0
        extended, correction = self._proposal(index, old, cut, chance)
        hyperparameters = extended.hyperparameters
        gaussian = Gaussian.of(
            self.regression, hyperparameters, self._variances(extended), extended.gram
        )
        noise = self._as_noise(extended.noise)
        drawn = gaussian.draw(noise)

        def as_the_chain_is() -> tuple[Noise, Draw, jax.Array]:
            given = gaussian.noise_of(old.chain.coefficients, old.chain.intercepts, noise, drawn)
            return *given, gaussian.rounding(drawn)

        noise, drawn, rounding = cond(is_first, as_the_chain_is, (noise, drawn, old.rounding))
        logits = extended.small.at[extended.slots].set(extended.large)
        scales = self.prior.scales(hyperparameters, logits)
        chain = old.chain._replace(hyperparameters=hyperparameters, logits=logits)
        chain, surrogate = self._realised(chain, scales, gaussian, noise, drawn)

        rise = (chain.energy - old.chain.energy) - (surrogate - old.surrogate) + correction
        # Unless it is stored, the rate is worked out again for each entry that it selects.
        rate = stored(rise, lambda: jnp.where(is_first, 0, _acceptance_rate(rise)))
        proposed = _Sweep(
            chain=chain,
            extended=extended._replace(noise=jnp.concatenate(noise)),
            factor=gaussian.factor,
            surrogate=surrogate,
            rounding=rounding,
            rates=old.rates,
        )
        new = select(is_first | (chance.for_acceptance[index] <= rate), proposed, old)
        return new._replace(rates=old.rates.at[self._moves[index]].add(rate))

    def _chance(self, key: jax.Array, cut: _Cut) -> _Chance:
        dtype = cut.threshold.dtype
        size = self.coordinates.sizes.local
        moves = self._moves
        noise, momentum = normal_like(key, jnp.zeros((2, sum(self._noise_lengths)), dtype))
        shapes = [(size + self.num_slots,), (size,), *[moves.shape] * 3]
        numbers = uniforms(key, (sum(length for (length,) in shapes),), dtype)
        for_small, for_share, for_length, for_sign, for_acceptance = split_like(numbers, shapes)
        small = logits_below(cut.threshold, for_small)
        lengths = (1 + _LENGTH_SPREAD * (2 * for_length - 1)) * jnp.where(for_sign < 0.5, -1, 1)
        is_short = (uniform(key, dtype) < _SHORT_SWEEPS) & (not self.is_gaussian)
        shortening = jnp.where(is_short, _SHORTENING, 1).astype(dtype)
        is_moved = moves[:, None] == np.arange(Move.WALK, self._num_kinds)[None]
        return _Chance(
            noise=noise,
            momentum=momentum,
            angle=shortening * self.angle,
            hidden=small[size:],
            small=small[:size],
            is_renewed=(for_share <= self.share) & (jnp.arange(size) != cut.pivot),
            jumps=jnp.where(is_moved, (shortening * lengths)[:, None] * self.walk[None], 0),
            swap_key=sub_key(key),
            for_acceptance=for_acceptance,
        )

    def _move_together(self, key: jax.Array, start: _Chain) -> _Sweep:
        """Take steps 2 to 4."""
        dtype = start.logits.dtype
        largest, ranking = jax.lax.top_k(start.logits, self.num_slots + 1)
        cut = _Cut(threshold=largest[-1], pivot=ranking[-1])
        chance = self._chance(key, cut)
        num_rows = len(self.regression.response)
        extended = _Extended(
            hyperparameters=start.hyperparameters,
            small=start.logits.at[ranking[:-1]].set(chance.hidden),
            slots=ranking[:-1],
            large=largest[:-1],
            noise=chance.noise,
            variances=jnp.zeros_like(start.logits),
            gram=jnp.zeros((num_rows, num_rows), dtype),
        )
        blank = _Sweep(
            chain=start,
            extended=extended,
            factor=Factor.blank(num_rows, self.num_slots, dtype),
            surrogate=jnp.zeros((), dtype),
            rounding=jnp.zeros((), dtype),
            rates=jnp.zeros(self._num_kinds, dtype),
        )
        end = fori_loop(len(self._moves), functools.partial(self._turn, cut, chance), blank)
        counts = jnp.sum(
            self._moves[:, None] == np.arange(self._num_kinds)[None], axis=0, dtype=dtype
        )
        return end._replace(rates=end.rates / counts)

    def advance(
        self, key: jax.Array, state: MetropolisState
    ) -> tuple[MetropolisState, HorseshoeInfo]:
        def sweep(index: jax.Array, old: _Totals) -> _Totals:
            chain, local_rate = self._move_local_scales(sub_key(key, 2 * index), old.chain)
            end = self._move_together(sub_key(key, 2 * index + 1), chain)
            return _Totals(
                chain=end.chain,
                rates=old.rates + end.rates.at[Move.LOCAL.value].set(local_rate),
                is_spoilt=old.is_spoilt | ~(end.rounding < _LARGEST_ROUNDING),
            )

        dtype = state.dual.dtype
        first = _Totals(
            chain=self._first_chain(state),
            rates=jnp.zeros(self._num_kinds, dtype),
            is_spoilt=jnp.zeros((), bool),
        )
        chain, total, is_spoilt = fori_loop(self.num_sweeps, sweep, first)
        rates = total / jnp.asarray(self.num_sweeps, dtype)

        position = state.position.at(self.target.chart.to_position(chain.dual))
        new = self.completed(state_at(self.target, position, chain.dual, state.count + 1))
        num_steps = len(self._moves) + (0 if self.is_gaussian else NUM_KICKS)
        info = report(
            Endpoint(new, extra_energy=jnp.zeros_like(new.potential)),
            Effort(num_steps=jnp.asarray(self.num_sweeps) * num_steps),
            acceptance_rate=rates[Move.NOISE.value],
            is_accepted=jnp.any(chain.dual != state.dual),
            is_divergent=jnp.zeros((), bool),
        )
        info = info._replace(status=jnp.where(is_spoilt, Status.POOR_FIT.value, info.status))
        return new, HorseshoeInfo(*info, move_acceptance=rates)

    def blank_info(self, dtype: DTypeLike) -> HorseshoeInfo:
        rates = np.zeros(self._num_kinds, dtype)
        return HorseshoeInfo._make((*self.inner.blank_info(dtype), rates))

    def with_potential(self, potential_fn: Any) -> Any:
        """HMC on the new target, which the surrogate would not fit."""
        return self.inner.with_potential(potential_fn)

    def with_penalty(self, penalty: PyTree) -> Any:
        """HMC on the new target, which the surrogate would not fit."""
        return self.inner.with_penalty(penalty)

"""The kernel: one sweep over a position that has a spike-and-slab prior.

1. HMC moves all that is not a coefficient, such as the noise and the share.
2. Many coefficients are redrawn at once (`parallel.py`).
3. Predictors are added, dropped and swapped, one at a time (`flips.py`).
4. HMC moves the included coefficients, and the entries that follow them (`block.py`).

The last two work on a fixed number of slots. If more predictors than that are usually included,
each sweep takes a random share of all predictors, and holds the others as they are.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from bregman_jax._core.inputs import Array, Parameter, PyTree
from bregman_jax._core.trees import outline
from bregman_jax.adaptation.tuned import TunedHMC
from bregman_jax.kernels.hamiltonian.hmc import MirrorHMC
from bregman_jax.kernels.metropolis import MetropolisInfo, MetropolisState, dual_potential, state_at
from bregman_jax.kernels.noise import sub_key, uniforms
from bregman_jax.kernels.wrappers.base import changed
from bregman_jax.kernels.wrappers.sweeping import SweepingKernel
from bregman_jax.selection import block, parallel, working_set
from bregman_jax.selection.curvature import Curvature
from bregman_jax.selection.density import Coefficients, Conditional, Misfit, Point
from bregman_jax.selection.flips import Flipping, Flips
from bregman_jax.selection.terms import split
from bregman_jax.targets.layout import Raveled

_NUM_DOUBTED = 16  # included predictors with the lowest odds, which are checked against f itself


class SelectionInfo(NamedTuple):
    """What happened in one sweep. The first fields are those of an exact kernel's step."""

    status: jax.Array
    acceptance_rate: jax.Array
    """The mean of the flips'."""
    is_accepted: jax.Array
    is_divergent: jax.Array
    logdensity: jax.Array
    energy: jax.Array
    num_integration_steps: jax.Array
    num_reflections: jax.Array
    num_refinements: jax.Array
    num_included: jax.Array
    """The selected coefficients that are not 0."""
    move_rates: jax.Array
    """The acceptance rates of the `Steps`, in their order."""


class Steps(NamedTuple):
    """The size of each move that warm-up tunes by its acceptance rate.

    Attributes:
        rest: the leapfrog step for all that is not a coefficient.
        block: that for the included coefficients.
        parallel: the share of the coefficients that is redrawn at once.
    """

    rest: Parameter
    block: Parameter
    parallel: Parameter


class Selection(SweepingKernel):
    """Samples a target with `SpikeAndSlab`. The inner kernel's metric holds the coefficients still.

    Attributes:
        block_step: the leapfrog step of `block.move`.
        parallel_share: the share of the coefficients that `parallel.redraw` takes.
        open_share: the share of the predictors that a sweep's flips may add or drop.
        reluctance: as in `Flips`.
        saturation: as in `Conditional.of`.
        capacity: the included predictors that the slots hold.
    """

    coefficients: Coefficients
    curvature: Curvature
    block_step: Array
    parallel_share: Array
    open_share: Array
    reluctance: Array
    saturation: Array
    num_flips: Array
    capacity: int = eqx.field(static=True)

    @property
    def has_rest(self) -> bool:
        """Whether anything has no spike."""
        return self.target.chart.size > self.coefficients.is_selected.sum()

    def _conditional(self, position: Raveled) -> Conditional:
        without_prior = self.target.potential.plus(None)
        return Conditional.of(Misfit(without_prior, position, self.coefficients), self.saturation)

    def _move_rest(
        self, key: jax.Array, state: MetropolisState
    ) -> tuple[MetropolisState, MetropolisInfo]:
        if self.has_rest:
            return self.inner.advance(key, state)
        return state, jax.tree.map(jnp.asarray, self.inner.blank_info(state.dual.dtype))

    def advance(
        self, key: jax.Array, state: MetropolisState
    ) -> tuple[MetropolisState, SelectionInfo]:
        given, of_rest = self._move_rest(sub_key(key, 0), state)
        position = given.position
        conditional = self._conditional(position)
        hessian = self.curvature.hessian(conditional.misfit, conditional.precision)
        is_selected = self.coefficients.is_selected
        x = position.vector
        lots = uniforms(key, x.shape, x.dtype)

        misfit, gradient = conditional.misfit.value_and_grad(x)
        is_chosen = is_selected & (lots <= self.parallel_share)
        # Warm-up keeps changing the flips' damping, which would upset the tuning of this move.
        undamped = conditional._replace(damping=jnp.zeros_like(x))
        point, parallel_rate = parallel.redraw(
            sub_key(key, 1), undamped, hessian, Point(x, misfit), gradient, is_chosen
        )

        is_open = is_selected & (1 - lots < self.open_share)
        is_wanted = is_open & (point.x != 0)
        members, rows = working_set.build(hessian, is_wanted, num_slots=self.capacity + 1)
        # A set that did not fit is one that no flip could return to.
        has_all = is_wanted.sum() <= self.capacity
        flips = Flips(conditional, hessian, is_open & has_all, jnp.asarray(self.reluctance))
        start = Flipping(point, members, rows, total_rate=jnp.zeros_like(misfit))
        flipped = flips.run(sub_key(key, 2), start, self.num_flips)
        point, block_rate = block.move(
            sub_key(key, 3),
            conditional,
            flipped.members,
            hessian.followers,
            flipped.point,
            self.block_step,
        )

        moved = position.at(point.x)
        dual = self.coefficients.dual.put(given.dual, self.coefficients.primal.flat(point.x))
        new = self.completed(state_at(self.target, moved, dual, state.count + 1))
        first_try_rate = jnp.where(of_rest.num_refinements > 0, 0, of_rest.acceptance_rate)
        rates = Steps(rest=first_try_rate, block=block_rate, parallel=parallel_rate)
        num_gradients = self.num_flips + block.num_steps_for(self.block_step)
        info = SelectionInfo(
            status=of_rest.status,
            acceptance_rate=flipped.total_rate / jnp.maximum(self.num_flips, 1).astype(x.dtype),
            # With nothing included, a chain may rightly stay where it is.
            is_accepted=(dual != state.dual).any() | ~(new.position.vector != 0).any(),
            is_divergent=of_rest.is_divergent,
            logdensity=-new.potential - new.penalty,
            energy=dual_potential(new),
            num_integration_steps=of_rest.num_integration_steps + num_gradients,
            num_reflections=of_rest.num_reflections,
            num_refinements=of_rest.num_refinements,
            num_included=jnp.sum(is_selected & (point.x != 0), dtype=np.int32),
            move_rates=jnp.stack(rates),
        )
        return new, info

    def blank_info(self, dtype: DTypeLike) -> SelectionInfo:
        own: dict[str, Any] = {
            "num_included": np.zeros((), np.int32),
            "move_rates": np.zeros(len(Steps._fields), dtype),
        }
        return SelectionInfo(**self.inner.blank_info(dtype)._asdict(), **own)

    def odds_of_inclusion(self, position: Raveled) -> jax.Array:
        """About the log odds that each coordinate is not 0, given all the other coefficients."""
        conditional = self._conditional(position)
        hessian = self.curvature.hessian(conditional.misfit, conditional.precision)
        x = position.vector
        misfit, gradient = conditional.misfit.value_and_grad(x)
        offers = parallel.lone_offers(conditional, hessian, x, gradient)

        def true_gain(index: jax.Array) -> jax.Array:
            own = jnp.where(jnp.arange(len(x)) == index, x, 0)
            rise = conditional.misfit.value(x - hessian.followers.along(own)) - misfit
            return rise - conditional.precision[index] * x[index] ** 2 / 2

        # A likelihood that has levelled off loses far more by a drop than its parabola says.
        is_included = self.coefficients.is_selected & (x != 0)
        doubt = jnp.where(is_included, -offers.log_odds(conditional.log_weight), -np.inf)
        _, doubted = jax.lax.top_k(doubt, min(_NUM_DOUBTED, len(x)))
        gains = jnp.nan_to_num(jax.vmap(true_gain)(doubted), posinf=0)
        checked = offers._replace(gain=offers.gain.at[doubted].max(gains))
        return checked.log_odds(conditional.log_weight)

    def with_penalty(self, penalty: PyTree) -> "Selection":
        """The kernel for another penalty, which must have its spikes on the same leaves."""
        position = outline(self.coefficients.layout.outline(self.block_step.dtype))
        parts = split(penalty, position)
        if parts.prior is None or parts.prior.leaves != self.coefficients.prior.leaves:
            raise ValueError(
                "The kernel was tuned with SpikeAndSlab, and the new penalty must have one on the "
                "same entries. Otherwise warm up again."
            )
        assert isinstance(self.inner, TunedHMC)
        inner = self.inner.with_penalty(parts.penalty)
        has_same_chart = inner.core.target.chart.pieces == self.target.chart.pieces
        if not has_same_chart or parts.prior.free_leaves != self.coefficients.prior.free_leaves:
            raise ValueError(
                "The kernel was tuned with SpikeAndSlab, and the new penalty must have its other "
                "terms on the same entries. Otherwise warm up again."
            )

        def with_prior(core: MirrorHMC) -> MirrorHMC:
            potential = core.target.potential.plus(parts.smooth)
            return core.on(dataclasses.replace(core.target, potential=potential))

        return dataclasses.replace(
            self,
            inner=changed(inner, MirrorHMC, with_prior),
            coefficients=dataclasses.replace(self.coefficients, prior=parts.prior),
        )


def selection_in(kernel: PyTree) -> Selection | None:
    """The `Selection` that a kernel is or holds, if any."""

    def is_selection(node: object) -> bool:
        return isinstance(node, Selection)

    return next(filter(is_selection, jax.tree.leaves(kernel, is_leaf=is_selection)), None)

"""The kernel that a tuning stands for: HMC, within the wrappers that its target needs.

From the outside in, these are `Repeat` for several transitions in a draw, `Gibbs` for the entries
that `gibbs=` draws, `Stretch` for the scale move, and `Refine` for retries.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.functions import Reader
from bregman_jax._core.inputs import Array, Parameter, PyTree, array_module, is_concrete
from bregman_jax._core.trees import cast
from bregman_jax.adaptation import failed_paths, far_starts, forms, schedule, smoothing
from bregman_jax.adaptation.design import Design, output_of
from bregman_jax.adaptation.failed_paths import Steps
from bregman_jax.adaptation.tuning import Tuning
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.hamiltonian.drift import Drift
from bregman_jax.kernels.hamiltonian.hmc import MirrorHMC
from bregman_jax.kernels.hamiltonian.leapfrog import Leapfrog
from bregman_jax.kernels.hamiltonian.unadjusted import UnadjustedHMC
from bregman_jax.kernels.metropolis import Metropolis, MetropolisInfo, MetropolisState
from bregman_jax.kernels.noise import sub_key
from bregman_jax.kernels.wrappers.base import BaseWrapper, changed, find
from bregman_jax.kernels.wrappers.gibbs import Gibbs
from bregman_jax.kernels.wrappers.repeat import Repeat
from bregman_jax.kernels.wrappers.scale_move import Stretch
from bregman_jax.kernels.wrappers.step_size_retry import Refine
from bregman_jax.metrics import Diagonal
from bregman_jax.metrics.switch import with_scale
from bregman_jax.penalties import Penalty
from bregman_jax.penalties.base import Composition
from bregman_jax.penalties.weighted import lowered
from bregman_jax.prox import BregmanProx
from bregman_jax.targets.arrangement import Arrangement
from bregman_jax.targets.envelope import Envelope
from bregman_jax.targets.layout import Layout, Raveled, unraveled, without
from bregman_jax.targets.non_centring import PseudoObservations, unwrapped
from bregman_jax.targets.potential import Potential
from bregman_jax.targets.rearrangement import rearranged
from bregman_jax.targets.start_checks import check_fit
from bregman_jax.targets.target import Target

# Of the trajectory length, so that no path keeps in step with a period. The largest steps in
# `paths.py` assume that it is below 0.47.
_JITTER = 0.4
_CURVATURE_SHARE = 0.6  # cancelling all of it suits a Gaussian, and overshoots on anything else
_UNSEEN_SPEED = 1e-6  # a kink that warm-up did not see is hardly rounded, which costs acceptance


def substep_time(steps: Steps, num_substeps: int) -> Array:
    """The time over which kinks are rounded: one substep, or less in a path of under one step."""
    return steps.size * array_module(steps.number).minimum(steps.number, 1) / num_substeps


def _smoothed_target(
    potential: Potential,
    arrangement: Arrangement,
    *,
    mirror_parameters: Array,
    pooling: PseudoObservations | None,
    speed: Array,
    output_speeds: tuple[PyTree, ...],
    time: Array,
) -> Target:
    """The target in tuned coordinates, with each kink rounded over what it moves in this time."""
    on_coordinates = [
        Envelope(smoothing.final(term.span.take(speed), term.penalty, time), term.span)
        for term in arrangement.terms
    ]
    on_outputs = [
        Envelope(smoothing.final(output_speed, kink, time))
        for output_speed, kink in zip(output_speeds, arrangement.kinks, strict=True)
    ]
    curved_walls = tuple(Envelope(BregmanProx(wall, 1.0)) for wall in arrangement.curved_walls)
    return Target(
        potential=potential,
        chart=arrangement.fitted_chart(mirror_parameters, pooling),
        envelopes=cast((*on_coordinates, *on_outputs), mirror_parameters.dtype),
        walls=arrangement.walls,
        curved_walls=cast(curved_walls, mirror_parameters.dtype),
        layout=arrangement.layout,
    )


class TunedHMC(BaseWrapper):
    """What warm-up returns. It remembers enough of its tuning to be moved to another penalty."""

    mirror_parameters: Array
    """One for each coordinate of the position."""
    speed: Array
    """How far each coordinate of the position moves in unit time."""
    output_speeds: tuple[PyTree, ...]
    """For each penalty on a function, how far each of the function's outputs moves in unit time."""
    constraints: tuple[tuple[Penalty, ...], ...]
    """For each leaf, the summands of the penalty that the chart and the walls enforce."""
    constrained: tuple[Composition, ...]
    """The constraints on functions, as they were given."""
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """The leaves that one constraint ties together."""
    held: tuple[Any, tuple[jax.ShapeDtypeStruct, ...]] = eqx.field(static=True)
    """The tree structure and the shapes of the entries that `gibbs=` draws."""

    @property
    def core(self) -> MirrorHMC:
        """The HMC kernel within the wrappers."""
        return find(self, MirrorHMC)

    @property
    def steps_per_draw(self) -> Parameter:
        """The leapfrog steps of all of a draw's transitions, without retries."""
        return self.core.num_steps * getattr(self.inner, "num_repeats", 1)

    @property
    def is_plain(self) -> bool:
        """Whether nothing suggests that paths will need retries.

        Under a mirror map or in a hierarchy, the curvature nearly always varies enough for a few.
        """
        return isinstance(self.inner, Refine) and self.core.target.chart.is_euclidean

    @property
    def _layout(self) -> Layout:
        layout = self.core.target.layout
        assert layout is not None
        return layout

    @property
    def discrete(self) -> tuple[str, ...]:
        return self._layout.held

    def advance(
        self, key: jax.Array, state: MetropolisState
    ) -> tuple[MetropolisState, MetropolisInfo]:
        # This is the key that `Repeat` gives its first transition, so that leaving out a `Repeat`
        # of one transition changes no noise.
        if not isinstance(self.inner, Repeat):
            key = sub_key(key, 0)
        return self.inner.advance(key, state)

    def read(self, reader: Reader, position: PyTree) -> None:
        self.core.target.over(position)  # refuses other shapes before a function meets them
        self.inner.read(reader, position)
        for constraint in self.constrained:
            constraint.read(reader, position)

    def check_fit(self, position: PyTree) -> None:
        check_fit(without(position, self.discrete), [], self.core.target)

    def with_penalty(self, penalty: PyTree) -> Self:
        """This kernel for another penalty, with the same tuning.

        Weights, a box's bounds and a ball's radius may change. A polytope or simplex may not.
        """
        core = self.core
        position = self._position_shapes()
        old, pooling = self._arrangement()
        penalty, smooth = lowered(penalty, jax.eval_shape(unraveled, position), self.discrete)
        new, is_valid = rearranged(old, penalty, position)

        # A box that warm-up did not see gets its coordinates' speed as its softness.
        parameters = self.speed
        for _, piece in old.chart.learnt:
            parameters = piece.primal.put(parameters, piece.primal.flat(self.mirror_parameters))
        output_speeds = tuple(
            self._output_speed(index, kink, position) for index, kink in enumerate(new.kinks)
        )
        steps = Steps(size=core.step_size, number=core.num_steps)
        target = _smoothed_target(
            core.target.potential.plus(smooth),
            new,
            mirror_parameters=parameters,
            pooling=pooling,
            speed=self.speed,
            output_speeds=output_speeds,
            time=substep_time(steps, core.integrator.num_substeps),
        )

        step_size = core.step_size
        if not is_concrete(is_valid):
            # A traced call cannot raise. With this step size, every step reports a divergence.
            step_size = jnp.where(is_valid, step_size, np.nan)
        moved = dataclasses.replace(core, target=target, step_size=step_size)
        return dataclasses.replace(
            changed(self, MirrorHMC, lambda _: moved),
            mirror_parameters=parameters,
            output_speeds=output_speeds,
            constraints=new.constraints,
            constrained=new.constrained,
        )

    def _position_shapes(self) -> Raveled:
        """The shapes and dtypes of one chain's packed position."""
        structure, shapes = self.held
        vector = jax.ShapeDtypeStruct(self.speed.shape, self.speed.dtype)
        return Raveled(vector, structure.unflatten(shapes), self._layout)

    def _arrangement(self) -> tuple[Arrangement, PseudoObservations | None]:
        """The part of warm-up's arrangement that outlasts a penalty, and the non-centring."""
        chart, nesting, pooling = unwrapped(self.core.target.chart)
        arrangement = Arrangement(
            chart=chart,
            walls=self.core.target.walls,
            terms=(),
            kinks=(),
            curved_walls=(),
            constraints=self.constraints,
            constrained=(),
            nesting=nesting,
            groups=self.groups,
            layout=self._layout,
        )
        return arrangement, pooling

    def _output_speed(self, index: int, kink: Composition, position: Raveled) -> PyTree:
        """The speeds for a penalty on a function: those tuned in its place, if their shapes fit."""
        output = jax.eval_shape(output_of, kink, position)
        tuned = self.output_speeds[index] if index < len(self.output_speeds) else None
        if jax.tree.map(np.shape, tuned) == jax.tree.map(np.shape, output):
            return tuned
        dtype = self.speed.dtype
        return jax.tree.map(lambda leaf: np.full(leaf.shape, _UNSEEN_SPEED, dtype), output)

    def probe(self, position: PyTree) -> dict[str, PyTree]:
        # The chart is warm-up's own, and hides the constraints that it keeps.
        outputs = [output_of(each, self.packed(position)) for each in self.constrained]
        return self.inner.probe(position) | {"mirror": None, "constraints": outputs}

    def facts(self) -> dict[str, Any]:
        return {
            "potential": self.core.target.potential,
            "constraints": self.constraints,
            "constrained": self.constrained,
            "is_exact": self.is_exact,
        }


def _cancelled_curvature(design: Design, tuning: Tuning) -> Array:
    """The curvature whose energy error the leapfrog cancels, by scaling its kicks."""
    share = _CURVATURE_SHARE if design.is_exact else 1
    # Far from equilibrium the forces say little about the curvature.
    is_known = schedule.has_found_mass(tuning.stage)
    return array_module(tuning).where(is_known, share * tuning.curvature, 0)


def _hmc(potential: Potential, design: Design, tuning: Tuning) -> MirrorHMC:
    """The HMC kernel for the tuning's stage, without wrappers."""
    dtype = tuning.speed.dtype
    stage = tuning.stage
    steps = tuning.adaptation.final_steps(schedule.MAX_STEPS_PER_PATH)
    target = _smoothed_target(
        potential,
        design.arrangement,
        mirror_parameters=tuning.mirror_parameters,
        pooling=tuning.pooling,
        speed=tuning.speed,
        output_speeds=tuning.output_speeds,
        time=substep_time(steps, design.num_substeps),
    )
    metric = tuning.metric
    if is_concrete(tuning) and schedule.is_finished(stage):
        metric = forms.for_sampling(metric)

    integrator = Leapfrog(
        curvature=_cancelled_curvature(design, tuning),
        num_substeps=design.num_substeps,
        brake=far_starts.kick_limit(design, stage, tuning.adaptation.momentum_limit),
    )
    drift_limit = far_starts.drift_limit(design, stage, tuning.adaptation.momentum_limit)
    acceptance = Metropolis(far_starts.greedy_drop(stage, target.chart.size))
    kind = MirrorHMC if design.is_exact else UnadjustedHMC
    return kind(
        target,
        step_size=cast(steps.size, dtype),
        num_steps=cast(steps.number, dtype),
        jitter=np.asarray(_JITTER, dtype),
        metric=cast(metric, dtype),
        integrator=cast(integrator, dtype),
        flight=Drift.between(target.walls, metric, cast(drift_limit, dtype)),
        acceptance=cast(acceptance, dtype),
    )


def _with_retries(core: MirrorHMC, tuning: Tuning) -> Kernel:
    """HMC with step-size retry. For a plain target, the host compiles that only if it is needed."""
    return Refine(
        core,
        max_refinements=failed_paths.retry_budget(tuning.adaptation.retries, tuning.stage),
        is_whole=schedule.will_refit(tuning.stage),
    )


def _wrapped(core: MirrorHMC, design: Design, tuning: Tuning) -> Kernel:
    """HMC within its wrappers. On the host, one that has no use is left out, and not compiled."""
    if not design.is_exact:
        return Gibbs(core, design.conditionals) if design.conditionals else core

    retries = tuning.adaptation.retries
    kernel = _with_retries(core, tuning)
    may_have_funnel = not is_concrete(tuning) or tuning.funnel.shift.any()
    if may_have_funnel:
        kernel = Stretch(kernel, tuning.funnel)
    if design.conditionals:
        kernel = Gibbs(kernel, design.conditionals)
    # A hierarchy often turns out to need several transitions, and compiling again would cost far
    # more than the wrapper does.
    is_hierarchy = may_have_funnel or design.arrangement.nesting is not None
    if is_hierarchy or retries.num_transitions > 1:
        kernel = Repeat(kernel, retries.num_transitions)
    return kernel


def tuned_kernel(
    potential: Potential, design: Design, tuning: Tuning, held: dict[str, PyTree]
) -> TunedHMC:
    """The kernel for the tuning's stage. It keeps its target only from the third phase on.

    `held` has the entries that `gibbs=` draws. Only their shapes and dtypes are read.
    """
    leaves, structure = jax.tree.flatten(held)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return TunedHMC(
        inner=_wrapped(_hmc(potential, design, tuning), design, tuning),
        mirror_parameters=tuning.mirror_parameters,
        speed=tuning.speed,
        output_speeds=tuning.output_speeds,
        constraints=design.arrangement.constraints,
        constrained=design.arrangement.constrained,
        groups=design.arrangement.groups,
        held=(structure, shapes),
    )


def _plain_step(size: int) -> float:
    """A step that is stable if the metric gives each coordinate its conditional sd."""
    return 0.5 * size**-0.25


def plain_kernel(
    potential: Potential, arrangement: Arrangement, mirror_parameters: Array
) -> TunedHMC:
    """HMC in these coordinates with the identity metric, for a sampler that tunes no HMC."""
    dtype = mirror_parameters.dtype
    layout = arrangement.layout
    position = Raveled(jax.ShapeDtypeStruct((layout.size,), dtype), {}, layout)
    outputs = tuple(jax.eval_shape(output_of, kink, position) for kink in arrangement.kinks)
    output_speeds = jax.tree.map(lambda leaf: np.ones(leaf.shape, dtype), outputs)
    speed = np.ones(layout.size, dtype)
    step = np.asarray(_plain_step(layout.size), dtype)
    target = _smoothed_target(
        potential,
        arrangement,
        mirror_parameters=mirror_parameters,
        pooling=None,
        speed=speed,
        output_speeds=output_speeds,
        time=np.asarray(_UNSEEN_SPEED, dtype),
    )
    core = MirrorHMC(
        target,
        step_size=step,
        num_steps=np.asarray(np.pi / step, dtype),
        jitter=np.asarray(_JITTER, dtype),
        metric=Diagonal(np.ones(target.chart.size, dtype)),
    )
    return TunedHMC(
        inner=cast(core, dtype),
        mirror_parameters=mirror_parameters,
        speed=speed,
        output_speeds=output_speeds,
        constraints=arrangement.constraints,
        constrained=arrangement.constrained,
        groups=arrangement.groups,
        held=(jax.tree.structure({}), ()),
    )


def scale_from_forces(mean_squares: Array) -> Array:
    """The sd of a Gaussian whose forces have these mean squares; 1 where there is no force."""
    xp = array_module(mean_squares)
    return 1 / xp.sqrt(xp.where(mean_squares > 0, mean_squares, 1))


def with_diagonal(kernel: Kernel, scale: Array) -> Kernel:
    """A `plain_kernel` with this scale for each coordinate of the dual point."""

    def scaled(core: MirrorHMC) -> MirrorHMC:
        metric = with_scale(core.metric, scale)
        flight = Drift.between(core.target.walls, metric, core.flight.top_speed)
        return dataclasses.replace(core, metric=metric, flight=flight)

    return changed(kernel, MirrorHMC, scaled)


def has_tuning(kernel: Kernel) -> bool:
    """Whether it is, or holds, a kernel from warm-up."""

    def is_tuned(node: object) -> bool:
        return isinstance(node, TunedHMC)

    return any(map(is_tuned, jax.tree.leaves(kernel, is_leaf=is_tuned)))

"""Warm-up as pure functions. `init` starts it, `observe` follows each iteration, and `update` ends each stage."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import PyTree, array_module, is_concrete
from bregman_jax._core.loops import cond
from bregman_jax._core.trees import flatten_chains, select, split_like
from bregman_jax.adaptation import (
    entry,
    funnel,
    metric,
    mirror_maps,
    robustness,
    smoothing,
    spectrum,
    step_size,
    trajectory_length,
    window,
)
from bregman_jax.adaptation.schedule import FINISHED, LAST, MAX_STEPS, SETTLING, STALE_TRIAL, TRIAL, Progress, Schedule
from bregman_jax.adaptation.target import Beginning, Target, grids_of, joined_walls
from bregman_jax.adaptation.tuned_kernel import TunedHMC, UnadjustedHMC, cast, substep_time
from bregman_jax.kernels.facet_table import tabulate
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.potential import Potential
from bregman_jax.kernels.rescaling import Funnel
from bregman_jax.kernels.unadjusted_hmc import UnadjustedInfo
from bregman_jax.kernels.walls import Facets
from bregman_jax.prox import BregmanProx

_JITTER = 0.4
_CURVATURE_SHARE = 0.6  # cancelling all of it suits a Gaussian, and overshoots on anything else
_MAX_WATCHED = 256
_SAME_METRIC = 1.3  # the most by which a refit may shorten paths


class Pace(NamedTuple):
    """What single iterations need: the part of the tuning that goes into the compiled loop."""

    step: step_size.StepSize
    length: Any
    progress: Progress
    target_acceptance: Any
    robustness: robustness.Robustness


class Tuning(NamedTuple):
    """All that warm-up has learnt. Vectors run over the flattened position."""

    pace: Pace
    metric: Metric
    mirror_parameters: Any
    """Used for the coordinates whose leaf has a family of maps."""
    speed: Any
    image_speeds: tuple[PyTree, ...]
    funnel: Funnel
    curvature: Any
    change: Any
    """The largest factor by which the last stage altered a scale."""
    reach: Any
    """The largest coordinate at the end of the last stage."""
    escape: Any
    """A reach beyond this means that the chains are running off."""
    may_merge: Any
    """Whether the chains share one start. Others may sit in different modes, which R-hat must get to see."""


def schedule_for(size: int, has_dense: bool, num_chains: int, num_warmup: int | None = None) -> Schedule:
    """The stages for a flattened dual point of this size."""
    return Schedule.choose(num_warmup, num_chains, 4 * size if has_dense else 0)


def init(target: Target, schedule: Schedule, beginning: Beginning, target_acceptance: Any) -> Tuning:
    """The tuning before any step."""
    starts = flatten_chains(beginning.positions)
    xp, number = array_module(starts), starts.dtype.type
    largest = float(np.finfo(starts.dtype).max)
    escape = xp.minimum(xp.maximum(1, xp.abs(starts).max()), largest**0.5) * largest**0.4
    path = step_size.init(number(0.2)), trajectory_length.init(number(1))
    pace = Pace(*path, schedule.init(), target_acceptance, robustness.init(starts.dtype))
    zeros = np.zeros(target.size)
    scales = (
        metric.init(target.metric_choice, beginning.scale),
        beginning.speed,
        *beginning[3:],
        Funnel(zeros, zeros, zeros, beginning.speed),
    )
    return cast(
        Tuning(pace, *scales, number(0), number(0), number(0), escape, xp.all(starts == starts[:1])), starts.dtype
    )


def idle_pace(dtype: Any) -> Pace:
    """A stand-in with which a tuned kernel runs in the loop that warm-up compiled."""
    one = np.ones((), dtype)
    progress = Progress(*np.full(3, FINISHED, np.int32))
    return cast(Pace(step_size.init(one), one, progress, one, robustness.init(dtype)), dtype)


def _geometry(target: Target, parameters: Any) -> Geometry:
    pairs = zip(target.confinements, split_like(parameters, target.shapes), strict=True)
    mirrors = [c.family.mirror(value) if c.family else c.mirror for c, value in pairs]
    return Geometry(target.structure.unflatten(mirrors), target.groups)


def inside_curved_walls(target: Target, schedule: Schedule, beginning: Beginning) -> Beginning:
    """The beginning, with its starts moved inside."""
    if not target.curved_walls:
        return beginning
    first = kernel(Potential(None), target, init(target, schedule, beginning, np.zeros(())))
    positions, duals = entry.enter(first, beginning.positions, beginning.dual_hints)
    return beginning._replace(positions=positions, dual_hints=duals)


def _max_refinements(pace: Pace) -> Any:
    """While the scales are unknown, it is the step size that must change."""
    xp = array_module(pace)
    return xp.where(pace.progress.stage < TRIAL, np.int32(0), robustness.max_refinements(pace.robustness, xp))


def kernel(potential: Potential, target: Target, tuning: Tuning) -> TunedHMC:
    """The kernel for what has been learnt. It is exact once the last stage has begun."""
    xp, dtype, stage = array_module(tuning), tuning.speed.dtype, tuning.pace.progress.stage
    step = step_size.final(tuning.pace.step)
    num_steps = xp.minimum(tuning.pace.length / step, MAX_STEPS[FINISHED])
    speeds = target.structure.unflatten(split_like(tuning.speed, target.shapes))
    time, num_transitions = substep_time(step, num_steps, target.num_substeps), tuning.pace.robustness.num_transitions
    # On the host, the loop over transitions is compiled only for a target that needs it.
    is_plain = not target.is_exact or (is_concrete(tuning) and num_transitions == 1 and not tuning.funnel.shift.any())
    parts = {
        "proxes": smoothing.envelopes(target.terms, speeds, time)
        + smoothing.image_envelopes(target.kinks, tuning.image_speeds, time),
        "curved_walls": tuple(BregmanProx(wall, 1.0) for wall in target.curved_walls),
        "max_refinements": _max_refinements(tuning.pace),
        "num_transitions": None if is_plain else num_transitions,
        "funnel": None if is_plain else tuning.funnel._replace(geometry=_geometry(target, tuning.funnel.geometry)),
        "image_speeds": tuning.image_speeds,
        "step_size": step,
        "num_steps": num_steps,
        "jitter": np.asarray(_JITTER),
        "metric": metric.settled(tuning.metric) if is_concrete(tuning) and stage == FINISHED else tuning.metric,
        # Far from equilibrium the forces say little about the curvature.
        "curvature": xp.where(stage > SETTLING, (_CURVATURE_SHARE if target.is_exact else 1) * tuning.curvature, 0),
        # Far out, the energy error grows with the energy. A drop this large hardly ever happens at equilibrium.
        "greedy_drop": xp.where(stage < LAST, 20 + 6 * math.sqrt(target.size), np.inf),
        "speeds": speeds,
    }
    walls, parts = joined_walls(target.confinements), cast(parts, dtype)
    return (TunedHMC if target.is_exact else UnadjustedHMC)(
        potential,
        _geometry(target, tuning.mirror_parameters),
        walls=walls,
        facet_table=tabulate(walls, tuning.metric) if any(isinstance(wall, Facets) for wall in walls) else None,
        num_substeps=target.num_substeps,
        constraints=target.constraints,
        constrained=target.constrained,
        **parts,
    )


def paced(tuned: TunedHMC, pace: Pace, iteration: jax.Array, is_tuning: jax.Array) -> TunedHMC:
    """The kernel for one iteration of warm-up; unchanged unless `is_tuning`."""
    stage, dtype = pace.progress.stage, pace.length.dtype
    turn = (iteration - pace.progress.end) % trajectory_length.NUM_CANDIDATES
    length = pace.length * jnp.where(stage == TRIAL, trajectory_length.candidate(turn.astype(dtype)), 1)
    step = jnp.exp(pace.step.log_step)
    # A finished member of a batch only waits for the others.
    num_steps = jnp.minimum(length / step, jnp.asarray((*MAX_STEPS[:-1], 1), dtype)[stage])
    refinements = jnp.where(is_tuning, jnp.where(stage == FINISHED, 0, _max_refinements(pace)), tuned.max_refinements)
    return dataclasses.replace(tuned.paced(step, num_steps, is_tuning), max_refinements=refinements)


def observe(pace: Pace, info: Any, mean_over_chains: Callable[[jax.Array], jax.Array]) -> Pace:
    """Learn from the infos of one iteration."""
    largest = pace.length * jnp.where(pace.progress.stage == TRIAL, 3.5, 1.5)
    if isinstance(info, UnadjustedInfo):
        return pace._replace(step=step_size.update(pace.step, step_size.bias_error(info, mean_over_chains), largest))
    acceptance, credit = mean_over_chains(robustness.signals(pace.robustness, info, pace.target_acceptance))
    return pace._replace(
        step=step_size.update(pace.step, jnp.maximum(acceptance, 0) - pace.target_acceptance, largest),
        robustness=pace.robustness._replace(credit=pace.robustness.credit + credit),
    )


def _remapped(choose: Any, target: Target, parameters: Any, positions: Any, points: Any, forces: Any) -> Any:
    """The parameters that `choose` picks for each family, with the points and forces in the new dual coordinates."""
    sizes = [(math.prod(shape),) for shape in target.shapes]
    dual_sizes = [(math.prod(shape),) for shape in target.dual_shapes]
    leaves = zip(
        target.confinements,
        *(split_like(values, sizes) for values in (parameters, positions)),
        *(split_like(values, dual_sizes) for values in (points, forces)),
        strict=True,
    )
    found = [choose(c.family, p, x, y, f) if c.family else (p, y, f) for c, p, x, y, f in leaves]
    return [jnp.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)]


def _stiffest(fitted: Metric, forces: jax.Array) -> jax.Array:
    """The curvature of the stiffest coordinates, which an unadjusted path biases most."""
    squares = window.centered(jax.vmap(fitted.whiten)(forces)) ** 2
    # For a Gaussian the two agree. The second notices a steep wall that is seldom met.
    usual, felt = squares.mean(axis=0), jnp.mean(squares**2, axis=0) / (3 * squares.mean(axis=0) + 1e-30)
    return spectrum.power_mean(jnp.maximum(usual, felt), round(len(forces) ** 0.5 / 2))


def _learn(target: Target, tuning: Tuning, recent: window.Window, count: jax.Array) -> tuple[Tuning, jax.Array]:
    """Refit everything to the window; also return the factor by which that shortens a path."""
    old, pace, stage = tuning.metric, tuning.pace, tuning.pace.progress.stage
    points, forces = window.pooled(recent.points), window.pooled(recent.forces)
    old_curvature = jnp.mean(window.centered(jax.vmap(old.whiten)(forces)) ** 2)
    parameters, speed = tuning.mirror_parameters, tuning.speed
    if target.learns_mirrors or any(target.terms):
        duals = target.structure.unflatten(split_like(points, target.dual_shapes))
        positions = flatten_chains(jax.vmap(_geometry(target, parameters).to_position)(duals))
    if target.learns_mirrors:
        before = window.spread_of(points, old.scale)
        # Once the diagonal metric has won, the maps are as free as under that alone.
        boxed = target.with_narrow_boxes((stage <= SETTLING) | (True if old.form is None else old.form != 0))
        parameters, points, forces = _remapped(mirror_maps.update, boxed, parameters, positions, points, forces)
        stretch = jnp.where(before > 0, window.spread_of(points, old.scale) / before, 1)
        old = dataclasses.replace(old, scale=old.scale * stretch)

    rows = metric.standardised(old, points, forces)
    spread = jnp.sqrt(jnp.mean(rows[0] ** 2, axis=0))
    is_usable = jnp.isfinite(jnp.sum(rows**2)) & jnp.any(spread > 0)
    choice, usable_rows = target.metric_choice, jnp.where(is_usable, rows, 0)
    if choice.grids:
        fit = spectrum.update(choice, old, usable_rows, stage > 0)
    else:
        may_correlate = (stage >= SETTLING) | (target.size <= metric.SMALL_SIZE)
        fit = metric.update(choice, old, usable_rows, count * recent.points.shape[1], may_correlate)
    scale = metric.marginal_scale(fit.metric)
    if any(target.terms):
        is_coordinatewise = positions.shape == points.shape and not target.metric_choice.has_walls and not target.groups
        speed = smoothing.update(speed, positions, scale / (old.scale * jnp.maximum(spread, 1e-30)), is_coordinatewise)

    def position_at(y: jax.Array) -> PyTree:
        return _geometry(target, parameters).to_position(target.structure.unflatten(split_like(y, target.dual_shapes)))

    for index, grid in grids_of(target.terms, target.shapes).items():
        speed = smoothing.update_differences(speed, grid, position_at, index, points, fit.metric)
    image_speeds = tuning.image_speeds
    if target.kinks:
        image_speeds = smoothing.update_images(
            image_speeds, lambda y: tuple(kink.image(position_at(y)) for kink in target.kinks), points, fit.metric
        )

    length = trajectory_length.init(jnp.clip(fit.widest, 1, jnp.where(stage <= SETTLING, 3, 100).astype(scale.dtype)))
    curvature = fit.curvature
    if target.metric_choice.has_walls:
        # A steady force presses the chains against a wall, and limits the step as much as one that varies.
        old_curvature += jnp.mean(tuning.metric.whiten(recent.forces.mean(axis=(0, 1))) ** 2)
        curvature += jnp.mean(fit.metric.whiten(forces.mean(axis=0)) ** 2)
    has_curvature = jnp.minimum(old_curvature, curvature) > 0
    old_step = step_size.final(pace.step)
    step = jnp.clip(old_step * jnp.where(has_curvature, jnp.sqrt(old_curvature / curvature), 1), 1e-20, length)
    gain = jnp.maximum(pace.length / old_step, 1) / (length / step)

    def after_trial() -> tuple[jax.Array, robustness.Robustness, Funnel]:
        columns: Any = slice(None, None, math.ceil(target.size / _MAX_WATCHED))
        if choice.grids:  # the pixels on edges are few, and the slowest
            columns = jax.lax.top_k(spread * old.scale / scale, min(_MAX_WATCHED, target.size))[1]
        watched = (rows[0] / jnp.maximum(spread, 1e-30)[None])[:, columns]
        watched = jnp.concatenate([watched, (fit.slowest / fit.widest)[:, None]], axis=1)
        values = watched.reshape(-1, len(recent.points), watched.shape[1]).swapaxes(0, 1)
        # Chains run in lockstep, so the slowest counts.
        best, time = trajectory_length.update(length, values, recent.work.max(axis=1))
        seen = parameters, points, forces
        if target.learns_mirrors:
            seen = _remapped(mirror_maps.at_last_candidate, target, parameters, positions, points, forces)
        found, had_funnel = funnel.fit(*seen), tuning.funnel.shift.any()
        is_wanted = (had_funnel | (time > funnel.SLOW_TIME)) & target.is_exact
        found = found._replace(shift=jnp.where(is_wanted, found.shift, 0))
        # A new funnel gets a trial before any transitions are added.
        time = jnp.where(found.shift.any() & ~had_funnel, 0, time)
        best, robust = robustness.update(pace.robustness, len(values), time, step, length, best)
        # The best factor under one metric says little about that under a better one.
        is_telling = gain <= jnp.where(robust.credit > 0, STALE_TRIAL, _SAME_METRIC)
        return jnp.where(is_telling, best, trajectory_length.LAG_ALLOWANCE * length), robust, found

    no_funnel = tuning.funnel._replace(shift=jnp.zeros_like(tuning.funnel.shift))
    length, robust, found = cond(stage == TRIAL, after_trial, (length, pace.robustness, no_funnel))
    reversals = jnp.where(stage <= SETTLING, 0, jnp.where(stage == TRIAL, 6, 3)).astype(step.dtype)
    new = tuning._replace(
        pace=pace._replace(step=step_size.init(step, reversals), length=length, robustness=robust),
        metric=fit.metric,
        mirror_parameters=parameters,
        speed=speed,
        image_speeds=image_speeds,
        funnel=found,
        curvature=fit.curvature if target.is_exact else _stiffest(fit.metric, forces),
        change=jnp.exp(jnp.abs(jnp.log(scale / metric.marginal_scale(old))).max()),
    )
    is_usable &= jnp.isfinite(new.change + length + step + fit.curvature)
    return select(is_usable, new, tuning._replace(change=jnp.full_like(new.change, np.inf))), gain


def _lift(target: Target, old: Tuning, new: Tuning, state: Any) -> tuple[Tuning, list[jax.Array]]:
    """Lift the coordinates that overshot into a wall on their way in, and forget the scales fitted to them there.

    From 1e-30 of a bound they would otherwise need a stage for every two or three digits.
    """
    positions, gradients = jax.tree.leaves(state.position), jax.tree.leaves(state.potential_grad)
    primal, dual = [], []
    for index, parameter in enumerate(split_like(old.mirror_parameters, target.shapes)):
        family, x = target.confinements[index].family, positions[index]
        lifts = jnp.zeros((len(x), parameter.size), x.dtype)
        if family:
            lifts = family.lifts(
                x.reshape(lifts.shape), gradients[index].reshape(lifts.shape), parameter.reshape(1, -1)
            )
        positions[index] = x + lifts.reshape(x.shape)
        is_common = jnp.mean(lifts != 0, axis=0, dtype=x.dtype) > 0.5
        primal.append(jnp.where(is_common, jnp.abs(lifts).mean(axis=0), 0))
        dual.append(primal[-1] if family else jnp.zeros(math.prod(target.dual_shapes[index]), x.dtype))
    lifted, dual_lifted, fitted = jnp.concatenate(primal), jnp.concatenate(dual), new.metric
    scale = jnp.where(dual_lifted > 0, dual_lifted, fitted.scale)
    return new._replace(
        metric=dataclasses.replace(fitted, scale=scale),
        mirror_parameters=jnp.where(lifted > 0, lifted, new.mirror_parameters),
        speed=jnp.where(lifted > 0, lifted, new.speed),
        change=jnp.where(jnp.any(lifted > 0), np.inf, new.change),
    ), positions


def update(
    target: Target, schedule: Schedule, tuning: Tuning, ring: jax.Array, state: Any
) -> tuple[Tuning, PyTree, PyTree]:
    """End a stage. Return the new tuning, and the positions and dual hints from which the chains go on."""
    progress = tuning.pace.progress
    count = jnp.minimum(schedule.length_of(progress.stage), len(ring))
    recent = window.read(ring, progress.end, count)
    new, gain = _learn(target, tuning, recent, count)
    positions = jax.tree.leaves(state.position)
    if target.learns_mirrors:
        new, positions = _lift(target, tuning, new, state)

    # Chains that the shared step size leaves stranded take the place of the one that moves most.
    rates = recent.acceptance.mean(axis=0)
    is_stuck = (rates < 0.02 * rates.mean()) & (count >= 4) & tuning.may_merge
    sources = jnp.where(is_stuck, jnp.argmax(rates), jnp.arange(len(rates)))
    # A dual point survives only where its map has not been refitted.
    pairs = zip(target.confinements, jax.tree.leaves(state.dual), strict=True)
    hints = [jnp.full_like(dual, np.nan) if confinement.family else dual for confinement, dual in pairs]
    moved = [target.structure.unflatten([leaf[sources] for leaf in leaves]) for leaves in (positions, hints)]

    robust = new.pace.robustness
    is_slower = 4 * robust.num_transitions > 5 * tuning.pace.robustness.num_transitions
    is_slower |= new.funnel.shift.any() & ~tuning.funnel.shift.any()
    following = schedule.update(progress, new.change, gain, is_slower)
    # Refining gets another chance in each trial, and its last verdict stands.
    robust = robust._replace(credit=jnp.where(following.stage == LAST, robust.credit, 0))
    pace = new.pace._replace(progress=following, robustness=robust)
    new = new._replace(pace=pace, reach=jnp.abs(flatten_chains(positions)).max())
    return select(has_run_off(new), finish(new), new), moved[0], moved[1]


def finish(tuning: Tuning) -> Tuning:
    """The tuning, frozen. The last stage ends with this in place of `update`."""
    progress = tuning.pace.progress
    stage = array_module(progress).full_like(progress.stage, FINISHED)
    return tuning._replace(pace=tuning.pace._replace(progress=progress._replace(stage=stage)))


def has_run_off(tuning: Tuning) -> Any:
    """Whether the chains have left every plausible range."""
    return ~(tuning.reach < tuning.escape)


def is_unsettled(tuning: Tuning) -> Any:
    """Whether the scales were still changing."""
    return tuning.change > 10


def is_cut_short(tuning: Tuning) -> Any:
    """Whether paths need more steps than they may take."""
    return tuning.pace.length > step_size.final(tuning.pace.step) * MAX_STEPS[FINISHED]

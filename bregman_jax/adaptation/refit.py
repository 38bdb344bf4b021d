"""What one window teaches: the maps, the metric, the speeds, the step, and after a trial, the length."""

import math
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree, array_module
from bregman_jax._core.loops import cond
from bregman_jax._core.trees import cast_like, select
from bregman_jax.adaptation import (
    funnel,
    metric,
    mirror_map,
    robustness,
    smoothing,
    spectrum,
    step_size,
    trajectory_length,
)
from bregman_jax.adaptation.design import Design, image_of, variation_grids
from bregman_jax.adaptation.forms import SMALL_SIZE
from bregman_jax.adaptation.metric import Fit
from bregman_jax.adaptation.mirror_map import Sample
from bregman_jax.adaptation.schedule import SETTLING, STALE_TRIAL, TRIAL
from bregman_jax.adaptation.tuning import Tuning
from bregman_jax.adaptation.window import Window
from bregman_jax.metrics import Metric
from bregman_jax.metrics.rows import centered, each_row, largest, pooled, root_mean_square, spread_of
from bregman_jax.metrics.switch import with_scale
from bregman_jax.penalties.total_variation import differences
from bregman_jax.targets.layout import Raveled

_MAX_WATCHED = 256  # coordinates in a trial
_SAME_METRIC = 1.3  # the most by which a refit may shorten paths
_WIDEST_EARLY, _WIDEST = 3, 100  # while the scales settle, a wide direction is mostly the chains' way in
_REVERSALS_AFTER = {"trial": 6, "metric": 3}  # with which the step's search starts again, and so stays near


def _whitened(fitted: Metric, forces: Any) -> Any:
    return fitted.whiten(forces) if isinstance(forces, np.ndarray) else each_row(fitted.whiten, forces)


def _refit_maps(design: Design, tuning: Tuning, seen: Sample) -> tuple[Any, Sample, Metric]:
    """The maps' parameters, with the draws and the old metric in their coordinates."""
    chart, old, xp = design.arrangement.chart, tuning.metric, array_module(seen)
    if not chart.learnt:
        return tuning.mirror_parameters, seen, old
    is_image = np.zeros(chart.size, bool)
    for grid in design.choice.grids:
        is_image[grid.span] = True
    # Once the diagonal metric has won, the maps are as free as under that alone.
    has_waves = (tuning.stage <= SETTLING) | (getattr(old, "form", 1) != 0)
    parameters, new = mirror_map.refitted(mirror_map.best, chart, tuning.mirror_parameters, seen, is_image & has_waves)
    before, after = spread_of(seen.points, old.scale), spread_of(new.points, old.scale)
    return parameters, new, with_scale(old, old.scale * xp.where(before > 0, after / before, 1))


def _refit_metric(design: Design, old: Metric, rows: Any, stage: Any, num_distinct: Any) -> Fit:
    if design.choice.grids:
        return spectrum.fit(design.choice, old, rows, stage > 0)
    return metric.fit(design.choice, old, rows, num_distinct, (stage >= SETTLING) | (rows.shape[2] <= SMALL_SIZE))


@jax.jit
def _kinked(arrangement: Any, parameters: jax.Array, example: Raveled, points: jax.Array) -> PyTree:
    """At each dual point: the differences on each grid of total variation, and the function of each kink."""

    def at(point: jax.Array) -> PyTree:
        x = arrangement.chart.refitted(parameters).to_position(point)
        on_grids = [differences(grid.image(x), grid.axes) for grid in variation_grids(arrangement)]
        return on_grids, tuple(image_of(kink, example.at(x)) for kink in arrangement.kinks)

    return jax.vmap(at)(points)


def _refit_speeds(design: Design, tuning: Tuning, seen: Sample, rates: Any, example: Raveled) -> Tuning:
    """`tuning` has the new maps and metric. `rates` are the spreads that each dual coordinate covers in unit time."""
    arrangement, speed, xp = design.arrangement, tuning.speed, array_module(seen)
    if arrangement.terms:
        is_aligned = seen.positions.shape == seen.points.shape and not (design.choice.has_walls or arrangement.groups)
        speed = smoothing.update(speed, seen.positions, rates if is_aligned else xp.exp(xp.log(rates).mean()))
    grids = variation_grids(arrangement)
    if not (grids or arrangement.kinks):
        return tuning._replace(speed=speed)
    old = [(grid.image(speed),) * len(grid.axes) for grid in grids], tuning.image_speeds
    images = _kinked(arrangement, tuning.mirror_parameters, example, smoothing.probes(old, seen.points, tuning.metric))
    on_grids, image_speeds = smoothing.along_probes(old, jax.tree.map(xp.asarray, images))
    for grid, along_axes in zip(grids, on_grids, strict=True):
        speed = grid.with_image(speed, xp.sqrt(sum(each**2 for each in along_axes) / len(along_axes)))
    return tuning._replace(speed=speed, image_speeds=image_speeds)


def _rescaled_step(design: Design, old: Tuning, fit: Fit, before: Any, after: Any) -> Any:
    """The step that meets the same curvature under the new metric. The forces are in the old and the new maps."""
    xp = array_module(before)
    old_curvature, curvature = xp.mean(centered(_whitened(old.metric, before)) ** 2), fit.curvature
    if design.choice.has_walls:
        # A steady force presses the chains against a wall, and limits the step as much as one that varies.
        old_curvature = old_curvature + xp.mean(old.metric.whiten(before.mean(axis=0)) ** 2)
        curvature = curvature + xp.mean(fit.metric.whiten(after.mean(axis=0)) ** 2)
    factor = xp.where(xp.minimum(old_curvature, curvature) > 0, xp.sqrt(old_curvature / curvature), 1)
    return step_size.final(old.pace.step) * factor


def _stiffest(fitted: Metric, forces: Any) -> Any:
    """The curvature of the stiffest coordinates, which an unadjusted path biases most."""
    squares = centered(_whitened(fitted, forces)) ** 2
    # For a Gaussian the two agree. The second notices a steep wall that is seldom met.
    usual, felt = squares.mean(axis=0), (squares**2).mean(axis=0) / (3 * squares.mean(axis=0) + 1e-30)
    return spectrum.power_mean(array_module(forces).maximum(usual, felt), round(len(forces) ** 0.5 / 2))


def _after_trial(design: Design, tuning: Tuning, seen: Sample, watched: Any, work: Any, gain: Any) -> Any:
    """The pace and the funnel. `tuning` has the new maps and step, the length for a Gaussian, and the old funnel."""
    xp, pace, had_funnel = array_module(watched), tuning.pace, tuning.funnel.shift.any()
    points = watched.reshape(-1, len(work), watched.shape[1]).swapaxes(0, 1)
    # Chains run in lockstep, so the slowest counts.
    best, time = trajectory_length.update(trajectory_length.Length(pace.length), points, work.max(axis=1))

    def fitted_funnel() -> Any:
        parameters, wide = mirror_map.refitted(
            mirror_map.widest, design.arrangement.chart, tuning.mirror_parameters, seen
        )
        return cast_like(funnel.fit(parameters, wide.points, wide.forces), tuning.funnel)

    found = (
        cond(had_funnel | (time > funnel.SLOW_TIME), fitted_funnel, tuning.funnel) if design.is_exact else tuning.funnel
    )
    # A new funnel gets a trial before any transitions are added.
    time = xp.where(found.shift.any() & ~had_funnel, 0, time)
    best, robust = robustness.update(pace.robustness, len(work), time, step_size.final(pace.step), pace.length, best)
    # The best factor under one metric says little about that under a better one.
    is_telling = gain <= xp.where(robust.credit > 0, STALE_TRIAL, _SAME_METRIC)
    length = xp.where(is_telling, best, trajectory_length.LAG_ALLOWANCE * pace.length)
    return cast_like(pace._replace(length=length, robustness=robust), pace), found


def refit(design: Design, old: Tuning, recent: Window, count: Any, example: Raveled) -> tuple[Tuning, Any]:
    """The new tuning, and the factor by which it shortens a path. `count` iterations of the window are distinct."""
    xp, stage, forces = array_module(recent), old.stage, pooled(recent.forces)
    seen = Sample(pooled(recent.positions if recent.positions.size else recent.points), pooled(recent.points), forces)
    parameters, seen, carried = _refit_maps(design, old, seen)

    rows = metric.standardised(carried, seen.points, seen.forces)
    spread = carried.scale * xp.maximum(root_mean_square(rows[0]), 1e-30)
    is_usable = xp.isfinite(xp.sum(rows * rows)) & xp.any(rows[0] != 0)
    fit = _refit_metric(design, carried, xp.where(is_usable, rows, 0), stage, count * recent.points.shape[1])
    scale = fit.metric.marginal_scale()
    new = old._replace(mirror_parameters=parameters, metric=fit.metric)
    new = _refit_speeds(design, new, seen, scale / spread, example)

    widest = xp.clip(fit.widest, 1, xp.where(stage <= SETTLING, _WIDEST_EARLY, _WIDEST).astype(scale.dtype))
    length = trajectory_length.final(trajectory_length.init(widest))
    step = xp.clip(_rescaled_step(design, old, fit, forces, seen.forces), 1e-20, length)
    gain = xp.maximum(old.pace.length / step_size.final(old.pace.step), 1) / (length / step)
    reversals = xp.where(stage == TRIAL, _REVERSALS_AFTER["trial"], _REVERSALS_AFTER["metric"])
    new = new._replace(
        pace=old.pace._replace(
            step=step_size.init(step, xp.where(stage <= SETTLING, 0, reversals).astype(step.dtype)), length=length
        ),
        curvature=fit.curvature if design.is_exact else _stiffest(fit.metric, seen.forces),
        change=xp.exp(xp.abs(xp.log(scale / carried.marginal_scale())).max()),
    )
    new = cast_like(new, old)

    def after_trial() -> Any:
        columns: Any = slice(None, None, math.ceil(len(scale) / _MAX_WATCHED))
        if design.choice.grids:  # the pixels on edges are few, and the slowest
            columns = largest(spread / scale, min(_MAX_WATCHED, len(scale)))
        watched = xp.concatenate([rows[0][:, columns], fit.slowest[:, None]], axis=1)
        return _after_trial(design, new, seen, watched, recent.work, gain)

    no_funnel = new.funnel._replace(shift=xp.zeros_like(new.funnel.shift))
    pace, found = cond(stage == TRIAL, after_trial, (new.pace, no_funnel))
    new = new._replace(pace=pace, funnel=found)
    is_usable &= xp.isfinite(new.change + new.pace.length + step + fit.curvature)
    return select(is_usable, new, old._replace(change=xp.full_like(new.change, np.inf))), gain

"""What warm-up learns about the target from one window: mirror maps, a metric, and the scales that follow."""

import math
from typing import NamedTuple

import numpy as np

from bregman_jax.adaptation.design import Design
from bregman_jax.adaptation.metric import Shape, fit_shape, slowest_direction
from bregman_jax.adaptation.schedule import Stage
from bregman_jax.adaptation.window import Window


class Fit(NamedTuple):
    """Vectors run over the flattened position or dual point."""

    shape: Shape
    mirror_parameters: np.ndarray
    """Used for the coordinates whose leaf has a family of maps."""
    spread: np.ndarray
    """How far each coordinate of the position moves in unit time."""
    slowest: np.ndarray
    """The linear function of the dual point that is widest under the metric."""
    widest: float = 1.0
    """Its spread under the metric."""
    curvature: float = 0.0
    """The mean curvature of V under the metric, which is the mean square of the whitened force."""
    change: float = 0.0
    """The largest factor by which this fit altered a scale."""


def first_guess(design: Design) -> Fit:
    """The fit before any draw."""
    families = zip(design.families, design.shapes, strict=True)
    parameters = np.concatenate([family.initial if family else np.ones(math.prod(shape)) for family, shape in families])
    return Fit(Shape.diagonal(design.initial_scale), parameters, parameters, 0 * design.initial_scale)


def _curvature(shape: Shape, forces: np.ndarray) -> float:
    return float(shape.whiten_forces(forces).var(axis=0).mean())


def _refit_mirrors(design: Design, old: Fit, positions: np.ndarray, points: np.ndarray, forces: np.ndarray) -> Fit:
    """Learn the mirror maps. The metric, and in place the points and forces, move to the new dual coordinates."""
    old_spread, parameters = points.std(axis=0), old.mirror_parameters.copy()
    for family, primal, dual in design.family_slices():
        parameters[primal], points[:, dual], forces[:, dual] = family.refit(
            positions[:, primal], points[:, dual], forces[:, dual], parameters[primal]
        )
    stretch = np.divide(points.std(axis=0), old_spread, out=np.ones_like(old_spread), where=old_spread > 0)
    return old._replace(mirror_parameters=parameters, shape=old.shape._replace(scale=old.shape.scale * stretch))


def refit(design: Design, old: Fit, window: Window, stage: Stage) -> tuple[Fit, float] | None:
    """The new fit and the factor that carries the step size over to it; None if the window teaches nothing."""
    points, forces, positions = (window.pooled(name) for name in ("points", "forces", "positions"))
    if len(points) < 4 or not np.ptp(points, axis=0).any() or not np.isfinite(forces).all():
        return None
    old_curvature = _curvature(old.shape, forces)
    if any(design.families):
        old = _refit_mirrors(design, old, positions, points, forces)
    shape = fit_shape(points, forces, old.shape, bool(design.walls), stage.margin, design.gradient_flops)
    scale, curvature = shape.marginal_scale(), _curvature(shape, forces)
    speed, position_spread = scale / np.maximum(points.std(axis=0), 1e-300), positions.std(axis=0)
    if points.shape != positions.shape or design.walls:
        speed = np.median(speed)
    new = Fit(
        shape,
        old.mirror_parameters,
        np.where(position_spread > 0, position_spread * speed, old.spread),
        *slowest_direction(shape, points),
        curvature,
        float(np.exp(np.abs(np.log(scale / old.shape.marginal_scale())).max())),
    )
    return new, math.sqrt(old_curvature / curvature) if min(old_curvature, curvature) > 0 else 1.0


def unbury(design: Design, old: Fit, new: Fit, positions: np.ndarray, gradients: np.ndarray) -> tuple[Fit, np.ndarray]:
    """Lift the coordinates that overshot into a wall on their way in, and forget the scales fitted to them there.

    From 1e-30 of a bound they would otherwise need a stage for every two or three digits.
    """
    positions, parameters, scale = positions.copy(), new.mirror_parameters.copy(), new.shape.scale.copy()
    spread, change = new.spread.copy(), new.change
    for family, primal, dual in design.family_slices():
        lifts = family.lifts(positions[:, primal], gradients[:, primal], old.mirror_parameters[primal])
        positions[:, primal] += lifts
        typical = np.median(np.abs(lifts), axis=0)
        for values in (parameters[primal], scale[dual], spread[primal]):
            np.copyto(values, typical, where=typical > 0)
        change = math.inf if typical.any() else change
    shape = new.shape._replace(scale=scale)
    return new._replace(shape=shape, mirror_parameters=parameters, spread=spread, change=change), positions

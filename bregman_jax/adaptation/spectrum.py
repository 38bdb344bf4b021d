"""The Fourier metric, fitted to a window of points and forces.

Each wave gets the balance of `metric`, and then each pixel of the filtered rows does. A window has far fewer rows
than an image has pixels, so forms are compared by what is seen in those two bases, and not by a covariance.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.trees import select
from bregman_jax.adaptation import metric
from bregman_jax.adaptation.metric import Choice, Fit, balanced
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.waves import Grid, Waves
from bregman_jax.mirrors._fft import power


def power_mean(values: jax.Array, order: int) -> jax.Array:
    """It stands in for the largest of some non-negative estimates, which would be mostly noise."""
    largest = values.max()
    return jnp.where(largest > 0, largest * jnp.mean((values / largest) ** order) ** (1 / order), 0)


def _by_pixel(rows: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.mean(rows**2, axis=1))


def _by_wave(grid: Grid, rows: jax.Array) -> jax.Array:
    return jnp.sqrt(jax.vmap(jax.vmap(lambda row: power(grid.image(row), grid.axes)))(rows).mean(axis=1))


def _assessed(fitted: Metric, white: jax.Array, growth: float) -> tuple[jax.Array, Fit]:
    """The steps per independent draw, up to a constant, and the fit."""
    widths, rates, by_pixel = [], [], _by_pixel(white)
    for spread, stiffness in (by_pixel, *(_by_wave(waves.grid, white) for waves in fitted.waves)):
        # Chains that have not mixed along a wave spread less than its balance foretells.
        widths.append(power_mean(jnp.maximum(spread, balanced(spread, stiffness, growth=growth)), 8))
        rates.append(power_mean(stiffness, 4))
    widest, slowest = jnp.stack(widths).max(), white[0, :, jnp.argmax(by_pixel[0])]
    return widest * jnp.stack(rates).max(), Fit(fitted, slowest, widest, jnp.mean(by_pixel[1] ** 2))


def _with_balanced_pixels(unbalanced: Metric, rows: jax.Array, growth: float) -> tuple[jax.Array, Fit]:
    ratio = balanced(*_by_pixel(rows), growth=growth)
    fitted = dataclasses.replace(unbalanced, scale=unbalanced.scale * ratio)
    return _assessed(fitted, rows * jnp.stack([1 / ratio, ratio])[:, None], growth)


def update(choice: Choice, old: Metric, rows: jax.Array, may_correlate: jax.Array) -> Fit:
    """The better of the Fourier and the diagonal metric. The rows are as for `metric.update`."""
    growth = choice.growth
    diagonal_cost, diagonal = _with_balanced_pixels(metric.init(choice, old.scale), rows, growth)
    unit, filters = old.scale, []
    for grid in choice.grids:
        unit = grid.with_image(unit, jnp.full(grid.shape, jnp.exp(jnp.log(grid.image(unit)).mean())))
    rows = rows * jnp.stack([old.scale / unit, unit / old.scale])[:, None]
    for grid in choice.grids:
        gains = balanced(*_by_wave(grid, rows), growth=growth)
        size = jnp.sqrt(jnp.mean(gains**2))
        # A wave that rounding hides in either the points or the forces must not be frozen.
        filters.append(Waves(grid, jnp.maximum(gains / size, 10 * jnp.finfo(gains.dtype).eps ** 0.75)))
        inverse = Waves(grid, 1 / filters[-1].gains)
        rows = jnp.stack([jax.vmap(inverse)(rows[0]), jax.vmap(filters[-1])(rows[1])])
    form = np.int32(1) if choice.switches else None
    cost, fourier = _with_balanced_pixels(Metric(unit, form=form, waves=tuple(filters)), rows, growth)
    is_better = cost * choice.costs[-1] * metric.MARGIN < diagonal_cost if choice.switches else jnp.isfinite(cost)
    return select(may_correlate & is_better, fourier, diagonal)

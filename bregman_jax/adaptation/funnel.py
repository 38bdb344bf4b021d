"""The funnel, fitted to a window of points and forces: the flow that changes the density least."""

import jax
import jax.numpy as jnp

from bregman_jax._core.linalg import matmul
from bregman_jax._core.loops import fori_loop
from bregman_jax.adaptation.window import centered
from bregman_jax.kernels.rescaling import Funnel

SLOW_TIME = 6.0
"""Chains with a shorter autocorrelation time have no need of a funnel."""
_LEAST_GAIN = 1.5
_STRIDE = 1.5  # in conditional standard deviations along the flow
_NUM_ITERATIONS = 12


def fit(parameters: jax.Array, points: jax.Array, forces: jax.Array) -> Funnel:
    """A funnel with no shift, unless stretching lets some coordinate move much further than it can alone.

    `parameters` are those of the mirror maps in which the points and forces are given.
    """
    # The largest forces are in the neck, where the centre matters.
    weights = (forces / jnp.abs(forces).max(axis=0, keepdims=True)) ** 2
    centre = jnp.nan_to_num(jnp.sum(weights * points, axis=0) / weights.sum(axis=0))
    # Each column is the slope of V as one coordinate is stretched.
    slopes, forces = centered(forces * (points - centre[None])), centered(forces)
    others = slopes.sum(axis=1, keepdims=True) - slopes
    correlation = jnp.sum(forces * others, axis=0) / jnp.linalg.norm(forces, axis=0) / jnp.linalg.norm(others, axis=0)
    is_scale = jnp.arange(points.shape[1], dtype=jnp.int32) == jax.lax.argmax(
        jnp.nan_to_num(correlation**2), 0, jnp.int32
    )
    force, scale, sign = (jnp.where(is_scale[None], x, 0).sum(axis=1) for x in (forces, points, correlation[None]))
    # Paths serve the mouth well, so the fit favours the neck.
    emphasis = jax.nn.sigmoid(2 * jnp.sign(sign) * (scale - scale.mean()) / jnp.std(scale))
    emphasis *= jax.lax.rsqrt(jnp.mean(emphasis**2))
    force, slopes = emphasis * force, emphasis[:, None] * slopes
    sizes = jnp.sum(slopes**2, axis=0)

    def descend(_: int, rate: jax.Array) -> jax.Array:
        residual = force + matmul(slopes, rate)
        direction = jnp.where(is_scale | (sizes == 0), 0, matmul(residual, slopes) / sizes)
        change = matmul(slopes, direction)
        return rate - jnp.nan_to_num(jnp.sum(change * residual) / jnp.sum(change**2)) * direction

    rate = fori_loop(_NUM_ITERATIONS, descend, jnp.zeros_like(centre))
    # Fitting this many rates explains some of the force by chance.
    noise = jnp.std(force + matmul(slopes, rate)) / max(1 - 3 * len(rate) / len(points), 1e-3)
    stride = jnp.where(jnp.std(force) > _LEAST_GAIN * noise, _STRIDE * jnp.minimum(1 / noise, jnp.std(scale)), 0)
    return Funnel(jnp.where(is_scale, stride, 0), jnp.where(stride > 0, stride * rate, 0), centre, parameters)

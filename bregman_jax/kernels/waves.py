"""The part of a metric that is diagonal in the Fourier basis of an image."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import Parameter
from bregman_jax.mirrors._fft import filtered


class Grid(NamedTuple):
    """Where a signal, image or volume lies in the flattened dual point, and the axes that its waves run along."""

    offset: int
    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + math.prod(self.shape))

    @property
    def spectrum_shape(self) -> tuple[int, ...]:
        return tuple(n // 2 + 1 if axis == self.axes[-1] else n for axis, n in enumerate(self.shape))

    def image(self, flat: jax.Array) -> jax.Array:
        return flat[self.span].reshape(self.shape)

    def with_image(self, flat: jax.Array, image: jax.Array) -> jax.Array:
        return jnp.concatenate([flat[: self.offset], image.ravel(), flat[self.span.stop :]])


class Waves(eqx.Module):
    """A symmetric filter on one grid."""

    grid: Grid = eqx.field(static=True)
    gains: Parameter

    def __call__(self, flat: jax.Array) -> jax.Array:
        gains = jnp.asarray(self.gains, flat.dtype)
        return self.grid.with_image(flat, filtered(self.grid.image(flat), gains, self.grid.axes))

    def spread_variance(self, variance: jax.Array) -> jax.Array:
        """What the filter makes of the variances of independent coordinates."""
        grid = self.grid
        response = jnp.fft.irfftn(self.gains, [grid.shape[axis] for axis in grid.axes], grid.axes)
        spread = filtered(grid.image(variance), jnp.fft.rfftn(response**2, axes=grid.axes).real, grid.axes)
        return grid.with_image(variance, jnp.maximum(spread, 1e-6 * spread.max()))

"""Real arrays as sums of waves."""

import jax
import jax.numpy as jnp
import numpy as np

MAX_AXES = 3  # that XLA transforms at once


def filtered(x: jax.Array, gains: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """x with each wave along `axes` multiplied by its gain. The real gains are laid out like the output of `rfftn`."""
    if not axes:
        return x * gains
    waves = jnp.fft.rfftn(x, axes=axes)
    waves = jax.lax.complex(waves.real * gains, waves.imag * gains)
    return jnp.fft.irfftn(waves, [x.shape[axis] for axis in axes], axes)


def power(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """The squared amplitude of each wave, in that layout. For white noise its mean is the variance."""
    waves = jnp.fft.rfftn(x, axes=axes)
    return (waves.real**2 + waves.imag**2) / float(np.prod([x.shape[axis] for axis in axes]))

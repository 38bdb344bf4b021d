"""Rough draws from NumPyro's priors. Its own samplers would take longer to compile than the model, and go too far."""

import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax.interop.numpyro_supports import base_support, kind_of_support

_WIDEST_LOG = 1.5  # the spread of a vague prior on the scale of a logarithm or logit
_HALF_MEDIAN = 0.8  # about that of a half-normal or half-Cauchy, in scales
_MIXERS = 0x85EB, 0xC2B3, 0x9E37, 0xD35B, 0xA5CB  # odd, and short enough not to be taken for wrapped 64-bit data


def unwrapped(distribution: Any) -> Any:
    """Without the wrappers that only group or repeat its coordinates."""
    is_wrapper = type(distribution).__name__ in ("Independent", "ExpandedDistribution")
    return unwrapped(distribution.base_dist) if is_wrapper else distribution


def noise(seed: jax.Array, site: dict[str, Any], shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Uniform numbers in [0, 1), from a hash that compiles at once."""
    turn = jnp.asarray(site.get("infer", {}).get("_scan_current_index", 0)).astype(np.uint32)
    parts = np.uint32(zlib.crc32(site["name"].encode()) % 2**16), turn, jax.lax.iota(np.uint32, math.prod(shape))
    bits = seed
    for index, mixer in enumerate(_MIXERS):
        bits = (bits + parts[index] if index < len(parts) else bits) * np.uint32(mixer)
        bits ^= bits >> np.uint32(15)
    return (bits >> np.uint32(16)).astype(dtype).reshape(shape) / 2**16


def centre_and_spread(distribution: Any) -> tuple[Any, Any]:
    """Of each coordinate. Heavy tails count by their scale, and what is unknown is NaN."""
    name, support = type(distribution).__name__, base_support(distribution)
    if name.endswith("TruncatedDistribution"):
        centre, spread = centre_and_spread(unwrapped(distribution.base_dist))
        lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        spread = jnp.minimum(spread, (upper - lower) / 3)
        return jnp.clip(centre, lower + _HALF_MEDIAN * spread, upper - _HALF_MEDIAN * spread), spread
    if name in ("HalfNormal", "HalfCauchy"):
        return _HALF_MEDIAN * distribution.scale, distribution.scale
    if name == "MultivariateStudentT":
        return distribution.loc, jnp.linalg.norm(distribution.scale_tril, axis=-1)
    if type(support).__name__ == "_Real" and {"loc", "scale"} <= vars(distribution).keys():
        return distribution.loc, distribution.scale
    moments = []
    for moment in ("mean", "variance"):
        try:
            moments.append(getattr(distribution, moment))
        except NotImplementedError:
            moments.append(np.nan)
    return moments[0], jnp.sqrt(moments[1])


def rough_draw(distribution: Any, shape: tuple[int, ...], deviates: Any, widest: jax.Array) -> jax.Array:
    """`deviates` gives, for a shape, numbers of mean 0 that count standard deviations."""
    from numpyro import distributions as dist

    distribution = unwrapped(distribution)
    if isinstance(distribution, dist.MaskedDistribution):
        return rough_draw(distribution.base_dist, shape, deviates, widest)
    if isinstance(distribution, dist.TransformedDistribution):
        transform = dist.transforms.ComposeTransform(distribution.transforms)
        return transform(rough_draw(distribution.base_dist, transform.inverse_shape(shape), deviates, widest))
    if isinstance(distribution, dist.Dirichlet):
        weights = jnp.broadcast_to(distribution.concentration, shape)
        return jax.nn.softmax(jnp.log(jnp.maximum(weights, 1)) + deviates(shape) / jnp.sqrt(jnp.maximum(weights, 1)))
    transform = dist.biject_to(distribution.support)
    if kind_of_support(distribution) not in ("interval", "circle"):
        return transform(deviates(transform.inverse_shape(shape)))
    centre, spread = (jnp.broadcast_to(each, shape).astype(widest.dtype) for each in centre_and_spread(distribution))
    transform = dist.biject_to(base_support(distribution))
    if type(base_support(distribution)).__name__ == "_Real":
        middle = jnp.where(jnp.isfinite(centre), centre, 0)
        return middle + deviates(shape) * jnp.fmin(spread, jnp.maximum(widest, jnp.abs(middle) / 2))
    middle = transform.inv(centre)
    spread = jnp.fmin(spread * jnp.exp(-transform.log_abs_det_jacobian(middle, centre)), _WIDEST_LOG)
    return transform(jnp.where(jnp.isfinite(middle), middle, 0) + deviates(shape) * spread)

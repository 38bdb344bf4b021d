"""The trajectory length: a quarter period of the widest direction, times the factor that does best in a trial."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax.kernels.hmc import MirrorHMC
from bregman_jax.kernels.walls import Sphere

NUM_CANDIDATES = 5
_LOWEST, _SPACING = -0.75, 0.5  # of the candidates' base-2 logarithms
_FIXED_COST = 1.5  # drawing a momentum and deciding, in leapfrog steps
_TAIL = 0.07
LAG_ALLOWANCE = 1.1  # short paths mix worse than their lag-one correlation says
_EMPHASIS = 4  # a power mean stands in for the worst coordinate, whose estimate would be mostly noise


def init(widest: Any) -> Any:
    """The length for a Gaussian of this spread under the metric."""
    return math.pi / 2 * widest


def candidate(index: jax.Array) -> jax.Array:
    """The factor with this index, which may lie between two candidates."""
    return jnp.exp2(_LOWEST + _SPACING * index)


def work_of(kernel: MirrorHMC, info: Any, dtype: Any) -> jax.Array:
    """The cost of one chain's iteration."""
    has_spheres = any(isinstance(wall, Sphere) for wall in kernel.walls)
    # A bounce off a facet takes one row of a matrix, where a step takes several whole ones.
    per_reflection = 0.5 if has_spheres else min(0.5, 4 / np.size(kernel.metric.scale))
    return _FIXED_COST + info.num_integration_steps.astype(dtype) + per_reflection * info.num_reflections.astype(dtype)


def update(length: jax.Array, values: jax.Array, work: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The length times the factor that mixed best for its cost, and the slowest coordinate's autocorrelation time.

    Args:
        values: standardised coordinates, as (iteration, chain, coordinate). The iterations took the candidates in turn.
        work: each iteration's cost.
    """
    ranks = jax.nn.sigmoid(1.7 * values)  # close to the normal distribution function
    # Ranks decide bulk ESS; the tails are smooth stand-ins for the indicators behind tail ESS.
    # Their sum exposes a path that swings from one tail to the other and leaves the distance unchanged.
    low, high = jnp.exp(-ranks / _TAIL), jnp.exp((ranks - 1) / _TAIL)
    features = jnp.concatenate([ranks, low, high, low + high], axis=-1)
    features -= features.mean(axis=(0, 1), keepdims=True)
    before = jnp.roll(features, 1, axis=0)
    has_before = (np.arange(len(values)) > 0)[:, None, None]
    sums, differences = (
        jnp.where(has_before, pair**2, 0).reshape(-1, NUM_CANDIDATES, *features.shape[1:]).sum(axis=(0, 2))
        for pair in (features + before, features - before)
    )
    # The ratio is (1 + ρ)/(1 − ρ), the autocorrelation time of a chain with lag-one correlation ρ.
    times = jnp.mean((sums / (differences + 1e-6)) ** _EMPHASIS, axis=1) ** (1 / _EMPHASIS)
    costs = jnp.log((times + 1e-6) * work.reshape(-1, NUM_CANDIDATES).mean(axis=0))
    # A soft minimum lands between candidates that the trial cannot tell apart.
    index = jnp.sum(jax.nn.softmax(-costs / 0.05) * jnp.arange(NUM_CANDIDATES, dtype=costs.dtype))
    slowest = jnp.max(sums.sum(axis=0) / (differences.sum(axis=0) + 1e-6))
    return length * jnp.where(jnp.isfinite(index), LAG_ALLOWANCE * candidate(index), 1), slowest

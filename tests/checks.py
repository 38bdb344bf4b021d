"""Statistical assertions. Each allows 4.5 standard errors, which a correct sampler exceeds once in 150,000."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from bregman_jax import diagnostics

KEY = jax.random.key(0)
SIGMAS = 4.5
P_VALUE = 2 * stats.norm.sf(SIGMAS)


def half_square(x):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)) / 2


def assert_mean(draws, expected, expected_error=0.0, min_ess=300):
    """`draws` is (chain, draw, ...). The ESS floor keeps a chain that hardly moves from passing on a wide error."""
    draws = np.asarray(draws, np.float64)
    error = diagnostics.mcse(draws)
    assert np.all(draws.var(axis=(0, 1)) / error**2 > min_ess)
    z = (draws.mean(axis=(0, 1)) - expected) / np.hypot(error, expected_error)
    assert np.all(np.abs(z) < SIGMAS), z


def assert_follows(draws, law):
    """The mean, the variance and three quantiles match a frozen SciPy distribution."""
    draws = np.asarray(draws, np.float64)
    assert_mean(draws, law.mean())
    assert_mean((draws - law.mean()) ** 2, law.var())
    for level in (0.1, 0.5, 0.9):
        assert_mean(draws <= law.ppf(level), level)


def assert_matches_sample(draws, reference):
    """The first two moments match those of independent reference draws of shape (draw, ...)."""
    centre = reference.mean(axis=0)
    for power in (1, 2):
        values = (reference - centre) ** power
        assert_mean((draws - centre) ** power, values.mean(axis=0), values.std(axis=0) / np.sqrt(len(values)))


def assert_matches_chains(draws, reference):
    """The same, for reference draws that come from chains."""
    centre = reference.mean(axis=(0, 1))
    for power in (1, 2):
        values = (reference - centre) ** power
        assert_mean((draws - centre) ** power, values.mean(axis=(0, 1)), diagnostics.mcse(values))


def assert_independent_mean(values, expected):
    """`values` is (draw, ...), with independent rows."""
    values = np.asarray(values, np.float64)
    z = (values.mean(axis=0) - expected) / (values.std(axis=0) / np.sqrt(len(values)))
    assert np.all(np.abs(z) < SIGMAS), z


@jax.jit
def step_from(kernel, positions, key=KEY):
    """One step from each row of `positions`, with independent keys."""
    keys = jax.random.split(key, len(jax.tree.leaves(positions)[0]))
    return jax.vmap(kernel.step)(keys, jax.vmap(kernel.init)(positions))


def assert_trees_equal(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right, strict=True)

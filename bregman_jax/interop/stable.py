"""Log densities that keep their digits in float32, where the textbook's formulas lose them.

Those formulas subtract log-gamma functions of large numbers. Here Stirling's formula cancels the
large parts on paper. What remains is a deviance, which is small near the mode, and Stirling's
error. This is the saddle-point form of Loader (2000), "Fast and Accurate Computation of Binomial
Probabilities". Terms in the counts alone are computed in float64, unless the counts are traced.

The arguments broadcast. The caller checks that parameters and counts are in their ranges.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from bregman_jax._core.inputs import array_module, is_concrete

Array = Any
"""A number, or an array of NumPy or JAX."""

# Stirling's error is the sum of these coefficients times 1/x, 1/x³, 1/x⁵, ...
_STIRLING_SERIES = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
_STIRLING_FROM = 10.0  # from here on, that series is exact to float64's rounding
# exp(t) − 1 − t is the sum of these coefficients times t², t³, t⁴, ...
_EXPONENTIAL_SERIES = tuple(1 / math.factorial(power) for power in range(2, 14))
_EXPONENTIAL_UP_TO = 0.25  # up to here, that series is exact to float64's rounding
# Up to this count, the textbook's cheaper formulas err by less than 0.001 in float32.
LARGE_COUNT = 1000


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Sum a power series by Horner's rule. Half of its terms reach float32's rounding."""
    if x.dtype != np.float64:
        coefficients = coefficients[: len(coefficients) // 2]
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total


def _as_float(x: Array) -> Array:
    """Convert data to NumPy's float64, and a traced value to JAX's present precision."""
    return array_module(x).asarray(x, float)


def _stirling_error(x: Array) -> Array:
    """Return log Γ(x) − (x − ½) log x + x − ½ log 2π, for positive x."""
    xp = array_module(x)
    import scipy.special  # late, since that would add a tenth to every first call

    log_gamma = scipy.special.gammaln if xp is np else jax.scipy.special.gammaln
    is_small = x < _STIRLING_FROM
    small = xp.where(is_small, x, 1)
    inverse = 1 / xp.where(is_small, _STIRLING_FROM, x)
    direct = log_gamma(small) - (small - 0.5) * xp.log(small) + small - math.log(math.tau) / 2
    return xp.where(is_small, direct, inverse * _polynomial(_STIRLING_SERIES, inverse * inverse))


def _at_least_one(count: Array) -> Array:
    """Replace counts of 0, for a formula whose result is not used there."""
    return array_module(count).where(count > 0, count, 1)


def _log_poisson_peak(count: Array) -> Array:
    """Return the log probability of a count under the Poisson law that has it as its mean."""
    xp = array_module(count)
    positive = _at_least_one(count)
    return xp.where(count > 0, -_stirling_error(positive) - xp.log(math.tau * positive) / 2, 0)


def _unit_deviance(log_ratio: Array) -> jax.Array:
    """Return exp(t) − 1 − t: half the Poisson deviance per count, where t = log(mean / count)."""
    is_near = jnp.abs(log_ratio) < _EXPONENTIAL_UP_TO
    near = jnp.where(is_near, log_ratio, 0)
    series = near * near * _polynomial(_EXPONENTIAL_SERIES, near)
    return jnp.where(is_near, series, jnp.exp(log_ratio) - 1 - log_ratio)


def _log_gamma_remainder(shape: Array, step: Array) -> Array:
    """Return the part of log Γ(shape + step) − log Γ(shape) that is not from x log x − x."""
    xp = array_module(shape, step)
    return _stirling_error(shape + step) - _stirling_error(shape) - xp.log1p(step / shape) / 2


def poisson_log_pmf(count: Array, mean: Array) -> jax.Array:
    """Return the log probability of a Poisson count."""
    count = _as_float(count)
    log_ratio = jnp.log(jnp.where(count > 0, mean, 1) / _at_least_one(count))
    return _log_poisson_peak(count) - jnp.where(count > 0, count * _unit_deviance(log_ratio), mean)


def binomial_log_pmf(count: Array, trials: Array, log_p: Array, log_q: Array) -> jax.Array:
    """Return the log probability of `count` successes.

    `log_p` and `log_q` are the log probabilities of a success and of a failure. Both are given,
    since a link function knows the smaller one better than a subtraction from 1 does.
    """
    count = _as_float(count)
    trials = _as_float(trials)
    xp = array_module(count, trials)
    failures = trials - count
    has_both = (count > 0) & (failures > 0)
    is_small = xp is np and np.all(trials <= LARGE_COUNT)

    constant = _log_poisson_peak(count) + _log_poisson_peak(failures) - _log_poisson_peak(trials)
    total = 0.0
    for number, log_chance in ((count, log_p), (failures, log_q)):
        log_share = xp.log(_at_least_one(number) / _at_least_one(trials))
        log_ratio = jnp.where(number > 0, log_chance, 0) - log_share
        if not is_small:
            # This adds number − trials · chance, which sums to 0 and cancels log_chance's rounding.
            log_ratio = jnp.where(has_both, -_unit_deviance(log_ratio), log_ratio)
        total += number * log_ratio
    return jnp.asarray(constant + total)


def negative_binomial_log_pmf(count: Array, mean: Array, shape: Array) -> jax.Array:
    """Return the log probability of a count whose variance is mean + mean² / shape."""
    count = _as_float(count)
    shape = _as_float(shape)
    # Given the count, the gamma-distributed rate has this log mean, relative to its prior mean.
    log_factor = jnp.log1p(count / shape) - jnp.log1p(mean / shape)
    return (
        poisson_log_pmf(count, mean * jnp.exp(log_factor))
        - shape * _unit_deviance(log_factor)
        + _log_gamma_remainder(shape, count)
    )


def negative_binomial_log_cdf(count: Array, mean: Array, shape: Array) -> jax.Array:
    """Return the log probability of at most `count`, which must be finite and not traced.

    It sums the probabilities, so its cost grows with the largest count.
    """
    assert is_concrete(count)
    log_zero = -shape * jnp.log1p(mean / shape)
    steps = np.arange(1, np.max(count, initial=0) + 1)
    if not steps.size:
        return log_zero + np.zeros(np.shape(count))
    mean = jnp.expand_dims(mean, -1)
    shape = jnp.expand_dims(shape, -1)
    log_ratios = jnp.log(mean / steps) + jnp.log1p((steps - 1) / shape) - jnp.log1p(mean / shape)
    log_terms = jnp.where(steps <= np.expand_dims(count, -1), log_ratios.cumsum(axis=-1), -np.inf)
    log_terms = jnp.insert(log_terms, 0, 0.0, axis=-1)
    total = log_zero + jax.nn.logsumexp(log_terms, axis=-1)
    # Rounding may pass 0, and the slope of a `minimum` would flicker among terms that must cancel.
    return total - jax.lax.stop_gradient(jnp.maximum(total, 0))


def multinomial_log_pmf(counts: Array, shares: Array) -> jax.Array:
    """Return the log probability of the counts along the last axis, given their total."""
    counts = _as_float(counts)
    total = counts.sum(axis=-1)
    # Independent Poisson counts are multinomial, given their total.
    independent = poisson_log_pmf(counts, total[..., None] * shares)
    return independent.sum(axis=-1) - _log_poisson_peak(total)


def dirichlet_multinomial_log_pmf(counts: Array, concentrations: Array) -> jax.Array:
    """Return the log probability of the counts along the last axis, given their total."""
    counts = _as_float(counts)
    concentrations = _as_float(concentrations)
    total = counts.sum(axis=-1)
    concentration = concentrations.sum(axis=-1)
    # Independent negative binomial counts with a common p have this law, given their total.
    means = total[..., None] * (concentrations / concentration[..., None])
    independent = negative_binomial_log_pmf(counts, means, concentrations)
    of_total = _log_poisson_peak(total) + _log_gamma_remainder(concentration, total)
    return independent.sum(axis=-1) - of_total


def beta_binomial_log_pmf(count: Array, trials: Array, a: Array, b: Array) -> jax.Array:
    """Return the log probability of `count` successes, whose chance is Beta(a, b)."""

    def paired(first: Array, second: Array) -> Array:
        xp = array_module(first, second)
        return xp.stack(xp.broadcast_arrays(first, second), axis=-1)

    count = _as_float(count)
    return dirichlet_multinomial_log_pmf(paired(count, trials - count), paired(a, b))


def student_t_log_pdf(x: Array, degrees: Array) -> jax.Array:
    """Return the log density of Student's t with the location 0 and the scale 1."""
    half = _as_float(degrees) / 2
    xp = array_module(half)
    # log Γ(half + ½) − log Γ(half) − ½ log(half), which tends to 0.
    log_ratio = _log_gamma_remainder(half, 0.5) + (half + 0.5) * xp.log1p(0.5 / half) - 0.5
    return log_ratio - math.log(math.tau) / 2 - (half + 0.5) * jnp.log1p(x * x / (2 * half))

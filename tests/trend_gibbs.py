"""An independent answer for the README's example: a Gibbs sampler in NumPy and float64."""

import numpy as np
from scipy import linalg

_SECOND_DIFFERENCE = (1.0, -2.0, 1.0)


def _draw_trend(rng, data, noise, precisions):
    """Draw from the Gaussian in which the second differences have these prior precisions."""
    size = len(data)
    bands = np.zeros((3, size))  # the upper bands of the precision, as SciPy stores them
    bands[2] = 1 / noise**2
    for row in range(3):
        for column in range(row, 3):
            product = _SECOND_DIFFERENCE[row] * _SECOND_DIFFERENCE[column]
            bands[2 - column + row, column : column + size - 2] += product * precisions
    # The covariance of this right-hand side is the precision, so the solution's is its inverse.
    bend_noise = np.sqrt(precisions) * rng.normal(size=size - 2)
    right = data / noise**2 + rng.normal(size=size) / noise
    right += np.convolve(bend_noise, _SECOND_DIFFERENCE)
    return linalg.solveh_banded(bands, right, check_finite=False)


def trend_gibbs(rng, data, num_draws, thin):
    """Draws of the trend, the weight and the noise, as (1, draw, ...), under flat priors.

    Each Laplace bend is a normal with an exponential variance (Park and Casella, 2008). The
    README's bounds on the weight and the noise lie far out in the tails, and are left out.
    """
    size = len(data)
    trend = _draw_trend(rng, data, 1.0, np.full(size - 2, 1e4))
    draws = {"trend": [], "weight": [], "noise": []}
    for sweep in range(num_draws * thin):
        bends = np.abs(np.diff(trend, 2))
        weight = rng.gamma(len(bends) + 1) / bends.sum()
        noise = np.sqrt(np.sum((data - trend) ** 2) / rng.chisquare(size - 1))
        trend = _draw_trend(rng, data, noise, rng.wald(weight / bends, weight**2))
        if sweep % thin == 0:
            draws["trend"].append(trend)
            draws["weight"].append(weight)
            draws["noise"].append(noise)
    warmup = num_draws // 20
    return {name: np.array(values)[None, warmup:] for name, values in draws.items()}

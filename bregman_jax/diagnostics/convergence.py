"""Rank-normalised R-hat, effective sample sizes and Monte Carlo errors; see `bregman_jax.diagnostics`."""

from collections.abc import Callable

import jax
import numpy as np

from bregman_jax._core.conversion import refuse_mask
from bregman_jax._core.inputs import PyTree

_BLOCK_NUMBERS = 2**21
_USUAL_TIME = 4.0  # the autocorrelation time to allow for when there are no draws to measure it on

# Below, arrays have shape (coordinate, chain, draw).


def _for_each_coordinate(statistic: Callable[[np.ndarray], np.ndarray], draws: PyTree) -> PyTree:
    def apply(leaf: np.ndarray) -> np.ndarray:
        refuse_mask(leaf, "draws")
        leaf = np.asarray(leaf)
        if leaf.ndim < 2:
            raise ValueError(
                f"draws must have shape (chain, draw, ...); got {leaf.shape}. Use draws[None] for one chain."
            )
        series = np.moveaxis(leaf.reshape(*leaf.shape[:2], -1), -1, 0)
        values = np.full(len(series), np.nan)
        width = max(1, _BLOCK_NUMBERS // max(1, leaf.shape[0] * leaf.shape[1]))
        for first in range(0, len(series) if leaf.shape[1] >= 4 else 0, width):
            block = np.ascontiguousarray(series[first : first + width], np.float64)
            is_valid = np.isfinite(block).all(axis=(1, 2)) & (block != block[:, :1, :1]).any(axis=(1, 2))
            if is_valid.any():
                with np.errstate(divide="ignore", invalid="ignore"):
                    values[first : first + width][is_valid] = statistic(block[is_valid])
        return values.reshape(leaf.shape[2:])

    if draws is None:
        raise ValueError("There are no draws: the run had keep_draws=False. Its streamed R-hat is result.rhat.")
    return jax.tree.map(apply, draws)


def _split(series: np.ndarray) -> np.ndarray:
    half = series.shape[2] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], axis=1)


def _normal_scores(series: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    count = series[0].size
    # Tied ranks are whole or half numbers, so one table of scores serves every coordinate.
    scores = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    ranks = rankdata(series.reshape(len(series), count), axis=1)
    return scores[(2 * ranks - 2).astype(np.intp)].reshape(series.shape)


def _variances(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate of the target's variance that includes their disagreement."""
    length = series.shape[2]
    within = series.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + series.mean(axis=2).var(axis=1, ddof=1)


def _ess(series: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimator, on split chains."""
    from scipy import fft

    _, num_chains, length = series.shape
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(series - series.mean(axis=2, keepdims=True), padded)
    autocovariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    within, total = _variances(series)
    correlation = 1 - (within[:, None] - autocovariance) / total[:, None]
    correlation[:, 0] = 1
    num_pairs = max((length - 1) // 2, 1)
    even = correlation[:, 0 : 2 * num_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * num_pairs : 2]
    last = np.minimum(np.cumprod(pairs > 0, axis=1).sum(axis=1), num_pairs - 1)[:, None]
    summed = np.where(np.arange(num_pairs) < last, np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    last_even, last_pair = (np.take_along_axis(values, last, axis=1)[:, 0] for values in (even, pairs))
    time = 2 * summed - 1 + np.where((last_even > 0) | (last_pair >= 0), last_even, 0)
    count = num_chains * length
    return np.where(total > 0, count / np.maximum(time, 1 / np.log10(count)), np.nan)


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat: the larger of those for location and scale. Above 1.01 is suspect."""

    def statistic(series: np.ndarray) -> np.ndarray:
        series = _split(series)
        folded = np.abs(series - np.median(series, axis=(1, 2), keepdims=True))
        variances = [_variances(_normal_scores(values)) for values in (series, folded)]
        return np.sqrt(np.fmax(*(total / within for within, total in variances)))

    return _for_each_coordinate(statistic, draws)


def ess_bulk(draws: PyTree) -> PyTree:
    """The effective sample size of the rank-normalised draws.

    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> bool(3000 < bj.diagnostics.ess_bulk(draws) < 5000)
    True
    """
    return _for_each_coordinate(lambda series: _ess(_normal_scores(_split(series))), draws)


def ess_tail(draws: PyTree) -> PyTree:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""

    def statistic(series: np.ndarray) -> np.ndarray:
        quantiles = np.quantile(series, [0.05, 0.95], axis=(1, 2), keepdims=True)
        indicators = [_split(series <= quantile).astype(np.float64) for quantile in quantiles]
        # With ties, every draw can lie below a quantile, which is then known exactly.
        return np.minimum(*(np.nan_to_num(_ess(values), nan=values[0].size) for values in indicators))

    return _for_each_coordinate(statistic, draws)


def mcse(draws: PyTree) -> PyTree:
    """The Monte Carlo standard error of the mean."""
    return _for_each_coordinate(lambda series: series.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(_split(series))), draws)


def rhat_limit(num_chains: int, num_draws: int, draws: np.ndarray | None = None) -> float:
    """The R-hat above which chains of this number and length have not mixed; `draws` are one coordinate's.

    Mixed chains have R-hat² − 1 of about their autocorrelation time over their length, however many they are, so
    1.01 would ask more of 32 chains than of 4. The limit allows for twice that much, but never for more than
    nested R-hat (Margossian et al., 2024) does with the chains in four groups.
    """
    time, length = _USUAL_TIME, num_draws
    if draws is not None:
        series = _split(np.asarray(draws, np.float64)[None])
        scores = (_normal_scores(values) for values in (series, np.abs(series - np.median(series))))
        with np.errstate(divide="ignore", invalid="ignore"):
            within = [_ess(values - values.mean(axis=2, keepdims=True))[0] for values in scores]
        time, length = np.nan_to_num(series.size / np.fmin(*within)), series.shape[2]
    usual = 1.01**2 - 1
    return float(np.sqrt(1 + usual + np.clip((2 * time - 1) / length, 0, usual * max(num_chains / 4 - 1, 0))))

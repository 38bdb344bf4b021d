"""Means, variances and R-hat, from running sums or from stored draws."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import PyTree, array_module, is_concrete
from bregman_jax._core.trees import as_floats

_BLOCK_DRAWS = 256


class Moments(NamedTuple):
    """Summaries over all chains and draws; each field has the structure of the quantity summarised."""

    mean: PyTree
    variance: PyTree
    rhat: PyTree
    """Gelman and Rubin's ratio on whole chains, without splitting or ranks. NaN for a single chain."""


class RunningMoments(NamedTuple):
    """Welford's recurrence with Kahan's compensation, so that float32 keeps up over any number of draws."""

    mean: Any
    mean_error: Any
    squares: Any
    squares_error: Any

    def add(self, value: jax.Array, count: jax.Array) -> "RunningMoments":
        """Include the `count`-th value."""
        count = count.astype(self.mean.dtype)
        deviation = (value.astype(self.mean.dtype) - self.mean) + self.mean_error
        return RunningMoments(
            *_compensated_sum(self.mean, self.mean_error, deviation / count),
            *_compensated_sum(self.squares, self.squares_error, deviation * deviation * (1 - 1 / count)),
        )


def _compensated_sum(total: jax.Array, error: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
    term = term - error
    new_total = total + term
    return new_total, (new_total - total) - term


def _is_running(node: Any) -> bool:
    return isinstance(node, RunningMoments)


def empty_moments(like: PyTree, num_chains: int, dtype: Any) -> PyTree:
    """Running moments for each leaf of `like`, with a leading chain axis."""
    return jax.tree.map(lambda leaf: RunningMoments(*np.zeros((4, num_chains, *leaf.shape), dtype)), like)


def add_to_moments(moments: PyTree, values: PyTree, count: jax.Array) -> PyTree:
    """Include one draw."""
    return jax.tree.map(lambda m, value: m.add(jnp.asarray(value), count), moments, values, is_leaf=_is_running)


def _pool(chain_means: Any, chain_variances: Any, count: int, dtype: Any) -> Moments:
    xp, chains = array_module(chain_means), len(chain_means)
    within, between = chain_variances.mean(axis=0), chain_means.var(axis=0)
    rhat = xp.sqrt((count - 1) / count * (1 + between * (chains / (chains - 1) if chains > 1 else np.nan) / within))
    return Moments(*(xp.asarray(value, dtype) for value in (chain_means.mean(axis=0), within + between, rhat)))


def _by_field(summarize: Any, tree: PyTree) -> Moments:
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_running)
    with np.errstate(all="ignore"):
        summaries = [summarize(leaf) for leaf in leaves]
    return Moments(*(jax.tree.unflatten(structure, [summary[index] for summary in summaries]) for index in range(3)))


def chain_means(moments: PyTree) -> PyTree:
    """Each chain's mean."""
    return jax.tree.map(lambda m: m.mean, moments, is_leaf=_is_running)


def chain_moments(moments: PyTree, count: jax.Array) -> tuple[PyTree, PyTree]:
    """Each chain's mean and variance."""
    variances = jax.tree.map(lambda m: m.squares / count.astype(m.squares.dtype), moments, is_leaf=_is_running)
    return chain_means(moments), variances


def finish_moments(moments: PyTree, count: int) -> Moments:
    """Pool the chains' running moments."""

    def summarize(running: RunningMoments) -> Moments:
        mean, mean_error, squares, squares_error = (np.asarray(x, np.float64) if is_concrete(x) else x for x in running)
        return _pool(mean - mean_error, (squares - squares_error) / count, count, running.mean.dtype)

    return _by_field(summarize, moments)


def moments_of_draws(draws: PyTree) -> Moments:
    """The same from arrays of shape (chain, draw, ...). The host takes one chain at a time, to spare memory."""

    def summarize(leaf: np.ndarray) -> Moments:
        count = leaf.shape[1]
        if not is_concrete(leaf):
            deviations = leaf - leaf[:, count // 2, None]
            return _pool(leaf[:, count // 2] + deviations.mean(axis=1), deviations.var(axis=1), count, leaf.dtype)
        sums = np.zeros((2, len(leaf), *leaf.shape[2:]))
        # Short blocks, measured from a draw of the same chain, lose nothing in float32.
        origins = leaf[:, count // 2]
        for chain, first in itertools.product(range(len(leaf)), range(0, count, _BLOCK_DRAWS)):
            block = leaf[chain, first : first + _BLOCK_DRAWS] - origins[chain]
            sums[:, chain] += np.einsum("i...->...", block), np.einsum("i...,i...->...", block, block)
        offsets, squares = sums / count
        return _pool(origins + offsets, np.maximum(squares - offsets**2, 0), count, leaf.dtype)

    return _by_field(summarize, as_floats(draws))

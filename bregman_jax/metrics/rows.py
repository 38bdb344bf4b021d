"""Work on rows of draws that runs in NumPy on the host, where it compiles nothing, and in JAX when traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree, array_module, is_concrete
from bregman_jax._core.loops import fori_loop


@contextlib.contextmanager
def like_numpy() -> Iterator[None]:
    """Vectors broadcast against rows. NaN and infinity pass silently, and are looked for afterwards."""
    with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
        yield


def each_row(fn: Callable[[Any], PyTree], rows: Any, in_turn: bool = False) -> PyTree:
    """`jax.vmap`, or `jax.lax.map`."""
    if not is_concrete(rows):
        return jax.lax.map(fn, rows) if in_turn else jax.vmap(fn)(rows)
    results = [fn(row) for row in rows]
    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *results)


def repeated(count: int, fn: Callable[[Any], Any], value: Any) -> Any:
    if not is_concrete(value):
        return fori_loop(count, lambda _, value: fn(value), value)
    for _ in range(count):
        value = fn(value)
    return value


def largest(values: Any, count: int) -> Any:
    """The indices of the largest."""
    return np.argsort(-values)[:count] if is_concrete(values) else jax.lax.top_k(values, count)[1]


def sigmoid(x: Any) -> Any:
    return (1 + array_module(x).tanh(x / 2)) / 2


def centered(rows: Any) -> Any:
    """The deviations from the mean row. A column that is constant gives exactly 0."""
    rows = rows - rows[..., :1, :]
    return rows - rows.mean(axis=-2, keepdims=True)


def root_mean_square(rows: Any) -> Any:
    return array_module(rows).sqrt((rows * rows).mean(axis=-2))


def spread_of(rows: Any, unit: Any) -> Any:
    """Each column's standard deviation. `unit` is a guess at it, which keeps the squares in range."""
    return unit * root_mean_square(centered(rows / unit))


def pooled(rows: Any) -> Any:
    """Rows of (iteration, chain, ...), chain after chain, so that the two halves are nearly independent."""
    return rows.swapaxes(0, 1).reshape(rows.shape[0] * rows.shape[1], rows.shape[2])

"""Compares a float32 potential with its float64 twin, at points of a run on the host.

The comparison is an extra. Whatever goes wrong in it, the run goes on as if it had not been tried.
"""

import contextlib
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.linalg import in_float64
from bregman_jax._core.trees import flatten_chains, num_bytes, outline, total_size
from bregman_jax.diagnostics import precision
from bregman_jax.diagnostics.findings import Findings, finding
from bregman_jax.kernels.base import Kernel
from bregman_jax.running.devices.compilation import PlatformJit, compile_ahead, is_new
from bregman_jax.running.results.checks import Limits
from bregman_jax.targets.twin import Recorded, Twins, exact_twins_of, twins_of, widened

_BATCH = 64  # points in one call of the compiled code
_MAX_BATCH_SIZE = 2**20  # numbers
# Optimised code is eight times as fast. With this much data, that repays its longer compiling.
_LARGE_BYTES = 2**16
# The check takes up to three points for each draw that it looks at, and has one for this many.
_DRAWS_PER_POINT = 128
_FEWEST_POINTS = 32
_MOST_POINTS = 256
_FEWEST_LARGE_POINTS = 8  # where more would fill the memory
_NEARBY = 0.05  # of the way to another draw


def _narrow_values(fn: Recorded, points: PyTree) -> PyTree:
    return jax.lax.map(fn, points)


def _wide_values(fn: Recorded, points: PyTree) -> PyTree:
    return jax.lax.map(fn.in_float64, points)[0]


class Evaluator:
    """One of the twins as a compiled function, which begins to compile at once."""

    def __init__(self, programs: dict[bool, PlatformJit], fn: Recorded, example: PyTree) -> None:
        """`programs`, from `both_programs`, take the function and an argument like `example`."""
        is_brief = num_bytes(fn) + num_bytes(example) < _LARGE_BYTES
        self._program = programs[is_brief][jax.default_backend()]
        self._fn = fn
        self._is_wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(example))
        self._thread: threading.Thread | None = None
        if is_new(self._program, (fn, example)):
            with self._precision():
                self._thread = compile_ahead(self._program, fn, example)

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        return in_float64() if self._is_wide else contextlib.nullcontext()

    def __call__(self, argument: PyTree) -> PyTree:
        if self._thread is not None:
            self._thread.join()
        with self._precision():
            return jax.tree.map(np.asarray, self._program(self._fn, argument))


def both_programs(fn: Callable[..., Any]) -> dict[bool, PlatformJit]:
    """A function jitted with and without optimisation, by `is_brief`, for an `Evaluator`."""
    return {is_brief: PlatformJit(fn, is_brief) for is_brief in (False, True)}


_NARROW_VALUES = both_programs(_narrow_values)
_WIDE_VALUES = both_programs(_wide_values)


def _rows(points: PyTree, indices: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[indices], points)


def _num_rows(points: PyTree) -> int:
    return len(jax.tree.leaves(points)[0])


def _moved(points: PyTree, shares: np.ndarray, starts: PyTree, ends: PyTree) -> PyTree:
    """Each point plus its share of the way from a start to an end. Integers stay."""

    def move(leaf: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        if leaf.dtype.kind != "f":
            return leaf
        return leaf + shares.astype(leaf.dtype).reshape(-1, *[1] * (leaf.ndim - 1)) * (end - start)

    return jax.tree.map(move, points, starts, ends)


def _some_draws(draws: PyTree, rng: np.random.Generator) -> PyTree:
    """Points that stand for these draws, which have the axes (chain, draw)."""
    shape = jax.tree.leaves(draws)[0].shape[:2]
    total = math.prod(shape)
    count = int(np.clip(total // _DRAWS_PER_POINT, _FEWEST_POINTS, _MOST_POINTS))
    size = total_size(draws) // total
    count = min(count, max(_MAX_BATCH_SIZE // size, _FEWEST_LARGE_POINTS))
    indices = np.linspace(0, total - 1, count).astype(int)
    points = _rows(draws, np.unravel_index(indices, shape))
    if total >= count:
        return points
    # Points between the few that there are take the place of repeats.
    return _moved(points, rng.uniform(0, 0.5, count), points, _rows(points, rng.permutation(count)))


def _proposals(points: PyTree, rng: np.random.Generator) -> PyTree:
    """A symmetric move from each point, along the difference of two others."""
    count = _num_rows(points)
    # From the share that suits a random walk in all coordinates, up to the whole difference.
    shortest = math.sqrt(count / total_size(points))
    shares = shortest ** rng.uniform(size=count)
    starts = _rows(points, rng.permutation(count))
    ends = _rows(points, rng.permutation(count))
    return _moved(points, shares, starts, ends)


class Comparison:
    """The values of a potential's twins, at draws that are like `position`."""

    def __init__(self, twins: Twins, position: PyTree) -> None:
        self._batch = int(np.clip(_MAX_BATCH_SIZE // max(total_size(position), 1), 1, _BATCH))
        batch = jax.tree.map(
            lambda leaf: np.zeros((self._batch, *leaf.shape), leaf.dtype), outline(position)
        )
        self._wide = Evaluator(_WIDE_VALUES, twins.wide, widened(batch))
        self._narrow = Evaluator(_NARROW_VALUES, twins.narrow, batch)

    def _values(self, points: PyTree) -> tuple[np.ndarray, np.ndarray]:
        """f at each point, in float32 and in float64."""
        count = _num_rows(points)
        narrow = []
        wide = []
        for first in range(0, count, self._batch):
            batch = _rows(points, np.arange(first, first + self._batch) % count)
            narrow.append(self._narrow(batch))
            wide.append(self._wide(widened(batch)))
        return np.concatenate(narrow, dtype=float)[:count], np.concatenate(wide)[:count]

    def _is_smooth(self, points: PyTree, errors: np.ndarray, rng: np.random.Generator) -> bool:
        others = _rows(points, rng.permutation(len(errors)))
        narrow, wide = self._values(_moved(points, np.full(len(errors), _NEARBY), points, others))
        return precision.is_smooth(errors, narrow - wide)

    def errors(self, draws: PyTree) -> np.ndarray:
        """f in float32 less f in float64, at some of the draws."""
        narrow, wide = self._values(_some_draws(draws, np.random.default_rng(0)))
        return (narrow - wide)[np.isfinite(narrow - wide)]

    def findings(self, draws: PyTree, limits: Limits, can_reject: bool) -> Findings:
        """The harm that float32 does at these draws. Checks that pass are left out."""
        rng = np.random.default_rng(0)
        points = _some_draws(draws, rng)
        proposals = _proposals(points, rng)
        both = jax.tree.map(lambda *leaves: np.concatenate(leaves), points, proposals)
        narrow_both, wide_both = self._values(both)
        narrow, narrow_ahead = narrow_both.reshape(2, -1)
        wide, wide_ahead = wide_both.astype(float).reshape(2, -1)

        # A draw that rounding has put just outside the support has no value in float64.
        is_known = np.isfinite(narrow) & np.isfinite(wide)
        if not is_known.any():
            return {}
        errors = (narrow - wide)[is_known]
        rounding = precision.ordinary_rounding(wide[is_known])
        found: Findings = {}
        share = precision.misplaced_share(errors) if errors.std() > rounding else 0.0
        # Noise in the values does nothing to a kernel that uses only gradients.
        is_noisy = can_reject and share > precision.HARMLESS_NOISY_SHARE
        if is_noisy or (
            share > precision.HARMLESS_SMOOTH_SHARE
            and self._is_smooth(_rows(points, is_known), errors, rng)
        ):
            found |= finding("float32 error", np.True_, error=errors.std())
        elif precision.is_trap(errors, wide[is_known]):
            found |= finding("float32 error", np.True_, error=-errors.mean())

        rows = flatten_chains(proposals)
        is_within_limits = (rows >= limits.lowest) & (rows <= limits.highest)
        is_inside = (is_within_limits | np.logical_not(limits.is_free)).all(axis=1)
        narrow_rise = narrow_ahead - narrow
        wide_rise = np.where(is_inside, wide_ahead - wide, np.inf)
        hidden = precision.hidden_share(narrow_rise[is_known], wide_rise[is_known], rounding)
        if can_reject and hidden > precision.HARMLESS_HIDDEN_SHARE:
            found |= finding("float32 wall", np.True_, share=np.float64(hidden))
        return found


class PrecisionCheck:
    """Made before a run, so that its two small programs compile while the loop does."""

    def __init__(self, kernel: Kernel, position: PyTree) -> None:
        """The kernel's functions must have been read."""
        self._kernel = kernel
        self._position = position
        self._comparison = None
        with contextlib.suppress(Exception):
            twins = twins_of(kernel, position)
            if twins:
                self._comparison = Comparison(twins, position)

    def findings(self, draws: PyTree, last_positions: PyTree, limits: Limits) -> Findings:
        """Compare the precisions at the draws, or without draws, where the chains ended."""
        if self._comparison is None:
            return {}
        if draws is None:
            draws = jax.tree.map(lambda leaf: leaf[:, None], last_positions)
        can_reject = self._kernel.can_reject
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            is_suspect = self._comparison.findings(draws, limits, can_reject)
            # Only a suspect pays for the exact twins, which have the last word.
            twins = exact_twins_of(self._kernel, self._position) if is_suspect else None
            if twins:
                return Comparison(twins, self._position).findings(draws, limits, can_reject)
        return {}

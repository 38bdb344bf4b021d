"""Timing, effective sample size and tables, the same for every sampler."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Run(NamedTuple):
    """Draws after warm-up, with what they cost."""

    draws: np.ndarray
    seconds: float
    num_gradients: float = np.nan


def timed(fn: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    value = jax.block_until_ready(fn())
    return value, time.perf_counter() - began


def median_seconds(fn: Callable[[], Any], repeats: int = 3) -> float:
    """The median time of `fn`, after one call that compiles it."""
    timed(fn)
    return float(np.median([timed(fn)[1] for _ in range(repeats)]))


def _by_arviz(draws: np.ndarray, name: str, **options: Any) -> np.ndarray:
    import arviz

    flat = np.asarray(draws, np.float64).reshape(*draws.shape[:2], -1)
    dataset = arviz.convert_to_dataset({"x": flat[..., np.ptp(flat, axis=(0, 1)) > 1e-7 * np.abs(flat).max()]})
    return np.asarray(getattr(arviz, name)(dataset, **options)["x"])


def smallest_ess(draws: np.ndarray) -> float:
    """The smallest bulk or tail ESS of any coordinate that varies, by ArviZ; 0 if none does."""
    if not np.any(np.ptp(draws, axis=(0, 1)) > 1e-7 * np.abs(draws).max()):
        return 0.0
    return float(min(_by_arviz(draws, "ess", method=method).min() for method in ("bulk", "tail")))


def largest_rhat(draws: np.ndarray) -> float:
    return float(_by_arviz(draws, "rhat").max())


def disagreement(a: np.ndarray, b: np.ndarray) -> float:
    """The largest difference between two samplers' means, in Monte Carlo standard errors."""
    from bregman_jax.diagnostics import mcse

    difference = a.mean(axis=(0, 1), dtype=np.float64) - b.mean(axis=(0, 1), dtype=np.float64)
    return float(np.nanmax(np.abs(difference) / np.hypot(mcse(a), mcse(b))))


def print_row(cells: Sequence[Any], is_header: bool = False) -> None:
    """One line of a Markdown table."""

    def text(cell: Any) -> str:
        if isinstance(cell, float | np.floating):
            return f"{float(f'{cell:.3g}'):,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
        return str(cell)

    print("\n" * is_header + "| " + " | ".join(map(text, cells)) + " |", flush=True)
    if is_header:
        print("|" + "---|" * len(cells))

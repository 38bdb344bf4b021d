"""The README's example: a trend with a few bends, whose noise and weight are unknown."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bregman_jax as bj
from bregman_jax.penalties import L1, Box

_NOISE = 0.5
_TRUTH = np.interp(np.arange(400), [0, 100, 180, 300, 399], [0, 3, 1, 1, 4])
_DATA = _TRUTH + np.random.default_rng(0).normal(scale=_NOISE, size=len(_TRUTH))


def _potential(x: dict[str, jax.Array]) -> jax.Array:
    misfit = jnp.sum((_DATA - x["trend"]) ** 2) / (2 * x["noise"] ** 2)
    return misfit + len(_DATA) * jnp.log(x["noise"])


def fit(key: jax.Array) -> bj.Result:
    """Sample as the README does. A test checks that both give the same draws."""
    bends = L1().of(lambda x: jnp.diff(x["trend"], 2)).weighted_by("weight")
    penalty = bends + {"trend": None, "weight": Box(0, 10_000), "noise": Box(0.01, 10)}
    start = {"trend": _DATA, "weight": 1.0, "noise": 1.0}
    return bj.sample(key, _potential, penalty, start, target_ess=2000)


def _draw_trend(axes: Axes, draws: np.ndarray) -> None:
    """The data and the true trend, with the posterior's mean and 90% interval."""
    times = np.arange(len(_DATA))
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    axes.plot(times, _DATA, ".", color="0.65", markersize=3, label="data")
    axes.fill_between(times, low, high, alpha=0.35, linewidth=0, label="90% interval")
    axes.plot(times, draws.mean(axis=(0, 1)), label="posterior mean")
    axes.plot(times, _TRUTH, "k--", linewidth=1, label="truth")
    axes.set(title="trend", xlim=(times[0], times[-1]))
    axes.legend(frameon=False, ncols=2, loc="upper center")


def show(key: jax.Array, figure: Figure) -> None:
    """Print a summary of the noise and the weight, and draw them beside the trend."""
    print(
        f"Sampling a trend of {len(_DATA)} values, with its noise and its prior's weight. "
        f"The true noise is {_NOISE}.\n",
        flush=True,
    )
    began = time.perf_counter()
    result = fit(key)
    seconds = time.perf_counter() - began
    print(result.summary(var_names=["weight", "noise"]))
    print(f"\nThat took {seconds:.0f} s, compilation included.")

    figure.set_size_inches(10, 3.6)
    panels = figure.subplot_mosaic([["trend", "noise"], ["trend", "weight"]], width_ratios=[3, 1])
    _draw_trend(panels["trend"], result.draws["trend"])
    for name in ("noise", "weight"):
        panels[name].hist(result.draws[name].ravel(), bins=30, alpha=0.6)
        panels[name].set(title=name, yticks=[])
    panels["noise"].axvline(_NOISE, color="k", linestyle="--", linewidth=1)

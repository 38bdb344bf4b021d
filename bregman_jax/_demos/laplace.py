"""Sample the Laplace law of Lau and Liu (2022), whose scales differ, with three samplers."""

import time

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import bregman_jax as bj

_WEIGHTS = np.arange(1.0, 101)
_SHOWN = [0, 1, 4, 9, 99]  # the coordinates that get a column
_SAMPLERS = "bj.sample", "MYULA", "BMUMLA"
# The paper's settings.
_SMOOTHING = 1e-5
_STEP_SIZE = 5e-6


def _sample(name: str, key: jax.Array) -> bj.Result:
    penalty = bj.penalties.L1(_WEIGHTS)
    start = np.zeros(len(_WEIGHTS))
    if name == "bj.sample":
        return bj.sample(key, None, penalty, start, num_chains=8, num_draws=4000)
    if name == "MYULA":
        kernel = bj.myula(None, bj.BregmanProx(penalty, _SMOOTHING), step_size=_STEP_SIZE)
    else:
        prox = bj.BregmanProx(penalty, _SMOOTHING, bj.mirrors.Quadratic(_WEIGHTS / 2))
        mirror = bj.mirrors.Hypentropy(2 * np.sqrt(_WEIGHTS[::-1]))
        kernel = bj.bmumla(None, prox, mirror, step_size=_STEP_SIZE)
    return bj.run(key, kernel, start, num_chains=8, num_draws=4000, thin=25)


def _draw_marginal(axes: Axes, index: int, values: np.ndarray, error: float) -> None:
    """The histogram of one coordinate's draws, under its true density."""
    scale = 1 / _WEIGHTS[index]
    edges = np.linspace(-5, 5, 61) * scale
    density = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
    axes.stairs(density, edges, fill=True, alpha=0.6, label="draws")
    axes.plot(edges, stats.laplace.pdf(edges, scale=scale), "k", linewidth=1, label="true")
    axes.set(title=f"$x_{{{index + 1}}}$: error {error:.3f}", yticks=[])
    axes.set_xticks(np.array([-4, 0, 4]) * scale)


def show(key: jax.Array, figure: Figure) -> None:
    """Print each sampler's errors, and draw its marginals."""
    figure.set_size_inches(12, 5.6)
    print(
        "Density exp(-sum_i i |x_i|) in 100 dimensions; 8 chains. "
        "MYULA and BMUMLA take 100,000 steps each."
    )
    print("Kolmogorov-Smirnov distance to the true marginals (smaller is better):\n")
    headings = "".join(f"{f'x_{index + 1}':>8}" for index in _SHOWN)
    print(f"{'':10}{headings}{'worst':>8}{'seconds':>9}")
    panels = figure.subplots(len(_SAMPLERS), len(_SHOWN), sharex="col", sharey="col")
    for name, row in zip(_SAMPLERS, panels, strict=True):
        began = time.perf_counter()
        draws = _sample(name, key).draws.reshape(-1, len(_WEIGHTS))
        seconds = time.perf_counter() - began
        errors = stats.ks_1samp(draws * _WEIGHTS, stats.laplace.cdf, method="asymp").statistic
        cells = "".join(f"{error:8.3f}" for error in (*errors[_SHOWN], errors.max()))
        print(f"{name:10}{cells}{seconds:9.1f}", flush=True)
        for axes, index in zip(row, _SHOWN, strict=True):
            _draw_marginal(axes, index, draws[:, index], errors[index])
        row[0].set_ylabel(name, fontsize="large")
    panels[0, 0].legend(frameon=False)
    print("\nTimes include compilation.")

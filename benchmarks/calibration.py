"""Simulation-based calibration of bj.sample (Talts et al., 2018).

python -m benchmarks.calibration [--replications 40] [--data-sets-per-run 12] [--output docs/figures]

Parameters come from the prior and data from the model. If the sampler is right, the rank of the true value
among independent posterior draws is uniform. Every replication tunes itself afresh, and each chain gives one draw.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import bregman_jax as bj
from benchmarks.measure import print_row

NUM_CHAINS, NUM_BINS = 31, 8
DESIGN = np.random.default_rng(0).normal(size=(5, 4)) * [0.5, 1, 2, 4]
COMPONENTS = np.random.default_rng(0).dirichlet(np.ones(6), size=4)


def _regression_loss(response: Any, x: Any) -> Any:
    return jnp.sum((x @ DESIGN.T - response) ** 2, axis=-1) / 2


def _mixture_loss(counts: Any, x: Any) -> Any:
    return -jnp.sum(counts * jnp.log(x @ COMPONENTS), axis=-1)


def _respond(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return rng.normal(x @ DESIGN.T)


class Model(NamedTuple):
    """The penalty is the whole prior."""

    penalty: Any
    prior: Callable[[np.random.Generator, int], np.ndarray]
    simulate: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    loss: Callable[[Any, Any], Any]


MODELS = {
    "lasso": Model(bj.penalties.L1(2.0), lambda rng, n: rng.laplace(0, 0.5, (n, 4)), _respond, _regression_loss),
    "box": Model(bj.penalties.Box(-0.5, 1.0), lambda rng, n: rng.uniform(-0.5, 1, (n, 4)), _respond, _regression_loss),
    "simplex": Model(
        bj.penalties.Simplex(),
        lambda rng, n: rng.dirichlet(np.ones(4), n),
        lambda rng, x: rng.multinomial(30, x @ COMPONENTS).astype(float),
        _mixture_loss,
    ),
}
QUANTITIES = ["x[0]", "x[1]", "x[2]", "x[3]", "likelihood"]


def _total(loss: Callable[[Any, Any], Any], data: Any, x: Any) -> Any:
    return jnp.sum(loss(data, x))


def ranks(model: Model, num_runs: int, data_sets_per_run: int = 1) -> np.ndarray:
    """One row for each data set. Independent data sets may share a run, as the rows of one position."""
    rng, found = np.random.default_rng(0), []
    for run in range(num_runs):
        truth = model.prior(rng, data_sets_per_run)
        data = model.simulate(rng, truth)
        potential = jax.tree_util.Partial(_total, model.loss, data)
        options = {"num_chains": NUM_CHAINS, "num_draws": 1, "thin": 20}
        draws = bj.sample(jax.random.key(run), potential, model.penalty, np.zeros_like(truth), **options).draws[:, 0]
        # The likelihood's rank exposes a sampler that ignores the data, which the coordinates' ranks cannot.
        drawn, true = (np.concatenate([x, model.loss(data, x)[..., None]], axis=-1) for x in (draws, truth))
        found.append(np.sum(drawn < true, axis=0))
    return np.concatenate(found)


def histograms(found: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(column * NUM_BINS // (NUM_CHAINS + 1), minlength=NUM_BINS) for column in found.T])


def p_values(found: np.ndarray) -> np.ndarray:
    return stats.chisquare(histograms(found), axis=1).pvalue


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=40)
    parser.add_argument("--data-sets-per-run", type=int, default=12)
    parser.add_argument("--output", type=Path, default=Path("docs/figures"))
    arguments = parser.parse_args()
    figure = Figure(figsize=(11, 5), layout="constrained")
    print_row(["χ² p-value", *QUANTITIES], is_header=True)
    for row, (name, each) in zip(figure.subplots(3, 5, sharex=True, sharey=True), MODELS.items(), strict=True):
        all_ranks = ranks(each, arguments.replications, arguments.data_sets_per_run)
        print_row([name, *(f"{value:.2f}" for value in p_values(all_ranks))])
        for axes, counts, quantity in zip(row, histograms(all_ranks), QUANTITIES, strict=True):
            axes.axhspan(*stats.binom.interval(0.99, len(all_ranks), 1 / NUM_BINS), color="0.88")
            axes.stairs(counts, np.linspace(0, NUM_CHAINS + 1, NUM_BINS + 1), linewidth=1.5)
            axes.set_title(f"{name}: {quantity}", fontsize=10)
    figure.supxlabel("rank of the true value (grey: 99% range of a uniform histogram's bar)", fontsize=10)
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "calibration.png", dpi=80)

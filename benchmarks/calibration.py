"""Simulation-based calibration of bj.sample (Talts et al., 2018).

python -m benchmarks.calibration [--replications 40] [--data-sets-per-run 12] [--output FOLDER]
    [--models NAME ...]

Parameters come from the prior and data from the model. If the sampler is right, the rank of the
true value among independent posterior draws is uniform. Every replication tunes itself afresh, and
each chain gives one draw. The models of `calibration_models.py` are tuned for each data set.
Only a study of all models draws the picture.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import bregman_jax as bj
from benchmarks.calibration_models import HIERARCHIES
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
    metric: str | None = None
    is_vmapped: bool = False
    """Whether each data set is a member of one `vmap`.

    Otherwise they are the rows of one position.
    """
    draw: Callable[..., Any] | None = None
    """In place of plain `sample`. It takes the same arguments, and gives one draw of each chain."""


def _steps(x: Any) -> Any:
    return jnp.diff(x, prepend=0)


def _in_corner(rng: np.random.Generator, count: int) -> np.ndarray:
    return 2 * rng.dirichlet(np.ones(5), count)[:, :4]


def _varying_little(rng: np.random.Generator, count: int) -> np.ndarray:
    """Total variation with weight 1 in [−1, 1], by rejection."""
    x = rng.uniform(-1, 1, (100 * count, 4))
    return x[rng.exponential(size=len(x)) > np.abs(np.diff(x)).sum(axis=1)][:count]


def _composed(key: jax.Array, *target: Any, **options: Any) -> Any:
    tuned, state = bj.warmup(key, *target, num_chains=NUM_CHAINS)
    kernel = bj.cycle(
        bj.repeat(tuned, 2), bj.mirror_mala(target[0], bj.BregmanProx(target[1], 0.01), None, 0.001)
    )
    return bj.run(key, kernel, initial_positions=state.position, num_draws=1, thin=10).draws[:, 0]


def _with_gibbs(key: jax.Array, potential: Any, penalty: Any, start: Any, **options: Any) -> Any:
    """Each coefficient's normal prior has one of two widths."""

    def joint(p: Any) -> Any:
        return potential(p["x"]) + jnp.sum((p["x"] / jnp.asarray(_WIDTHS)[p["k"]]) ** 2) / 2

    def draw_widths(key: jax.Array, p: Any) -> Any:
        return jax.random.categorical(
            key, jax.scipy.stats.norm.logpdf(p["x"][..., None], 0, _WIDTHS)
        )

    position = {"x": start, "k": np.ones(start.shape, int)}
    return bj.sample(
        key, joint, None, position, gibbs={"k": draw_widths}, **options | {"thin": 100}
    ).draws["x"][:, 0]


def _until_enough(key: jax.Array, *target: Any, **options: Any) -> Any:
    """The draw at which the rule stopped."""
    return bj.sample(key, *target, num_chains=NUM_CHAINS, target_ess=2000).draws[:, -1]


def _tempered(key: jax.Array, *target: Any, **options: Any) -> Any:
    return bj.sample(key, *target, tempering=True, **options).draws[:, 0]


def _kinetic(key: jax.Array, potential: Any, penalty: Any, start: Any, **options: Any) -> Any:
    """The envelope is within 0.02 of the penalty, and the step a third of the longest stable."""
    kernel = bj.kinetic_langevin(potential, bj.BregmanProx(penalty, 0.01), 0.04, friction=2.0)
    return bj.run(key, kernel, start, num_chains=NUM_CHAINS, num_draws=1, thin=1000).draws[:, 0]


def _folded(x: Any) -> Any:
    """The data see the size of the first coefficient sharply, and hardly its sign."""
    return x + (20 * abs(x) - 0.5 * x) * np.array([1, 0, 0, 0], np.float32)


_WIDTHS = np.float32([0.3, 1.0])
_LASSO = bj.penalties.L1(2.0), lambda rng, n: rng.laplace(0, 0.5, (n, 4))
_FOLDED = lambda rng, x: _respond(rng, _folded(x)), lambda y, x: _regression_loss(y, _folded(x))
REGRESSION = _respond, _regression_loss
MODELS = {
    "lasso": Model(*_LASSO, *REGRESSION),
    "box": Model(
        bj.penalties.Box(-0.5, 1.0), lambda rng, n: rng.uniform(-0.5, 1, (n, 4)), *REGRESSION
    ),
    "simplex": Model(
        bj.penalties.Simplex(),
        lambda rng, n: rng.dirichlet(np.ones(4), n),
        lambda rng, x: rng.multinomial(30, x @ COMPONENTS).astype(float),
        _mixture_loss,
    ),
    "composition": Model(
        bj.penalties.L1(2.0).of(_steps),
        lambda rng, n: rng.laplace(0, 0.5, (n, 4)).cumsum(axis=1),
        *REGRESSION,
    ),
    "Fourier": Model(
        bj.penalties.TotalVariation(1.0, axes=-1) + bj.penalties.Box(-1, 1),
        _varying_little,
        *REGRESSION,
        "fourier",
    ),
    "polytope, vmap": Model(
        bj.penalties.Polytope(np.ones((1, 4)), [2], lower=0), _in_corner, *REGRESSION, None, True
    ),
    "cycle, repeat": Model(*_LASSO, *REGRESSION, draw=_composed),
    "gibbs": Model(
        None,
        lambda rng, n: rng.normal(0, rng.choice(_WIDTHS, (n, 4))),
        *REGRESSION,
        draw=_with_gibbs,
    ),
    "target_ess": Model(*_LASSO, *REGRESSION, draw=_until_enough),
    "tempering": Model(*_LASSO, *_FOLDED, is_vmapped=True, draw=_tempered),
    "kinetic": Model(*_LASSO, *REGRESSION, draw=_kinetic),
}
NAMES = [*MODELS, *HIERARCHIES]
QUANTITIES = ["x[0]", "x[1]", "x[2]", "x[3]", "likelihood"]


def _total(loss: Callable[[Any, Any], Any], data: Any, x: Any) -> Any:
    return jnp.sum(loss(data, x))


def _ranks_in_hierarchy(name: str, num_data_sets: int) -> np.ndarray:
    model = HIERARCHIES[name]
    rng = np.random.default_rng(NAMES.index(name))
    found = []
    for index in range(num_data_sets):
        truth = model.draw_from_prior(rng)
        response = model.simulate(rng, truth)
        result = bj.sample(
            jax.random.key(index),
            functools.partial(model.potential, response),
            model.penalty,
            model.start,
            hyperparameters=model.hyperparameters,
            num_chains=NUM_CHAINS,
            num_draws=1,
            thin=10,
        )
        if not isinstance(result.kernel, model.kernel_class):
            raise AssertionError(f"{name} ran {type(result.kernel).__name__} on data set {index}.")
        draws = {entry: np.asarray(leaf)[:, 0] for entry, leaf in result.draws.items()}
        drawn = model.summaries(response, draws)
        true = model.summaries(response, truth)
        # Counts and exact zeros tie, and the truth is as likely at any place among its equals.
        among_equals = rng.integers(np.sum(drawn == true, axis=0), endpoint=True)
        found.append(np.sum(drawn < true, axis=0) + among_equals)
    return np.array(found)


def ranks(name: str, num_runs: int, data_sets_per_run: int = 1) -> np.ndarray:
    """One row for each data set. Independent data sets may share a run."""
    if name in HIERARCHIES:
        return _ranks_in_hierarchy(name, num_runs * data_sets_per_run)
    model, rng, found = MODELS[name], np.random.default_rng(NAMES.index(name)), []

    def fit(key: jax.Array, data: Any) -> Any:
        potential, start = (
            jax.tree_util.Partial(_total, model.loss, data),
            np.zeros((*data.shape[:-1], 4)),
        )
        options = {"num_chains": NUM_CHAINS, "num_draws": 1, "thin": 20, "metric": model.metric}
        draw = model.draw or (lambda *target, **options: bj.sample(*target, **options).draws[:, 0])
        return draw(key, potential, model.penalty, start, **options)

    fit_each = jax.jit(
        lambda key, data: jax.vmap(fit, out_axes=1)(jax.random.split(key, len(data)), data)
    )
    for run in range(num_runs):
        truth = model.prior(rng, data_sets_per_run)
        data = model.simulate(rng, truth)
        draws = np.asarray((fit_each if model.is_vmapped else fit)(jax.random.key(run), data))
        # The likelihood's rank exposes a sampler that ignores the data, which the coordinates'
        # ranks cannot.
        drawn, true = (
            np.concatenate([x, model.loss(data, x)[..., None]], axis=-1) for x in (draws, truth)
        )
        found.append(np.sum(drawn < true, axis=0))
    return np.concatenate(found)


def histograms(found: np.ndarray) -> np.ndarray:
    return np.array(
        [
            np.bincount(column * NUM_BINS // (NUM_CHAINS + 1), minlength=NUM_BINS)
            for column in found.T
        ]
    )


def p_values(found: np.ndarray) -> np.ndarray:
    return stats.chisquare(histograms(found), axis=1).pvalue


def quantities_of(name: str) -> list[str]:
    return HIERARCHIES[name].quantities if name in HIERARCHIES else QUANTITIES


def picture(studied: dict[str, np.ndarray]) -> Figure:
    """A row of histograms for each model's ranks."""
    figure = Figure(figsize=(11, 1.6 * len(studied)), layout="constrained")
    rows = figure.subplots(len(studied), len(QUANTITIES), sharex=True, sharey=True)
    for row, (name, found) in zip(rows, studied.items(), strict=True):
        for axes, counts, quantity in zip(row, histograms(found), quantities_of(name), strict=True):
            axes.axhspan(*stats.binom.interval(0.99, len(found), 1 / NUM_BINS), color="0.88")
            axes.stairs(counts, np.linspace(0, NUM_CHAINS + 1, NUM_BINS + 1), linewidth=1.5)
            axes.set_title(f"{name}: {quantity}", fontsize=10)
    figure.supxlabel(
        "rank of the true value (grey: 99% range of a uniform histogram's bar)", fontsize=10
    )
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=40)
    parser.add_argument("--data-sets-per-run", type=int, default=12)
    parser.add_argument("--output", type=Path, default=Path("docs/figures"))
    parser.add_argument("--models", nargs="+", choices=NAMES, default=NAMES, metavar="NAME")
    arguments = parser.parse_args()
    print_row(["model", "χ² p-values"], is_header=True)
    studied = {}
    for name in arguments.models:
        studied[name] = ranks(name, arguments.replications, arguments.data_sets_per_run)
        pairs = zip(quantities_of(name), p_values(studied[name]), strict=True)
        print_row([name, ", ".join(f"{quantity} {value:.2g}" for quantity, value in pairs)])
    if arguments.models == NAMES:
        arguments.output.mkdir(parents=True, exist_ok=True)
        picture(studied).savefig(arguments.output / "calibration.png", dpi=80)

"""From a PyMC model to 400 effective samples, in a new process and in float64, against nutpie.

nutpie has a chain on each core and its default warm-up, and keeps the code that it caches on disk.
Its time is that of compiling and warm-up, plus 400 over its rate.
"""

import functools
import logging
import os
import time
from typing import Any

import jax
import numpy as np

import bregman_jax as bj
from benchmarks.harness import Contestant, Outcome, Race
from benchmarks.measure import against_ours, flat, smallest_ess

TARGET_ESS = 400


def lasso(pm: Any, rng: np.random.Generator) -> None:
    design = rng.normal(size=(400, 200)) + 0.5 * rng.normal(size=(400, 1))
    response = design[:, :10] @ rng.choice([-1.0, 1.0], 10) + rng.normal(size=400)
    pm.Normal(
        "y",
        design @ pm.Laplace("beta", 0, 0.1, shape=200),
        pm.HalfNormal("sigma", 2),
        observed=response,
    )


def wide_lasso(pm: Any, rng: np.random.Generator) -> None:
    """More predictors than rows, and an unknown scale."""
    design = rng.normal(size=(100, 300)) + 0.5 * rng.normal(size=(100, 1))
    response = design[:, :10] @ rng.choice([-1.0, 1.0], 10) + rng.normal(size=100)
    beta = pm.Laplace("beta", 0, pm.HalfNormal("scale", 1), shape=300)
    pm.Normal("y", design @ beta, pm.HalfNormal("sigma", 2), observed=response)


def quantile(pm: Any, rng: np.random.Generator) -> None:
    design = rng.normal(size=(2000, 20)) + 0.5 * rng.normal(size=(2000, 1))
    response = design @ rng.normal(size=20) + rng.standard_t(3, 2000)
    mean = pm.Normal("intercept", 0, 5) + design @ pm.Normal("beta", 0, 5, shape=20)
    pm.AsymmetricLaplace("y", mu=mean, b=pm.HalfNormal("b", 5), q=0.9, observed=response)


def hierarchical(pm: Any, rng: np.random.Generator) -> None:
    """Non-centred, as NUTS needs it."""
    group, x = rng.integers(0, 100, 2000), rng.normal(size=2000)
    response = (
        rng.normal(1, 0.5, 100)[group] + rng.normal(-1, 0.2, 100)[group] * x + rng.normal(size=2000)
    )
    a, b = (
        pm.Normal(f"mu_{n}", 0, 5) + pm.HalfNormal(f"sd_{n}", 1) * pm.Normal(n, shape=100)
        for n in "ab"
    )
    pm.Normal("y", a[group] + b[group] * x, pm.HalfNormal("sigma", 1), observed=response)


CASES = {
    "lasso, d = 201": lasso,
    "lasso, 100 rows, d = 302": wide_lasso,
    "quantile, n = 2,000": quantile,
    "hierarchical, d = 205": hierarchical,
}


def _model(case: str) -> Any:
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with pm.Model() as model:
        CASES[case](pm, np.random.default_rng(0))
    return model


def ours(case: str, seed: int) -> Outcome:
    jax.config.update("jax_enable_x64", True)
    model, began = _model(case), time.perf_counter()
    result = bj.sample(jax.random.key(seed), *bj.interop.from_pymc(model), target_ess=TARGET_ESS)
    return Outcome(time.perf_counter() - began, flat(result.draws))


def _prorated(model: Any, trace: Any, total: float, sampling: float) -> Outcome:
    """The time of sampling is split between warm-up and the draws by their gradients."""
    draws = flat({each.name: np.asarray(trace.posterior[each.name]) for each in model.free_RVs})
    warmup, later = (
        float(group["n_steps"].sum()) for group in (trace.warmup_sample_stats, trace.sample_stats)
    )
    return Outcome(
        total + sampling * later / (warmup + later) * (TARGET_ESS / smallest_ess(draws) - 1), draws
    )


def nutpie_on(model: Any, seed: int, **options: Any) -> Outcome:
    import nutpie

    began = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    ready = time.perf_counter()
    trace = nutpie.sample(
        compiled, chains=os.cpu_count(), seed=seed + 1, progress_bar=False, **options
    )
    ended = time.perf_counter()
    return _prorated(model, trace, ended - began, ended - ready)


def with_nutpie(case: str, seed: int, adaptation: str) -> Outcome:
    return nutpie_on(_model(case), seed, adaptation=adaptation)


def contestants(case: str) -> dict[str, Contestant]:
    return {
        "ours": functools.partial(ours, case),
        "nutpie, diagonal": functools.partial(with_nutpie, case, adaptation="diag"),
        "nutpie, low rank": functools.partial(with_nutpie, case, adaptation="low_rank"),
    }


RACE = Race("seconds to ESS 400, PyMC model", list(CASES), contestants, against_ours, patience=120)

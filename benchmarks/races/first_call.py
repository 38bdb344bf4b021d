"""The first call in a new process, to 1,000 effective samples of an L1 logistic regression.

NUTS has 500 warm-up steps and a chain on each device, and is timed as in the race of models.
"""

import functools
import time

import jax
import numpyro
from numpyro import distributions as dist

import bregman_jax as bj
from benchmarks.harness import Contestant, Outcome, Race
from benchmarks.measure import against_ours
from benchmarks.races.models import nuts
from benchmarks.targets import Target, cancer, costly

TARGET_ESS = 1000
CASES = {"breast cancer, d = 31": cancer, "n = 4,000, d = 300": costly}


def ours(target: Target, seed: int) -> Outcome:
    began = time.perf_counter()
    result = bj.sample(jax.random.key(seed), target.potential, target.penalty(), target.start, target_ess=TARGET_ESS)
    return Outcome(time.perf_counter() - began, result.draws)


def numpyro_nuts(target: Target, seed: int, is_dense: bool) -> Outcome:
    def model() -> None:
        x = numpyro.sample("x", dist.Laplace(0, 1 / target.l1_weight).expand(target.start.shape))
        numpyro.factor("likelihood", -target.potential(x))

    seconds, draws = nuts(model, seed, TARGET_ESS, num_warmup=500, dense_mass=is_dense)
    return Outcome(seconds, draws["x"])


def contestants(case: str) -> dict[str, Contestant]:
    target, forms = CASES[case](), {"diagonal": False} | ({"dense": True} if CASES[case] is cancer else {})
    peers = {f"NumPyro, {name}": functools.partial(numpyro_nuts, target, is_dense=x) for name, x in forms.items()}
    return {"ours": functools.partial(ours, target), **peers}


RACE = Race("seconds to ESS 1,000, logistic regression", list(CASES), contestants, against_ours, patience=300)

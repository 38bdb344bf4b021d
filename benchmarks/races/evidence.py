"""A log integral to a standard error of 0.1, in a new process.

The error is against the known answer, in such errors.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import bregman_jax as bj
from benchmarks.harness import Contestant, Outcome, Race
from benchmarks.measure import timed
from benchmarks.smc import smc

GOAL, RATE = 0.1, 2.0


class Case(NamedTuple):
    target: tuple[Any, ...]
    truth: float
    """That of our integral."""
    prior: Any = None
    """For the peers, a frozen SciPy law of each coordinate, which the target holds unnormalised."""
    misfit: Any = None
    """Their negative log likelihood."""


def _regression(design: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Any]:
    response = design[:, :10] @ rng.normal(size=10) + rng.normal(size=len(design))
    matrix, vector = design.astype(np.float32), response.astype(np.float32)
    return response, lambda x: ((matrix @ x - vector) ** 2).sum() / 2


def lasso(size: int) -> Case:
    """The columns are orthogonal, with norm 5."""
    rng = np.random.default_rng(0)
    design = 5 * np.linalg.qr(rng.normal(size=(size + 100, size)))[0]
    response, misfit = _regression(design, rng)
    z, rate = response @ design / 5, RATE / 5
    sides = np.logaddexp(
        *(rate**2 / 2 - s * rate * z + special.log_ndtr(s * z - rate) for s in (1, -1))
    )
    truth = np.sum(sides + math.log(math.tau**0.5 / 5)) - (response @ response - z @ z) / 2
    return Case(
        (misfit, bj.penalties.L1(RATE), np.zeros(size)), truth, stats.laplace(0, 1 / RATE), misfit
    )


def conjugate(size: int) -> Case:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2 * size, size))
    response, misfit = _regression(design, rng)
    truth = stats.multivariate_normal(cov=np.eye(2 * size) + design @ design.T).logpdf(response)
    target = lambda x: misfit(x) + x @ x / 2, None, np.zeros(size)  # noqa: E731
    return Case(target, truth + 1.5 * size * math.log(math.tau), stats.norm(), misfit)


def doubly_stochastic() -> Case:
    sums = np.vstack([np.kron(np.eye(10), np.ones(10)), np.kron(np.ones(10), np.eye(10))])
    return Case(
        (None, bj.penalties.Polytope(A_eq=sums, b_eq=np.ones(20), lower=0.0)), math.log(8.782e-46)
    )


CASES = {
    "lasso, d = 50": lambda: lasso(50),
    "conjugate regression, d = 100": lambda: conjugate(100),
    "lasso, d = 1,000": lambda: lasso(1000),
    "doubly stochastic, d = 81": doubly_stochastic,
}


def ours(case: Case, seed: int) -> Outcome:
    found, seconds = timed(lambda: bj.estimate_log_evidence(jax.random.key(seed), *case.target))
    return Outcome(seconds, (found.value, found.error))


def _log_unit(case: Case) -> float:
    """What our integral has beyond the peers', whose prior is normalised."""
    return -len(case.target[2]) * float(case.prior.logpdf(0))


def tempered(case: Case, num_particles: int, num_moves: int, seed: int) -> Outcome:
    is_laplace, size = case.prior.dist.name == "laplace", len(case.target[2])

    def draw(key: jax.Array, count: int) -> jax.Array:
        return (
            jax.random.laplace(key, (count, size)) / RATE
            if is_laplace
            else jax.random.normal(key, (count, size))
        )

    def log_prior(x: jax.Array) -> jax.Array:
        return -RATE * jnp.abs(x).sum() if is_laplace else -x @ x / 2

    model, unit = (log_prior, draw, lambda x: -case.misfit(x)), _log_unit(case)
    return smc(*model, lambda _, total: total + unit, GOAL, num_particles, num_moves, seed)


def contestants(name: str) -> dict[str, Contestant]:
    case = CASES[name]()
    found = {"ours": functools.partial(ours, case)}
    if case.prior is not None and len(case.target[2]) <= 100:
        found |= {
            f"BlackJAX SMC, {n} moves": functools.partial(tempered, case, 1000, n) for n in (2, 6)
        }
    return found


def error(name: str, answer: tuple[float, float], answers: list[Any]) -> float:
    return abs(answer[0] - CASES[name]().truth) / max(answer[1], GOAL)


RACE = Race(
    "seconds to the evidence ±0.1", list(CASES), contestants, error, limit=4.0, patience=100
)

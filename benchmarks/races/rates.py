"""Effective samples per second after warm-up: `bj.sample` at its defaults against NUTS and
ChEES-HMC.
"""

import functools

import jax
import numpy as np

import bregman_jax as bj
from benchmarks import peers
from benchmarks.harness import Contestant, Outcome, Race, per_effective_sample
from benchmarks.measure import against_ours, timed
from benchmarks.targets import TARGETS, Target

CASES = (
    "L1 logistic, d = 100",
    "breast cancer, d = 31",
    "fused lasso, d = 100",
    "median, d = 30",
    "box, d = 50",
    "simplex, d = 50",
)


def ours(target: Target, seed: int) -> Outcome:
    key = jax.random.key(seed)
    kernel, state = bj.warmup(key, target.potential, target.penalty(), target.start)
    state = bj.run(key, kernel, state=state, num_draws=50).state
    # Long enough that the milliseconds which any call takes do not count; the peers' calls take
    # seconds.
    num_draws = int(np.clip(400 / timed(lambda: bj.run(key, kernel, state=state))[1], 1000, 4000))
    result, seconds = timed(lambda: bj.run(key, kernel, state=state, num_draws=num_draws))
    return per_effective_sample(result.draws, seconds)


def contestants(case: str) -> dict[str, Contestant]:
    target = TARGETS[case]()
    found = {"ours": functools.partial(ours, target)}
    for form, is_dense in (("diagonal", False), ("dense", True)):
        found[f"NUTS, BlackJAX, {form}"] = peers.blackjax_nuts(target, is_dense)
        found[f"NUTS, NumPyro, {form}"] = peers.numpyro_nuts(target, is_dense)
    for rate in (0.025, 0.25) if target.support in ("real", "box") else ():
        found[f"ChEES, learning rate {rate}"] = peers.blackjax_chees(target, rate)
    return found


RACE = Race("ESS per second after warm-up", CASES, contestants, against_ours, is_rate=True)

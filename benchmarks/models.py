"""A NumPyro model under bj.sample and under NumPyro's NUTS, both timed after warm-up."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import bregman_jax as bj
from benchmarks.measure import print_row, smallest_ess, timed

Draws = dict[str, np.ndarray]
NUM_NUTS_DRAWS = 4000


class Outcome(NamedTuple):
    draws: Draws
    seconds: float
    divergences: int

    @property
    def ess(self) -> float:
        return min(smallest_ess(values) for values in self.draws.values())


def ours(model: Callable[[], None]) -> Callable[[int], Outcome]:
    target = bj.interop.from_numpyro(model)

    def sample(seed: int) -> Outcome:
        key = jax.random.key(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            kernel, state = bj.warmup(key, *target)
            bj.run(key, kernel, state=state, num_draws=1)
            result, seconds = timed(lambda: bj.run(key, kernel, state=state))
        return Outcome(result.draws, seconds, int(result.status_counts[bj.Status.DIVERGENT].sum()))

    return sample


def nuts(model: Callable[[], None], is_dense: bool) -> Callable[[int], Outcome]:
    """One chain on each core, in a loop that is compiled before it is timed."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    start, potential, constrain, _ = initialize_model(jax.random.key(0), model)
    init, step = hmc(potential, algo="NUTS")
    begin = jax.pmap(lambda key: init(start.z, 1000, dense_mass=is_dense, rng_key=key))

    @jax.pmap
    def advance(state: Any) -> Any:
        def one(state: Any, _: None) -> Any:
            state = step(state)
            return state, (state.z, state.diverging)

        return jax.lax.scan(one, state, length=1000)

    def sample(seed: int) -> Outcome:
        state = jax.block_until_ready(advance(begin(jax.random.split(jax.random.key(seed), jax.device_count())))[0])
        parts, seconds = [], 0.0
        for _ in range(NUM_NUTS_DRAWS // 1000):
            (state, part), taken = timed(lambda state=state: advance(state))
            parts, seconds = [*parts, jax.device_get(part)], seconds + taken
        points, diverging = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
        draws = jax.device_get(jax.jit(jax.vmap(jax.vmap(constrain)))(points))
        return Outcome({name: draws[name] for name in points}, seconds, int(diverging.sum()))

    return sample


def race(name: str, model: Callable[[], None], error: Callable[[Draws], float], num_seeds: int) -> None:
    """Print a row for each sampler: the median ESS and rate over the seeds, and the worst error and divergences."""
    our_rate = None
    samplers = {"bj.sample": ours(model), "NUTS, diagonal": nuts(model, False), "NUTS, dense": nuts(model, True)}
    for label, sample in samplers.items():
        runs = [sample(seed) for seed in range(num_seeds)]
        sizes = np.array([run.ess for run in runs])
        ess, rate = np.median(sizes), np.median(sizes / [run.seconds for run in runs])
        our_rate = our_rate or rate
        worst = f"{max(error(run.draws) for run in runs):.1f}", max(run.divergences for run in runs)
        print_row([name, label, ess, rate, f"{our_rate / rate:.1f}×", *worst])

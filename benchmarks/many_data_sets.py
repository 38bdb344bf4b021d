"""A hundred small non-negative regressions of differing scales, warm-up included: bj.sample against BlackJAX's NUTS.

python -m benchmarks.many_data_sets [--seeds 3]

Each sampler is one compiled program that is batched over the data sets and split over the cores. The score is the
median over data sets of the smallest ESS, times their number, per second. The first seed picks each best setting.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bregman_jax as bj
from benchmarks.measure import disagreement, print_row, smallest_ess, timed

NUM_DATA_SETS, NUM_ROWS, SIZE = 100, 50, 8
NUM_DRAWS = 2000  # for each data set, over all its chains


def data_sets() -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns whose units differ by up to 100 within a set, and by as much between sets."""
    rng = np.random.default_rng(0)
    units = 10 ** (rng.uniform(-1, 1, (NUM_DATA_SETS, 1, SIZE)) + rng.uniform(-1, 1, (NUM_DATA_SETS, 1, 1)))
    designs = rng.normal(size=(NUM_DATA_SETS, NUM_ROWS, SIZE)) + 0.7 * rng.normal(size=(NUM_DATA_SETS, NUM_ROWS, 1))
    truth = np.maximum(rng.normal(size=(NUM_DATA_SETS, SIZE, 1)), 0)
    responses = (designs @ truth)[..., 0] + rng.normal(size=(NUM_DATA_SETS, NUM_ROWS))
    return (designs * units).astype(np.float32), responses.astype(np.float32)


def loss(design: Any, response: Any, x: Any) -> Any:
    return jnp.sum((design @ x - response) ** 2) / 2


def ours(num_chains: int) -> Callable[..., Any]:
    def fit(key: jax.Array, design: jax.Array, response: jax.Array) -> jax.Array:
        options = {"num_chains": num_chains, "num_draws": NUM_DRAWS // num_chains}
        penalty = bj.penalties.NonNegative()
        return bj.sample(key, lambda x: loss(design, response, x), penalty, jnp.ones(SIZE), **options).draws

    return fit


def nuts(num_chains: int, num_warmup: int, is_dense: bool) -> Callable[..., Any]:
    """One warm-up for each data set, shared by its chains."""
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    def fit(key: jax.Array, design: jax.Array, response: jax.Array) -> jax.Array:
        def logdensity(z: jax.Array) -> jax.Array:
            return jnp.sum(z) - loss(design, response, jnp.exp(z))

        options = {"is_mass_matrix_diagonal": not is_dense, "adaptation_info_fn": get_filter_adapt_info_fn()}
        adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity, **options)
        state, parameters = adaptation.run(jax.random.fold_in(key, 1), jnp.zeros(SIZE), num_steps=num_warmup)[0]
        step = blackjax.nuts(logdensity, **parameters).step

        def advance(state: Any, key: jax.Array) -> Any:
            state = step(key, state)[0]
            return state, jnp.exp(state.position)

        keys = jax.random.split(key, (num_chains, NUM_DRAWS // num_chains))
        return jax.vmap(lambda keys: jax.lax.scan(advance, state, keys)[1])(keys)

    return fit


def batched(fit: Callable[..., Any], is_vectorised: bool) -> Callable[[int], np.ndarray]:
    """A loop over data sets spares NUTS the wait for the deepest tree, so both ways are tried."""
    count = jax.device_count()
    program = jax.pmap(jax.vmap(fit) if is_vectorised else lambda *rows: jax.lax.map(lambda row: fit(*row), rows))

    def run(seed: int) -> np.ndarray:
        inputs = jax.random.split(jax.random.key(seed), NUM_DATA_SETS), *data_sets()
        draws = np.asarray(program(*(x[: len(x) // count * count].reshape(count, -1, *x.shape[1:]) for x in inputs)))
        return draws.reshape(-1, *draws.shape[2:])

    return run


def scored(run: Callable[[int], np.ndarray], seed: int) -> tuple[float, float, np.ndarray]:
    draws, seconds = timed(lambda: run(seed))
    return float(np.median([smallest_ess(each) for each in draws[::4]]) * len(draws) / seconds), seconds, draws


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    num_seeds = parser.parse_args().seeds
    ways = {True: "vmap", False: "lax.map"}
    families = {
        "bj.sample": {f"4 chains, {ways[v]}": batched(ours(4), v) for v in ways},
        "BlackJAX NUTS": {
            f"{'dense' if dense else 'diagonal'}, {c} chains, {ways[v]}": batched(nuts(c, 300, dense), v)
            for c, v, dense in [(1, False, False), (1, False, True), (1, True, True), (4, True, False)]
        },
    }
    print_row(["sampler", "setting", "first call, s", "later calls, s", "ESS/s", "our lead", "largest z"], True)
    reference = None
    for family, settings in families.items():
        firsts = {name: timed(lambda run=run: run(0))[1] for name, run in settings.items()}
        trials = {name: scored(run, 0) for name, run in settings.items()}
        best = max(trials, key=lambda name: trials[name][0])
        scores = [trials[best], *(scored(settings[best], seed) for seed in range(1, num_seeds))]
        rate, seconds = np.median([score[:2] for score in scores], axis=0)
        reference = reference or (rate, scores[0][2])
        z = max(map(disagreement, scores[0][2], reference[1]))
        print_row([family, best, firsts[best], seconds, rate, f"{reference[0] / rate:.1f}×", f"{z:.1f}"])
        print("  tried:", {name: round(trial[0]) for name, trial in trials.items()})

"""From a NumPyro model to 400 effective samples, in a new process each time.

Imports are not counted.

NUTS has 1,000 warm-up steps and a chain on each device. Its time is that of warm-up plus 400 over
its rate, so it is not charged for finding out when to stop.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpyro.infer import init_to_median
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

import bregman_jax as bj
from benchmarks import larger_models
from benchmarks.harness import Contestant, Outcome, Race, data_folder
from benchmarks.measure import disagreement, flat, smallest_ess

Draws = dict[str, np.ndarray]
TARGET_ESS, _REFERENCE_ESS = 400, 2000
_CHUNK, _NUM_WARMUP = 100, 1000
_PATIENCE = 45.0  # seconds, after which a run of NUTS is judged by the rate that it has shown
_SMALL = "changepoints", "lynx_and_hare", "item_response"  # a dense mass matrix may pay for these


def _nuts_chunks(model: Callable[[], None], seed: int, **options: Any) -> Iterator[Draws]:
    """One program is compiled, for warm-up and draws alike.

    The first chunk is the end of warm-up.
    """
    keys = jax.random.split(jax.random.key(seed), jax.device_count())
    first, potential, constrain, _ = initialize_model(keys, model, init_strategy=init_to_median)
    init, step = hmc(potential, algo="NUTS")
    state = jax.pmap(lambda z, key: init(z, _NUM_WARMUP, rng_key=key, **options))(first, keys)

    @jax.pmap
    def advance(state: Any) -> Any:
        state, points = jax.lax.scan(lambda old, _: (new := step(old), new.z), state, length=_CHUNK)
        return state, jax.vmap(constrain)(points)

    for index in range(10_000):
        state, draws = advance(state)
        if (index + 1) * _CHUNK >= _NUM_WARMUP:
            yield jax.device_get({name: draws[name] for name in first.z})


def nuts(model: Any, seed: int, target: int = TARGET_ESS, **options: Any) -> Outcome:
    began, chunks = time.perf_counter(), _nuts_chunks(model, seed, **options)
    next(chunks)
    warmup, seconds, parts = time.perf_counter() - began, 0.0, []
    while True:
        began = time.perf_counter()
        parts += [next(chunks) for _ in range(max(5, len(parts) // 2))]
        seconds += time.perf_counter() - began
        draws = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
        if (ess := smallest_ess(flat(draws))) >= target or warmup + seconds > _PATIENCE:
            return Outcome(warmup + seconds * target / max(ess, 1), draws)


def ours(model: Any, seed: int) -> Outcome:
    began = time.perf_counter()
    result = bj.sample(jax.random.key(seed), *bj.interop.from_numpyro(model), target_ess=TARGET_ESS)
    return Outcome(time.perf_counter() - began, result.draws)


def _model(case: str) -> Callable[..., None]:
    return larger_models.load(data_folder() / "larger", case)


def contestants(case: str) -> dict[str, Contestant]:
    found = {"ours": ours, "NumPyro, diagonal": nuts}
    if case in _SMALL:
        found["NumPyro, dense"] = functools.partial(nuts, dense_mass=True)
    return {label: functools.partial(fn, _model(case)) for label, fn in found.items()}


@functools.cache
def _radon() -> np.ndarray:
    """Draws to compare with, from the non-centred form, since NUTS does not mix on the other."""
    model = functools.partial(_model("radon"), is_centred=False)
    draws = nuts(model, 1234, _REFERENCE_ESS, target_accept_prob=0.95).answer
    for name in ("alpha", "beta"):
        mean = draws[f"mu_{name}"][..., None]
        draws[name] = mean + draws[f"sigma_{name}"][..., None] * draws[name]
    return flat(draws)


def error(case: str, draws: Draws, answers: list[Draws]) -> float:
    if case == "radon":
        return disagreement(flat(draws), _radon())
    return np.nan if draws is answers[0] else disagreement(flat(draws), flat(answers[0]))


RACE = Race(
    "seconds to ESS 400, NumPyro model",
    list(larger_models.MODELS) if data_folder() else (),
    contestants,
    error,
    patience=120,
)

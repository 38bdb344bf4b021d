"""From a NumPyro model to 400 effective samples, in a new process each time. Imports are not counted.

python -m benchmarks.real_models FOLDER [--seeds 3] [--samplers ours,NUTS] [--references DIRECTORY] [model ...]

FOLDER holds the larger models of posteriordb. NUTS has 1,000 warm-up steps and a chain on each core. Its time is
that of warm-up plus 400 over its rate, so it is not charged for finding out when to stop. "z" is the largest error
of a coordinate's median or quartiles against a long run of NUTS, in Monte Carlo errors; DIRECTORY keeps those runs.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.infer import init_to_median
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

import bregman_jax as bj
from benchmarks import larger_models
from benchmarks.measure import print_row

Draws = dict[str, np.ndarray]
TARGET_ESS, REFERENCE_ESS = 400, 2000
_CHUNK, _NUM_WARMUP = 100, 1000
_PATIENCE = 60.0  # seconds, after which a run of NUTS is judged by the rate that it has shown
_MAX_DENSE_SIZE, _MOST_KEPT, _MOST_NUMBERS = 1000, 6000, 2**24


def _flat(draws: Draws) -> np.ndarray:
    return np.concatenate([draws[name].reshape(*draws[name].shape[:2], -1) for name in sorted(draws)], axis=2)


def smallest_ess(draws: np.ndarray) -> float:
    """As by ArviZ, which takes minutes for thousands of coordinates."""
    return float(np.nanmin([bj.diagnostics.ess_bulk(draws), bj.diagnostics.ess_tail(draws)]))


def _nuts_chunks(model: Callable[[], None], seed: int, start: Any = init_to_median, **options: Any) -> Iterator[Draws]:
    """One program is compiled, for warm-up and draws alike. The first chunk is the end of warm-up."""
    keys = jax.random.split(jax.random.key(seed), jax.device_count())
    first, potential, constrain, _ = initialize_model(keys, model, init_strategy=start)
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


def nuts(model: Any, seed: int, target: int = TARGET_ESS, patience: float = _PATIENCE, **options: Any) -> Any:
    began, chunks = time.perf_counter(), _nuts_chunks(model, seed, **options)
    next(chunks)
    warmup, seconds, parts = time.perf_counter() - began, 0.0, []
    while True:
        began = time.perf_counter()
        parts += [next(chunks) for _ in range(max(5, len(parts) // 2))]
        seconds += time.perf_counter() - began
        draws = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
        if (ess := smallest_ess(_flat(draws))) >= target or warmup + seconds > patience:
            return warmup + seconds * target / max(ess, 1), draws


def ours(model: Any, seed: int) -> tuple[float, Draws]:
    began = time.perf_counter()
    result = bj.sample(jax.random.key(seed), *bj.interop.from_numpyro(model), target_ess=TARGET_ESS)
    return time.perf_counter() - began, result.draws


def reference(folder: Path, name: str) -> Draws:
    """With short steps. Radon is sampled in its non-centred form."""
    options = {"patience": 8 * _PATIENCE, "target_accept_prob": 0.95}
    model = larger_models.load(folder, name)
    if name != "radon":
        return nuts(model, 1234, REFERENCE_ESS, dense_mass=name in ("changepoints", "lynx_and_hare"), **options)[1]
    draws = nuts(functools.partial(model, is_centred=False), 1234, REFERENCE_ESS, **options)[1]
    return draws | {
        n: draws[f"mu_{n}"][..., None] + draws[f"sigma_{n}"][..., None] * draws[n] for n in ("alpha", "beta")
    }


def largest_error(draws: np.ndarray, answer: np.ndarray) -> float:
    """Shares below quantiles have a variance even where the draws have none."""
    errors, draws = [], draws[:, :: 1 + draws.size // _MOST_NUMBERS]
    for level in (0.25, 0.5, 0.75):
        limit = np.quantile(answer, level, axis=(0, 1))
        ours, theirs = draws <= limit, answer <= limit
        error = np.hypot(np.nan_to_num(bj.diagnostics.mcse(ours)), bj.diagnostics.mcse(theirs))
        errors.append(np.max(np.abs(ours.mean(axis=(0, 1)) - level) / error))
    return float(max(errors))


SAMPLERS = {"ours": ours, "NUTS": nuts, "dense NUTS": functools.partial(nuts, dense_mass=True)}


def in_new_process(folder: Path, name: str, sampler: str, seed: int) -> tuple[float, np.ndarray]:
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "draws.npz"
        arguments = [str(folder), name, "--child", sampler, str(seed), str(output)]
        subprocess.run([sys.executable, "-m", "benchmarks.real_models", *arguments], check=True, env=environment)
        with np.load(output) as saved:
            return float(saved["seconds"]), saved["draws"]


def race(folder: Path, name: str, samplers: list[str], num_seeds: int, references: Path) -> dict[str, float]:
    """Print a row for each sampler, and return its median time."""
    if not (stored := references / f"{name}.npy").exists():
        long_run = _flat(reference(folder, name))
        np.save(stored, long_run[:, :: 1 + long_run.shape[1] // _MOST_KEPT])
    answer, medians = np.load(stored), {}
    samplers = [each for each in samplers if "dense" not in each or answer.shape[2] <= _MAX_DENSE_SIZE]
    runs = [[in_new_process(folder, name, each, seed) for each in samplers] for seed in range(num_seeds)]
    for sampler, some in zip(samplers, zip(*runs, strict=True), strict=True):
        seconds, draws = zip(*some, strict=True)
        medians[sampler] = float(np.median(seconds))
        times = (
            medians[sampler],
            f"{min(seconds):.3g}–{max(seconds):.3g}",
            f"{medians[sampler] / medians[samplers[0]]:.1f}×",
        )
        checks = min(map(smallest_ess, draws)), f"{max(np.nanmax(bj.diagnostics.rhat(each)) for each in draws):.3f}"
        print_row([name, sampler, *times, *checks, f"{max(largest_error(each, answer) for each in draws):.1f}"])
    return medians


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*", default=list(larger_models.MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--samplers", type=lambda text: text.split(","), default=list(SAMPLERS))
    parser.add_argument("--references", type=Path)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        warnings.simplefilter("ignore")
        taken, found = SAMPLERS[given.child[0]](larger_models.load(given.folder, given.models[0]), int(given.child[1]))
        np.savez(given.child[2], seconds=taken, draws=_flat(found))
        sys.exit()
    print_row(["model", "sampler", "seconds", "range", "our lead", "least ESS", "R-hat", "z"], is_header=True)
    with tempfile.TemporaryDirectory() as temporary:
        kept = given.references or Path(temporary)
        kept.mkdir(exist_ok=True)
        table = [race(given.folder, each, given.samplers, given.seeds, kept) for each in given.models]
    for peer in given.samplers[1:]:
        leads = [row.get(peer, row.get("NUTS", np.nan)) / row[given.samplers[0]] for row in table]
        print(f"\nGeometric mean of the lead over {peer}: {np.exp(np.mean(np.log(leads))):.1f}×")

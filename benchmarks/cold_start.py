"""What a user waits for: a new process, from its first import to ESS 1000 with R-hat < 1.01.

python -m benchmarks.cold_start [--seeds 3] [target ...]

Each sampler warms up at its defaults, then draws in batches. The time counted is that up to the end of the
first batch after which ArviZ is satisfied; ArviZ itself runs afterwards, outside the clock.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from benchmarks.measure import largest_rhat, print_row, smallest_ess
from benchmarks.targets import TARGETS, Target

SAMPLERS = ("bj.sample", "NumPyro NUTS")


def our_batches(target: Target, seed: int) -> Iterator[np.ndarray]:
    import bregman_jax as bj

    key = jax.random.key(seed)
    result = bj.sample(key, target.potential, target.penalty(), target.start, num_draws=200)
    for _ in range(20):
        yield result.draws
        result = bj.run(key, result.kernel, state=result.state, num_draws=100)


def numpyro_batches(target: Target, seed: int, num_draws: int) -> Iterator[np.ndarray]:
    from numpyro.infer import MCMC, NUTS

    from benchmarks.peers import unconstrained

    potential, transform, start = unconstrained(target)
    count = jax.device_count()
    mcmc = MCMC(
        NUTS(potential_fn=potential), num_warmup=500, num_samples=num_draws, num_chains=count, progress_bar=False
    )
    mcmc.run(jax.random.key(seed), init_params=np.tile(start, (count, 1)))
    yield np.asarray(transform(mcmc.get_samples(group_by_chain=True)))


def child(sampler: str, name: str, seed: int, num_draws: int, output: Path) -> None:
    target, batches, times = TARGETS[name](), [], []
    for batch in our_batches(target, seed) if sampler == "bj.sample" else numpyro_batches(target, seed, num_draws):
        batches.append(batch)
        times.append(time.time())
        if sum(batch.shape[1] for batch in batches) >= num_draws:
            break
    np.savez(output, draws=np.concatenate(batches, axis=1), times=times, ends=np.cumsum([b.shape[1] for b in batches]))


def seconds_to_converge(sampler: str, name: str, seed: int) -> float:
    """A second call would make NumPyro compile again, so a run that falls short is repeated at twice the length."""
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "draws.npz"
        for num_draws in (1000, 2000, 4000, 8000, 16000):
            command = [
                sys.executable,
                "-m",
                "benchmarks.cold_start",
                name,
                "--child",
                sampler,
                str(seed),
                str(num_draws),
                str(output),
            ]
            began = time.time()
            subprocess.run(command, check=True, env=environment)
            with np.load(output) as saved:
                for end, finished in zip(saved["ends"], saved["times"], strict=True):
                    draws = saved["draws"][:, :end]
                    if largest_rhat(draws) < 1.01 and smallest_ess(draws) >= 1000:
                        return float(finished - began)
    return np.inf


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(TARGETS)[:5])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        which, seed_text, draws_text, path = arguments.child
        child(which, arguments.targets[0], int(seed_text), int(draws_text), Path(path))
    else:
        print_row(["target", *(f"{sampler}, seconds" for sampler in SAMPLERS)], is_header=True)
        for target_name in arguments.targets:
            seeds = range(arguments.seeds)
            print_row(
                [target_name, *(np.median([seconds_to_converge(s, target_name, n) for n in seeds]) for s in SAMPLERS)]
            )

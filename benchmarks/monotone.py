"""A falling curve through the Nile's flows: bj.sample against tmg-hmc, whose paths are exact for truncated Gaussians.

python -m benchmarks.monotone
"""

import multiprocessing
import os

import jax
import jax.numpy as jnp
import numpy as np

import bregman_jax as bj
from benchmarks.measure import Run, disagreement, largest_rhat, print_row, smallest_ess, timed
from benchmarks.targets import nile_flows


def ours(flows: np.ndarray) -> Run:
    key, falling = jax.random.key(0), bj.penalties.NonNegative().of(lambda x: -jnp.diff(x))
    kernel, state = bj.warmup(key, lambda x: jnp.sum((x - flows) ** 2) / 2, falling, flows)
    bj.run(key, kernel, state=state, num_draws=1)
    result, seconds = timed(lambda: bj.run(key, kernel, state=state, num_draws=2000))
    return Run(result.draws, seconds)


def tmg_chain(flows: np.ndarray, start: np.ndarray, duration: float, seed: int) -> Run:
    from tmg_hmc import TMGSampler

    np.random.seed(seed)
    sampler = TMGSampler(flows.astype(float)[:, None], np.eye(len(flows)), T=duration)
    for row in -np.diff(np.eye(len(flows)), axis=0):
        sampler.add_constraint(f=row[:, None])
    return Run(*timed(lambda: sampler.sample(start.astype(float)[:, None], n_samples=40, burn_in=0)))


if __name__ == "__main__":
    data, cores = nile_flows(), os.cpu_count() or 1
    runs = {"bj.sample": (first := ours(data))}
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        for time in (np.pi / 8, np.pi / 2):
            chains = pool.starmap(tmg_chain, [(data, first.draws[n, -1], time, n) for n in range(cores)])
            runs[f"tmg-hmc, T = {time:.2f}"] = Run(np.stack([c.draws for c in chains]), max(c.seconds for c in chains))
    print_row(["sampler", "ESS", "ESS/s", "R-hat", "z"], is_header=True)
    for name, run in runs.items():
        ess, error = smallest_ess(run.draws), f"{disagreement(run.draws, first.draws):.1f}"
        print_row([name, ess, ess / run.seconds, f"{largest_rhat(run.draws):.3f}", error])

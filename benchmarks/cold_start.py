"""What a user waits for: the first call in a new process, to 1,000 effective samples. Imports are not counted.

python -m benchmarks.cold_start [--seeds 3] [target ...]

A run that falls short is repeated, in another process, at the length that its ESS suggests. nutpie is included if it is
installed.
"""

import argparse
import importlib
import importlib.util
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks.measure import disagreement, print_row, smallest_ess
from benchmarks.peers import nutpie_model, unconstrained
from benchmarks.targets import TARGETS, Target, costly

ALL_TARGETS = TARGETS | {"costly": costly}


def ours(target: Target, seed: int, num_draws: int) -> np.ndarray:
    import bregman_jax as bj

    return bj.sample(jax.random.key(seed), target.potential, target.penalty(), target.start, num_draws=num_draws).draws


def numpyro_nuts(target: Target, seed: int, num_draws: int) -> np.ndarray:
    from numpyro.infer import MCMC, NUTS

    potential, transform, start = unconstrained(target)
    options = {"num_warmup": 500, "num_samples": num_draws, "num_chains": jax.device_count(), "progress_bar": False}
    mcmc = MCMC(NUTS(potential_fn=potential), **options)
    mcmc.run(jax.random.key(seed), init_params=np.tile(start, (jax.device_count(), 1)))
    return np.asarray(transform(mcmc.get_samples(group_by_chain=True)))


def nutpie_nuts(target: Target, seed: int, num_draws: int) -> np.ndarray:
    import nutpie

    model, transform = nutpie_model(target)
    trace = nutpie.sample(model, draws=num_draws, chains=jax.device_count(), seed=seed, progress_bar=False)
    return np.asarray(transform(np.asarray(trace.posterior["z"])))


# name: (the sampler, what it imports, the draws of each chain to try first)
SAMPLERS = {
    "bj.sample": (ours, ["bregman_jax"], 100),
    "NumPyro NUTS": (numpyro_nuts, ["numpyro.infer"], 1200),
    "nutpie": (nutpie_nuts, ["nutpie", "numpyro.distributions", "arviz"], 1200),
}


def child(sampler: str, name: str, seed: int, num_draws: int, output: Path) -> None:
    sample, modules, _ = SAMPLERS[sampler]
    target, _ = ALL_TARGETS[name](), [importlib.import_module(module) for module in modules]
    began = time.perf_counter()
    draws = sample(target, seed, num_draws)
    np.savez(output, seconds=time.perf_counter() - began, draws=draws)


def first_call(sampler: str, name: str, seed: int, num_draws: int) -> tuple[float, np.ndarray]:
    """The seconds and the draws of the first run that is long enough."""
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "draws.npz"
        for _ in range(5):
            arguments = [name, "--child", sampler, str(seed), str(num_draws), str(output)]
            subprocess.run([sys.executable, "-m", "benchmarks.cold_start", *arguments], check=True, env=environment)
            with np.load(output) as saved:
                seconds, draws = float(saved["seconds"]), saved["draws"]
            if (ess := smallest_ess(draws)) >= 1000:
                return seconds, draws
            num_draws = math.ceil(num_draws * min(1150 / ess, 4))
    return math.inf, draws


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=["cancer", "costly"], help=", ".join(ALL_TARGETS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        which, seed_text, draws_text, path = options.child
        child(which, options.targets[0], int(seed_text), int(draws_text), Path(path))
        sys.exit()
    print_row(["target", "sampler", "seconds", "draws", "our lead", "z"], is_header=True)
    for target_name in options.targets:
        reference = None
        for which in (each for each in SAMPLERS if each != "nutpie" or importlib.util.find_spec("nutpie")):
            runs = [first_call(which, target_name, 0, SAMPLERS[which][2])]
            runs += [first_call(which, target_name, n, runs[0][1].shape[1]) for n in range(1, options.seeds)]
            median, found = float(np.median([run[0] for run in runs])), runs[0][1]
            reference = reference or (median, found)
            lead, z = f"{median / reference[0]:.1f}×", f"{disagreement(found, reference[1]):.1f}"
            print_row([target_name, which, median, f"{len(found)} × {found.shape[1]}", lead, z])

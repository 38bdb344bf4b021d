"""The overhead of a first call: reading the model, and the first call of `sample` less the second.

python -m benchmarks.overhead FOLDER [--against CHECKOUT] [--seeds 3] [model ...]

FOLDER holds the data of posteriordb. Each run is a new process, and a CHECKOUT of another release takes turns
with this one. Two more models show what forty scalar sites cost, beside what they cost a plain gradient.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist
from numpyro import sample

from benchmarks import larger_models
from benchmarks.measure import print_row, timed

ROOT = Path(__file__).parents[1]
_SHORT = {"num_draws": 10, "num_warmup": 50, "num_chains": 8}  # so that the calls' own noise does not hide it


def _sites(is_scalar: bool) -> None:
    """Every other one is positive."""
    if is_scalar:
        x = [sample(f"x{n:02}", dist.HalfNormal(1) if n % 2 else dist.Normal()) for n in range(40)]
    else:
        x = sample("x", dist.TruncatedNormal(low=np.tile([-100.0, 0], 20)))
    sample("y", dist.Normal(np.random.default_rng(0).normal(size=(60, 40)) @ jax.numpy.asarray(x)), obs=np.ones(60))


SITES = {"one site": lambda: _sites(False), "forty sites": lambda: _sites(True)}


def child(folder: Path, name: str, seed: int, is_short: bool) -> dict[str, float]:
    import bregman_jax as bj

    model, key = SITES.get(name) or larger_models.load(folder / "larger", name), jax.random.key(seed)
    began = time.perf_counter()
    target = bj.interop.from_numpyro(model)
    found = {"reading": time.perf_counter() - began}
    options: dict[str, Any] = _SHORT if is_short else {"num_draws": 100}
    first, second = (timed(lambda: bj.sample(key, *target, **options))[1] for _ in range(2))
    starts = jax.tree.map(lambda leaf: np.stack([leaf] * 16), target[2])
    gradient = timed(lambda: jax.jit(jax.vmap(jax.value_and_grad(lambda x: target[0](x))))(starts))[1]
    return found | {"overhead": found["reading"] + first - second, "second": second, "gradient": gradient}


def in_new_process(checkout: Path, *arguments: Any) -> dict[str, float]:
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    script = (
        f"import sys; sys.path.insert(0, {str(checkout)!r}); import bregman_jax; sys.path.insert(0, {str(ROOT)!r}); "
    )
    script += f"import json; from benchmarks.overhead import *; print(json.dumps(child(*{arguments!r})))"
    command = [sys.executable, "-W", "ignore", "-c", script.replace("PosixPath", "Path").replace("WindowsPath", "Path")]
    return json.loads(subprocess.check_output(command, env=environment, text=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*", default=[*larger_models.MODELS, *SITES])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    checkouts = [ROOT, *filter(None, [options.against])]
    print_row(["model", "checkout", "overhead", "of which reading", "second call", "a plain gradient"], is_header=True)
    for each in options.models:
        is_slow = each in ("gene_horseshoe", "lynx_and_hare", "radon")
        runs = [[in_new_process(c, options.folder, each, n, is_slow) for c in checkouts] for n in range(options.seeds)]
        for checkout, some in zip(checkouts, zip(*runs, strict=True), strict=True):
            medians = (np.median([run[key] for run in some]) for key in ("overhead", "reading", "second", "gradient"))
            print_row([each, checkout.name, *medians])

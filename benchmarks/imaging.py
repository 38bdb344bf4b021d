"""Deblurring with a total-variation prior at 256×256.

python -m benchmarks.imaging {step,scaling,devices,picture}

`step` needs deepinv or pyproximal, here or in the environment of --peer-python.
"""

import argparse
import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bregman_jax as bj
from benchmarks.deblurring import WEIGHT, Problem, blurred_picture
from benchmarks.imaging_peers import ITERATIONS, prox_error
from benchmarks.measure import median_seconds, print_row, timed

KEY = jax.random.key(0)
ACCURACY = 0.003


@jax.custom_vjp
def blur(image: jax.Array) -> jax.Array:
    """The periodic 5×5 box blur, as two passes of shifted sums."""
    padded = jnp.pad(image, 2, mode="wrap")
    rows = sum(padded[shift : shift + image.shape[0]] for shift in range(5))
    return sum(rows[:, shift : shift + image.shape[1]] for shift in range(5)) / 25


# The blur is its own adjoint, which is cheaper than differentiating the padding.
blur.defvjp(lambda image: (blur(image), None), lambda _, cotangent: (blur(cotangent),))


def misfit(observed: jax.Array, noise_variance: jax.Array, image: jax.Array) -> jax.Array:
    return jnp.sum((blur(image) - observed) ** 2) / (2 * noise_variance)


def target(problem: Problem) -> tuple[Any, Any]:
    return jax.tree_util.Partial(misfit, problem.observed, problem.noise_variance), bj.penalties.TotalVariation(WEIGHT)


def build(problem: Problem, algorithm: Any = bj.myula, iterations: int = 3, **options: Any) -> Any:
    penalty = bj.penalties.TotalVariation(WEIGHT, tolerance=None, max_iterations=iterations)
    return algorithm(target(problem)[0], penalty, lipschitz=1 / problem.noise_variance, **options)


def burnt_in(problem: Problem, num_chains: int = 1) -> np.ndarray:
    kernel = build(problem, bj.skrock, num_stages=15)
    return bj.run(KEY, kernel, problem.observed, num_chains=num_chains, num_draws=1, thin=200).draws[:, 0]


def ask_peers(python: str, **case: Any) -> Any:
    """What `imaging_peers` measures on this case."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "case.npz", **case)
        command = [python, "-m", "benchmarks.imaging_peers", str(Path(folder) / "case.npz")]
        # Keeping freed memory spares the peers a page fault for every temporary array.
        allocator = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**25))
        return json.loads(subprocess.check_output(command, env=os.environ | allocator).splitlines()[-1])


def step(arguments: argparse.Namespace) -> None:
    problem = blurred_picture()
    start, myula = burnt_in(problem)[0], build(problem)
    path, smoothing = bj.run(KEY, myula, start, num_draws=8, num_warmup=50).draws[0], myula.prox.smoothing
    with jax.enable_x64(True):
        exact = np.asarray(
            bj.BregmanProx(bj.penalties.TotalVariation(WEIGHT, tolerance=1e-10), smoothing)(path[-1].astype(float))
        )
    for count in ITERATIONS:
        kernel = build(problem, iterations=count)
        solve, warm_start = jax.jit(kernel.prox.solve), kernel.prox.initial_warm_start(start)
        for x in path:
            point, *_, warm_start = solve(x, warm_start)
        error = prox_error(np.asarray(point), exact, path[-1])
        if error <= ACCURACY:
            break
    ours = median_seconds(lambda: bj.run(KEY, kernel, start, num_draws=1, thin=500).draws) * 2
    print_row(["MYULA step", "prox iterations", "prox error", "milliseconds", "our lead"], is_header=True)
    print_row(["bj.myula", count, error, ours, ""])
    transfer, offset = problem.gradient_terms()
    settings = {"smoothing": smoothing, "step_size": myula.step_size, "weight": WEIGHT, "accuracy": ACCURACY}
    for peer in ask_peers(arguments.peer_python, path=path, exact=exact, filter=transfer, offset=offset, **settings):
        print_row([*peer.values(), f"{peer['milliseconds'] / ours:.1f}×"])


def scaling(arguments: argparse.Namespace) -> None:
    if arguments.child:
        size, is_exact = arguments.child
        problem = blurred_picture("camera", size)
        began = time.perf_counter()
        kernel, state = bj.warmup(KEY, *target(problem), problem.observed, exact=bool(is_exact))
        warmup, options = time.perf_counter() - began, {"state": state, "keep_draws": False}
        count = round(2**25 / size**2 / float(kernel.core.num_steps))
        bj.run(KEY, kernel, num_draws=1, **options)
        result, seconds = timed(lambda: bj.run(KEY, kernel, num_draws=count, **options))
        steps = float(result.info.num_integration_steps.sum()) * count
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
        print(json.dumps([len(state.count), warmup, float(kernel.core.num_steps), 1e3 * seconds / steps, peak]))
        return
    print_row(["pixels", "exact", "chains", "warm-up, s", "steps a draw", "ms a step", "peak GiB"], is_header=True)
    for is_exact, size in itertools.product(arguments.exact, (256, 512)):
        command = [sys.executable, "-m", "benchmarks.imaging", "scaling", "--child", str(size), str(is_exact)]
        print_row([f"{size}×{size}", bool(is_exact), *json.loads(subprocess.check_output(command))])


def devices(arguments: argparse.Namespace) -> None:
    problem, count = blurred_picture(), os.cpu_count() or 1
    options = {"num_chains": count, "num_draws": 1, "thin": 1000}
    print_row(["devices", f"milliseconds for a step of {count} chains"], is_header=True)
    for n in (1, count):
        print_row(
            [n, median_seconds(lambda n=n: bj.run(KEY, build(problem), problem.observed, devices=n, **options).draws)]
        )


def picture(arguments: argparse.Namespace) -> None:
    problem = blurred_picture()
    potential, unit = target(problem)[0], bj.penalties.TotalVariation(1.0)
    found, seconds = timed(lambda: bj.estimate_weight(KEY, potential, unit, problem.observed, exact=False))
    print(f"{found} in {len(found.trace) - 1} rounds and {seconds:.0f} s")
    prior = bj.penalties.TotalVariation(found.weight)
    result = bj.sample(KEY, potential, prior, problem.observed, exact=False, num_draws=400, keep_draws=False)
    print_row(["image", "PSNR, dB"], is_header=True)
    for name, image in (("observed", problem.observed), ("posterior mean", result.mean)):
        print_row([name, 10 * np.log10(255**2 / np.mean((image - problem.truth) ** 2))])
    bj.plot.image(result).savefig(arguments.output / "deblurring.png", dpi=90)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (step, scaling, devices, picture)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--output", type=Path, default=Path("docs/figures"))
    parser.add_argument("--exact", type=int, nargs="+", default=(0, 1), help="which of the two modes `scaling` runs")
    parser.add_argument("--child", type=int, nargs=2, help=argparse.SUPPRESS)
    parsed = parser.parse_args()
    parts[parsed.part](parsed)

"""Deblurring with a total-variation prior at 256×256.

python -m benchmarks.imaging {step,mixing,memory,devices,picture,exact}

`step` needs deepinv or pyproximal, here or in the environment of --peer-python.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bregman_jax as bj
from benchmarks.deblurring import WEIGHT, Problem, camera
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


def _misfit(observed: jax.Array, noise_variance: jax.Array, image: jax.Array) -> jax.Array:
    return jnp.sum((blur(image) - observed) ** 2) / (2 * noise_variance)


def build(problem: Problem, algorithm: Any = bj.myula, iterations: int = 3, **options: Any) -> Any:
    potential = jax.tree_util.Partial(_misfit, problem.observed, problem.noise_variance)
    penalty = bj.penalties.TotalVariation(WEIGHT, tolerance=None, max_iterations=iterations)
    return algorithm(potential, penalty, lipschitz=1 / problem.noise_variance, **options)


def burnt_in(problem: Problem, num_chains: int = 1) -> np.ndarray:
    kernel = build(problem, bj.skrock, num_stages=15)
    return bj.run(KEY, kernel, problem.observed, num_chains=num_chains, num_draws=1, thin=200).draws[:, 0]


def step(arguments: argparse.Namespace) -> None:
    problem = camera()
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
    with tempfile.TemporaryDirectory() as folder:
        case, (transfer, offset) = Path(folder) / "case.npz", problem.gradient_terms()
        settings = {"smoothing": smoothing, "step_size": myula.step_size, "weight": WEIGHT, "accuracy": ACCURACY}
        np.savez(case, path=path, exact=exact, filter=transfer, offset=offset, **settings)
        command = [arguments.peer_python, "-m", "benchmarks.imaging_peers", str(case)]
        # Keeping freed memory spares the peers a page fault for every temporary array.
        allocator = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**25))
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | allocator).stdout
        for peer in json.loads(output.splitlines()[-1]):
            print_row([*peer.values(), f"{peer['milliseconds'] / ours:.1f}×"])


def mixing(arguments: argparse.Namespace) -> None:
    """The posterior is widest along the waves that the blur removes; 256/5 ≈ 51 cycles is its first zero."""
    problem, pixels = camera(), np.arange(256)
    waves = [
        np.cos(2 * np.pi * (51 * pixels[:, None] + k * pixels) / 256 + phase)
        for k in range(4)
        for phase in (0, np.pi / 2)
    ]
    waves = np.reshape([*waves, *(wave.T for wave in waves)], (16, -1)) / np.sqrt(256 * 128)
    starts, rates = burnt_in(problem, jax.device_count()), {}
    print_row(["kernel", "gradients", "seconds", "sd along the waves", "ESS", "ESS/s"], is_header=True)
    for name, kernel, thin, stages in (
        ("MYULA", build(problem, iterations=1), 180, 1),
        ("SK-ROCK, 15 stages", build(problem, bj.skrock, iterations=1, num_stages=15), 1, 15),
    ):
        state = bj.run(KEY, kernel, initial_positions=starts, num_draws=5, thin=thin).state
        result, seconds = timed(
            lambda kernel=kernel, state=state, thin=thin: bj.run(KEY, kernel, state=state, num_draws=600, thin=thin)
        )
        series = result.draws.reshape(len(starts), 600, -1) @ waves.T.astype(np.float32)
        ess = float(1 / np.mean(1 / bj.diagnostics.ess_bulk(series)))
        rates[name] = ess / seconds
        print_row([name, 600 * thin * stages, seconds, series.std(axis=(0, 1)).mean(), ess, rates[name]])
    print(f"\nSK-ROCK's lead: {rates['SK-ROCK, 15 stages'] / rates['MYULA']:.1f}×")


def memory(arguments: argparse.Namespace) -> None:
    if arguments.child:
        size, num_draws = arguments.child
        problem = camera(size)
        bj.run(KEY, build(problem), problem.observed, num_draws=num_draws, keep_draws=False)
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
        return
    print_row(["pixels", "steps", "peak memory of the process, MiB"], is_header=True)
    for size, num_draws in ((256, 1000), (256, 100), (810, 100), (2560, 100)):
        command = [sys.executable, "-m", "benchmarks.imaging", "memory", "--child", str(size), str(num_draws)]
        print_row(
            [f"{size}×{size}", num_draws, float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)]
        )


def devices(arguments: argparse.Namespace) -> None:
    problem, count = camera(), os.cpu_count() or 1
    options = {"num_chains": count, "num_draws": 1, "thin": 1000}
    print_row(["devices", f"milliseconds for a step of {count} chains"], is_header=True)
    for n in (1, count):
        print_row(
            [n, median_seconds(lambda n=n: bj.run(KEY, build(problem), problem.observed, devices=n, **options).draws)]
        )


def picture(arguments: argparse.Namespace) -> None:
    problem = camera()
    options = {"num_chains": 2, "num_warmup": 200, "num_draws": 800, "keep_draws": False}
    result = bj.run(KEY, build(problem, bj.skrock, num_stages=15), problem.observed, **options)
    print_row(["image", "PSNR, dB"], is_header=True)
    for name, image in (("observed", problem.observed), ("posterior mean", result.mean)):
        print_row([name, 10 * np.log10(255**2 / np.mean((image - problem.truth) ** 2))])
    bj.plot.image(result).savefig(arguments.output / "deblurring.png", dpi=90)


def exact(arguments: argparse.Namespace) -> None:
    print_row(["bj.sample, 8 chains", "warm-up seconds", "gradients for each draw", "ESS/s"], is_header=True)
    for size in (16, 32):
        problem = camera(size)
        target = (
            jax.tree_util.Partial(_misfit, problem.observed, problem.noise_variance),
            bj.penalties.TotalVariation(WEIGHT),
        )
        (kernel, state), setup = timed(partial(bj.warmup, KEY, *target, problem.observed, num_chains=8))
        result, seconds = timed(partial(bj.run, KEY, kernel, state=state, num_draws=100))
        ess = min(bj.diagnostics.ess_bulk(result.draws).min(), bj.diagnostics.ess_tail(result.draws).min())
        print_row([f"{size}×{size}", setup, result.info.num_integration_steps.mean(), ess / seconds])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (step, mixing, memory, devices, picture, exact)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--output", type=Path, default=Path("docs/figures"))
    parser.add_argument("--child", type=int, nargs=2, help=argparse.SUPPRESS)
    parsed = parser.parse_args()
    parts[parsed.part](parsed)

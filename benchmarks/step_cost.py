"""How far a leapfrog step is from the cost of its gradient, and how time and memory grow with the size of a run.

python -m benchmarks.step_cost {gradient,growth}
"""

import argparse
import json
import resource
import subprocess
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import bregman_jax as bj
from benchmarks.measure import median_seconds, print_row, timed
from benchmarks.targets import TARGETS, Target

KEY = jax.random.key(0)
NUM_GRADIENTS = 2000


def gradient_loop(target: Target, positions: jax.Array) -> Callable[[], jax.Array]:
    """The gradient of the whole potential, on the same chains and cores. Each feeds the next, so none is skipped."""

    def chains(x: jax.Array) -> jax.Array:
        gradient = jax.vmap(jax.grad(target.full_potential))
        return jax.lax.fori_loop(0, NUM_GRADIENTS, lambda _, x: x - 1e-12 * gradient(x), x)

    compiled, shares = jax.pmap(chains), np.reshape(positions, (jax.device_count(), -1, *positions.shape[1:]))
    return lambda: compiled(shares)


def gradient() -> None:
    print_row(["target", "gradient, µs", "leapfrog step, µs", "ratio", "substeps", "steps a draw"], is_header=True)
    for name, make in TARGETS.items():
        target = make()
        kernel, state = bj.warmup(KEY, target.potential, target.penalty(), target.start)
        result = bj.run(KEY, kernel, state=state, num_draws=2000)
        ours = median_seconds(lambda k=kernel, s=state: bj.run(KEY, k, state=s, num_draws=2000).draws)
        step = 1e6 * ours / result.info.num_integration_steps.sum()
        alone = (
            1e6 * median_seconds(gradient_loop(target, np.asarray(state.position))) / NUM_GRADIENTS / len(state.count)
        )
        print_row(
            [
                name,
                alone,
                step,
                f"{step / alone:.1f}×",
                kernel.core.integrator.num_substeps,
                float(kernel.core.num_steps),
            ]
        )


def _one_size(size: int, num_chains: int, num_draws: int) -> list[float]:
    """Denoising under an L1 prior, whose gradient is linear in the size."""
    data = np.random.default_rng(0).normal(size=size).astype(np.float32)
    target = lambda x: jnp.sum((x - data) ** 2) / 2, bj.penalties.L1(1.0), data  # noqa: E731
    (kernel, state), warmup = timed(lambda: bj.warmup(KEY, *target, num_chains=num_chains))
    bj.run(KEY, kernel, state=state, num_draws=2)
    result, seconds = timed(lambda: bj.run(KEY, kernel, state=state, num_draws=num_draws))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    per_step = 1e9 * seconds / float(result.info.num_integration_steps.sum()) / size
    return [warmup, seconds, float(kernel.core.num_steps), per_step, result.draws.nbytes / 2**20, peak]


def growth() -> None:
    columns = ["warm-up, s", "draws, s", "steps a draw", "ns a step and coordinate", "draws, MiB", "peak MiB"]
    print_row(["dimension", "chains", "draws", *columns], is_header=True)
    for sizes in ((2000, 8, 1000), (20_000, 8, 1000), (2000, 80, 1000), (2000, 8, 10_000)):
        command = [sys.executable, "-m", "benchmarks.step_cost", "growth", "--child", *map(str, sizes)]
        print_row([*sizes, *json.loads(subprocess.check_output(command))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["gradient", "growth"])
    parser.add_argument("--child", type=int, nargs=3, help=argparse.SUPPRESS)
    parsed = parser.parse_args()
    if parsed.child:
        print(json.dumps(_one_size(*parsed.child)))
    else:
        {"gradient": gradient, "growth": growth}[parsed.part]()

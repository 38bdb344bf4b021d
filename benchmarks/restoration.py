"""Whole images under total variation: `bj.sample` against SK-ROCK and MYULA, in speed and in bias.

python -m benchmarks.restoration [deblurring inpainting poisson] [--pictures camera coins] [--peer-python PYTHON]
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import bregman_jax as bj
from benchmarks.deblurring import WEIGHT, blurred_picture, picture
from benchmarks.imaging import ask_peers, target
from benchmarks.measure import print_row, timed

NUM_CHAINS = 4
SLOW_SHARE = 200  # one pixel in this many
MAX_DRAWS = 400
PEAK_COUNT = 50


class Problem(NamedTuple):
    potential: Callable[[jax.Array], jax.Array]
    weight: float
    constraint: Any
    start: np.ndarray
    lipschitz: float
    stages: tuple[int, ...]
    """Those of SK-ROCK that are worth trying."""
    for_peers: dict[str, Any]

    def penalty(self, **options: Any) -> Any:
        return bj.penalties.TotalVariation(self.weight, **options) + self.constraint


def _masked_misfit(mask: jax.Array, observed: jax.Array, variance: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(mask * (x - observed) ** 2) / (2 * variance)


def _poisson(counts: jax.Array, x: jax.Array) -> jax.Array:
    """The background is one count. Below 0, which only the biased kernels visit, the curvature stays that at 0."""
    inside, below = jnp.maximum(x, 0), jnp.minimum(x, 0)
    return jnp.sum(x - counts - counts * (jnp.log((inside + 1) / (counts + 1)) + below - below**2 / 2))


def build(kind: str, name: str, size: int) -> Problem:
    truth, rng = picture(name, size), np.random.default_rng(0)
    if kind == "deblurring":
        blurred = blurred_picture(name, size)
        data = {"observed": blurred.observed, "noise_variance": blurred.noise_variance}
        return Problem(
            target(blurred)[0], WEIGHT, None, blurred.observed, 1 / blurred.noise_variance, (10, 15, 25), data
        )
    if kind == "inpainting":
        mask, variance = (rng.random(truth.shape) < 0.5).astype(np.float32), float(truth.var() / 1e3)
        observed = (mask * (truth + variance**0.5 * rng.normal(size=truth.shape))).astype(np.float32)
        data = {"observed": observed, "noise_variance": variance, "mask": mask}
        return Problem(
            Partial(_masked_misfit, mask, observed, variance), WEIGHT, None, observed, 1 / variance, (5, 10, 15), data
        )
    counts = rng.poisson(truth * PEAK_COUNT / 255 + 1).astype(np.float32)
    data, weight = {"observed": counts, "noise_variance": 1.0}, WEIGHT * 255 / PEAK_COUNT
    return Problem(Partial(_poisson, counts), weight, bj.penalties.NonNegative(), counts + 0.5, 4.0, (5, 10, 15), data)


def timed_draws(kernel: Any, state: Any, seconds: float, key: jax.Array, thin: int) -> tuple[Any, float]:
    """Run for about this long, or until the draws fill their share of memory."""
    state = bj.run(key, kernel, state=state, num_draws=1).state
    pilot = timed(lambda: bj.run(key, kernel, state=state, num_draws=5, thin=thin))[1] / 5
    num_draws = int(np.clip(seconds / pilot, 100, MAX_DRAWS))
    return timed(lambda: bj.run(key, kernel, state=state, num_draws=num_draws, thin=thin))


def pixels_of(result: Any) -> np.ndarray:
    return result.draws.reshape(NUM_CHAINS, result.num_draws, -1)


def slowest_ess(draws: np.ndarray, widest: np.ndarray) -> float:
    """The harmonic mean over the widest pixels, or over those that the other half of the chains finds slowest."""
    halves, times = np.split(draws, 2), []
    for chooser, judge in (halves, halves[::-1]):
        jumps = sum(np.einsum("ij,ij->j", step := np.diff(chain, axis=0), step) for chain in chooser)
        slow = np.argsort(jumps / chooser.var(axis=(0, 1)))[: len(widest)]
        times.append(np.mean(1 / bj.diagnostics.ess_bulk(judge[..., slow])) / 2)
    return 1 / max(np.mean(times), np.mean(1 / bj.diagnostics.ess_bulk(draws[..., widest])))


def variance_of(result: Any) -> np.ndarray:
    """Unbiased however slowly the chains mix, if they began in equilibrium."""
    return np.ravel(result.variance + result.draws.mean(axis=1).var(axis=0) / (NUM_CHAINS - 1))


def identity(problem: Problem, result: Any) -> float:
    """E[(x − c)·∇U]/d, which is 1 under the posterior. A weight that vanishes at a bound removes the bound's term."""
    energy = jax.grad(lambda x: problem.potential(x) + bj.penalties.TotalVariation(problem.weight)(x))
    centre = result.mean

    @jax.jit
    def ratio(x: jax.Array) -> jax.Array:
        near = jnp.ones_like(x) if problem.constraint is None else jnp.tanh(jnp.maximum(x, 0))
        slope = 0 if problem.constraint is None else (1 - near**2) * (x > 0)
        return jnp.stack([jnp.sum(near * (x - centre) * energy(x)), jnp.sum(near + slope * (x - centre))])

    sums = np.sum([ratio(x) for chain in result.draws for x in chain[:: 1 + len(chain) // 50]], axis=0)
    return float(sums[0] / sums[1])


def compare(kind: str, name: str, arguments: argparse.Namespace) -> None:
    problem, keys = build(kind, name, arguments.size), iter(jax.random.split(jax.random.key(0), 32))
    columns = ["warm-up, s", "ms a gradient", "ESS/s", "sd: all pixels", "widest", "identity"]
    print_row([f"{kind}, {name}", *columns], is_header=True)

    def tuned(**options: Any) -> tuple[Any, Any, float]:
        call = Partial(bj.warmup, next(keys), problem.potential, problem.penalty(), problem.start)
        (kernel, state), seconds = timed(lambda: call(num_chains=NUM_CHAINS, **options))
        return kernel, state, seconds

    approximate = tuned(exact=False)
    # A run of its own picks the widest pixels, so that the choice favours no sampler.
    pilot = bj.run(next(keys), approximate[0], state=approximate[1], num_draws=200, keep_draws=False)
    widest, reference = np.argsort(-pilot.variance.ravel())[: problem.start.size // SLOW_SHARE], []

    def report(label: str, kernel: Any, state: Any, warmup: Any, stages: int = 1) -> tuple[Any, float]:
        thin = 100 if label == "MYULA" else 1
        result, seconds = timed_draws(kernel, state, arguments.seconds, next(keys), thin)
        steps = getattr(result.info, "num_integration_steps", np.full(result.info.status.shape, stages))
        ess, variance, gradients = slowest_ess(pixels_of(result), widest), variance_of(result), thin * steps.sum()
        reference.append(variance)
        errors = [np.sqrt(variance[some].sum() / reference[0][some].sum()) - 1 for some in (slice(None), widest)]
        row = [warmup, 1e3 * seconds / gradients, ess / seconds, *(f"{error:+.1%}" for error in errors)]
        print_row([label, *row, f"{identity(problem, result):.3f}"])
        return result.state.position, gradients / ess

    exact = tuned()
    starts = report(f"exact, {'Fourier' if exact[0].metric.waves else 'diagonal'} metric", *exact)[0]
    report("exact=False", *approximate)
    if arguments.diagonal:
        report('exact, metric="diagonal"', *tuned(metric="diagonal"))
    penalty, costs = problem.penalty(tolerance=None, max_iterations=1), []
    for stages in (*problem.stages, *[1] * arguments.myula) if not arguments.ours_only else ():
        algorithm = Partial(bj.skrock, num_stages=stages) if stages > 1 else bj.myula
        kernel = algorithm(problem.potential, penalty, lipschitz=problem.lipschitz)
        # From the exact draws, long enough for the bias to set in.
        state = bj.run(next(keys), kernel, initial_positions=starts, num_draws=1, thin=20 + 3000 // stages**2).state
        costs.append(report(f"SK-ROCK, {stages} stages" if stages > 1 else "MYULA", kernel, state, "", stages)[1])
    if arguments.peer_python and costs:
        case = {"kind": kind, "smoothing": 1 / problem.lipschitz, "weight": problem.weight, **problem.for_peers}
        seconds = ask_peers(arguments.peer_python, **case)
        print_row(
            ["deepinv's SK-ROCK, at our gradients per ESS", "", 1e3 * seconds, 1 / seconds / min(costs), "", "", ""]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["deblurring", "inpainting", "poisson"])
    parser.add_argument("--pictures", nargs="+", default=["camera", "coins"])
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--seconds", type=float, default=15, help="for each sampler")
    parser.add_argument("--diagonal", action="store_true", help="also force the diagonal metric")
    parser.add_argument("--ours-only", action="store_true")
    parser.add_argument("--myula", action="store_true")
    parser.add_argument("--peer-python", help="an interpreter that has deepinv")
    parsed = parser.parse_args()
    for pair in itertools.product(parsed.kinds, parsed.pictures):
        compare(*pair, parsed)

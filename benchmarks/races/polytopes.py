"""Uniform draws of metabolic fluxes after warm-up, against hopsy's better walk on the rounding that
we found.

The gauge of a uniform draw about any inner point, raised to the dimension, is uniform on [0, 1].
The error is that of its mean, in Monte Carlo errors.
"""

import functools
import multiprocessing
import os
import time
from importlib import resources
from typing import Any, NamedTuple

import jax
import numpy as np

import bregman_jax as bj
from benchmarks.harness import Contestant, Outcome, Race, per_effective_sample
from benchmarks.measure import timed

CASES = {
    "E. coli core, d = 24": ("textbook", 1.0),
    "iJO1366, d = 582": ("iJO1366", 8.0),
}  # and each run's seconds
_MAX_NUMBERS = 2**22  # in one chain's draws


def cobra_model(name: str) -> Any:
    import cobra

    return cobra.io.read_sbml_model(str(resources.files("cobra.data") / f"{name}.xml.gz"))


class Rounded(NamedTuple):
    """normals · z ≤ offsets, where x = origin + basis · z; and each chain's well-mixed start."""

    normals: np.ndarray
    offsets: np.ndarray
    origin: np.ndarray
    basis: np.ndarray
    starts: np.ndarray


@functools.cache
def _warm(case: str) -> tuple[Any, Any, Any]:
    polytope = bj.interop.from_cobra(cobra_model(CASES[case][0]))
    kernel, state = bj.warmup(jax.random.key(1000), None, polytope)
    return polytope, kernel, bj.run(jax.random.key(1000), kernel, state=state, num_draws=10)


def _rounded(kernel: Any, state: Any) -> Rounded:
    """The polytope in the coordinates where the tuned kernel's momentum is standard normal."""
    (facets,), chart = kernel.core.target.walls, kernel.core.target.chart.mirrors[0]
    duals = np.asarray(state.dual, float)
    root = np.asarray(
        jax.vmap(kernel.core.metric.velocity)(np.eye(duals.shape[1], dtype=np.float32)), float
    ).T
    normals, centre = np.asarray(facets.normals, float), duals.mean(axis=0)
    starts = 0.999 * np.linalg.solve(root, (duals - centre).T).T
    offsets, origin = facets.offsets - normals @ centre, chart.origin + chart.basis @ centre
    is_paired = np.isfinite(facets.floors)
    offsets = np.r_[offsets, (normals @ centre - facets.floors)[is_paired]]
    return Rounded(
        np.r_[normals, -normals[is_paired]] @ root, offsets, origin, chart.basis @ root, starts
    )


def ours(case: str, seed: int) -> Outcome:
    _, kernel, warm = _warm(case)
    run = functools.partial(bj.run, jax.random.key(seed), kernel, state=warm.state)
    pace = timed(lambda: run(num_draws=20))[1] / 20
    result, seconds = timed(lambda: run(num_draws=int(np.clip(CASES[case][1] / pace, 100, 5000))))
    return per_effective_sample(result.draws[..., warm.is_free], seconds)


def _chain(length: float, rounded: Rounded, seed: int, seconds: float) -> tuple[np.ndarray, float]:
    """A billiard walk with paths of this many √dimension; or, for 0, coordinate hit-and-run."""
    import hopsy

    problem, start = (
        hopsy.Problem(rounded.normals, rounded.offsets),
        rounded.starts[seed % len(rounded.starts)],
    )
    options = (
        {"stepsize": length * len(start) ** 0.5, "max_reflections": 100 * len(start)}
        if length
        else {}
    )
    walk = hopsy.BilliardWalkProposal if length else hopsy.UniformCoordinateHitAndRunProposal
    chain = hopsy.MarkovChain(problem, walk(problem, start, **options), start)
    draw = functools.partial(hopsy.sample, chain, hopsy.RandomNumberGenerator(seed))
    for steps in 4 ** np.arange(12):
        began = time.perf_counter()
        draw(n_samples=1, thinning=int(steps))
        if (each := (time.perf_counter() - began) / steps) * steps > seconds / 100:
            break
    thinning, began = (
        max(1, round(seconds / each * len(rounded.origin) / _MAX_NUMBERS)),
        time.perf_counter(),
    )
    return draw(n_samples=max(8, round(seconds / each / thinning)), thinning=thinning)[1][
        0
    ], time.perf_counter() - began


def walk(case: str, length: float, seed: int) -> Outcome:
    """One chain on each core."""
    cores, (_, kernel, warm) = os.cpu_count() or 1, _warm(case)
    rounded = _rounded(kernel, warm.state)
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        runs = pool.starmap(
            _chain, [(length, rounded, seed * cores + n, CASES[case][1]) for n in range(cores)]
        )
    count = min(len(draws) for draws, _ in runs)
    # Evenly spread draws of each chain, so that the chains are equally long.
    draws = np.stack([draws[np.arange(count) * len(draws) // count] for draws, _ in runs])
    fluxes = (rounded.origin + draws @ rounded.basis.T)[..., warm.is_free]
    return per_effective_sample(fluxes, float(np.mean([seconds for _, seconds in runs])))


def contestants(case: str) -> dict[str, Contestant]:
    walks = {"hopsy, coordinate hit-and-run": 0.0}
    if case.startswith("E. coli core"):  # On the large network, billiards are forty times slower.
        walks |= {"hopsy, short billiard": 1.0, "hopsy, long billiard": 3.0}
    return {"ours": functools.partial(ours, case)} | {
        n: functools.partial(walk, case, x) for n, x in walks.items()
    }


def error(case: str, draws: np.ndarray, answers: list[np.ndarray]) -> float:
    polytope, _, warm = _warm(case)
    inner = np.mean(warm.state.position, axis=0, dtype=float)
    lower, upper, inner = (
        np.broadcast_to(x, inner.shape)[warm.is_free]
        for x in (polytope.lower, polytope.upper, inner)
    )
    moves = (chain - inner for chain in draws)
    gauges = np.stack(
        [np.maximum(x / (upper - inner), x / (lower - inner)).max(axis=1) for x in moves]
    )
    levels = gauges ** warm.state.dual.shape[1]
    return float(abs(levels.mean() - 0.5) / bj.diagnostics.mcse(levels))


RACE = Race("ESS per second, fluxes", list(CASES), contestants, error, is_rate=True)

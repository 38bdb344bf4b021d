"""Other samplers of polytopes. The walks get a rounded polytope, and run one chain on each core."""

import multiprocessing
import os
import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import Run

_MAX_NUMBERS = 2**22  # in one chain's draws


class Rounded(NamedTuple):
    """normals · z ≤ offsets, where x = origin + basis · z; with a well-mixed start for each chain."""

    normals: np.ndarray
    offsets: np.ndarray
    origin: np.ndarray
    basis: np.ndarray
    starts: np.ndarray


def hopsy_rounding(polytope: Any) -> Rounded:
    """By PolyRound. It takes too long beyond small networks."""
    import hopsy

    identity = np.eye(len(polytope.lower))
    problem = hopsy.Problem(np.r_[identity, -identity], np.r_[polytope.upper, -polytope.lower])
    problem = hopsy.round(hopsy.add_equality_constraints(problem, polytope.A_eq.to_scipy().toarray(), polytope.b_eq))
    starts = np.zeros((os.cpu_count() or 1, problem.A.shape[1]))
    return Rounded(problem.A, problem.b, problem.shift, problem.transformation, starts)


def _hopsy(name: str, setting: float, rounded: Rounded, seed: int) -> Any:
    import hopsy

    problem, start = hopsy.Problem(rounded.normals, rounded.offsets), rounded.starts[seed]
    options = {"stepsize": setting, "max_reflections": 100 * len(start)} if setting else {}
    chain = hopsy.MarkovChain(problem, getattr(hopsy, name)(problem, start, **options), start)
    generator = hopsy.RandomNumberGenerator(seed)
    return lambda count, thinning: hopsy.sample(chain, generator, n_samples=count, thinning=thinning)[1][0]


def _polytopewalk(name: str, setting: float, rounded: Rounded, seed: int) -> Any:
    from polytopewalk import dense

    walk, problem = getattr(dense, name)(setting), (rounded.starts[seed], rounded.normals, rounded.offsets)
    return lambda count, thinning: walk.generateCompleteWalk(count * thinning, *problem, 0, thinning, seed)


WALKS = {
    "hopsy, billiard walk": (_hopsy, "BilliardWalkProposal", (1.0, 2.0, 4.0)),
    "hopsy, coordinate hit-and-run": (_hopsy, "UniformCoordinateHitAndRunProposal", (0.0,)),
    "polytopewalk, Dikin walk": (_polytopewalk, "DikinWalk", (0.9,)),
}
"""Each with the settings to try. The billiard's are path lengths, in units of √dimension."""


def _chain(name: str, setting: float, rounded: Rounded, seed: int, seconds: float) -> Run:
    make, walk, _ = WALKS[name]
    draw = make(walk, setting * len(rounded.basis.T) ** (0.5 * (make is _hopsy)), rounded, seed)
    for steps in 4 ** np.arange(12):
        began = time.process_time()
        draw(1, int(steps))
        if (each := (time.process_time() - began) / steps) * steps > seconds / 100:
            break
    thinning = max(1, round(seconds / each * len(rounded.origin) / _MAX_NUMBERS))
    began = time.process_time()
    draws = draw(max(8, round(seconds / each / thinning)), thinning)
    return Run(draws, time.process_time() - began)


def walk(name: str, setting: float, rounded: Rounded, seconds: float) -> Run:
    """About this many seconds on each core. The run's seconds are CPU time."""
    cores = os.cpu_count() or 1
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        runs = pool.starmap(_chain, [(name, setting, rounded, seed, seconds) for seed in range(cores)])
    count = min(len(run.draws) for run in runs)
    # Evenly spread draws of each chain, so that the chains are equally long.
    draws = np.stack([run.draws[np.arange(count) * len(run.draws) // count] for run in runs])
    return Run(rounded.origin + draws @ rounded.basis.T, sum(run.seconds for run in runs))


def optgp(model: Any, seconds: float) -> tuple[Run, float]:
    """COBRApy's default sampler on one core, cut into two chains; and the CPU seconds of its set-up."""
    from cobra.sampling import OptGPSampler

    began = time.process_time()
    sampler = OptGPSampler(model, thinning=100, processes=1, seed=0)
    ready, blocks = time.process_time(), []
    while time.process_time() - ready < seconds or len(blocks) % 2:
        blocks.append(sampler.sample(100).to_numpy())
    return Run(np.reshape(blocks, (2, -1, len(model.reactions))), time.process_time() - ready), ready - began

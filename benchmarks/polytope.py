"""Uniform sampling of a flux polytope that cobra ships: bj.sample against hopsy's rounded samplers.

python -m benchmarks.polytope              # E. coli core
python -m benchmarks.polytope iJO1366      # genome scale, without hopsy
"""

import argparse
import multiprocessing
import os
from importlib import resources
from typing import Any

import jax
import numpy as np

import bregman_jax as bj
from benchmarks.measure import disagreement, largest_rhat, print_row, smallest_ess, timed

# Each proposal, with the thinnings to try.
HOPSY_SAMPLERS = {
    "UniformCoordinateHitAndRunProposal": (100, 400),
    "UniformHitAndRunProposal": (200,),
    "BilliardWalkProposal": (4, 16, 48),
}


def flux_polytope(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The raw stoichiometric matrix and flux bounds."""
    import cobra

    model = cobra.io.read_sbml_model(str(resources.files("cobra.data") / f"{name}.xml.gz"))
    lower, upper = np.array([reaction.bounds for reaction in model.reactions]).T
    return cobra.util.create_stoichiometric_matrix(model), lower, upper


def hopsy_problem(stoichiometry: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Any:
    import hopsy

    identity = np.eye(len(lower))
    problem = hopsy.Problem(np.vstack([identity, -identity]), np.concatenate([upper, -lower]))
    return hopsy.round(hopsy.add_equality_constraints(problem, stoichiometry, np.zeros(len(stoichiometry))))


def hopsy_chain(problem: Any, proposal: str, seed: int, num_draws: int, thinning: int) -> tuple[np.ndarray, float]:
    """One chain's draws after a short burn-in, and the seconds that they took."""
    import hopsy

    start = hopsy.compute_chebyshev_center(problem)
    chain = hopsy.MarkovChain(problem, getattr(hopsy, proposal), starting_point=start)
    generator = hopsy.RandomNumberGenerator(seed)
    hopsy.sample(chain, generator, n_samples=100, thinning=thinning)
    return timed(lambda: hopsy.sample(chain, generator, n_samples=num_draws, thinning=thinning)[1][0])


def measure_hopsy(polytope: tuple[np.ndarray, ...], seeds: range) -> np.ndarray:
    problem, setup = timed(lambda: hopsy_problem(*polytope))
    cores = os.cpu_count() or 1

    # Our own pool keeps the start-up of hopsy's worker processes out of its time.
    def rate(proposal: str, thinning: int, seed: int) -> tuple[float, np.ndarray]:
        jobs = [(problem, proposal, seed * cores + core, 5000, thinning) for core in range(cores)]
        with multiprocessing.get_context("fork").Pool(cores) as pool:
            chains, seconds = zip(*pool.starmap(hopsy_chain, jobs), strict=True)
        return smallest_ess(np.stack(chains)) / max(seconds), np.stack(chains)

    draws_by_rate = {}
    for proposal, thinnings in HOPSY_SAMPLERS.items():
        trials = {thinning: rate(proposal, thinning, seeds[0]) for thinning in thinnings}
        best = max(trials, key=lambda thinning: trials[thinning][0])
        median = np.median([trials[best][0], *(rate(proposal, best, seed)[0] for seed in seeds[1:])])
        draws_by_rate[median] = trials[best][1]
        print_row([f"hopsy {proposal}, thinning {best}", setup, median, f"{largest_rhat(trials[best][1]):.3f}"])
    return draws_by_rate[max(draws_by_rate)]


def measure_ours(polytope: tuple[np.ndarray, ...], seeds: range, num_chains: int, num_draws: int) -> np.ndarray:
    stoichiometry, lower, upper = polytope
    penalty = bj.penalties.Polytope(A_eq=stoichiometry, b_eq=0, lower=lower, upper=upper)

    def one_run(key: jax.Array) -> tuple[float, float, np.ndarray]:
        (kernel, state), setup = timed(lambda: bj.warmup(key, None, penalty, num_chains=num_chains))
        result, seconds = timed(lambda: bj.run(key, kernel, state=state, num_draws=num_draws))
        return setup, seconds, result.draws

    runs = [one_run(jax.random.key(seed)) for seed in seeds]
    rate = np.median([smallest_ess(draws) / seconds for _, seconds, draws in runs])
    print_row(
        ["bj.sample (set-up includes compilation and warm-up)", runs[0][0], rate, f"{largest_rhat(runs[0][2]):.3f}"]
    )
    return runs[0][2]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="textbook", choices=["textbook", "iJO1366"])
    name = parser.parse_args().model
    raw = flux_polytope(name)
    print_row(["sampler", "set-up seconds", "ESS/s", "R-hat"], is_header=True)
    if name == "textbook":
        # Forking is safe only before JAX starts its threads.
        reference = measure_hopsy(raw, range(3))
        draws = measure_ours(raw, range(3), num_chains=32, num_draws=1000)
        is_free = np.ptp(draws, axis=(0, 1)) > 0
        print(f"\nLargest difference of means: {disagreement(draws[..., is_free], reference[..., is_free]):.1f} errors")
    else:
        measure_ours(raw, range(1), num_chains=8, num_draws=50)

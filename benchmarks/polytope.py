"""Uniform sampling of flux polytopes and linear programs.

python -m benchmarks.polytope [--folder PATH] [--seconds 10] [--no-peers] [name ...]

"textbook" (E. coli core) and "iJO1366" come with COBRApy. Any other name is that of a .mat file in the folder, in the
format of PolytopeSampler (Kook, Lee, Shen and Vempala, 2022). Infinite bounds become ±10⁷.
"""

import argparse
import importlib.util
import itertools
import resource
import time
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import io, sparse, stats

import bregman_jax as bj
from benchmarks import polytope_peers
from benchmarks.measure import Run, print_row, timed
from bregman_jax import diagnostics

_ENOUGH = 1000


def cobra_model(name: str) -> Any:
    import cobra

    return cobra.io.read_sbml_model(str(resources.files("cobra.data") / f"{name}.xml.gz"))


def stored_polytope(path: Path) -> bj.penalties.Polytope:
    problem = io.loadmat(path, simplify_cells=True)["problem"]
    lower, upper = (np.clip(np.asarray(problem[name], float), -1e7, 1e7) for name in ("lb", "ub"))
    return bj.penalties.Polytope(A_eq=sparse.csr_array(problem["Aeq"]), b_eq=problem["beq"], lower=lower, upper=upper)


def smallest_ess(draws: np.ndarray) -> float:
    """Bulk or tail. The library's own estimate agrees with ArviZ's, and is quicker on thousands of columns."""
    return float(min(np.nanmin(ess(draws)) for ess in (diagnostics.ess_bulk, diagnostics.ess_tail)))


def checks(polytope: Any, draws: np.ndarray, is_free: np.ndarray, inner: np.ndarray, dimension: int) -> list[str]:
    """R-hat; the worst balance, as a share of its terms; and the p-value of a test of uniformity.

    The gauge of a uniform draw about any inner point, raised to the dimension, is uniform on [0, 1].
    """
    matrix, rows = polytope.A_eq.to_scipy(), draws[:, :: 1 + draws.shape[1] // 100].reshape(-1, len(inner))
    sizes = abs(matrix) @ np.abs(rows).max(axis=0) + np.abs(polytope.b_eq)
    balance = np.max(np.abs(rows @ matrix.T - polytope.b_eq) / np.maximum(sizes, 1e-6))
    lower, upper, inner = (np.broadcast_to(x, inner.shape)[is_free] for x in (polytope.lower, polytope.upper, inner))
    moves = [chain[:, is_free] - inner for chain in draws]
    levels = np.stack([np.maximum(x / (upper - inner), x / (lower - inner)).max(axis=1) for x in moves]) ** dimension
    thinned = levels[:, :: int(2 * levels.size / np.nan_to_num(diagnostics.ess_bulk(levels), nan=1)) + 1]
    rhat = np.nanmax(diagnostics.rhat(draws[..., is_free]))
    return [f"{rhat:.3f}", f"{balance:.0e}", f"{stats.kstest(thinned.ravel(), 'uniform').pvalue:.2f}"]


def same_rounding(kernel: Any, state: Any) -> polytope_peers.Rounded:
    """The polytope in the coordinates where the tuned kernel's momentum is standard normal."""
    (facets,), chart, duals = (
        kernel.core.target.walls,
        kernel.core.target.chart.mirrors[0],
        np.asarray(state.dual, float),
    )
    root = np.asarray(jax.vmap(kernel.core.metric.velocity)(np.eye(duals.shape[1], dtype=np.float32)), float).T
    normals, centre = np.asarray(facets.normals, float), duals.mean(axis=0)
    starts = 0.999 * np.linalg.solve(root, (duals - centre).T).T
    offsets, origin = facets.offsets - normals @ centre, chart.origin + chart.basis @ centre
    is_paired = np.isfinite(facets.floors)
    offsets = np.r_[offsets, (normals @ centre - facets.floors)[is_paired]]
    return polytope_peers.Rounded(
        np.r_[normals, -normals[is_paired]] @ root, offsets, origin, chart.basis @ root, starts
    )


def measure(name: str, folder: Path, seconds: float, has_peers: bool) -> None:
    model, key = cobra_model(name) if name in ("textbook", "iJO1366") else None, jax.random.key(0)
    began = time.perf_counter()
    polytope = stored_polytope(folder / f"{name}.mat") if model is None else bj.interop.from_cobra(model)
    kernel, state = bj.warmup(key, None, polytope)
    ready = time.perf_counter() - began
    inner, dimension = np.mean(state.position, axis=0, dtype=float), state.dual.shape[1]
    state, num_draws = bj.run(key, kernel, state=state, num_draws=1).state, 6400 // len(state.count)
    if dimension < 1000:
        pace = timed(lambda: bj.run(key, kernel, state=state, num_draws=num_draws))[1] / num_draws
        num_draws = int(np.clip(seconds / pace, num_draws, 10_000))
    cpu = time.process_time()
    result, wall = timed(lambda: bj.run(key, kernel, state=state, num_draws=num_draws))
    ours, is_free = Run(result.draws, time.process_time() - cpu), result.is_free
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    ess = smallest_ess(ours.draws[..., is_free])

    def report(sampler: str, set_up: Any, run: Run, own_ess: float) -> None:
        rate, lead = own_ess / run.seconds, ess / ours.seconds * run.seconds / own_ess
        print_row([name, sampler, set_up, own_ess, rate, lead, *checks(polytope, run.draws, is_free, inner, dimension)])

    total = f"{ready:.0f}; {ready + wall * _ENOUGH / ess:.0f} to ESS {_ENOUGH}; {memory:.1f} GiB"
    report(f"bj.sample, {dimension} dimensions", total, ours, ess)
    if not has_peers:
        return
    roundings = {"": same_rounding(kernel, state)}
    if dimension < 100:
        roundings[", its own rounding"] = polytope_peers.hopsy_rounding(polytope)
    for (label, rounded), (walk, (_, _, settings)) in itertools.product(
        roundings.items(), polytope_peers.WALKS.items()
    ):
        if importlib.util.find_spec(library := walk.split(",")[0]) and (library == "hopsy" or not label):
            runs = (polytope_peers.walk(walk, setting, rounded, seconds) for setting in settings)
            scored = ((smallest_ess(run.draws[..., is_free]), run) for run in runs)
            best_ess, best = max(scored, key=lambda pair: pair[0] / pair[1].seconds)
            report(walk + label, "", best, best_ess)
    if model is not None:
        run, set_up = polytope_peers.optgp(model, seconds)
        report("COBRApy's OptGP", set_up, run, smallest_ess(run.draws[..., is_free]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["textbook", "iJO1366"])
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--seconds", type=float, default=10, help="for each sampler and setting")
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    columns = ["polytope", "sampler", "set-up, s", "ESS", "ESS per CPU-second", "our lead", "R-hat", "balance", "p"]
    print_row(columns, is_header=True)
    for each in arguments.names:
        measure(each, arguments.folder, arguments.seconds, not arguments.no_peers)

"""Choosing the trajectory length by trial: effective draws per unit of work, in the slowest coordinates."""

import numpy as np

CANDIDATE_FACTORS = 2.0 ** np.linspace(-0.75, 1.25, 5)
"""Multiples of a quarter period of the widest direction, tried in turn."""

_FIXED_COST = 1.5  # drawing a momentum and deciding, in leapfrog steps
_REFLECTION_COST = 0.5
_TAIL = 0.07
_EMPHASIS = 4  # a power mean stands in for the worst coordinate, whose estimate would be mostly noise


def work_of(num_steps: np.ndarray, num_reflections: np.ndarray) -> float:
    """The cost of one iteration; chains run in lockstep, so the slowest counts."""
    return float(_FIXED_COST + num_steps.max() + _REFLECTION_COST * num_reflections.max())


def best_factor(values: np.ndarray, candidates: np.ndarray, work: np.ndarray) -> float:
    """The factor that mixed best for its cost.

    Args:
        values: the watched coordinates after each iteration, with shape (iteration, chain, coordinate).
        candidates: the index of the factor that each iteration used.
        work: each iteration's cost.
    """
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    if values.size == 0 or len(set(candidates[1:])) < len(CANDIDATE_FACTORS):
        return 1.0
    rows = values.reshape(-1, values.shape[-1])
    order, ranks = rows.argsort(axis=0, kind="stable"), np.empty(rows.shape, np.float32)
    np.put_along_axis(ranks, order, np.linspace(0, 1, len(rows))[:, None], axis=0)
    # Ranks decide bulk ESS; the tails are smooth stand-ins for the indicators behind tail ESS.
    # Their sum exposes a path that swings from one tail to the other and leaves the distance unchanged.
    tails = [np.exp(-distance / _TAIL) for distance in (ranks, 1 - ranks)]
    features = np.concatenate([ranks, *tails, sum(tails)], axis=-1).reshape(*values.shape[:2], -1)
    features -= features.mean(axis=(0, 1))
    log_costs = []
    for index in range(len(CANDIDATE_FACTORS)):
        turns = 1 + np.flatnonzero(candidates[1:] == index)
        before, after = features[turns - 1], features[turns]
        # The ratio is (1 + ρ)/(1 − ρ), the autocorrelation time of a chain with lag-one correlation ρ.
        times = np.sum((before + after) ** 2, axis=(0, 1)) / (np.sum((before - after) ** 2, axis=(0, 1)) + 1e-6)
        log_costs.append(np.log(np.mean(times**_EMPHASIS) + 1e-12) / _EMPHASIS + np.log(work[turns].mean()))
    best = int(np.argmin(log_costs))
    if best in (0, len(log_costs) - 1):
        return float(CANDIDATE_FACTORS[best])
    left, middle, right = log_costs[best - 1 : best + 2]
    vertex = best + (left - right) / (2 * (left - 2 * middle + right) + 1e-12)
    return float(2 ** np.interp(vertex, np.arange(len(log_costs)), np.log2(CANDIDATE_FACTORS)))

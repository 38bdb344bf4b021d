"""Cheap checks that turn numerical trouble into sentences with a remedy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.conversion import USE_FLOAT64
from bregman_jax._core.inputs import PyTree
from bregman_jax._core.trees import dtype_of, flatten_chains
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.status import Status
from bregman_jax.mirrors.base import smallest_positive
from bregman_jax.running.moments import Moments

_SIGN = "the target is proper and potential_fn is the NEGATIVE log density"

_TROUBLES = {
    Status.NON_FINITE: (
        "became non-finite (NaN or infinity)",
        f"Earlier draws are kept; later ones mean nothing. Lower step_size, and check that {_SIGN}.",
    ),
    Status.NON_FINITE_POTENTIAL: (
        "was where potential_fn is NaN or infinite",
        "Such draws lie outside the target. Declare any constraint through the mirror map, and lower step_size.",
    ),
    Status.LEFT_DUAL_DOMAIN: (
        "left the mirror map's dual domain",
        "The chain stayed in place on such steps, which adds bias. Lower step_size, or use an exact kernel.",
    ),
    Status.PROX_NOT_CONVERGED: (
        "used a prox that had not converged",
        "Raise the solver's max_iterations, lower the smoothing, or check that the constraints can be met.",
    ),
    Status.DIVERGENT: (
        "had a divergent proposal",
        "Divergences are rejected, but many can hide part of the target. Declare any constraint as a penalty, "
        "and lower step_size or raise target_acceptance.",
    ),
    Status.TOO_MANY_REFLECTIONS: (
        "reached the cap on reflections",
        "Such paths are rejected, which slows mixing. Raise num_warmup, so that the set is rounded better.",
    ),
}


def concerns_about_steps(status_counts: np.ndarray, first_steps: np.ndarray) -> list[str]:
    """One sentence for each kind of trouble, naming where it first happened."""
    concerns = []
    for status, (event, remedy) in _TROUBLES.items():
        counts = status_counts[:, status]
        if counts.any():
            chain = int(first_steps[:, status].argmin())
            concerns.append(
                f"Chain {chain} {event} at step {first_steps[chain, status]}; in all, {counts.sum():,} of "
                f"{status_counts.sum():,} steps in {np.count_nonzero(counts)} of {len(counts)} chains did. {remedy}"
            )
    return concerns


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@jax.jit
def _limits_and_rounding(geometry: Any, positions: PyTree, duals: PyTree) -> tuple[list[tuple[Any, Any]], PyTree]:
    return geometry.limits(positions), jax.vmap(geometry.rounding)(positions, duals)


def coordinate_limits(kernel: Kernel, state: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest and highest value of each coordinate, which are equal where it is fixed, and its rounding error."""
    limits, rounding = _limits_and_rounding(kernel.geometry, *jax.tree.map(np.asarray, (state.position, state.dual)))
    pairs = list(zip(limits, jax.tree.leaves(state.position), strict=True))
    lowest, highest = (_flat([np.broadcast_to(ends[side], x.shape[1:]) for ends, x in pairs]) for side in (0, 1))
    return lowest, highest, np.median(flatten_chains(jax.tree.map(np.asarray, rounding)), axis=0)


def _precision_concerns(
    kernel: Kernel, state: Any, draws: PyTree, moments: Moments, limits: tuple[np.ndarray, ...], has_moved: bool
) -> list[str]:
    dtype, concerns = dtype_of(state.position), []
    remedy = USE_FLOAT64 if dtype == np.float32 else "Rescale the problem."
    lowest, highest, rounding = limits
    is_free = lowest < highest
    if has_moved and np.any(is_free & (rounding > 0.15 * np.sqrt(_flat(moments.variance)))):
        concerns.append(
            f"Some coordinates take only a few distinct values: {dtype} cannot resolve their spread. "
            f"Shift them towards 0. {remedy}"
        )
    if not kernel.is_exact:
        return concerns
    if np.abs(np.median(state.potential)) * np.finfo(dtype).eps > 0.25:
        concerns.append(
            f"potential_fn is about {np.median(state.potential):.1e}, too large for {dtype} to decide acceptance. "
            f"Check that {_SIGN}, and drop constant terms. {remedy}"
        )
    rows, fewest = flatten_chains(state.position), 1
    if draws is not None:
        stride = 1 + jax.tree.leaves(draws)[0].shape[1] * len(rows) // 4096
        rows, fewest = flatten_chains(jax.tree.map(lambda x: x[:, ::stride].reshape(-1, *x.shape[2:]), draws)), 10
    # Draws at the last numbers before a bound stand for mass that the dtype cannot tell from the bound.
    reach = 1e6 * smallest_positive(dtype)
    clamped = (((rows - lowest <= reach) | (highest - rows <= reach)) & is_free).sum(axis=0).max()
    if clamped > max(0.002 * len(rows), fewest):
        concerns.append(f"Part of the target lies closer to a bound than {dtype} can resolve, and is missed. {remedy}")
    return concerns


def concerns_about_schedule(kernel: Kernel, next_step: int, num_steps: int) -> list[str]:
    """Whether a schedule brought the last `num_steps` steps to a halt."""
    schedule = getattr(kernel, "step_size", None)
    if not callable(schedule) or num_steps == 0:
        return []
    steps = np.linspace([0, next_step - num_steps], next_step - 1, 1024).astype(np.int32).T
    sizes = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda step: jnp.asarray(schedule(step)))))(steps))
    # A schedule may rise from 0, or touch it between cycles.
    has_begun = steps[1] > steps[0, np.argmax(sizes[0] > 0)]
    frozen = np.unique(steps[1][(sizes[1] <= 1e-6 * sizes.max()) & has_begun])
    has_stopped = np.isin(np.unique(steps[1])[-2:], frozen).all()
    if len(frozen) <= max(1, (0.01 if has_stopped else 0.1) * min(num_steps, 1024)):
        return []
    return [
        f"The step_size schedule has fallen to 0, or a millionth of its peak, by step {frozen[0]}, so the chains froze "
        "and their draws repeat. Give the schedule a positive end value, or make it as long as the run."
    ]


def _runaway_concerns(draws: PyTree, num_draws: int) -> list[str]:
    """Under a concave potential a chain speeds up; diffusion and descent both slow down."""
    marks = np.linspace(0, num_draws - 1, 17).astype(int)
    leaves = (leaf[:, marks].reshape(len(leaf), len(marks), -1) for leaf in jax.tree.leaves(draws))
    with np.errstate(all="ignore"):
        distance = np.max([np.abs(leaf - leaf[:, :1]).max(axis=-1) for leaf in leaves], axis=0)
        reach = np.maximum.accumulate(distance, axis=1)[:, 4::4]
        is_running_off = (reach[:, 0] > 0) & np.all(reach[:, 1:] > 3 * reach[:, :-1], axis=1)
    if is_running_off.mean() <= 0.5:
        return []
    return [f"The chains are moving away ever faster. Check that {_SIGN}; if so, lower step_size or run longer."]


def _climbing_concerns(logdensity: np.ndarray, size: int) -> list[str]:
    """Rejections keep an exact chain from speeding up, but under a concave potential it never turns back."""
    levels = logdensity[:, np.linspace(0, logdensity.shape[1] - 1, 17).astype(int)[4:]]
    is_climbing = np.all(np.diff(levels) >= 0, axis=1) & (levels[:, -1] - levels[:, 0] > 20 + 6 * np.sqrt(size))
    if is_climbing.mean() <= 0.5:
        return []
    return [f"The log density rose throughout the run. Check that {_SIGN}; if so, raise num_warmup."]


def concerns_about_draws(
    kernel: Kernel, state: Any, draws: PyTree, info: Any, moments: Moments, num_draws: int
) -> list[str]:
    """Signs that the draws are not what they seem. `Result.summary` looks harder."""
    if num_draws < 50:
        return []
    limits = coordinate_limits(kernel, state)
    is_free = limits[0] < limits[1]
    has_moved = not kernel.is_exact or np.mean(info.is_accepted) > 0.02
    with np.errstate(invalid="ignore"):
        concerns = _precision_concerns(kernel, state, draws, moments, limits, has_moved)
    if not kernel.is_exact:
        return concerns + ([] if draws is None else _runaway_concerns(draws, num_draws))
    if draws is not None:
        concerns += _climbing_concerns(info.logdensity, len(is_free))
    accepted = info.is_accepted.reshape(len(info.is_accepted), -1).mean(axis=1)
    if accepted.min() < 0.02:
        concerns.append(
            f"Chain {accepted.argmin()} is stuck: it accepted {accepted.min():.1%} of its proposals. "
            "Lower step_size or raise target_acceptance. Constraints that leave no interior need bj.sample."
        )
    rhat = np.fmax.reduce(_flat(moments.rhat)[is_free], initial=0)
    if rhat > 1.2:
        concerns.append(
            f"The chains disagree (R-hat {rhat:.2f}), so the draws do not yet represent the target. "
            f"Run longer, and check that {_SIGN}."
        )
    return concerns

"""Why a chain cannot start at a position."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import is_concrete


class StartProblem(enum.IntEnum):
    """Why a chain cannot start at a position; the lowest that applies is reported."""

    NONE = 0
    POSITION = 1
    DOMAIN = 2
    PENALTY = 3
    POTENTIAL = 4
    GRADIENT = 5
    ENVELOPE = 6
    LOG_DENSITY = 7


_EXPLANATIONS = {
    StartProblem.POSITION: "it contains NaN or infinity.",
    StartProblem.DOMAIN: (
        "it is on the boundary of the mirror map's domain or outside it, where there is no dual point. "
        "Start strictly inside, or give bj.sample the domain as a penalty, and it moves the start inside."
    ),
    StartProblem.PENALTY: (
        "the penalty is not finite there. Start at a point that satisfies the constraints, "
        "and look for NaN in the data."
    ),
    StartProblem.POTENTIAL: (
        "potential_fn is NaN or infinite there. Look for NaN or infinity in the data, "
        "or start where the density is positive."
    ),
    StartProblem.GRADIENT: (
        "the gradient of potential_fn is NaN or infinite there. Look for NaN in the data, or for a nonsmooth "
        "term, such as a norm at 0, that belongs in the penalty."
    ),
    StartProblem.ENVELOPE: "the envelope's gradient is not finite there. Start inside the domain of prox.mirror.",
    StartProblem.LOG_DENSITY: "the logdensity of the kernel's state is NaN or infinite there.",
}


def first_problem(is_fine: dict[StartProblem, Any]) -> jax.Array:
    """The code of the lowest failed check."""
    code = jnp.asarray(StartProblem.NONE.value, np.int32)
    for problem in sorted(is_fine, reverse=True):
        code = jnp.where(is_fine[problem], code, problem.value)
    return code


def explain_start_problem(codes: Any) -> str | None:
    """The reason for the first nonzero code, if any. There is one code for each chain, or a single one."""
    codes = np.asarray(codes)
    if not codes.any():
        return None
    chain = int(np.flatnonzero(codes)[0])
    subject = "Cannot" if codes.all() else f"Chain {chain} cannot"
    return f"{subject} start at this position: {_EXPLANATIONS[StartProblem(codes.flat[chain])]}"


def raise_start_problem(codes: Any) -> None:
    """Raise that reason, unless the codes are traced."""
    if is_concrete(codes) and (reason := explain_start_problem(codes)):
        raise ValueError(reason)

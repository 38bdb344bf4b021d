"""Signs that a target's integral is infinite. No test can find every such target."""

from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree, as_position, is_concrete
from bregman_jax._core.trees import coordinate_names, flatten, flatten_chains, leaf_names
from bregman_jax.penalties.base import PerLeaf
from bregman_jax.running.result import Result

_SHIFTS = 1e2, 1e9, 1e18
_FAR, _UNMIXED = 1e5, 1.2  # chains that end this far from their start, with such an R-hat, have drifted
_REMEDY = "Add a proper prior or bounds."


def refuse_improper_parts(potential_fn: Any, penalty: PyTree, position: PyTree) -> None:
    """An improper prior; or a penalty alone that leaves a level free, as total variation does."""
    if improper := getattr(potential_fn, "improper", ()):
        raise ValueError(
            f"The prior of {improper[0]!r} is improper, so the model has no marginal likelihood. {_REMEDY}"
        )
    if potential_fn is not None or penalty is None or position is None or not is_concrete(penalty, position):
        return
    leaves, structure = jax.tree.flatten(as_position(position, "initial_position"))
    value = jax.jit(lambda leaves: PerLeaf(penalty)(structure.unflatten(leaves)))
    at_start = float(value(leaves))
    for index, name in enumerate(leaf_names(structure.unflatten(leaves)) if np.isfinite(at_start) else ()):
        for sign in (1, -1) if leaves[index].size else ():
            shifted = ([x + sign * shift * (n == index) for n, x in enumerate(leaves)] for shift in _SHIFTS)
            if all(value(each) <= at_start + 1 for each in shifted):
                raise ValueError(
                    f"The target is improper, so its integral is infinite: with no potential_fn, the penalty does not "
                    f"rise when all of {name} is shifted. {_REMEDY}"
                )


def refuse_improper_draws(result: Result, position: PyTree) -> None:
    """On a flat direction, chains drift until rounding stops them."""
    start = 0 if position is None else np.abs(flatten(as_position(position))).max()
    reach, rhat = np.abs(flatten_chains(result.state.position)).max(axis=0), flatten(result.rhat)
    if not result.is_healthy and reach.max() > _FAR * (1 + start) and np.nanmax(rhat, initial=0) > _UNMIXED:
        raise ValueError(
            f"The target seems to be improper: the chains drifted to {reach.max():.1g} along "
            f"{coordinate_names(result.mean)[reach.argmax()]}, and did not mix. {_REMEDY} If it is proper, rescale it."
        )
    if np.all(np.asarray(result.info.is_accepted) == 0):
        raise ValueError(f"The chains did not move, so there is no estimate. {' '.join(result.concerns)}")

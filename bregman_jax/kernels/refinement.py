"""Taking an unstable path again with shorter steps, so that a chain can enter a region of high curvature.

A path uses the first step size at which it is stable. The move is exact if the reversed path would choose the same
one, so each coarser size is tried backwards too, and must fail there as well.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.loops import batch_maximum, while_loop
from bregman_jax._core.trees import select

STABLE_ERROR = 50.0
"""A stable path changes the energy by less. One that is tuned for a Gaussian hardly ever does not."""
MAX_REFINEMENTS = 4
# For each level: how much shorter the steps are, and how many more. The finest paths last less long, since the
# regions that need them are small, and all chains wait for them.
_FINENESS = 3.0 ** np.arange(MAX_REFINEMENTS + 1)
_GROWTH = np.array([1, 3, 6, 6, 6], np.int32)


def _entry(table: np.ndarray, level: jax.Array, dtype: Any) -> jax.Array:
    return jnp.asarray(table, dtype).at[level].get(mode="promise_in_bounds")


def steps_at(
    level: jax.Array, step_size: jax.Array, num_steps: jax.Array, is_whole: Any
) -> tuple[jax.Array, jax.Array]:
    """The size and number of the steps after this many refinements. If `is_whole`, no path is shortened."""
    growth = jnp.where(is_whole, _entry(_FINENESS, level, np.int32), _entry(_GROWTH, level, np.int32))
    return step_size / _entry(_FINENESS, level, step_size.dtype), num_steps * growth


def cost(num_refinements: jax.Array) -> jax.Array:
    """The steps of all attempts, forwards and backwards, for each step of the first."""
    return _entry(2 * np.cumsum(_GROWTH) - _GROWTH, num_refinements, np.int32)


class _Search(NamedTuple):
    level: jax.Array
    """That of the next attempt. It and the direction are shared by a batch of chains, so that no loop is masked."""
    is_backwards: jax.Array
    proposal: PyTree
    num_refinements: jax.Array
    is_settled: jax.Array
    is_reversible: jax.Array


def refine(
    attempt: Callable[[PyTree, jax.Array], tuple[PyTree, jax.Array]],
    start: PyTree,
    reverse: Callable[[PyTree], PyTree],
    max_refinements: Any,
) -> tuple[PyTree, jax.Array, jax.Array]:
    """The proposal, its number of refinements, and whether it may be accepted.

    `attempt(origin, level)` returns the end of the path at that level, and whether the path was stable.
    """
    zero, yes = jnp.zeros((), np.int32), jnp.asarray(True)
    if max_refinements is None:
        return attempt(start, zero)[0], zero, yes

    def try_level(search: _Search) -> _Search:
        level, is_backwards = search[:2]
        end, is_stable = attempt(select(is_backwards, reverse(search.proposal), start), level)
        is_settled = search.is_settled | is_stable | (level >= max_refinements)
        goes_finer = batch_maximum(~is_settled)
        proposal, num_refinements = select(search.is_settled, search[2:4], (end, level))
        return _Search(
            jnp.where(goes_finer, level + 1, level - 1),
            ~goes_finer,
            proposal,
            num_refinements,
            is_settled,
            search.is_reversible & ~(is_backwards & is_stable & (level < search.num_refinements)),
        )

    last = while_loop(lambda search: search.level >= 0, try_level, _Search(zero, ~yes, start, zero, ~yes, yes))
    return last.proposal, last.num_refinements, last.is_reversible

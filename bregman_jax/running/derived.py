"""The quantities that a model derives from each draw, such as NumPyro's deterministic sites."""

from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.programs import Program
from bregman_jax.kernels.base import Kernel
from bregman_jax.running.devices import own_settings
from bregman_jax.running.factorisations import without_deadlock

_BATCH_SIZE = 256


@jax.jit
@without_deadlock
def _evaluate(derived: Program, positions: PyTree) -> PyTree:
    return jax.lax.map(derived, positions, batch_size=_BATCH_SIZE)


@own_settings()
def derived_draws(kernel: Kernel, draws: PyTree) -> dict[str, Any]:
    """Their values at each draw, as (chain, draw, ...); empty if there are none."""
    derived = getattr(getattr(kernel.potential, "model", None), "derived", None)
    if derived is None or draws is None:
        return {}
    shape = jax.tree.leaves(draws)[0].shape[:2]
    values = _evaluate(derived, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws))
    return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(*shape, *leaf.shape[1:]), values)

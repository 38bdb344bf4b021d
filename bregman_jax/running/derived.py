"""The quantities that a model derives from each draw, such as NumPyro's deterministic sites."""

from typing import Any

import jax
import jax.numpy as jnp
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
    count = len(jax.tree.leaves(positions)[0])
    # By index, since `map` cannot cut an empty leaf into batches.
    rows = jnp.arange(-(-count // _BATCH_SIZE) * _BATCH_SIZE).reshape(-1, _BATCH_SIZE) % count
    values = jax.lax.map(lambda some: jax.vmap(derived)(jax.tree.map(lambda leaf: leaf[some], positions)), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], values)


@own_settings()
def derived_draws(kernel: Kernel, draws: PyTree) -> dict[str, Any]:
    """Their values at each draw, as (chain, draw, ...); empty if there are none."""
    derived = kernel.model and kernel.model.derived
    if derived is None or draws is None:
        return {}
    shape = jax.tree.leaves(draws)[0].shape[:2]
    values = _evaluate(derived, jax.tree.map(lambda leaf: leaf.reshape(shape[0] * shape[1], *leaf.shape[2:]), draws))
    return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(*shape, *leaf.shape[1:]), values)

"""JAX's loops, made to work under `shard_map`, which wants a carry to vary over the same devices throughout."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import PyTree


def varying_like(tree: PyTree, reference: PyTree) -> PyTree:
    """The same values, marked as differing between devices wherever a leaf of `reference` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    never = jnp.any(jnp.stack([jnp.zeros_like(leaf, bool, shape=()) for leaf in jax.tree.leaves(reference)]))
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), tree)


def fori_loop(count: Any, body: Callable[[Any, Any], Any], start: PyTree) -> PyTree:
    """`jax.lax.fori_loop` from 0; every leaf of the carry varies wherever one of `start` does."""
    return jax.lax.fori_loop(0, count, lambda *args: varying_like(body(*args), start), varying_like(start, start))


def while_loop(is_unfinished: Callable[[Any], Any], body: Callable[[Any], Any], start: PyTree) -> PyTree:
    """`jax.lax.while_loop`; every leaf of the carry varies wherever one of `start` does."""
    return jax.lax.while_loop(is_unfinished, lambda old: varying_like(body(old), start), varying_like(start, start))


@jax.custom_batching.custom_vmap
def in_any_lane(flag: jax.Array) -> jax.Array:
    """The flag; under `vmap`, whether any member of the batch has it, so that `cond` can still skip a branch."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane_of_batch(size: int, is_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(jnp.any(flags)), False

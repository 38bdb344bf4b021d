"""The compiled loop. Its trip counts are arguments, so one program serves warm-up and every chunk size."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from bregman_jax._core.functions import Function
from bregman_jax._core.inputs import PyTree
from bregman_jax._core.trees import select
from bregman_jax.kernels.base import Kernel, checked_start
from bregman_jax.kernels.noise import step_key
from bregman_jax.kernels.potential import Potential
from bregman_jax.kernels.status import Status
from bregman_jax.running.devices import CHAINS, SHARED
from bregman_jax.running.moments import add_to_moments

NEVER = np.iinfo(np.int32).max


class Carry(NamedTuple):
    """What persists between chunks; every leaf has a leading chain axis."""

    state: Any
    """Without its count, which all chains share."""
    status_counts: Any
    first_steps: Any
    """For each status, the first step that had it, or NEVER."""
    moments: dict[str, PyTree]
    """Running moments of whichever of "position", "info" and "statistics" are streamed."""


def plan_chunk(first_step: int, num_blocks: int, block_length: int, first_draw: int | None) -> np.ndarray:
    """Describe a chunk of equal blocks of steps. Each block ends in a draw, unless `first_draw` is None."""
    return np.array([first_step, num_blocks, block_length, -1 if first_draw is None else first_draw], np.int32)


def _on_mesh(fn: Any, mesh: Mesh, in_specs: Any, out_specs: Any) -> Any:
    if mesh.size == 1:
        return fn
    return jax.shard_map(fn, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def trace_gradient(potential: Potential, positions: PyTree, mesh: Mesh) -> Any:
    """The jaxpr of f and ∇f for one chain. It is traced on the mesh, so that the loop can reuse the trace."""
    gradient = _on_mesh(Potential.value_and_grad, mesh, SHARED, SHARED)
    return jax.make_jaxpr(gradient)(potential, jax.tree.map(lambda leaf: leaf[0], positions))


# This runs once, so compiling it quickly matters more than running it quickly.
@partial(jax.jit, static_argnames="mesh", compiler_options={"xla_backend_optimization_level": 0})
def start_chains(kernel: Kernel, positions: PyTree, dual_hints: PyTree, mesh: Mesh) -> tuple[Any, jax.Array]:
    """Each chain's state, and its `StartProblem` code."""

    def start(kernel: Kernel, position: PyTree, hint: PyTree) -> tuple[Any, jax.Array]:
        state, problem = checked_start(kernel, position, hint, np.int32(0))
        return state._replace(count=None, cached_at=None), problem

    start_all = jax.vmap(start, (None, 0, 0))
    return _on_mesh(start_all, mesh, (SHARED, CHAINS, CHAINS), CHAINS)(kernel, positions, dual_hints)


@jax.jit
def step_chains(kernel: Kernel, chain_words: jax.Array, state: Any, step_index: jax.Array) -> tuple[Any, Any]:
    """One step of every chain. The index is not batched, so loops that depend on it need no masking."""

    def step(words: jax.Array, state: Any) -> tuple[Any, Any]:
        state, info = kernel.advance(step_key(words, step_index), state._replace(count=step_index))
        return state._replace(count=None), info

    return jax.vmap(step)(chain_words, state)


def _run_chunk(
    capacity: int, kernel: Kernel, statistics: Function | None, plan: jax.Array, words: jax.Array, carry: Carry
) -> tuple[Carry, PyTree]:
    first_step, num_blocks, block_length, first_draw = plan
    info_shapes = jax.eval_shape(step_chains, kernel, words, carry.state, first_step)[1]
    blank_info = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), info_shapes)

    def one_step(step_index: jax.Array, inner: tuple[Any, ...]) -> tuple[Any, ...]:
        state, _, counts, first_steps = inner
        state, info = step_chains(kernel, words, state, step_index)
        has_status = info.status[:, None] == np.arange(len(Status), dtype=np.int32)[None]
        counts += has_status.astype(np.int32)
        return state, info, counts, jnp.minimum(first_steps, jnp.where(has_status, step_index, NEVER))

    def one_block(block: jax.Array, outer: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        carry, buffers = outer
        start = first_step + block * block_length
        state, info, counts, first_steps = jax.lax.fori_loop(
            start, start + block_length, one_step, (carry.state, blank_info, carry.status_counts, carry.first_steps)
        )
        values = {"position": state.position, "info": info}
        if statistics is not None:
            values["statistics"] = jax.vmap(statistics)(state.position)
        updated = add_to_moments(carry.moments, {name: values[name] for name in carry.moments}, first_draw + block + 1)
        buffers = jax.tree.map(
            lambda buffer, value: jax.lax.dynamic_update_index_in_dim(buffer, value, block, 0),
            buffers,
            {name: values[name] for name in buffers},
        )
        return Carry(state, counts, first_steps, select(first_draw >= 0, updated, carry.moments)), buffers

    recorded = {"info": blank_info} | ({} if "position" in carry.moments else {"position": carry.state.position})
    buffers = jax.tree.map(lambda leaf: jax.lax.empty((capacity, *leaf.shape), leaf.dtype), recorded)
    return jax.lax.fori_loop(np.int32(0), num_blocks, one_block, (carry, buffers))


@partial(jax.jit, static_argnames=("mesh", "capacity"))
def run_chunk(
    kernel: Kernel,
    statistics: Function | None,
    plan: jax.Array,
    chain_words: jax.Array,
    carry: Carry,
    mesh: Mesh,
    capacity: int,
) -> tuple[Carry, PyTree]:
    """Run a planned chunk of at most `capacity` blocks, and return what each block ended with."""
    in_specs = SHARED, SHARED, SHARED, CHAINS, CHAINS
    out_specs = CHAINS, PartitionSpec(None, *CHAINS)
    return _on_mesh(partial(_run_chunk, capacity), mesh, in_specs, out_specs)(
        kernel, statistics, plan, chain_words, carry
    )

"""A batch of chains on their devices, seen from the host."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from bregman_jax._core.functions import Function
from bregman_jax._core.inputs import PyTree
from bregman_jax._core.trees import num_bytes
from bregman_jax.kernels.base import Kernel, raise_start_problem
from bregman_jax.kernels.noise import chain_words
from bregman_jax.running import loop
from bregman_jax.running.compilation import compile_ahead, compiled_quickly
from bregman_jax.running.devices import CHAINS, SHARED, Placement, on_mesh
from bregman_jax.running.factorisations import without_deadlock
from bregman_jax.running.loop import Carry, Learning, Plan
from bregman_jax.running.options import Options, Start

_BUFFER_BYTES = 2**23
_MAX_BUFFERED_DRAWS = 512


@partial(compiled_quickly, static_argnames="mesh")
@without_deadlock
def _start(kernel: Kernel, positions: PyTree, dual_hints: PyTree, mesh: Mesh) -> tuple[Any, jax.Array]:
    return on_mesh(loop.start_chains, mesh, (SHARED, CHAINS, CHAINS), CHAINS)(kernel, positions, dual_hints)


@partial(jax.jit, static_argnames=("mesh", "capacity", "num_chains"), donate_argnames="ring")
@without_deadlock
def _run_chunk(
    shared: tuple[Kernel, Function | None, Plan],
    words: jax.Array,
    carry: Carry,
    pace: Any,
    ring: jax.Array | None,
    mesh: Mesh,
    capacity: int,
    num_chains: int,
) -> tuple[Carry, Learning | None, PyTree]:
    def mean_over_chains(values: jax.Array) -> jax.Array:
        return (values if mesh.size == 1 else jax.lax.all_gather(values, "chains", tiled=True))[:num_chains].mean(0)

    def run(shared: tuple[Kernel, Any, Plan], words: jax.Array, carry: Carry, learning: Learning | None) -> Any:
        buffers = loop.empty_buffers(shared[0], carry, capacity)
        return loop.advance(*shared, words, (carry, learning, buffers), mean_over_chains)

    second_axis, learning = PartitionSpec(None, *CHAINS), pace and Learning(pace, ring)
    learnt: Any = learning and Learning(SHARED, second_axis)  # type: ignore[arg-type]
    specs = (SHARED, CHAINS, CHAINS, learnt), (CHAINS, learnt, second_axis)
    return on_mesh(run, mesh, *specs)(shared, words, carry, learning)


class Chains:
    """Holds the carry and advances it, one compiled chunk at a time."""

    def __init__(
        self, kernel: Kernel, start: Start, options: Options, placement: Placement, learning: Learning | None
    ) -> None:
        """Begin to compile. The state is blank until `restart`."""
        self.placement, self.next_step, self._statistics = placement, int(start.first_step), options.statistics
        self._words = placement.split(chain_words(options.words, placement.num_chains))
        self._learning = learning and Learning(learning.pace, placement.split(learning.ring, axis=1))
        self.capacity = int(np.clip(_BUFFER_BYTES // num_bytes(start.positions), 1, _MAX_BUFFERED_DRAWS))
        self.capacity = self.capacity if options.keep_draws else loop.NEVER
        inputs = self._start_inputs(kernel, start.positions, start.dual_hints)
        shapes = _start.eval_shape(*inputs, mesh=placement.mesh)[0]
        state = jax.tree.map(lambda leaf: np.zeros((placement.num_chains, *leaf.shape[1:]), leaf.dtype), shapes)
        self._carry = placement.split(
            loop.first_carry(kernel, state, options.statistics, options.keep_draws, options.quantiles)
        )
        arguments, sizes = self._chunk_inputs(kernel, Plan(0, 0, 0))
        self._wait_for_loop = compile_ahead(_run_chunk, *arguments, **sizes)

    def _start_inputs(self, kernel: Kernel, positions: PyTree, dual_hints: PyTree) -> tuple[Any, ...]:
        dual_hints = loop.unknown_duals(positions) if dual_hints is None else dual_hints
        return self.placement.share(kernel), *self.placement.split((positions, dual_hints))

    def _chunk_inputs(self, kernel: Kernel, plan: Plan) -> tuple[tuple[Any, ...], dict[str, Any]]:
        place, learning = self.placement, self._learning
        *shared, pace = place.share(
            (kernel, self._statistics, jax.tree.map(np.int32, plan), learning and learning.pace)
        )
        arguments = tuple(shared), self._words, self._carry, pace, learning and learning.ring
        return arguments, {"mesh": place.mesh, "capacity": self.capacity, "num_chains": place.num_chains}

    def restart(self, kernel: Kernel, positions: PyTree, dual_hints: PyTree, previous: Any = None) -> None:
        """Put the chains at new positions, or explain why they cannot go there."""
        place = self.placement
        state, problems = place.gather(_start(*self._start_inputs(kernel, positions, dual_hints), mesh=place.mesh))
        raise_start_problem(problems)
        # Placed from the host like every other input, so that a chunk sees one sharding and compiles once.
        self._carry = self._carry._replace(
            state=place.split(state if previous is None else kernel.inherit(state, previous))
        )

    def forget_statuses(self) -> None:
        counts, first_steps = self.placement.split(loop.no_statuses(self.placement.num_chains))
        self._carry = self._carry._replace(status_counts=counts, first_steps=first_steps)

    def advance(self, kernel: Kernel, num_blocks: int, block_length: int, **kind: int) -> PyTree:
        """Run a chunk; `kind` holds the rest of its `Plan`. Return the kept draws, as (chain, draw, ...)."""
        place, plan = self.placement, Plan(self.next_step, num_blocks, block_length, **kind)
        arguments, sizes = self._chunk_inputs(kernel, plan)
        self._wait_for_loop()
        self._carry, learning, buffers = _run_chunk(*arguments, **sizes)
        self.next_step += num_blocks * block_length
        if learning is not None:
            pace = jax.device_get(learning.pace) if plan.first_iteration >= 0 else self.pace
            self._learning = Learning(pace, learning.ring)
        jax.block_until_ready(self._carry)
        if plan.first_draw < 0:
            return None
        return loop.kept_draws(kernel, jax.tree.map(lambda leaf: leaf[:num_blocks], place.gather(buffers, axis=1)))

    @property
    def pace(self) -> Any:
        assert self._learning is not None
        return self._learning.pace

    def ring(self) -> np.ndarray:
        assert self._learning is not None
        return self.placement.gather(self._learning.ring, axis=1)

    def set_learning(self, pace: Any, ring: np.ndarray | None = None) -> None:
        """Give the chunks warm-up's state. Without `ring`, the present one stays."""
        kept = self._learning.ring if ring is None and self._learning else self.placement.split(ring, axis=1)
        self._learning = Learning(pace, kept)

    def carry(self) -> Carry:
        """Everything else that persists between chunks, on the host."""
        return self.placement.gather(self._carry)

    def set_carry(self, carry: Carry, next_step: int) -> None:
        self._carry, self.next_step = self.placement.split(carry), next_step

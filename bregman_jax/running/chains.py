"""A batch of chains on their devices, seen from the host."""

from typing import Any

import jax
import numpy as np

from bregman_jax._core.functions import Function
from bregman_jax._core.inputs import PyTree
from bregman_jax._core.trees import dtype_of
from bregman_jax.adaptation.tuner import Reader
from bregman_jax.kernels.base import Kernel, raise_start_problem
from bregman_jax.kernels.noise import chain_words
from bregman_jax.kernels.status import Status
from bregman_jax.running.devices import Placement
from bregman_jax.running.loop import NEVER, Carry, plan_chunk, run_chunk, start_chains, step_chains
from bregman_jax.running.moments import empty_moments

_BUFFER_BYTES = 2**21
_MAX_BUFFERED_DRAWS = 256


def num_bytes(tree: PyTree) -> int:
    """The size of the arrays in a tree."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class Chains:
    """Holds the carry and advances it, one compiled chunk at a time."""

    def __init__(
        self,
        words: np.ndarray,
        kernel: Kernel,
        positions: PyTree,
        next_step: int,
        previous: Any,
        dual_hints: PyTree,
        placement: Placement,
        keep_draws: bool,
        statistics: Function | None,
    ) -> None:
        self.placement, self.next_step, self._statistics = placement, next_step, statistics
        self._words = placement.split(chain_words(words, placement.num_chains))
        self.capacity = _MAX_BUFFERED_DRAWS
        if keep_draws:
            self.capacity = int(np.clip(_BUFFER_BYTES // num_bytes(positions), 1, _MAX_BUFFERED_DRAWS))
        self._carry = Carry(None, None, None, {})
        self.restart(kernel, positions, dual_hints)
        if previous is not None:
            self._carry = self._carry._replace(state=placement.split(kernel.inherit(self.state(), previous)))
        self.forget_statuses()

        one_position = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), positions)
        streamed = {}
        if statistics is not None:
            streamed["statistics"] = jax.eval_shape(_evaluate, statistics, one_position)
        if not keep_draws:
            info = jax.eval_shape(step_chains, kernel, self._words, self._carry.state, np.int32(0))[1]
            streamed |= {"position": one_position, "info": jax.tree.map(lambda leaf: np.empty(leaf.shape[1:]), info)}
        moments = empty_moments(streamed, placement.num_chains, dtype_of(positions))
        self._carry = self._carry._replace(moments=placement.split(moments))

    def restart(self, kernel: Kernel, positions: PyTree, dual_hints: PyTree) -> None:
        """Put the chains at new positions, or explain why they cannot go there."""
        place = self.placement
        # NaN hints are never kept, and spare the second compilation that None would cost.
        dual_hints = (
            jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), positions) if dual_hints is None else dual_hints
        )
        state, problems = start_chains(place.share(kernel), *place.split((positions, dual_hints)), mesh=place.mesh)
        raise_start_problem(place.gather(problems))
        # Placed from the host like every other input, so that `run_chunk` sees one sharding and compiles once.
        self._carry = self._carry._replace(state=place.split(place.gather(state)))

    def forget_statuses(self) -> None:
        counts = np.zeros((self.placement.num_chains, len(Status)), np.int32)
        counts, first_steps = self.placement.split((counts, counts + NEVER))
        self._carry = self._carry._replace(status_counts=counts, first_steps=first_steps)

    def _launch(self, kernel: Kernel, num_blocks: int, block_length: int, first_draw: int | None) -> PyTree:
        place = self.placement
        plan = plan_chunk(self.next_step, num_blocks, block_length, first_draw)
        shared = place.share((kernel, self._statistics, plan))
        self._carry, buffers = run_chunk(*shared, self._words, self._carry, mesh=place.mesh, capacity=self.capacity)
        self.next_step += num_blocks * block_length
        return buffers

    def skip(self, kernel: Kernel, num_steps: int) -> None:
        """Take steps that end in no draw."""
        jax.block_until_ready(self._launch(kernel, 1, num_steps, None))

    def draw(self, kernel: Kernel, num_draws: int, thin: int, first_draw: int) -> PyTree:
        """Return the "info" and, if draws are kept, the "position" of each draw, as (chain, draw, ...)."""
        buffers = self.placement.gather(self._launch(kernel, num_draws, thin, first_draw), axis=1)
        return jax.tree.map(lambda leaf: leaf[:num_draws].swapaxes(0, 1), buffers)

    def explore(self, kernel: Kernel) -> Reader:
        """Take one step, and return a reader of its state's and info's fields; each costs a transfer."""
        info, state = self._launch(kernel, 1, 1, None)["info"], self._carry.state

        def read(field: str) -> PyTree:
            if field in state._fields:
                return self.placement.gather(getattr(state, field))
            return self.placement.gather(getattr(info, field), axis=1)[0]

        return read

    def state(self) -> Any:
        """The chains' state on the host, without its count."""
        return self.placement.gather(self._carry.state)

    def carry(self) -> Carry:
        """Everything that persists between chunks, on the host."""
        return self.placement.gather(self._carry)

    def set_carry(self, carry: Carry, next_step: int) -> None:
        self._carry, self.next_step = self.placement.split(carry), next_step


@jax.jit
def _evaluate(statistics: Function, position: PyTree) -> PyTree:
    return statistics(position)

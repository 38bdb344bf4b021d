"""A batch of chains on their devices, seen from the host."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from bregman_jax._core.functions import Function
from bregman_jax._core.inputs import Array, PyTree
from bregman_jax._core.trees import num_bytes, shapes_of_one_chain
from bregman_jax.adaptation.tuned import TunedHMC
from bregman_jax.adaptation.tuning import AdaptationState
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.langevin.base import UnadjustedKernel
from bregman_jax.kernels.noise import chain_words
from bregman_jax.kernels.start import raise_start_problem
from bregman_jax.kernels.wrappers.base import changed
from bregman_jax.kernels.wrappers.step_size_retry import NEEDS_RETRY, FirstAttempt, Refine
from bregman_jax.kernels.wrappers.sweeping import SweepingKernel
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.compilation import PlatformJit, compile_ahead, is_new
from bregman_jax.running.devices.placement import CHAINS, SHARED, Placement, is_accelerator, on_mesh
from bregman_jax.running.stepping import loop
from bregman_jax.running.stepping.loop import Carry, Chunk, LoopState, WarmupCarry

# A chunk's draws wait on the devices in a buffer. These bound its size, and so the chunk's.
_BUFFER_BYTES = 2**23
_MAX_BUFFERED_DRAWS = 512
# An accelerator idles between chunks, so each gets more. The whole buffer is fetched even if it is
# not full, and this much crosses a PCIe bus in a small part of a chunk's time.
_BUFFER_BYTES_PER_ACCELERATOR = 2**27

_CHAINS_SECOND = PartitionSpec(None, *CHAINS)


class _Started(NamedTuple):
    """Chains that have been put at their positions. Each leaf has a leading chain axis."""

    state: Any
    problems: jax.Array
    """The `StartProblem` codes."""
    limits: Any
    """`kernel.limits` of each state, which may be None."""


def _start_chains(
    kernel: Kernel, words: jax.Array, positions: PyTree, dual_hints: PyTree, mesh: Mesh
) -> _Started:
    def start(kernel: Kernel, words: jax.Array, positions: PyTree, hints: PyTree) -> _Started:
        state, problems = loop.start_chains(kernel, words, positions, hints)
        return _Started(state=state, problems=problems, limits=jax.vmap(kernel.limits)(state))

    on_devices = on_mesh(start, mesh, (SHARED, CHAINS, CHAINS, CHAINS), CHAINS)
    return on_devices(kernel, words, positions, dual_hints)


class _Shared(NamedTuple):
    """The inputs of a chunk that every device has whole."""

    kernel: Kernel
    statistics: Function | None
    chunk: Chunk


def _run_chunk(
    shared: _Shared,
    words: jax.Array,
    carry: Carry,
    adaptation: AdaptationState | None,
    window_buffer: jax.Array | None,
    mesh: Mesh,
    capacity: int,
    num_chains: int,
) -> LoopState:
    """Run the loop on each device's chains. The window buffer comes alone, to be donated."""

    def mean_over_chains(values: jax.Array) -> jax.Array:
        everyone = values if mesh.size == 1 else jax.lax.all_gather(values, "chains", tiled=True)
        return everyone[:num_chains].mean(0)

    def run(
        shared: _Shared, words: jax.Array, carry: Carry, warmup: WarmupCarry | None
    ) -> LoopState:
        buffers = loop.empty_buffers(shared.kernel, carry, capacity)
        first = LoopState(carry=carry, warmup=warmup, buffers=buffers)
        return loop.advance(
            shared.kernel, shared.statistics, shared.chunk, words, first, mean_over_chains
        )

    warmup = None
    warmup_specs = None
    if adaptation is not None:
        warmup = WarmupCarry(adaptation=adaptation, window_buffer=window_buffer)
        warmup_specs = WarmupCarry(SHARED, _CHAINS_SECOND)  # type: ignore[arg-type]
    in_specs = (SHARED, CHAINS, CHAINS, warmup_specs)
    out_specs = LoopState(CHAINS, warmup_specs, _CHAINS_SECOND)  # type: ignore[arg-type]
    return on_mesh(run, mesh, in_specs, out_specs)(shared, words, carry, warmup)


_START = PlatformJit(_start_chains, is_brief=True, static_argnames="mesh")
_CHUNK = PlatformJit(
    _run_chunk, static_argnames=("mesh", "capacity", "num_chains"), donate_argnames="window_buffer"
)


def _buffer_capacity(kernel: Kernel, start: Start, placement: Placement) -> int:
    room = _BUFFER_BYTES
    if is_accelerator(placement.device):
        room = _BUFFER_BYTES_PER_ACCELERATOR * placement.mesh.size
    info_bytes = num_bytes(kernel.blank_info(np.float32))
    draw_bytes = num_bytes(start.positions) + start.num_chains * info_bytes
    return int(np.clip(room // draw_bytes, 1, _MAX_BUFFERED_DRAWS))


class RetryNeeded(Exception):
    """A chunk was discarded, since one of its paths needs a retry that its program lacks."""

    def __init__(self, step: int) -> None:
        self.step = step


class Chains:
    """Holds the loop's carry on the devices, and advances it one compiled chunk at a time.

    The kernels that it is given must be prepared, and the positions packed. A plain tuned kernel
    runs without its retries, until a chunk raises `RetryNeeded` and `bring_in_retries` is called.

    Attributes:
        has_retries: whether they have been brought in.
        next_step: the index of the step that the chains take next.
        capacity: the most draws that one chunk can make.
    """

    def __init__(
        self,
        kernel: Kernel,
        start: Start,
        options: Options,
        placement: Placement,
        warmup: WarmupCarry | None,
    ) -> None:
        self.placement = placement
        self.has_retries = False
        self.next_step = int(start.first_step)
        self.capacity = loop.NEVER
        if options.keep_draws:
            self.capacity = _buffer_capacity(kernel, start, placement)
        self._options = options
        self._start = _START[placement.platform]
        self._chunk = _CHUNK[placement.platform]
        if isinstance(kernel, UnadjustedKernel):
            # A Langevin step is small, and mostly noise, which XLA's default options make a third
            # faster.
            self._chunk = _CHUNK.plain
        self._words = placement.split(chain_words(options.words, placement.num_chains))
        self._adaptation: Any = None
        self._window_buffer: Any = None
        if warmup is not None:
            self.set_warmup(warmup.adaptation, warmup.window_buffer)
        self._carry: Any = None
        self._compilations: list[threading.Thread] = []
        self.restart(kernel, start.positions, start.dual_hints, start.previous)

    def _set_state(self, kernel: Kernel, state: Any) -> None:
        # The state is placed from the host like every other input, so that a chunk sees one
        # sharding and compiles once.
        if self._carry is not None:
            self._carry = self._carry._replace(state=self.placement.split(state))
            return
        options = self._options
        carry = loop.first_carry(
            kernel, state, options.statistics, options.keep_draws, options.quantiles
        )
        self._carry = self.placement.split(carry)

    def _starter(self, kernel: Kernel) -> Kernel:
        """The kernel that starts chains. The wrappers that warm-up adds and drops have no part."""
        starter = kernel.core if isinstance(kernel, TunedHMC | SweepingKernel) else kernel
        return self.placement.share(starter)

    def _lacks_retries(self, kernel: Kernel) -> bool:
        return not self.has_retries and isinstance(kernel, TunedHMC) and kernel.is_plain

    def _stepper(self, kernel: Kernel) -> Kernel:
        """The kernel that the loop runs."""
        return changed(kernel, Refine, FirstAttempt.of) if self._lacks_retries(kernel) else kernel

    def bring_in_retries(self, kernel: Kernel) -> None:
        """Run the whole kernel from the next step on, and begin to compile it."""
        self.has_retries = True
        if self._is_new_loop(kernel, self._carry.state.position):
            self._compile_loop(kernel)

    def _chunk_arguments(self, kernel: Kernel, chunk: Chunk) -> tuple[PyTree, ...]:
        stepper = self._stepper(kernel)
        shared = _Shared(stepper, self._options.statistics, jax.tree.map(np.int32, chunk))
        # One call places both, since only the last call's copies are used again.
        shared, adaptation = self.placement.share((shared, self._adaptation))
        return shared, self._words, self._carry, adaptation, self._window_buffer

    @property
    def _static_arguments(self) -> dict[str, Any]:
        return {
            "mesh": self.placement.mesh,
            "capacity": self.capacity,
            "num_chains": self.placement.num_chains,
        }

    def _blank_state(self, starter: Kernel, positions: PyTree, dual_hints: PyTree) -> Any:
        """A state of zeros for each chain, found without compiling anything."""
        shapes = starter.blank_state(shapes_of_one_chain(positions))
        if not shapes:
            mesh = self.placement.mesh
            started = self._start.eval_shape(starter, self._words, positions, dual_hints, mesh=mesh)
            shapes = shapes_of_one_chain(started.state)
        num_chains = self.placement.num_chains
        return jax.tree.map(lambda leaf: np.zeros((num_chains, *leaf.shape), leaf.dtype), shapes)

    def _is_new_loop(self, kernel: Kernel, positions: PyTree) -> bool:
        options = self._options
        stepper = self._stepper(kernel)
        arrays = (stepper, options.statistics, positions, self._adaptation, self._window_buffer)
        mesh = self.placement.mesh
        return is_new(self._chunk, arrays, mesh, options.keep_draws, options.quantiles)

    def _compile_loop(self, kernel: Kernel) -> None:
        arguments = self._chunk_arguments(kernel, Chunk(first_step=0, num_blocks=0, block_length=0))
        self._compilations.append(compile_ahead(self._chunk, *arguments, **self._static_arguments))

    def also_compile(self, jitted: Any, *arguments: PyTree) -> None:
        """Begin to compile a further program, which `wait_for_code` then waits for too."""
        if is_new(jitted, arguments):
            self._compilations.append(compile_ahead(jitted, *arguments))

    @property
    def is_compiling(self) -> bool:
        """Whether a kernel of a new structure has come since the last wait."""
        return bool(self._compilations)

    def wait_for_code(self) -> None:
        while self._compilations:
            self._compilations.pop().join()

    def restart(
        self, kernel: Kernel, positions: PyTree, dual_hints: PyTree, previous: Any = None
    ) -> None:
        """Put the chains at new positions, or raise an error that says why they cannot go there.

        Args:
            previous: a state that the new one continues, if any.
        """
        placement = self.placement
        starter = self._starter(kernel)
        placed, hints = placement.split((positions, dual_hints))
        # The loop takes longest to compile, so it begins first, and the start compiles meanwhile.
        if self._is_new_loop(kernel, positions):
            if self._carry is None:
                self._set_state(kernel, self._blank_state(starter, placed, hints))
            self._compile_loop(kernel)
        started = self._start(starter, self._words, placed, hints, mesh=placement.mesh)
        state, problems = placement.gather((started.state, started.problems))
        self._has_hints = dual_hints is not None
        self._has_limits = started.limits is not None
        raise_start_problem(problems, state, kernel.model, kernel)
        if previous is not None:
            state = kernel.inherit(state, previous)
        self._set_state(kernel, state)

    def limits(self, kernel: Kernel) -> Any:
        """`kernel.limits` for each chain. The program that started them gives these too."""
        if not self._has_limits:
            return None
        state = self._carry.state
        hints = state.dual if self._has_hints else None
        started = self._start(
            self._starter(kernel), self._words, state.position, hints, mesh=self.placement.mesh
        )
        return self.placement.gather(started.limits)

    def forget_statuses(self) -> None:
        counts, first_steps = self.placement.split(loop.no_statuses(self.placement.num_chains))
        self._carry = self._carry._replace(status_counts=counts, first_steps=first_steps)

    def _advance(
        self, kernel: Kernel, chunk: Chunk, meanwhile: Callable[[], None] | None = None
    ) -> PyTree:
        """Run a chunk to its end, and return its buffers, which are still on the devices."""
        end = self._chunk(*self._chunk_arguments(kernel, chunk), **self._static_arguments)
        if end.warmup is not None:
            # The old buffer was donated. What a discarded chunk wrote will be written again.
            self._window_buffer = end.warmup.window_buffer
        if meanwhile is not None:
            meanwhile()
        if self._lacks_retries(kernel):
            step = self.placement.gather(end.carry.first_steps)[:, NEEDS_RETRY].min()
            if step != loop.NEVER:
                raise RetryNeeded(int(step))
        self._carry = end.carry
        self.next_step += chunk.num_blocks * chunk.block_length
        if end.warmup is not None and chunk.first_iteration >= 0:
            self._adaptation = jax.device_get(end.warmup.adaptation)
        jax.block_until_ready(self._carry)
        return end.buffers

    def skip(self, kernel: Kernel, num_steps: int) -> None:
        """Take steps of which only the statuses are recorded."""
        chunk = Chunk(first_step=self.next_step, num_blocks=1, block_length=num_steps)
        self._advance(kernel, chunk)

    def tune(self, kernel: Kernel, num_iterations: int, first_iteration: int) -> None:
        """Run iterations of warm-up, all within one of its stages."""
        chunk = Chunk(
            first_step=self.next_step,
            num_blocks=num_iterations,
            block_length=1,
            first_iteration=first_iteration,
        )
        self._advance(kernel, chunk)

    def draw(
        self,
        kernel: Kernel,
        num_draws: int,
        steps_per_draw: int,
        first_draw: int,
        meanwhile: Callable[[], None],
    ) -> Iterator[tuple[slice, PyTree]]:
        """Make draws, and call `meanwhile` while the devices work.

        Returns:
            The kept draws as (chain, draw, ...), in pieces that each come with the slice of their
            chains. They are fetched when read.
        """
        chunk = Chunk(
            first_step=self.next_step,
            num_blocks=num_draws,
            block_length=steps_per_draw,
            first_draw=first_draw,
        )
        buffers = self._advance(kernel, chunk, meanwhile)
        return (
            (chains, loop.kept_draws(jax.tree.map(lambda leaf: leaf[:num_draws], piece)))
            for chains, piece in self.placement.pieces(buffers, axis=1)
        )

    def step_once(self, kernel: Kernel) -> Any:
        """Take one step, and return each chain's info. The options must keep draws."""
        pieces = self.draw(
            kernel, num_draws=1, steps_per_draw=1, first_draw=0, meanwhile=lambda: None
        )
        infos = [piece["info"] for _, piece in pieces]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:, 0], *infos)

    @property
    def adaptation(self) -> AdaptationState:
        """Warm-up's state after its last iteration, on the host."""
        return self._adaptation

    def window_buffer(self, is_on_host: bool = True) -> Array:
        """Warm-up's recent iterations: on the host, or with their padding on one of the devices."""
        if is_on_host or self.placement.spans_hosts:
            return self.placement.gather(self._window_buffer, axis=1)
        return jax.device_put(self._window_buffer, self.placement.device)

    def set_warmup(
        self, adaptation: AdaptationState, window_buffer: np.ndarray | None = None
    ) -> None:
        """Give the chunks warm-up's state. Without a window buffer, the present one stays."""
        self._adaptation = adaptation
        if window_buffer is not None:
            self._window_buffer = self.placement.split(window_buffer, axis=1)

    def carry(self) -> Carry:
        """The chains' states, statuses and running moments, on the host."""
        return self.placement.gather(self._carry)

    def set_carry(self, carry: Carry, next_step: int) -> None:
        self._carry = self.placement.split(carry)
        self.next_step = next_step

"""Keeping the first call short, and compiled code within what a process can hold."""

import collections
import contextlib
import gc
import math
import os
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.internals.factorisations import without_deadlock
from bregman_jax._core.memory import memory_mappings, num_cores

# Counting the memory mappings takes milliseconds, which a loop of short calls would feel.
_CHECK_SECONDS = 1.0

# These change the speed alone. Other versions may lack them, and only compiling could show that.
_CPU_OPTIONS: dict[str, Any] = {}
if jax.__version_info__[:2] == (0, 10):
    # The older emitters take a third less time to compile.
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
    # XLA compiles a program in 32 pieces. Those beyond the cores only add a fifth to the work.
    _CPU_OPTIONS["xla_cpu_parallel_codegen_split_count"] = min(num_cores(), 32)
_BRIEF_CPU_OPTIONS = _CPU_OPTIONS | {"xla_backend_optimization_level": 0}

_GPU_OPTIONS: dict[str, Any] = {}
if jax.__version_info__[:2] <= (0, 12):
    # Trying out kernels for each product can triple the compiling, and saves a step up to a
    # fifth. Where that pays, the user's own flags decide.
    _WITHOUT_TRIALS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
    if not any(name in os.environ.get("XLA_FLAGS", "") for name in _WITHOUT_TRIALS):
        _GPU_OPTIONS = _WITHOUT_TRIALS

# The signatures of recent calls. Lowering again would cost a short run a fifth of its time.
# If an entry is stale, the call itself compiles.
_COMPILED: collections.deque[tuple[int, Any]] = collections.deque(maxlen=64)


class _CodeBudget:
    """Watches the process's memory mappings, which Linux caps. XLA aborts at the cap.

    Each compiled model takes about 600.
    """

    def __init__(self) -> None:
        self._last_check = -math.inf
        self._baseline = 0

    def make_room(self, share: float = 0.5) -> None:
        """Forget all compiled code once it has taken this share of the free mappings."""
        if time.monotonic() - self._last_check < _CHECK_SECONDS:
            return
        self._last_check = time.monotonic()
        used, limit = memory_mappings()
        if used - self._baseline > share * (limit - self._baseline):
            jax.clear_caches()
            _COMPILED.clear()
            gc.collect()
            self._baseline, _ = memory_mappings()


make_room_for_code = _CodeBudget().make_room


class PlatformJit:
    """`jax.jit` of one function, with the compiler options that suit each platform.

    Index it with a platform's name to get the jitted function. The options for a CPU would slow
    another platform's code, or be refused.

    Args:
        is_brief: whether it runs so seldom that compiling it matters more than running it.
        options: passed to `jax.jit`.

    Attributes:
        plain: the function with no compiler options, which may also be called under tracing.
    """

    def __init__(self, fn: Callable[..., PyTree], is_brief: bool = False, **options: Any) -> None:
        on_cpu = jax.jit(
            without_deadlock(fn, is_outermost=True),
            compiler_options=_BRIEF_CPU_OPTIONS if is_brief else _CPU_OPTIONS,
            **options,
        )
        on_gpu = jax.jit(without_deadlock(fn), compiler_options=_GPU_OPTIONS, **options)
        self._by_platform = {"cpu": on_cpu, "gpu": on_gpu}
        self.plain = jax.jit(without_deadlock(fn), **options)

    def __getitem__(self, platform: str) -> Any:
        return self._by_platform.get(platform, self.plain)


def is_new(jitted: object, arrays: PyTree, *options: Hashable) -> bool:
    """Whether this is the first call of the function with arrays of these shapes and options."""
    leaves, structure = jax.tree.flatten(arrays)
    shapes = [(np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves]
    # The structure itself is kept, since its hash does not see static fields.
    signature = (hash((id(jitted), *shapes, *options)), structure)
    if signature in _COMPILED:
        return False
    _COMPILED.append(signature)
    return True


def compile_ahead(jitted: Any, *arguments: PyTree, **options: Hashable) -> threading.Thread:
    """Compile for such arguments in a thread, while Python goes on to trace the next program."""
    lowered = jitted.lower(*arguments, **options)

    def compile_quietly() -> None:
        # The call itself will raise any error again, in the caller's thread.
        with contextlib.suppress(Exception):
            lowered.compile()

    thread = threading.Thread(target=compile_quietly)
    thread.start()
    return thread

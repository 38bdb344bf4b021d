"""Keeping the first call short."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import jax

_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__[:2] == (0, 10):
    _QUICK["xla_cpu_use_fusion_emitters"] = False  # a third of the time; later versions lack the option


def compiled_quickly(fn: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a program that runs so seldom that compiling it matters more than running it."""
    return jax.jit(fn, compiler_options=_QUICK, **options)


def compile_ahead(jitted: Any, *args: Any, **options: Any) -> Callable[[], None]:
    """Compile for such arguments while Python traces the next program. Returns a function that waits for it."""
    lowered = jitted.lower(*args, **options)

    def compile_quietly() -> None:
        with contextlib.suppress(Exception):  # the call itself will raise it, in the caller's thread
            lowered.compile()

    thread = threading.Thread(target=compile_quietly)
    thread.start()
    return thread.join

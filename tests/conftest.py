import atexit
import gc
import os
import shutil
import signal
import tempfile
from importlib.metadata import version
from pathlib import Path

# Some tests need two devices, which few machines have unless they are CPUs.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# Two devices exercise the sharded path; one BLAS thread keeps parallel workers from fighting.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling is most of the suite's time. XLA_FLAGS= (empty) tests the fully optimised code, as the
# workflow does.
_QUICK_CODE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
_QUICK_EMITTERS = (
    " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
)
os.environ.setdefault("XLA_FLAGS", _QUICK_CODE + _QUICK_EMITTERS)
# Workers, child processes and notebooks compile many of the same programs; they share them for this
# run only.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell's background job inherits an ignored Ctrl-C, which some tests raise and wait for.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Tracing makes many objects that last, and full collections would take a tenth of the time.
gc.set_threshold(20_000, 10, 50)

import jax  # noqa: E402
import jax.export  # noqa: E402  (older versions do not load it by themselves)
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from bregman_jax.running.devices.compilation import make_room_for_code  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_for_code():
    # Sooner than the library would, so that no test loses its compiled code halfway.
    make_room_for_code(share=0.3)


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


_QUICK = (
    "kernels/test_biased",
    "kernels/test_noise",
    "mirrors/",
    "prox/",
    "running/test_run",
    "running/test_summary",
)
_QUICK += (
    "adaptation/test_parts",
    "hard_inputs/test_conversion",
    "hard_inputs/test_caches",
    "test_diagnostics",
)


# How the names of the dearest tests begin. Each feature keeps others in the default run, and
# .ci/run runs all.
_SLOW = tuple((Path(__file__).parent / "slow.txt").read_text(encoding="utf-8").splitlines())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(_QUICK) or "imports" in item.name:
            item.add_marker(pytest.mark.quick)
        if item.name.startswith(_SLOW):
            item.add_marker(pytest.mark.slow)

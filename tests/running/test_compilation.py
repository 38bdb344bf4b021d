import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist

import bregman_jax as bj
from bregman_jax._core.memory import memory_bytes, memory_mappings
from bregman_jax.running.devices.compilation import PlatformJit
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.drivers import chains, stages
from tests.checks import KEY, assert_mean, compilations, half_square, run_script

# In a process of its own, since it empties JAX's caches. The cap is lowered to what a few models
# take.
MANY_MODELS = """
import jax
import bregman_jax as bj
from bregman_jax._core.memory import memory_mappings
from bregman_jax.running.devices import compilation

def fit(centre):
    bj.run(jax.random.key(0), bj.ula(lambda x: (x - centre) ** 2, 0.1), 0.0, num_draws=5)
    return memory_mappings()[0]

_, first, second = map(fit, range(3))
cap = second + 4 * (second - first)
compilation.memory_mappings = lambda: (max(memory_mappings()[0] - first, 0), cap - first)
compilation._CHECK_SECONDS = 0
counts = [fit(centre) for centre in range(3, 11)]
assert first < second and max(counts) < cap, (first, second, counts)
"""


@pytest.mark.skipif(memory_mappings()[0] == 0, reason="this system does not cap mappings")
def test_a_loop_over_many_models_stays_below_the_cap_on_mappings():
    run_script(MANY_MODELS)


def scalar_sites(count):
    values = [
        numpyro.sample(f"x{n:02}", (dist.HalfNormal() if n % 2 else dist.Laplace()))
        for n in range(count)
    ]
    numpyro.sample("y", dist.Normal(sum(values)), obs=1.0)


def test_reading_a_model_compiles_one_program():
    with compilations() as compiled:
        bj.interop.from_numpyro(scalar_sites, 7)
    assert len(compiled) == 1


def _operations(text):
    return len(
        re.findall(r"stablehlo\.(?!slice|reshape|constant|broadcast_in_dim|concatenate)", text)
    )


def test_compiled_code_does_not_grow_with_the_leaves():
    def size(count):
        penalty = {
            n: bj.penalties.NonNegative() if n % 2 else bj.penalties.L1(1 + n) for n in range(count)
        }
        # The gradient of jnp.stack itself has a sum for each leaf in older versions of JAX.
        potential = lambda x: half_square(jnp.concatenate([each.reshape(1) for each in x.values()]))  # noqa: E731
        return _operations(
            jax.jit(lambda key: bj.warmup(key, potential, penalty, dict.fromkeys(penalty, 1.0))[0])
            .lower(KEY)
            .as_text()
        )

    assert size(60) < 1.02 * size(30)


def test_a_plain_target_compiles_only_its_start_its_loop_and_its_value_in_both_precisions():
    with compilations() as compiled:
        bj.sample(
            KEY,
            lambda x: jnp.sum(jnp.cosh(x) * 1.2345),
            bj.penalties.L1(),
            np.zeros(11),
            num_draws=100,
        )
    assert len(compiled) == 4


CACHED = """
import jax, numpy as np, numpyro, bregman_jax as bj
from tests.running.test_compilation import scalar_sites
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
bj.sample(jax.random.key(0), *bj.interop.from_numpyro(scalar_sites, 3), num_draws=100)
for kind in ("compile_requests_use_cache", "cache_hits"):
    print(sum(event.endswith(kind) for event in events))
"""


def test_a_second_process_with_the_persistent_cache_compiles_nothing(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (run_script(CACHED, PYTHONHASHSEED=seed, **cache).split() for seed in "12")
    assert first[1] == "0" and second[0] == second[1] == first[0]


def _innermost_loops(text):
    """The code of each loop that has no other within it, and of the functions that it calls."""
    functions = dict(re.findall(r'func\.func private @"?([^"(]+)"?\((.*?)\n  }', text, re.DOTALL))

    def expanded(code):
        return code + "".join(
            expanded(functions[name])
            for name in re.findall(r'call @"?([^"(]+)"?\(', code)
            if name in functions
        )

    bodies = (
        expanded(m[2]) for m in re.finditer(r"(?=\n( +)} do {(.*?)\n\1}[ \n])", text, re.DOTALL)
    )
    return [body for body in bodies if "stablehlo.while" not in body]


@pytest.mark.parametrize("size", [3, 100])
def test_on_a_gpu_a_leapfrog_step_has_no_conditional_and_no_loop(size):
    def fit(key):
        return bj.sample(
            key,
            lambda x: jnp.sum(jax.nn.softplus(jax.lax.erf(x)) + x * x),
            bj.penalties.L1(),
            np.zeros(size),
        ).draws

    def conditionals(platform):
        """But for JAX's choices of platform, which the compiler drops as constant."""
        text = jax.export.export(jax.jit(fit), platforms=[platform])(KEY).mlir_module()
        (step,) = [body for body in _innermost_loops(text) if "erf" in body]
        known = re.findall(r'(%\w+) = "stablehlo.case"\(%c\w*\)', step)
        indices = re.findall(r'stablehlo\.(?:case|if)"?\((%\w+)\)', step)
        return [index for index in indices if not index.startswith("%c") and index not in known]

    assert not conditionals("cuda") and conditionals("cpu")


def test_another_platform_gets_no_options_for_a_cpu_and_keeps_the_window_on_its_device(monkeypatch):
    place, gather, options = Placement.__init__, Placement.gather, []

    def pretending(self, *arguments):
        place(self, *arguments)
        self.platform = "gpu"

    def watched(self, tree, axis=0):
        assert not (axis == 1 and hasattr(tree, "shape")), "the window came to the host"
        return gather(self, tree, axis)

    monkeypatch.setattr(Placement, "__init__", pretending)
    monkeypatch.setattr(Placement, "gather", watched)
    monkeypatch.setattr(stages, "is_accelerator", lambda device: True)
    assert_mean(
        bj.sample(KEY, half_square, bj.penalties.NonNegative(), np.ones(2), num_chains=31).draws,
        np.sqrt(2 / np.pi),
    )
    monkeypatch.setattr(jax, "jit", lambda fn, **given: options.append(given) or given)
    jitted = PlatformJit(half_square, is_brief=True)
    assert jitted["tpu"] == {} != options[0]
    assert all(name.startswith("xla_gpu") for name in jitted["gpu"]["compiler_options"])


def test_the_compiler_knows_the_options_for_a_gpu():
    # Every back end refuses the name of an option that XLA lacks.
    assert PlatformJit(half_square)["gpu"](np.float32(2)) == 2


def test_memory_is_that_of_the_accelerators():
    device = SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": 100})
    assert (
        memory_bytes([device, device]) == 200 and memory_bytes(jax.devices("cpu")) == memory_bytes()
    )


def test_a_second_model_of_the_same_shapes_is_compiled_ahead_too(monkeypatch):
    ahead, begun = chains.compile_ahead, []
    monkeypatch.setattr(
        chains, "compile_ahead", lambda *given, **sizes: begun.append(1) or ahead(*given, **sizes)
    )
    for power, count in ((2, 1), (4, 2), (2, 2)):
        bj.run(
            KEY,
            bj.ula(lambda x, power=power: jnp.sum(x**power) / 7, 0.01),
            np.zeros(13),
            num_draws=5,
        )
        assert len(begun) == count

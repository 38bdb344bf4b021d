import subprocess
import sys

import pytest

from bregman_jax._core.memory import memory_mappings

# In a process of its own, since it empties JAX's caches. The cap is lowered to what a few models take.
MANY_MODELS = """
import jax
import bregman_jax as bj
from bregman_jax._core.memory import memory_mappings
from bregman_jax.running import compilation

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
    finished = subprocess.run([sys.executable, "-c", MANY_MODELS], capture_output=True, text=True, timeout=300)
    assert finished.returncode == 0, finished.stderr

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import bregman_jax
from bregman_jax.__main__ import main

LAYERS = ["polytopes", "mirrors", "penalties", "prox", "kernels", "adaptation", "diagnostics", "running"]
LAYERS += ["theory", "plot", "interop"]


def test_imports_point_up_the_layers_only():
    root = Path(bregman_jax.__file__).parent
    for path in set(root.rglob("*.py")) - set(root.glob("__*.py")):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        level = -1 if layer.startswith("_") else LAYERS.index(layer)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bregman_jax"):
                layer = [*node.module.split("."), "the package itself"][1]
                assert layer.startswith("_") or LAYERS.index(layer) <= level, (path, node.module)


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import bregman_jax
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
assert not {"matplotlib", "orbax", "arviz", "numpyro"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_demo_prints_errors_and_saves_a_figure(tmp_path):
    # The demo runs long enough to repay full optimisation.
    command = [sys.executable, "-m", "bregman_jax", "--output", str(tmp_path / "demo.png")]
    output = subprocess.check_output(command, env=os.environ | {"XLA_FLAGS": ""}, text=True, timeout=600)
    rows = [line.split() for line in output.splitlines()]
    worst = {row[0]: float(row[-2]) for row in rows if row and row[0] in ("bj.sample", "MYULA", "BMUMLA")}
    # At ESS 5,000, the largest of 100 Kolmogorov–Smirnov distances is below 0.04 with probability 1 − 2e-5.
    assert worst["bj.sample"] < 0.04 < min(worst["BMUMLA"], worst["MYULA"])
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(["--output", str(tmp_path / "missing" / "demo.png")])

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import bregman_jax
from bregman_jax.__main__ import main

LAYERS = ["mirrors", "penalties", "prox", "kernels", "adaptation", "running"]


def test_imports_point_up_the_layers_only():
    root = Path(bregman_jax.__file__).parent
    for path in [*root.glob("_[a-z]*.py"), *(path for layer in LAYERS for path in (root / layer).glob("*.py"))]:
        level = LAYERS.index(path.parent.name) if path.parent != root else -1
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            parts = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["bregman_jax"] and len(parts) > 1 and parts[1] in LAYERS:
                assert LAYERS.index(parts[1]) <= level, (path, node.module)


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


def test_demo_prints_errors_and_saves_a_figure(tmp_path, capsys):
    main(["--output", str(tmp_path / "demo.png")])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    worst = {row[0]: float(row[-2]) for row in rows if row and row[0] in ("bj.sample", "MYULA", "BMUMLA")}
    # At ESS 5,000, the largest of 100 Kolmogorov–Smirnov distances is below 0.04 with probability 1 − 2e-5.
    assert worst["bj.sample"] < 0.04 < min(worst["BMUMLA"], worst["MYULA"])
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(["--output", str(tmp_path / "missing" / "demo.png")])

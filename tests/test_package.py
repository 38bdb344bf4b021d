import ast
import graphlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bregman_jax
from benchmarks.mutations import MUTATIONS
from bregman_jax.__main__ import main
from bregman_jax._core import internals

LAYERS = [
    "_core",
    "mirrors",
    "penalties",
    "prox",
    "polytopes",
    "targets",
    "metrics",
    "kernels",
    "adaptation",
    "gaussian_block",
    "selection",
    "horseshoe",
]
LAYERS += ["diagnostics", "checkpoints", "running", "estimators", "interop", "theory", "plot"]
LAYERS += ["_demos"]
ROOT = Path(bregman_jax.__file__).parent
INTERNALS = ROOT / "_core" / "internals"


def imports_of(path):
    """The files of the package that this one imports, wherever it does so."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("bregman_jax"):
            base = ROOT.joinpath(*node.module.split(".")[1:])
            for alias in node.names:
                candidates = (
                    base / f"{alias.name}.py",
                    base.with_suffix(".py"),
                    base / "__init__.py",
                )
                yield next(filter(Path.exists, candidates))


IMPORTS = {
    path: set(imports_of(path)) for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("__*.py"))
}


def test_each_folder_imports_only_from_those_before_it():
    def level(path):
        return LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))

    assert [
        (path, used) for path in IMPORTS for used in IMPORTS[path] if level(used) > level(path)
    ] == []


def test_no_imports_form_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


INSIDES_OF_JAX = re.compile(
    r"\bjax\.(_src|core|extend|interpreters)\b"
    r"|\.(make_jaxpr|jaxpr|eqns|invars|outvars|consts|primitive|aval|operations|bodies)$"
    r"|\.internals\.graphs\b"
)


def insides_of_jax_in(source):
    """The imports and attributes by which this code reads JAX's traces or its private modules."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute):
            names.add(f"{getattr(node.value, 'id', '')}.{node.attr}")
    return set(filter(INSIDES_OF_JAX.search, names))


@pytest.mark.parametrize(
    "source",
    ["import jax._src.core", "from jax import extend", "jax.make_jaxpr(f)", "steps[0].primitive"],
)
def test_a_reader_of_the_insides_of_jax_is_recognised(source):
    assert insides_of_jax_in(source)


def test_only_one_folder_reads_the_insides_of_jax():
    found = {
        (path.relative_to(ROOT).as_posix(), name)
        for path in ROOT.rglob("*.py")
        if path.parent != INTERNALS
        for name in insides_of_jax_in(path.read_text(encoding="utf-8"))
    }
    assert found == {
        ("_core/inputs.py", "jax.core"),  # the class `Tracer`, for `is_concrete`
        ("_core/programs.py", "bregman_jax._core.internals.graphs.Trace"),  # only passed on
    }


def test_the_folder_of_internals_explains_each_of_its_files():
    names = {path.stem for path in INTERNALS.glob("[a-z]*.py")}
    assert {name for name in names if f"`{name}." not in internals.__doc__} == set()


def test_each_mutation_still_finds_its_line():
    counts = {
        each.name: (ROOT / each.file).read_text(encoding="utf-8").count(each.old)
        for each in MUTATIONS
    }
    assert {name for name, count in counts.items() if count != 1} == set()


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import bregman_jax
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
assert not {"matplotlib", "orbax", "arviz", "numpyro", "pymc", "bambi"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_demo_finds_the_noise_and_saves_a_figure(tmp_path, capsys):
    main(["--output", str(tmp_path / "demo.png"), "--seed", "1"])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    ((mean, sd),) = [row[1:3] for row in rows if row[:1] == ["noise"]]
    assert abs(float(mean) - 0.5) < float(sd) < 0.02
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_demo_prints_errors_and_saves_a_figure(tmp_path):
    # The demo runs long enough to repay full optimisation.
    command = [sys.executable, "-m", "bregman_jax", "--paper"]
    command += ["--output", str(tmp_path / "demo.png")]
    output = subprocess.check_output(
        command, env=os.environ | {"XLA_FLAGS": ""}, text=True, timeout=600
    )
    rows = [line.split() for line in output.splitlines()]
    worst = {
        row[0]: float(row[-2]) for row in rows if row and row[0] in ("bj.sample", "MYULA", "BMUMLA")
    }
    # At ESS 5,000, the largest of 100 Kolmogorov–Smirnov distances is below 0.04 with probability 1
    # − 2e-5.
    assert worst["bj.sample"] < 0.04 < min(worst["BMUMLA"], worst["MYULA"])
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(["--output", str(tmp_path / "missing" / "demo.png")])

"""Everything that the manual shows must run."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import bregman_jax as bj
from bregman_jax._demos import trend
from tests.checks import (
    COARSE,
    KEY,
    SEED,
    assert_matches_chains,
    assert_trees_equal,
    needs_convolutions,
)
from tests.trend_gibbs import trend_gibbs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def python_blocks(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def gradients_per_effective_draw(result):
    sizes = bj.diagnostics.ess_bulk(result.draws), bj.diagnostics.ess_tail(result.draws)
    return result.info.num_integration_steps.sum() / np.min(sizes)


def as_case(page):
    return pytest.param(
        page, id=page.name, marks=[needs_convolutions] * ("convolve2d" in page.read_text("utf-8"))
    )


def check_readme(names):
    """The example agrees with a Gibbs sampler, and is what `python -m bregman_jax` runs."""
    result = names["result"]
    assert result.is_healthy
    assert_trees_equal(result.draws, trend.fit(jax.random.key(0)).draws)
    answer = trend_gibbs(np.random.default_rng(SEED), names["data"], num_draws=10_000, thin=10)
    for name in ("weight", "noise"):
        assert_matches_chains(result.draws[name], answer[name], sees=COARSE)
    assert_matches_chains(result.draws["trend"][..., ::40], answer["trend"][..., ::40], sees=COARSE)


def check_imaging(names):
    """Each example recovers the simulated picture, and the noise as closely as the page says."""
    truth = names["truth"]
    pictures = {
        "deblurred": names["deblurred"].draws["image"],
        "mri": names["magnitudes"],
        "ct": names["ct"].draws,
    }
    blurred_error = np.sqrt(np.mean((names["observed"] - truth) ** 2))
    for name, draws in pictures.items():
        assert np.sqrt(np.mean((draws.mean(axis=(0, 1)) - truth) ** 2)) < blurred_error, name
    for name in ("deblurred", "mri"):
        assert names[name].mean["noise"] == pytest.approx(0.05, rel=0.15), name


def check_models(names):
    """The priors are weak, so all three front ends predict about what least squares does."""
    line = np.polyfit(names["doses"], names["responses"], deg=1)
    expected = np.polyval(line, names["new_doses"])
    for name in ("by_numpyro", "by_pymc", "by_bambi"):
        predictions = np.asarray(names[name])
        errors = (predictions.mean(axis=(0, 1)) - expected) / predictions.std(axis=(0, 1))
        assert np.all(np.abs(errors) < COARSE), (name, errors)


def check_extending(names):
    """The sampler from parts is right, and nearly as efficient as `sample`."""
    own = names["own"]
    tuned = bj.sample(KEY, names["misfit"], names["l1"] + names["box"], names["start"])
    assert gradients_per_effective_draw(own) < 1.5 * gradients_per_effective_draw(tuned)
    assert_matches_chains(own.draws, tuned.draws, sees=COARSE)


CHECKS = {
    "README.md": check_readme,
    "imaging.md": check_imaging,
    "models.md": check_models,
    "extending.md": check_extending,
}
"""What else must hold of the names that a page's code defines."""


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if python_blocks(page)])
def test_code_blocks_run(page, monkeypatch):
    monkeypatch.delenv("COORDINATOR", raising=False)
    namespace = {"__name__": __name__}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert namespace["bj"] is bj
    if page.name in CHECKS:
        CHECKS[page.name](namespace)


def test_each_check_has_its_page():
    assert set(CHECKS) <= {page.name for page in PAGES if python_blocks(page)}


def prose(page):
    """A page without its code blocks, or a notebook's Markdown."""
    if page.suffix == ".ipynb":
        cells = nbformat.read(page, as_version=4).cells
        return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    text = page.read_text(encoding="utf-8")
    return re.sub(r"^```.*?^```", "", text, flags=re.DOTALL | re.MULTILINE)


def headings(page):
    """Each heading under its anchor. The page's title comes first."""
    found = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-"): text for text in found}


def links(page):
    """The text, the file and the anchor of each link within the project, pictures aside."""
    pattern = r"(?<!!)\[([^][]+)\]\((?!http)([^)#]*)#?([^)]*)\)"
    for text, path, anchor in re.findall(pattern, prose(page)):
        yield " ".join(text.split()), page.parent / path if path else page, anchor


def test_links_lead_somewhere():
    for page in PAGES + NOTEBOOKS:
        for path in re.findall(r"\]\((?!http)([^)#]+)", prose(page)):
            assert (page.parent / path).exists(), (page.name, path)
        for text, target, anchor in links(page):
            assert not anchor or anchor in headings(target), (page.name, text, anchor)


def misleading_titles(page):
    """The links that read as a title, but name neither their page nor their section.

    Any text that begins with a capital and has no code counts as a title. So a link that is only a
    part of its sentence must not open it.
    """
    for text, target, anchor in links(page):
        if target.suffix != ".md" or "`" in text or not text[0].isupper():
            continue
        found = headings(target)
        if text not in (next(iter(found.values())), found.get(anchor)):
            yield text


def test_a_link_that_reads_as_a_title_names_its_target():
    assert [
        (page.name, text) for page in PAGES + NOTEBOOKS for text in misleading_titles(page)
    ] == []


def test_a_misleading_title_is_recognised(tmp_path):
    (tmp_path / "a.md").write_text("# Title\n\n## Part\n", encoding="utf-8")
    page = tmp_path / "b.md"
    page.write_text("[Title](a.md), [Part](a.md#part), [this](a.md), [Part](a.md)", "utf-8")
    assert list(misleading_titles(page)) == ["Part"]


def test_the_reference_is_that_of_the_docstrings():
    written = runpy.run_path(str(ROOT / "docs" / "tools" / "reference.py"))["page"]()
    assert written == (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), (
        "run docs/tools/reference.py"
    )
    assert f"version: {bj.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_docstring_examples_run():
    names = {"bj": bj, "jax": jax, "jnp": jnp, "np": np}
    modules = [
        importlib.import_module(found.name)
        for found in pkgutil.walk_packages(bj.__path__, "bregman_jax.")
    ]
    results = [doctest.testmod(module, extraglobs=names) for module in modules]
    assert sum(result.attempted for result in results) > 10 and not any(
        result.failed for result in results
    )


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_at_reduced_size_and_shows_no_paths(path, monkeypatch):
    monkeypatch.setenv("BREGMAN_JAX_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    texts = [
        output.get("text", "") + output.get("data", {}).get("text/plain", "") for output in outputs
    ]
    assert outputs and not re.search(r"(^|[\s'\"(])(/\w+/|[A-Z]:\\)", "\n".join(texts))
    NotebookClient(notebook, timeout=300, kernel_name="python3").execute()

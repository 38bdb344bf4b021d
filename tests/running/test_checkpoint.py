import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from jax.tree_util import Partial

import bregman_jax as bj
from bregman_jax.running import job, store
from tests.checks import KEY, assert_trees_equal, half_square
from tests.running.checkpointed import START, biased, potential, tuned

ROOT = Path(__file__).parents[2]


def assert_same_result(a, b):
    fields = ("draws", "mean", "variance", "rhat", "statistics", "info", "state", "status_counts")
    assert_trees_equal([getattr(a, field) for field in fields], [getattr(b, field) for field in fields])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def saved(tmp_path):
    biased(tmp_path / "run", 10)
    return tmp_path / "run"


@pytest.mark.parametrize("keep_draws", [True, False])
def test_repeating_and_extending_give_one_uninterrupted_run(tmp_path, keep_draws):
    for num_draws in (7, 7, 30):
        expected = biased(None, num_draws, keep_draws=keep_draws)
        assert_same_result(biased(tmp_path, num_draws, keep_draws=keep_draws), expected)


def test_ctrl_c_in_every_stage_of_warmup_and_sampling_loses_nothing(tmp_path, monkeypatch):
    expected, run_one_chunk, chunks = tuned(None, 45), job.Job._run_one_chunk, []

    def counted(self):
        chunks.append(None)
        run_one_chunk(self)

    class InterruptSometimes(job.DeferredInterrupt):
        is_requested = property(lambda self: len(chunks) in (3, 50, 100, 150, 190, 215), lambda self, value: None)

    monkeypatch.setattr(job, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(job.Job, "_run_one_chunk", counted)
    monkeypatch.setattr(job, "DeferredInterrupt", InterruptSometimes)
    for _ in range(6):
        with pytest.raises(KeyboardInterrupt, match="resume"):
            tuned(tmp_path)
    tuned(tmp_path)
    assert_same_result(tuned(tmp_path, 45), expected)
    assert len(chunks) == 245


@pytest.mark.parametrize("moment", ["run", "write"])
def test_a_killed_process_resumes(tmp_path, moment):
    child = subprocess.run(
        [sys.executable, "-m", "tests.running.checkpointed", tmp_path, moment], cwd=ROOT, timeout=200
    )
    assert child.returncode == -signal.SIGKILL
    assert 0 < json.loads((tmp_path / "manifest.json").read_text())["progress"]["num_draws"] < 30
    assert_same_result(biased(tmp_path), biased(None))
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert len(list(tmp_path.iterdir())) == 2 + len(manifest["segments"])


def test_a_failed_write_keeps_the_earlier_checkpoint_and_the_result(saved, monkeypatch):
    def full_disk(*arguments):
        raise OSError("No space left on device")

    before = contents(saved)
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space left"):
        patch.setattr(store, "_flush", full_disk)
        assert_same_result(biased(saved), biased(None))
    assert before.items() <= contents(saved).items()
    assert_same_result(biased(saved), biased(None))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"key": 1}, "key"),
        ({"step_size": 0.01}, "step_size"),
        ({"num_chains": 3}, "num_chains"),
        ({"thin": 1}, "thin"),
        ({"num_draws": 5}, "already holds 10"),
        ({"start": START | {"weights": np.zeros(4)}}, "shape"),
        ({"potential": lambda x: 1.01 * potential(x)}, "potential_fn"),
        ({"statistics": lambda x: x["image"].sum()}, "statistics"),
    ],
)
def test_another_run_is_refused_and_the_folder_untouched(saved, change, message):
    before = contents(saved)
    with pytest.raises(ValueError, match=f"another run.*{message}"):
        biased(saved, **change)
    assert contents(saved) == before


@pytest.mark.parametrize(
    "damage", ["truncated manifest", "edited manifest", "no manifest", "arrays", "no draws", "version"]
)
def test_a_damaged_checkpoint_is_refused_and_untouched(saved, damage):
    path = saved / "manifest.json"
    text = path.read_text()
    segment = saved / json.loads(text)["segments"][0]["folder"]
    if damage == "no manifest":
        path.unlink()
    elif damage == "no draws":
        shutil.rmtree(segment)
    elif damage == "arrays":
        for file in segment.rglob("*"):
            if file.is_file() and not file.name.startswith(("_", ".")):
                file.write_bytes(file.read_bytes()[:-2] + b"??")
    else:
        edits = {
            "edited manifest": ('"num_draws": 10', '"num_draws": 11'),
            "version": ('"version": 1', '"version": 99'),
        }
        path.write_text(text.replace(*edits[damage]) if damage in edits else text[:100])
    before = contents(saved)
    with pytest.raises(ValueError, match="damaged|version 99"):
        biased(saved)
    assert contents(saved) == before


@pytest.mark.parametrize("name, call", [("biased", biased), ("tuned", tuned)])
def test_version_1_checkpoints_open_whole_and_extend(tmp_path, name, call):
    fixtures = Path(__file__).parent / "fixtures" / "version_1"
    shutil.copytree(fixtures / name, tmp_path / name)
    stored = dict(np.load(fixtures / f"{name}.npz"))
    assert_trees_equal(call(tmp_path / name).draws, stored)
    longer = call(tmp_path / name, 40).draws
    assert_trees_equal({key: leaf[:, :30] for key, leaf in longer.items()}, stored)
    assert np.isfinite(longer["image"]).all() and longer["image"][:, 30:].std() > 0.1


def test_an_added_constraint_or_a_new_threshold_is_another_run(tmp_path):
    def call(prox, threshold):
        statistics = Partial(_exceeds, threshold)
        return bj.run(
            KEY,
            bj.mirror_mala(half_square, prox, None, 0.1),
            0.0,
            num_draws=3,
            statistics=statistics,
            checkpoint=tmp_path,
        )

    call(None, 20.0)
    with pytest.raises(ValueError, match="proxes"):
        call(bj.BregmanProx(bj.penalties.Box(-9, 9), 0.1), 20.0)
    with pytest.raises(ValueError, match="statistics"):
        call(None, 30.0)


def _exceeds(threshold, x):
    return x > threshold


def test_a_run_that_saved_nothing_leaves_the_folder_free(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(job.Job, "_run_one_chunk", lambda self: 1 / 0)
        biased(tmp_path, key=1)
    assert_same_result(biased(tmp_path), biased(None))

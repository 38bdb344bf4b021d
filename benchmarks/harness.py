"""Runs a race: the contestants take turns, each keeps its best setting, and every answer is
checked.
"""

import importlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import smallest_ess

POSTERIORDB = "BENCHMARKS_POSTERIORDB"
SCALES = "BENCHMARKS_SCALES"
"""The variables that pass the folders of data on to new processes."""

_FAR_BEHIND = 50
"""A peer that is this many times slower with the first seed is not given a new process again. Its
time is extrapolated, so more seeds would only repeat the order of magnitude."""


class Outcome(NamedTuple):
    seconds: float
    """For the race's goal. In a race of rates, that is one effective sample."""
    answer: Any


Contestant = Callable[[int], Outcome]
"""It takes a seed."""


class Race(NamedTuple):
    title: str
    cases: Sequence[str]
    contestants: Callable[[str], dict[str, Contestant]]
    """For a case, by labels of the form "sampler" or "sampler, setting". Ours come first."""
    error: Callable[[str, Any, list[Any]], float]
    """That of one answer to a case, beside all answers with the same seed.

    NaN if it is the one to compare with.
    """
    limit: float = 5.0
    """Beyond this error, an answer is wrong.

    The largest of a thousand normal errors seldom reaches it.
    """
    is_rate: bool = False
    patience: float | None = None
    """If given, each run is a new process, which is stopped after this many seconds."""


class Score(NamedTuple):
    """One sampler on one case, with an entry for each seed."""

    label: str
    seconds: list[float]
    errors: list[float]

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    @property
    def error(self) -> float:
        return max((each for each in self.errors if not math.isnan(each)), default=math.nan)


def load(name: str) -> Race:
    return importlib.import_module(f"benchmarks.races.{name}").RACE


def data_folder(variable: str = POSTERIORDB) -> Path | None:
    return Path(given) if (given := os.environ.get(variable)) else None


def per_effective_sample(draws: np.ndarray, seconds: float) -> Outcome:
    return Outcome(seconds / max(np.nan_to_num(smallest_ess(draws)), 1), draws)


def sampler_of(label: str) -> str:
    return label.split(",")[0]


def _in_new_process(name: str, case: str, label: str, seed: int, patience: float) -> Outcome:
    environment = {
        key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"
    }
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "outcome"
        command = [
            sys.executable,
            "-m",
            "benchmarks.harness",
            name,
            case,
            label,
            str(seed),
            str(output),
        ]
        try:
            subprocess.run(
                command, check=True, env=environment, timeout=patience, stdout=subprocess.DEVNULL
            )
        except subprocess.TimeoutExpired:
            return Outcome(math.inf, None)
        return Outcome(*pickle.loads(output.read_bytes()))


def run_case(name: str, case: str, num_seeds: int, only_ours: bool = False) -> list[Score]:
    """The first seed picks each sampler's setting: the fastest that is right, or else the least
    wrong.
    """
    race = load(name)
    contestants = race.contestants(case)
    ours = sampler_of(next(iter(contestants)))
    scores = [
        Score(label, [], []) for label in contestants if not only_ours or sampler_of(label) == ours
    ]

    def outcome(score: Score, seed: int) -> Outcome:
        if race.patience is None:
            return contestants[score.label](seed)
        return _in_new_process(name, case, score.label, seed, race.patience)

    def rank(score: Score) -> tuple[bool, float, float]:
        return (
            math.isinf(score.median),
            score.error if score.error > race.limit else 0,
            score.median,
        )

    def is_far_behind(score: Score) -> bool:
        if race.patience is None or not score.seconds:
            return False
        return score.seconds[0] > _FAR_BEHIND * scores[0].seconds[0]

    for seed in range(num_seeds):
        racing = [score for score in scores if not is_far_behind(score)]
        outcomes = [outcome(score, seed) for score in racing]
        answers = [answer for _, answer in outcomes if answer is not None]
        for score, (seconds, answer) in zip(racing, outcomes, strict=True):
            score.seconds.append(float(seconds))
            score.errors.append(
                math.nan if answer is None else float(race.error(case, answer, answers))
            )
            shown = 1 / seconds if race.is_rate else seconds
            print(
                f"{name}: {case}: {score.label}: seed {seed}: {shown:.3g}, "
                f"error {score.errors[-1]:.2g}",
                flush=True,
            )
        samplers = dict.fromkeys(sampler_of(score.label) for score in scores)
        scores = [
            min((x for x in scores if sampler_of(x.label) == each), key=rank) for each in samplers
        ]
    return scores


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    race_name, case_name, contestant, seed_text, path = sys.argv[1:]
    Path(path).write_bytes(
        pickle.dumps(tuple(load(race_name).contestants(case_name)[contestant](int(seed_text))))
    )

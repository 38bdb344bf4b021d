"""From a spike-and-slab model to inclusion probabilities within ±0.02, in a new process each time.

That is two Monte Carlo errors of the least certain predictor. We are timed to the end of the call
with that goal. millipede has a chain on each core, and is charged its burn-in plus the time that
its measured error calls for, so it need not find out when to stop. Both have the same prior, with
five predictors expected. The error is the largest difference of the two answers.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bregman_jax as bj
from benchmarks import scales
from benchmarks.harness import SCALES, Contestant, Outcome, Race, data_folder

_ERROR = 0.01
_EXPECTED = 5
_INTERCEPT = 10.0  # its prior's sd; as the slab's, it is in units of the noise if there is one
_PEER_SECONDS = 30
_SMALLEST_ERROR = 0.002  # in a comparison; that of a rare predictor is itself too uncertain


class Regression(NamedTuple):
    design: np.ndarray
    response: np.ndarray
    is_logistic: bool
    slab: float

    @property
    def share(self) -> float:
        return _EXPECTED / self.design.shape[1]


class Answer(NamedTuple):
    inclusion: np.ndarray
    error: np.ndarray


def regression(case: str) -> Regression:
    if case == "riboflavin":
        return Regression(*scales.riboflavin(data_folder(SCALES)), is_logistic=False, slab=1.0)
    if case == "ovarian, logistic":
        return Regression(*scales.ovarian(data_folder()), is_logistic=True, slab=2.5)
    rng = np.random.default_rng(0)
    design = rng.standard_normal((200, 20_000))
    response = design[:, :5] @ [1.0, -1.0, 0.8, -0.7, 0.6] + rng.standard_normal(200)
    return Regression(design, response, is_logistic=False, slab=1.0)


def target(model: Regression) -> tuple:
    """The potential, the penalty and the start."""
    design = model.design.astype(np.float32)
    response = model.response.astype(np.float32)
    start = {"w": np.zeros(design.shape[1]), "intercept": 0.0}

    def logistic(x: dict[str, jax.Array]) -> jax.Array:
        logits = x["intercept"] + design @ x["w"]
        misfit = jnp.sum(jax.nn.softplus(logits) - response * logits)
        return misfit + (x["intercept"] / _INTERCEPT) ** 2 / 2

    def gaussian(x: dict[str, jax.Array]) -> jax.Array:
        residuals = response - x["intercept"] - model.slab * (design @ x["w"])
        squares = jnp.sum(residuals**2) + (x["intercept"] / _INTERCEPT) ** 2
        return squares / (2 * x["noise"] ** 2) + (len(response) + 2) * jnp.log(x["noise"])

    if model.is_logistic:
        prior = bj.penalties.SpikeAndSlab(model.share, model.slab)
        return logistic, {"w": prior, "intercept": None}, start
    prior = bj.penalties.SpikeAndSlab(model.share, "noise")
    penalty = {"w": prior, "intercept": None, "noise": bj.penalties.NonNegative()}
    return gaussian, penalty, start | {"noise": 1.0}


def ours(case: str, seed: int) -> Outcome:
    model = regression(case)
    began = time.perf_counter()
    result = bj.sample(jax.random.key(seed), *target(model), target_ess=0.25 / _ERROR**2)
    seconds = time.perf_counter() - began
    errors = result.summary(var_names="w").columns["incl_mcse"]
    return Outcome(seconds, tuple(Answer(result.inclusion["w"], errors)))


def millipede(case: str, seed: int) -> Outcome:
    model = regression(case)
    cores = os.cpu_count()
    script = Path(scales.__file__).with_name("millipede_chain.py")
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch) / "data.npz"
        np.savez(data, **model._asdict(), share=model.share, intercept=_INTERCEPT)
        files = [Path(scratch) / f"{core}.npz" for core in range(cores)]
        commands = [
            [sys.executable, script, data, str(seed * cores + core), str(_PEER_SECONDS), file]
            for core, file in enumerate(files)
        ]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        for process in [subprocess.Popen(command, env=environment) for command in commands]:
            process.wait()
        chains = [dict(np.load(file)) for file in files]
    sums = np.concatenate([chain["sums"] for chain in chains])
    weights = np.concatenate([chain["weights"] for chain in chains])
    inclusion = sums.sum(axis=0) / weights.sum()
    residuals = (sums - weights[:, None] * inclusion) / weights.mean()
    errors = residuals.std(axis=0, ddof=1) / np.sqrt(len(weights))
    warmup = max(chain["warmup"] for chain in chains)
    seconds = warmup + _PEER_SECONDS * (errors.max() / _ERROR) ** 2
    return Outcome(seconds, tuple(Answer(inclusion, errors)))


def contestants(case: str) -> dict[str, Contestant]:
    return {"ours": functools.partial(ours, case), "millipede": functools.partial(millipede, case)}


def error(case: str, answer: tuple, answers: list[tuple]) -> float:
    if answer is answers[0]:
        return np.nan
    own = Answer(*answer)
    first = Answer(*answers[0])
    errors = np.maximum(np.hypot(own.error, first.error), _SMALLEST_ERROR)
    return float(np.max(np.abs(own.inclusion - first.inclusion) / errors))


def _cases() -> list[str]:
    real = {"riboflavin": data_folder(SCALES), "ovarian, logistic": data_folder()}
    return [*(case for case, folder in real.items() if folder), "20,000 predictors"]


RACE = Race("seconds to inclusion ±0.02", _cases(), contestants, error, patience=300)

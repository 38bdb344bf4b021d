"""The runs behind the checkpoint tests, and the child process that they kill.

`python -m tests.running.checkpointed FOLDER` writes the two runs that tests/running/fixtures holds.
"""

import os
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import bregman_jax as bj
from bregman_jax.running import job, store


def potential(x):
    return jnp.sum((x["image"] - 1) ** 2) / 2 + jnp.sum(x["weights"] ** 2)


def brightness(x):
    return x["image"].mean()


START = {"image": np.zeros((2, 3)), "weights": np.full(3, 0.2)}


def biased(folder, num_draws=30, key=0, step_size=0.05, potential=potential, start=START, **options):
    prox = bj.BregmanProx({"image": bj.penalties.TotalVariation(0.5), "weights": None}, 0.1)
    options = {"num_chains": 2, "num_warmup": 5, "thin": 3, "statistics": brightness} | options
    kernel = bj.myula(potential, prox, step_size)
    return bj.run(jax.random.key(key), kernel, start, num_draws=num_draws, checkpoint=folder, **options)


def tuned(folder, num_draws=30, **options):
    penalty = {"image": bj.penalties.L1(1.0), "weights": bj.penalties.Polytope([[1, 1, 1]], [1], lower=0)}
    options = {"num_chains": 2, "num_warmup": 200, "num_draws": num_draws, "checkpoint": folder} | options
    return bj.sample(jax.random.key(0), potential, penalty, START, **options)


def _die_on_call(owner, name, number):
    original, calls = getattr(owner, name), []

    def dying(*arguments):
        calls.append(None)
        if len(calls) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, dying)


if __name__ == "__main__":
    folder, *death = Path(sys.argv[1]), *sys.argv[2:]
    if death:
        job._CHUNK_SECONDS = 0
        # In mid-write, the arrays are on disk but the manifest does not list them yet.
        _die_on_call(*{"run": (job.Job, "_run_one_chunk", 13), "write": (store.Store, "commit", 12)}[death[0]])
        biased(folder, checkpoint_interval=0)
    else:
        for name, call in {"biased": biased, "tuned": tuned}.items():
            np.savez(folder / f"{name}.npz", **call(folder / name).draws)

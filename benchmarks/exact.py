"""Effective samples per second after warm-up: bj.sample at its defaults against NUTS, ChEES and MCLMC.

python -m benchmarks.exact [--seeds 3] [target ...]

nutpie is included if it is installed.
"""

import argparse
import importlib.util

import jax
import numpy as np

import bregman_jax as bj
from benchmarks import peers
from benchmarks.measure import Run, disagreement, largest_rhat, print_row, smallest_ess, timed
from benchmarks.targets import TARGETS, Target


def ours(target: Target) -> peers.Sampler:
    def sample(seed: int) -> Run:
        key = jax.random.key(seed)
        kernel, state = bj.warmup(key, target.potential, target.penalty(), target.start)
        state = bj.run(key, kernel, state=state, num_draws=50).state
        # Long enough that the tens of milliseconds which any call takes do not count; the peers' calls take seconds.
        seconds = timed(lambda: bj.run(key, kernel, state=state))[1]
        num_draws = int(np.clip(400 / seconds, 1000, 4000))
        result, seconds = timed(lambda: bj.run(key, kernel, state=state, num_draws=num_draws))
        return Run(result.draws, seconds, float(result.info.num_integration_steps.sum()))

    return sample


def families(target: Target) -> dict[str, dict[str, peers.Sampler]]:
    """For each sampler, the settings to try."""
    found = {
        "bj.sample": {"defaults": ours(target)},
        "BlackJAX NUTS": {"diagonal": peers.blackjax_nuts(target, False), "dense": peers.blackjax_nuts(target, True)},
        "NumPyro NUTS": {"diagonal": peers.numpyro_nuts(target, False), "dense": peers.numpyro_nuts(target, True)},
    }
    if target.support in ("real", "box"):
        found["BlackJAX ChEES"] = {
            f"learning rate {rate}": peers.blackjax_chees(target, rate) for rate in (0.025, 0.25)
        }
    found["BlackJAX MCLMC"] = {f"{steps} steps": peers.blackjax_mclmc(target, steps) for steps in (4.0, 12.0)}
    if importlib.util.find_spec("nutpie"):
        found["nutpie"] = {"diagonal": peers.nutpie_nuts(target, False), "low rank": peers.nutpie_nuts(target, True)}
    return found


def scored(run: Run) -> tuple[float, float, Run]:
    ess = smallest_ess(run.draws)
    return ess / run.seconds, ess / run.num_gradients, run


def compare(name: str, num_seeds: int) -> None:
    reference = None
    for family, settings in families(TARGETS[name]()).items():
        # The first seed picks each sampler's best setting.
        trials = {setting: scored(sample(0)) for setting, sample in settings.items()}
        best = max(trials, key=lambda setting: np.nan_to_num(trials[setting][0]))
        scores = [trials[best], *(scored(settings[best](seed)) for seed in range(1, num_seeds))]
        per_second, per_gradient = (float(np.median([score[index] for score in scores])) for index in (0, 1))
        draws = scores[0][2].draws
        reference = reference or (per_second, draws)
        accuracy = f"{largest_rhat(draws):.3f}", f"{disagreement(draws, reference[1]):.1f}"
        print_row([name, family, best, per_second, per_gradient, f"{reference[0] / per_second:.1f}×", *accuracy])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    print_row(["target", "sampler", "best setting", "ESS/s", "ESS/gradient", "our lead", "R-hat", "z"], is_header=True)
    for target_name in arguments.targets:
        compare(target_name, arguments.seeds)

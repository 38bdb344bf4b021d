"""From a large model with unknown scales to 400 effective samples, in a new process each time.

The peers are timed as in the races `models` and `pymc`. Most are far from 400 when they stop, so
their times are extrapolated, and too few of their draws are independent to check ours against. The
error is that of the hyperparameters' means from known answers, where there are any.
"""

import functools
from typing import Any

import numpy as np

from benchmarks import scales
from benchmarks.harness import SCALES, Contestant, Outcome, Race, data_folder
from benchmarks.measure import disagreement, flat
from benchmarks.races import models, pymc
from bregman_jax import diagnostics

# Each hyperparameter's mean, and half a unit of its last digit plus its Monte Carlo error.
# They are from long runs of other samplers.
ANSWERS = {
    "lasso": {"scale": (0.0115, 0.0001), "sigma": (0.216, 0.004)},
    "trend": {"scale": (0.00363, 0.00003), "sigma": (0.1548, 0.0002)},
    "volatility": {"scale": (0.0967, 0.0005), "freedom": (9.27, 0.1)},
    "horseshoe": {"scale": (0.00042, 0.00001), "sigma": (0.29, 0.006)},
}
_NUTPIE_DRAWS = 400  # of each chain; its default would outlast the race's patience on the lasso


def _from_numpyro(sampler: Any, case: str, seed: int) -> Outcome:
    return sampler(scales.load(case, data_folder(SCALES), data_folder()), seed)


def _non_centred_nuts(case: str, seed: int) -> Outcome:
    """NUTS on a model that an expert has rewritten, with x in units of its scale."""
    model = scales.load(case, data_folder(SCALES), data_folder())
    seconds, draws = models.nuts(functools.partial(model, is_centred=False), seed)
    standardised = draws.pop("z")
    if case == "volatility":
        standardised = standardised.cumsum(axis=-1)
    return Outcome(seconds, draws | {"x": draws["scale"][..., None] * standardised})


def _nutpie(case: str, seed: int, adaptation: str) -> Outcome:
    model = scales.in_pymc(case, data_folder(SCALES))
    seconds, draws = pymc.nutpie_on(model, seed, adaptation=adaptation, draws=_NUTPIE_DRAWS)
    # The scalars come first in the order of their names.
    names = sorted(each.name for each in model.free_RVs)
    return Outcome(seconds, {name: draws[..., names.index(name)] for name in ANSWERS[case]})


def contestants(case: str) -> dict[str, Contestant]:
    found = {"ours": functools.partial(_from_numpyro, models.ours, case)}
    if case == "horseshoe":  # Its peer is in the race `specialists`.
        return found
    if case in ("volatility", "logistic lasso"):  # Their data say little about each entry of x.
        found["NumPyro non-centred"] = functools.partial(_non_centred_nuts, case)
    else:
        found["NumPyro"] = functools.partial(_from_numpyro, models.nuts, case)
    if case in ANSWERS:
        found["nutpie"] = functools.partial(_nutpie, case, adaptation="diag")
        found["nutpie with low rank"] = functools.partial(_nutpie, case, adaptation="low_rank")
    return found


def error(case: str, draws: models.Draws, answers: list[models.Draws]) -> float:
    if case not in ANSWERS:
        return np.nan if draws is answers[0] else disagreement(flat(draws), flat(answers[0]))
    return max(
        float(abs(draws[name].mean() - mean) / np.hypot(diagnostics.mcse(draws[name]), slack))
        for name, (mean, slack) in ANSWERS[case].items()
    )


def _cases() -> list[str]:
    if not data_folder(SCALES):
        return []
    return [*ANSWERS, *(["logistic lasso"] if data_folder() else []), "map"]


RACE = Race("seconds to ESS 400, unknown scales", _cases(), contestants, error, patience=120)

"""The calibration's models with unknown scales, for the samplers that take HMC's place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bregman_jax.gaussian_block.kernel import GaussianBlock
from bregman_jax.horseshoe.kernel import Horseshoe
from bregman_jax.penalties import L1, Box, NonNegative, SpikeAndSlab
from bregman_jax.selection.kernel import Selection

Position = dict[str, Any]

# The mean and the sd of the logarithm of each scale.
_LOG_PRIORS = {"noise": (-0.7, 0.4), "weight": (0.5, 0.5), "step": (-1, 0.5), "tau": (-2.5, 0.7)}
_SHARE_PRIOR = (2, 4)  # a beta law
_SLAB_SCALE = 1.5


def _correlated_design(num_rows: int, num_predictors: int) -> np.ndarray:
    """The first two predictors nearly stand in for each other."""
    design = np.random.default_rng(0).normal(size=(num_rows, num_predictors))
    design[:, 1] = design[:, 0] + 0.2 * design[:, 1]
    return design


_WIDE = _correlated_design(6, 24)
_NARROW = _correlated_design(10, 6)
_SERIES_LENGTH = 24


class Hierarchy(NamedTuple):
    """A prior of a dict with the entries "x" and "noise", and normal data around a function of x.

    Attributes:
        prior_energy: the part of the negative log prior that is not in the penalty.
        ranked: two more quantities, as functions of a position, which may have leading axes.
        kernel_class: that of the kernel which `sample` must choose.
        hyperparameters: named, since these models are too small to get their samplers unasked.
    """

    draw_from_prior: Callable[[np.random.Generator], Position]
    prior_energy: Callable[[Position], Any]
    penalty: Position
    start: Position
    predict: Callable[[Any], Any]
    ranked: dict[str, Callable[[Position], Any]]
    kernel_class: type
    hyperparameters: tuple[str, ...] | None = None

    def simulate(self, rng: np.random.Generator, position: Position) -> np.ndarray:
        return rng.normal(self.predict(position["x"]), position["noise"])

    def loss(self, response: Any, position: Position) -> Any:
        """The negative log likelihood."""
        squares = jnp.sum((self.predict(position["x"]) - response) ** 2, axis=-1)
        noise = position["noise"]
        return squares / (2 * noise**2) + response.shape[-1] * jnp.log(noise)

    def potential(self, response: Any, position: Position) -> Any:
        return self.loss(response, position) + self.prior_energy(position)

    @property
    def quantities(self) -> list[str]:
        """The names of what `summaries` gives."""
        return ["x[0]", "noise", *self.ranked, "likelihood"]

    def summaries(self, response: np.ndarray, position: Position) -> np.ndarray:
        """The quantities to rank, along a last axis."""
        own = [function(position) for function in self.ranked.values()]
        columns = [position["x"][..., 0], position["noise"], *own, self.loss(response, position)]
        return np.stack(columns, axis=-1)


def _draw_scales(rng: np.random.Generator, *names: str) -> Position:
    return {name: rng.lognormal(*_LOG_PRIORS[name]) for name in names}


def _energy_of_scales(position: Position) -> Any:
    total = 0.0
    for name, (mean, sd) in _LOG_PRIORS.items():
        if name in position:
            logarithm = jnp.log(position[name])
            total += ((logarithm - mean) / sd) ** 2 / 2 + logarithm
    return total


def _draw_lasso(rng: np.random.Generator) -> Position:
    scales = _draw_scales(rng, "noise", "weight")
    return scales | {"x": rng.laplace(0, 1 / scales["weight"], _WIDE.shape[1])}


def _draw_walk(rng: np.random.Generator) -> Position:
    scales = _draw_scales(rng, "noise", "step")
    return scales | {"x": rng.normal(0, scales["step"], _SERIES_LENGTH).cumsum()}


def _energy_of_walk(position: Position) -> Any:
    steps = jnp.diff(position["x"], prepend=0) / position["step"]
    return jnp.sum(steps**2 / 2 + jnp.log(position["step"])) + _energy_of_scales(position)


def _draw_selection(rng: np.random.Generator) -> Position:
    share = rng.beta(*_SHARE_PRIOR)
    is_included = rng.uniform(size=_NARROW.shape[1]) < share
    x = np.where(is_included, rng.normal(0, _SLAB_SCALE, len(is_included)), 0)
    return _draw_scales(rng, "noise") | {"share": share, "x": x}


def _energy_of_selection(position: Position) -> Any:
    a, b = _SHARE_PRIOR
    of_share = (1 - a) * jnp.log(position["share"]) + (1 - b) * jnp.log1p(-position["share"])
    return of_share + _energy_of_scales(position)


def _draw_horseshoe(rng: np.random.Generator) -> Position:
    scales = _draw_scales(rng, "noise", "tau")
    local = np.abs(rng.standard_cauchy(_WIDE.shape[1]))
    return scales | {"local": local, "x": rng.normal(0, scales["tau"] * local)}


def _energy_of_horseshoe(position: Position) -> Any:
    sds = position["tau"] * position["local"]
    of_entries = (position["x"] / sds) ** 2 / 2 + jnp.log(sds) + jnp.log1p(position["local"] ** 2)
    return jnp.sum(of_entries) + _energy_of_scales(position)


_POSITIVE = NonNegative()
HIERARCHIES = {
    "block, lasso": Hierarchy(
        draw_from_prior=_draw_lasso,
        prior_energy=_energy_of_scales,
        penalty={"x": L1().weighted_by("weight"), "weight": _POSITIVE, "noise": _POSITIVE},
        start={"x": np.zeros(_WIDE.shape[1]), "weight": 1.0, "noise": 1.0},
        predict=lambda x: x @ _WIDE.T,
        ranked={
            "weight": lambda position: position["weight"],
            "penalty": lambda position: position["weight"] * abs(position["x"]).sum(axis=-1),
        },
        kernel_class=GaussianBlock,
        hyperparameters=("weight", "noise"),
    ),
    "block, series": Hierarchy(
        draw_from_prior=_draw_walk,
        prior_energy=_energy_of_walk,
        penalty={"x": None, "step": _POSITIVE, "noise": _POSITIVE},
        start={"x": np.zeros(_SERIES_LENGTH), "step": 1.0, "noise": 1.0},
        predict=lambda x: x,
        ranked={
            "step": lambda position: position["step"],
            "roughness": lambda position: np.diff(position["x"]).std(axis=-1) / position["step"],
        },
        kernel_class=GaussianBlock,
        hyperparameters=("step", "noise"),
    ),
    "flips": Hierarchy(
        draw_from_prior=_draw_selection,
        prior_energy=_energy_of_selection,
        penalty={"x": SpikeAndSlab("share", _SLAB_SCALE), "share": Box(0, 1), "noise": _POSITIVE},
        start={"x": np.zeros(_NARROW.shape[1]), "share": 0.5, "noise": 1.0},
        predict=lambda x: x @ _NARROW.T,
        ranked={
            "share": lambda position: position["share"],
            "included": lambda position: np.count_nonzero(position["x"], axis=-1),
        },
        kernel_class=Selection,
    ),
    "horseshoe": Hierarchy(
        draw_from_prior=_draw_horseshoe,
        prior_energy=_energy_of_horseshoe,
        penalty={"x": None, "local": _POSITIVE, "tau": _POSITIVE, "noise": _POSITIVE},
        start={
            "x": np.zeros(_WIDE.shape[1]),
            "local": np.ones(_WIDE.shape[1]),
            "tau": 0.5,
            "noise": 1.0,
        },
        predict=lambda x: x @ _WIDE.T,
        ranked={
            "tau": lambda position: position["tau"],
            "local scales": lambda position: np.log(position["local"]).mean(axis=-1),
        },
        kernel_class=Horseshoe,
        hyperparameters=("tau", "noise"),
    ),
}

"""The stages of warm-up."""

import math
from typing import Literal, NamedTuple

import numpy as np

MIN_ITERATIONS = 50


class Stage(NamedTuple):
    """A stretch of iterations. The step size is tuned throughout."""

    learns: Literal["scales", "metric", "length", "step"]
    share: float
    """Of the warm-up's iterations."""
    max_steps: int
    margin: float = math.inf
    """How much better another form of metric must be to replace the current one, which recompiles."""
    settled_below: float = math.inf
    """If the scales change by more than this factor, warm-up goes back to the settling stage."""

    @property
    def ends_in_fit(self) -> bool:
        return self.learns in ("scales", "metric")


STAGES = (
    *[Stage("scales", 0.02, 8)] * 3,
    Stage("scales", 0.03, 16),
    Stage("scales", 0.04, 32, 4.0, 3.0),
    Stage("metric", 0.07, 64, 2.0, 10.0),
    Stage("metric", 0.14, 128, 1.4, 10.0),
    Stage("metric", 0.28, 256, 1.25, 10.0),
    Stage("length", 0.26, 1024),
    Stage("step", 0.12, 1024),
)
SETTLING = 4
"""The index of the stage that is repeated while the scales keep changing."""


def default_num_warmup(num_chains: int) -> int:
    """Pooling lets many chains warm up in fewer iterations."""
    return max(200, round(1500 / math.sqrt(num_chains)))


def stage_lengths(num_iterations: int) -> list[int]:
    """The iterations of each stage."""
    return np.diff(np.round(np.cumsum([0] + [stage.share for stage in STAGES]) * num_iterations)).astype(int).tolist()

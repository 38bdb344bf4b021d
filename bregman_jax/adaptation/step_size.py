"""Stochastic approximation of the step size that gives a target acceptance rate."""

import math
from typing import NamedTuple


class StepSizeSearch(NamedTuple):
    """Robbins–Monro on the log step, whose gain falls only when the error changes sign (Kesten's rule).

    It therefore crosses many orders of magnitude quickly, and still settles.
    """

    log_step: float
    log_average: float
    num_reversals: float = 0.0
    last_error: float = 0.0
    num_updates: float = 0.0

    @classmethod
    def starting_at(cls, step_size: float, num_reversals: float = 0.0) -> "StepSizeSearch":
        return cls(math.log(step_size), math.log(step_size), num_reversals)

    @property
    def step_size(self) -> float:
        return math.exp(self.log_step)

    @property
    def average(self) -> float:
        return math.exp(self.log_average)

    def update(self, error: float, largest: float) -> "StepSizeSearch":
        """Account for one iteration's acceptance rate minus its target."""
        reversals = self.num_reversals + (error * self.last_error < 0)
        log_step = min(max(self.log_step + 1.5 * error / (1 + reversals) ** 0.75, -60.0), math.log(largest))
        weight = 2 / (self.num_updates + 2)
        log_average = self.log_average + weight * (log_step - self.log_average)
        return StepSizeSearch(log_step, log_average, reversals, error, self.num_updates + 1)

"""What a run returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.status import Status
from bregman_jax.running.arviz import to_arviz
from bregman_jax.running.concerns import concerns_about_draws, concerns_about_steps
from bregman_jax.running.loop import Carry
from bregman_jax.running.moments import Moments, chain_means, finish_moments, moments_of_draws
from bregman_jax.running.summary import Summary, summarize


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Draws and their summaries. Everything but `kernel` and `state` is NumPy, on the host."""

    draws: PyTree
    """The position's structure, with leaves of shape (chain, draw, ...). `None` if `keep_draws=False`."""
    mean: PyTree
    """Over chains and draws."""
    variance: PyTree
    """Over chains and draws."""
    rhat: PyTree
    """R-hat on whole chains, which needs no stored draws. `summary` gives the stricter rank-normalised one."""
    statistics: Moments | None
    """The mean, variance and R-hat of the `statistics` function."""
    info: Any
    """The kernel's info at each draw, (chain, draw). If `keep_draws=False`, each chain's mean, without `status`."""
    status_counts: dict[Status, np.ndarray]
    """How many steps of each chain had each status, thinned steps and a biased kernel's warm-up included."""
    kernel: Any
    """The kernel that made the draws; after `sample`, the tuned one."""
    state: Any
    """The last state, with a leading chain axis; pass it as `state=` to continue."""
    num_draws: int
    concerns: tuple[str, ...]
    """The warnings that the run gave."""

    def summary(self, max_rows: int = 40) -> Summary:
        """A table of each coordinate's moments and diagnostics, with warnings about the run."""
        return summarize(self, max_rows)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData` (ArviZ 0.x) or `DataTree` (1.x), with `sample_stats`."""
        return to_arviz(self)

    def __repr__(self) -> str:
        kind = "exact" if self.kernel.is_exact else "biased"
        return f"Result({len(self.state.count)} chains, {self.num_draws} draws, {kind} {type(self.kernel).__name__})"


def assemble_result(
    kernel: Kernel, carry: Carry, next_step: int, num_draws: int, kept: PyTree, concerns: list[str]
) -> Result:
    """Build the result from a carry on the host and the kept positions and infos, if any."""
    draws, info, moments, statistics = None, None, Moments(None, None, None), None
    concerns = concerns + concerns_about_steps(carry.status_counts, carry.first_steps)
    if kept is not None:
        draws, info, moments = kept["position"], kept["info"], moments_of_draws(kept["position"])
    elif num_draws:
        info = chain_means(carry.moments["info"])._replace(status=None)
        moments = finish_moments(carry.moments["position"], num_draws)
    if num_draws:
        concerns += concerns_about_draws(kernel, carry.state, draws, info, moments, num_draws)
        if "statistics" in carry.moments:
            statistics = finish_moments(carry.moments["statistics"], num_draws)
    state = carry.state._replace(
        count=np.full(len(carry.status_counts), next_step, np.int32), cached_at=carry.state.position
    )
    counts = {status: carry.status_counts[:, status] for status in Status}
    return Result(draws, *moments, statistics, info, counts, kernel, jax.device_put(state), num_draws, tuple(concerns))

"""What the warm-up of a `SweepingKernel` hands to the run that makes the draws."""

from typing import NamedTuple

from bregman_jax.kernels.base import Kernel
from bregman_jax.running.arguments.start import Start
from bregman_jax.targets.layout import unraveled


class Warm(NamedTuple):
    """A tuned kernel, and where its chains go on.

    Attributes:
        is_unsettled: whether warm-up ended while the chains were still seen to drift.
    """

    kernel: Kernel
    start: Start
    is_unsettled: bool = False

    def for_the_run(self) -> "Warm":
        """With the positions as the user's tree, which a run takes."""
        return self._replace(start=self.start._replace(positions=unraveled(self.start.positions)))

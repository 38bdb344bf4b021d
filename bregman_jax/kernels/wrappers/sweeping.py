"""The base of the samplers that take sweeps of their own moves, on a tuned HMC kernel's target."""

from typing import Any

from bregman_jax.kernels.hamiltonian.hmc import MirrorHMC
from bregman_jax.kernels.wrappers.base import BaseWrapper, find
from bregman_jax.targets.target import Target


class SweepingKernel(BaseWrapper):
    """The inner kernel starts the chains, and serves all that needs HMC, such as a `Bridge`."""

    @property
    def core(self) -> MirrorHMC:
        """The HMC kernel within."""
        return find(self.inner, MirrorHMC)

    @property
    def target(self) -> Target:
        return self.core.target

    def facts(self) -> dict[str, Any]:
        return self.inner.facts()

"""Bridges to other libraries, which are imported only when used."""

from bregman_jax.interop.cobra import from_cobra, sample_cobra
from bregman_jax.interop.numpyro import from_numpyro

__all__ = ["from_cobra", "from_numpyro", "sample_cobra"]

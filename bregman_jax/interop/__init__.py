"""Bridges to other libraries, which are imported only when used."""

from bregman_jax.interop.numpyro import from_numpyro

__all__ = ["from_numpyro"]

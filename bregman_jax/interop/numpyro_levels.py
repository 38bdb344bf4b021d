"""The sites of a NumPyro model whose priors depend on other sites, with their locations and scales."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import is_concrete
from bregman_jax.interop.numpyro_priors import centre_and_spread, unwrapped
from bregman_jax.interop.numpyro_sites import Call
from bregman_jax.interop.numpyro_supports import base_support

_LINKS = {"_Real": "identity", "_Positive": "log", "_UnitInterval": "logit"}
_MANY_SCALES = 8


def _frame(distribution: Any, link: str) -> tuple[Any, Any]:
    """On the link's scale."""
    distribution = unwrapped(distribution)
    name = type(distribution).__name__
    if name == "LogNormal":
        return distribution.loc, distribution.scale
    if name in ("HalfNormal", "HalfCauchy", "Exponential"):
        return -jnp.log(distribution.rate) if name == "Exponential" else jnp.log(distribution.scale), 1.0
    if name in ("Gamma", "InverseGamma"):
        shape = distribution.concentration
        return jnp.log(shape / distribution.rate) * (1 if name == "Gamma" else -1), jax.lax.rsqrt(1.0 * shape)
    if name in ("Beta", "BetaProportion"):
        successes, failures = distribution.concentration1, distribution.concentration0
        return jnp.log(successes / failures), jnp.sqrt(1 / successes + 1 / failures)
    return centre_and_spread(distribution) if link == "identity" else (np.nan, np.nan)


def link_of(site: dict[str, Any]) -> str | None:
    """None unless its frame varies. Call it where exactly what depends on a latent site is traced."""
    link = _LINKS.get(type(base_support(site["fn"])).__name__)
    if link is None or is_concrete(site["fn"]) or not np.size(site["value"]) or hasattr(unwrapped(site["fn"]), "_mask"):
        return None
    location, scale = _frame(site["fn"], link)
    is_unknown = any(is_concrete(each) and not np.isfinite(each).all() for each in (location, scale))
    # A location that only shifts the effects is a correlation, which the metric learns.
    return None if is_unknown or is_concrete(scale if link == "identity" else (location, scale)) else link


def is_standard(site: dict[str, Any]) -> bool:
    """Whether it is an array whose prior has the location 0 and the scale 1. Call it as `link_of`."""
    prior = unwrapped(site["fn"])
    if type(prior).__name__ not in ("Normal", "StudentT", "Logistic", "Cauchy") or np.size(site["value"]) < 2:
        return False
    return is_concrete(prior.loc, prior.scale) and not np.any(prior.loc) and bool(np.all(np.asarray(prior.scale) == 1))


def is_heavy_tailed(site: dict[str, Any]) -> bool:
    """Whether it is an array of half-Cauchy or half-Student scales, as a horseshoe has."""
    prior = unwrapped(site["fn"])
    names = {type(each).__name__ for each in (prior, unwrapped(getattr(prior, "base_dist", prior)))}
    is_half = "HalfCauchy" in names or ("FoldedDistribution" in names and names & {"StudentT", "Cauchy"})
    return bool(is_half) and np.size(site["value"]) >= _MANY_SCALES


def frames(call: Call, links: dict[str, str], position: dict[str, jax.Array]) -> tuple[Any, list[Any]]:
    """Those of these sites, and the arrays that the sites' densities read, but for the latent values themselves."""
    sites = call.at(position).sites()
    found = {
        name: tuple(jnp.broadcast_to(each, position[name].shape) for each in _frame(sites[name]["fn"], link))
        for name, link in links.items()
    }
    read = [(site["fn"], None if name in position else site["value"]) for name, site in sites.items()]
    return found, [leaf for leaf in jax.tree.leaves(read) if not is_concrete(leaf)]

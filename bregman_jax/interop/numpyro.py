"""NumPyro models as a potential and a penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bregman_jax.penalties import L1, Box, NonNegative, Penalty, Simplex


class Model(NamedTuple):
    """The three arguments that follow the key in `bj.sample`; the dicts have an entry for each latent site."""

    potential_fn: Callable[[dict[str, jax.Array]], jax.Array]
    penalty: dict[str, Penalty | None]
    initial_position: dict[str, jax.Array]


def _potential(model: Any, args: Any, kwargs: Any, priors: dict[str, L1], position: dict[str, jax.Array]) -> jax.Array:
    from numpyro import validation_enabled
    from numpyro.infer.util import log_density

    # NumPyro's own support checks would refuse a simplex whose sum is off by rounding.
    with validation_enabled(False):
        log_joint, _ = log_density(model, args, kwargs, position)
    # Subtracting exactly what the penalty adds counts each prior once, whatever handlers wrap it.
    return -log_joint - sum(prior(position[name]) for name, prior in priors.items())


def _constraint(name: str, site: dict[str, Any]) -> Penalty | None:
    from numpyro.distributions import constraints

    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, type(constraints.real)):
        return None
    if isinstance(support, type(constraints.simplex)):
        return Simplex()
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support.is_discrete or (lower is None and upper is None):
        raise ValueError(f"Site {name!r} has the support {support}; only real, bounded and simplex sites are handled.")
    return NonNegative() if upper is None and np.all(np.asarray(lower) == 0) else Box(lower, upper)


def _laplace_prior(site: dict[str, Any]) -> L1 | None:
    from numpyro import distributions

    prior = site["fn"]
    while isinstance(prior, distributions.Independent | distributions.ExpandedDistribution):
        prior = prior.base_dist
    is_centred_laplace = isinstance(prior, distributions.Laplace) and not np.any(prior.loc)
    return L1(1 / np.asarray(prior.scale)) if is_centred_laplace and site["scale"] is None else None


def _is_same(a: Any, b: Any) -> bool:
    return type(a) is type(b) and all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    """Split a NumPyro model, called with these arguments, for `bj.sample(key, *from_numpyro(model, data))`.

    The density is in the model's own, constrained coordinates. Supports become constraints, and each
    Laplace prior with location 0 and a fixed scale moves from the potential into an `L1` penalty.
    """
    try:
        from numpyro import handlers, infer
    except ImportError:
        raise ImportError("from_numpyro needs NumPyro: pip install 'bregman-jax[numpyro]'.") from None

    def latent_sites(seed: int) -> dict[str, Any]:
        substituted = handlers.substitute(handlers.seed(model, seed), substitute_fn=infer.init_to_uniform(radius=0.5))
        trace = handlers.trace(substituted).get_trace(*args, **kwargs)
        return {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}

    # What differs between two random points depends on other latent sites.
    sites, other_sites = latent_sites(0), latent_sites(1)
    if not sites:
        raise ValueError("The model has no latent sample sites.")
    constraints, priors = {}, {}
    for name, site in sites.items():
        constraints[name] = _constraint(name, site)
        if not _is_same(constraints[name], _constraint(name, other_sites[name])):
            raise ValueError(f"The support of site {name!r} depends on another latent site; reparameterise it.")
        prior = _laplace_prior(site)
        if prior is not None and _is_same(prior, _laplace_prior(other_sites[name])):
            priors[name] = prior
    return Model(
        jax.tree_util.Partial(_potential, model, args, kwargs, priors),
        constraints | priors,
        {name: site["value"] for name, site in sites.items()},
    )

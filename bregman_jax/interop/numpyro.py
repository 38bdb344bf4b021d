"""NumPyro models as a potential and a penalty."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import is_concrete
from bregman_jax.penalties import L1, Box, NonNegative, Penalty, Simplex


class Model(NamedTuple):
    """The three arguments that follow the key in `bj.sample`; the dicts have an entry for each latent site."""

    potential_fn: Callable[[dict[str, jax.Array]], jax.Array]
    penalty: dict[str, Penalty | None]
    initial_position: dict[str, jax.Array]


def _sample_sites(model: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    from numpyro import handlers

    trace = handlers.trace(model).get_trace(*args, **kwargs)
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def _support(site: dict[str, Any]) -> Any:
    from numpyro.distributions import constraints

    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _is_simplex(site: dict[str, Any]) -> bool:
    from numpyro.distributions import constraints

    return isinstance(_support(site), type(constraints.simplex))


def _potential(model: Any, args: Any, kwargs: Any, priors: dict[str, L1], position: dict[str, jax.Array]) -> jax.Array:
    from numpyro import handlers, validation_enabled

    # Validation is what makes a density vanish outside its support.
    with validation_enabled(True):
        sites = _sample_sites(handlers.substitute(model, position), args, kwargs)
    log_joint: Any = 0.0
    for name, site in sites.items():
        # It would also refuse a simplex whose sum is off by rounding.
        with validation_enabled(name not in position or not _is_simplex(site)):
            log_prob = site["fn"].log_prob(jnp.asarray(site["value"]))
        log_joint += jnp.sum(log_prob * (1 if site["scale"] is None else site["scale"]))
    # Subtracting exactly what the penalty adds counts each prior once, whatever handlers wrap it.
    return -log_joint - sum(prior(position[name]) for name, prior in priors.items())


def _constraint(name: str, site: dict[str, Any]) -> Penalty | None:
    from numpyro.distributions import constraints

    support = _support(site)
    if isinstance(support, type(constraints.real)):
        return None
    if _is_simplex(site):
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


def _check_observed(name: str, site: dict[str, Any]) -> None:
    from numpyro import validation_enabled

    # NumPyro's validation knows about masks. It shows as −∞, which an unlucky start can give as well.
    with validation_enabled(False):
        unchecked = site["fn"].log_prob(site["value"])
    with validation_enabled(True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        checked = site["fn"].log_prob(site["value"])
    if np.any(np.isneginf(checked) & ~np.isneginf(unchecked)):
        raise ValueError(f"The data of site {name!r} contain NaN or lie outside its support, {site['fn'].support}.")


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """Split a NumPyro model, called with these arguments, for `bj.sample(key, *from_numpyro(model, data))`.

    The density is in the model's own, constrained coordinates. Supports become constraints, and each
    Laplace prior with location 0 and a fixed scale moves from the potential into an `L1` penalty.
    """
    try:
        from numpyro import handlers, infer, validation_enabled
    except ImportError:
        raise ImportError("from_numpyro needs NumPyro: pip install 'bregman-jax[numpyro]'.") from None

    def sample_sites(**substitute: Any) -> dict[str, Any]:
        with validation_enabled(False):
            return _sample_sites(handlers.substitute(handlers.seed(model, 0), **substitute), args, kwargs)

    sites = sample_sites(substitute_fn=infer.init_to_uniform(radius=0.5))
    start = {name: site["value"] for name, site in sites.items() if not site["is_observed"]}
    if not start:
        raise ValueError("The model has no latent sample sites.")
    constraints = {name: _constraint(name, sites[name]) for name in start}
    priors = {}

    def inspect(position: dict[str, jax.Array]) -> None:
        for name, site in sample_sites(data=position).items():
            has_fixed_support = is_concrete(site["fn"].support)
            if name in start and not has_fixed_support:
                raise ValueError(f"The support of site {name!r} depends on another latent site; reparameterise it.")
            if name in start and is_concrete(site["fn"]) and (prior := _laplace_prior(site)) is not None:
                priors[name] = prior
            if name not in start and has_fixed_support and is_concrete(site["value"]):
                _check_observed(name, sites[name])

    # Under vmap, exactly what depends on a latent site is traced.
    jax.vmap(inspect)(jax.tree.map(lambda leaf: leaf[None], start))
    return Model(jax.tree_util.Partial(_potential, model, args, kwargs, priors), constraints | priors, start)

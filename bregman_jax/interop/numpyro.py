"""NumPyro models as a potential and a penalty."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.conversion import refuse_mask
from bregman_jax._core.inputs import is_concrete
from bregman_jax._core.programs import Program
from bregman_jax.interop.numpyro_supports import check_support, constraint_of, kind_of_support, supports_within
from bregman_jax.kernels.potential import ModelPotential
from bregman_jax.mirrors._circle import wrapped
from bregman_jax.penalties import L1, Penalty


class Model(NamedTuple):
    """The three arguments that follow the key in `bj.sample`; the dicts have an entry for each latent site."""

    potential_fn: Callable[[dict[str, jax.Array]], jax.Array]
    penalty: dict[str, Penalty | None]
    initial_position: dict[str, jax.Array]


def _sites(model: Any, args: Any, kwargs: Any, kind: str = "sample") -> dict[str, Any]:
    from numpyro import handlers

    trace = handlers.trace(model).get_trace(*args, **kwargs)
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"Plate {name!r} has subsample_size={site['args'][1]}, but exact sampling needs all the data. Remove "
                "subsample_size; for minibatches, use a biased kernel with bj.minibatch."
            )
        refuse_mask(site.get("value"), f"The data of site {name!r}")
    return {name: site for name, site in trace.items() if site["type"] == kind}


def _at(model: Any, position: dict[str, jax.Array]) -> Any:
    from numpyro import handlers

    def value(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["name"] not in position:
            return None
        x = position[site["name"]]
        return wrapped(x) if kind_of_support(site["fn"]) == "circle" else x

    return handlers.substitute(model, substitute_fn=value)


def _potential(model: Any, args: Any, kwargs: Any, priors: dict[str, L1], position: dict[str, jax.Array]) -> jax.Array:
    from numpyro import validation_enabled

    # Validation is what makes a density vanish outside its support.
    with validation_enabled(True):
        sites = _sites(_at(model, position), args, kwargs)
    log_joint: Any = 0.0
    for name, site in sites.items():
        # It would also refuse a simplex whose sum is off by rounding.
        with validation_enabled(name not in position or kind_of_support(site["fn"]) != "simplex"):
            log_prob = site["fn"].log_prob(jnp.asarray(site["value"]))
        log_joint += jnp.sum(log_prob * (1 if site["scale"] is None else site["scale"]))
    # Subtracting exactly what the penalty adds counts each prior once, whatever handlers wrap it.
    return -log_joint - sum(prior(position[name]) for name, prior in priors.items())


def _deterministic(model: Any, args: Any, kwargs: Any, position: dict[str, jax.Array]) -> dict[str, Any]:
    sites = _sites(_at(model, position), args, kwargs, "deterministic")
    return {name: jax.tree.map(jnp.asarray, site["value"]) for name, site in sites.items()}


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
    Laplace prior with location 0 and a fixed scale moves from the potential into an `L1` penalty. The model
    gets its arguments untouched, and is read now: call this again after changing anything that it uses.
    """
    try:
        from numpyro import handlers, infer, validation_enabled
    except ImportError:
        raise ImportError("from_numpyro needs NumPyro: pip install 'bregman-jax[numpyro]'.") from None

    def sample_sites(kind: str = "sample", **substitute: Any) -> dict[str, Any]:
        with validation_enabled(False):
            return _sites(handlers.substitute(handlers.seed(model, 0), **substitute), args, kwargs, kind)

    def first_value(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and not site["is_observed"]:
            check_support(site["name"], site["fn"])
        return infer.init_to_uniform(site, radius=0.5)

    sites = sample_sites(substitute_fn=first_value)
    start = {name: site["value"] for name, site in sites.items() if not site["is_observed"]}
    if not start:
        raise ValueError("The model has no latent sample sites.")
    constraints = {name: constraint_of(sites[name]["fn"]) for name in start}
    priors = {}

    def inspect(position: dict[str, jax.Array]) -> None:
        for name, site in sample_sites(data=position).items():
            has_fixed_support = is_concrete(supports_within(site["fn"]))
            if name in start and not has_fixed_support:
                raise ValueError(f"The support of site {name!r} depends on another latent site; reparameterise it.")
            if name in start and is_concrete(site["fn"]) and (prior := _laplace_prior(site)) is not None:
                priors[name] = prior
            if name not in start and has_fixed_support and is_concrete(site["value"]):
                _check_observed(name, sites[name])

    # Under vmap, exactly what depends on a latent site is traced.
    jax.vmap(inspect)(jax.tree.map(lambda leaf: leaf[None], start))
    energy = Program(jax.tree_util.Partial(_potential, model, args, kwargs, priors), start)
    derived = None
    if sample_sites("deterministic", data=start):
        derived = Program(functools.partial(_deterministic, model, args, kwargs), start)
    return Model(ModelPotential(energy, derived), constraints | priors, start)

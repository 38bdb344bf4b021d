"""NumPyro models as a potential and a penalty."""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.dependence import may_depend_on
from bregman_jax._core.inputs import is_concrete
from bregman_jax._core.programs import Program
from bregman_jax.interop.numpyro_laplace import Laplace, as_kink, fixed_prior
from bregman_jax.interop.numpyro_sites import Call, Sites
from bregman_jax.interop.numpyro_supports import (
    check_support,
    constraint_of,
    fails_by_rounding,
    kind_of_support,
    pinned_where_observed,
    supports_within,
    with_validation,
)
from bregman_jax.interop.numpyro_transforms import Values, sites_behind, transformed
from bregman_jax.kernels.potential import ModelPotential
from bregman_jax.penalties import L1, Penalty
from bregman_jax.penalties.circle import Circle

_MAX_STARTS = 100


class Model(NamedTuple):
    """The three arguments that follow the key in `bj.sample`. The dicts have an entry for each continuous latent site.

    `penalty` also has one, such as "y (Laplace)", for each kink that involves more than one site.
    """

    potential_fn: Callable[[Values], jax.Array]
    penalty: dict[str, Penalty | None]
    initial_position: Values


def _log_joint(kinks: set[str], call: Call, position: Values) -> jax.Array:
    """Without the kinks of these sites."""
    total: Any = 0.0
    # Validation is what makes a density vanish outside its support.
    for name, site in call.at(position).sites(is_validated=True).items():
        if name in kinks and (laplace := Laplace.of(site)):
            total -= laplace.normaliser()
            continue
        log_prob = _log_prob(site, name not in position or not fails_by_rounding(site["fn"]))
        total += jnp.sum(log_prob * (1 if site["scale"] is None else site["scale"]))
    return total


def _log_marginal(num_plate_axes: int, call: Call, position: Values) -> jax.Array:
    """The same, summed over the discrete sites."""
    from numpyro import validation_enabled
    from numpyro.contrib.funsor import config_enumerate, enum, log_density

    with validation_enabled(True):
        model = enum(config_enumerate(call.at(position).model), -num_plate_axes - 1)
        return log_density(model, call.args, call.kwargs, {})[0]


def _enumerating(trace: Sites, discrete: Values) -> Callable[[Call, Values], jax.Array]:
    from numpyro.infer.util import _guess_max_plate_nesting, _validate_model

    if not importlib.util.find_spec("funsor"):
        raise ImportError(f"Summing out {sorted(discrete)} needs funsor: pip install 'bregman-jax[numpyro]'.")
    _validate_model(trace, plate_warning="error")
    return functools.partial(_log_marginal, _guess_max_plate_nesting(trace))


def _potential(log_density: Any, model: Any, args: Any, kwargs: Any, priors: dict[str, L1], x: Values) -> jax.Array:
    # Subtracting exactly what the penalty adds counts each prior once, whatever handlers wrap it.
    return -log_density(Call(model, args, kwargs), x) - sum(prior(x[name]) for name, prior in priors.items())


def _deterministic(call: Call, discrete: Values, position: Values) -> dict[str, Any]:
    """Those sites that do not depend on one that is summed out."""

    def values(discrete: Values) -> dict[str, Any]:
        sites = call.at(position | discrete).sites("deterministic")
        return {name: jax.tree.map(jnp.asarray, site["value"]) for name, site in sites.items()}

    def is_known(name: str) -> bool:
        return not discrete or not may_depend_on(lambda some: values(some)[name], discrete)

    return {name: value for name, value in values(discrete).items() if is_known(name)}


def _log_prob(site: dict[str, Any], is_validated: bool) -> jax.Array:
    from numpyro import validation_enabled

    with validation_enabled(is_validated), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return with_validation(site["fn"], is_validated).log_prob(jnp.asarray(site["value"]))


def _check_observed(name: str, site: dict[str, Any]) -> None:
    # NumPyro's validation knows about masks. It shows as −∞, which an unlucky start can give as well.
    checked, unchecked = _log_prob(site, True), _log_prob(site, False)
    if is_concrete(checked) and np.any(np.isneginf(checked) & ~np.isneginf(unchecked)):
        raise ValueError(f"The data of site {name!r} contain NaN or lie outside its support, {site['fn'].support}.")


def _random_trace(call: Call, seed: int) -> Sites:
    from numpyro import handlers, infer

    def value(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and not site["is_observed"]:
            check_support(site["name"], site["fn"])
        return infer.init_to_uniform(site, radius=2.0 if seed else 0.5)

    return call._replace(model=handlers.substitute(handlers.seed(call.model, seed), substitute_fn=value)).sites(None)


def _is_possible(trace: Sites) -> bool:
    sites = [site for site in trace.values() if site["type"] == "sample"]
    found = [_log_prob(site, True) for site in sites if site["is_observed"] or not fails_by_rounding(site["fn"])]
    return not is_concrete(found) or all(np.isfinite(values).all() for values in found)


def _latent_values(trace: Sites, is_discrete: bool) -> Values:
    latent = {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    return {name: site["value"] for name, site in latent.items() if site["fn"].support.is_discrete == is_discrete}


def _supports(call: Call, trace: Sites, moving: set[str], values: Values) -> dict[str, Penalty | None]:
    """An entry for each continuous site. `moving` are those whose support depends on other sites."""
    start = _latent_values(trace, False)
    linked = moving | sites_behind(call, moving, values) if moving else set()
    if discrete := sorted(linked - start.keys()):
        raise ValueError(f"The support of one of {sorted(moving)} depends on the discrete site {discrete[0]!r}.")
    found: dict[str, Penalty | None] = dict.fromkeys(start)
    for name in start.keys() - linked:
        is_native = kind_of_support(trace[name]["fn"]) is not None
        found[name] = constraint_of(trace[name]) if is_native else transformed(call, {name}, values)
        # CircularReparam leaves a flat real site, on which the density is periodic.
        if name.endswith("_unwrapped") and name.removesuffix("_unwrapped") + "_factor" in trace:
            found[name] = Circle()
    for name in start:
        if (observed := trace.get(name.removesuffix("_unobserved") + "_observed")) and name.endswith("_unobserved"):
            found[name] = pinned_where_observed(trace[name], observed, is_moving=name in linked) or found[name]
    return found | ({min(moving): transformed(call, linked, values)} if moving else {})


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """Split a NumPyro model, called with these arguments, for `bj.sample(key, *from_numpyro(model, data))`.

    The density is in the model's own, constrained coordinates, with its discrete sites summed out. Supports become
    constraints, and the kinks of Laplace and asymmetric Laplace sites move from the potential into the penalty. The
    model gets its arguments untouched, and is read now: call this again after changing anything that it uses.
    """
    if not importlib.util.find_spec("numpyro"):
        raise ImportError("from_numpyro needs NumPyro: pip install 'bregman-jax[numpyro]'.")
    call = Call(model, args, kwargs)
    trace = _random_trace(call, 0)
    start, discrete = _latent_values(trace, False), _latent_values(trace, True)
    if not start:
        raise ValueError("The model has no latent sample sites that are continuous.")
    moving, priors, outers = set(), {}, {}

    def inspect(values: Values) -> None:
        for name, site in call.at(values).sites().items():
            has_fixed_support = is_concrete(supports_within(site["fn"]))
            if name in start and not has_fixed_support:
                moving.add(name)
            if name in start and (prior := fixed_prior(site)) is not None:
                priors[name] = prior
            elif not discrete and (laplace := Laplace.of(site)):
                outers[name] = laplace.outer()
            if name not in values and has_fixed_support and is_concrete(site["value"]):
                _check_observed(name, trace[name])

    # Under vmap, exactly what depends on a latent site is traced.
    jax.vmap(inspect)(jax.tree.map(lambda leaf: leaf[None], start | discrete))
    if not _is_possible(trace):
        others = (_random_trace(call, seed) for seed in range(1, _MAX_STARTS))
        start = _latent_values(next(filter(_is_possible, others), trace), False)

    kinks = {str(kink.label): kink for kink in (as_kink(call, name, outers[name], start) for name in outers)}
    log_density = _enumerating(trace, discrete) if discrete else functools.partial(_log_joint, set(outers))
    energy = Program(jax.tree_util.Partial(functools.partial(_potential, log_density), *call, priors), start)
    derived = None
    if any(site["type"] == "deterministic" for site in trace.values()):
        derived = Program(functools.partial(_deterministic, call, discrete), start, is_differentiated=False)
    penalty = _supports(call, trace, moving, start | discrete)
    penalty |= {name: prior + penalty[name] for name, prior in priors.items()}
    return Model(ModelPotential(energy, derived, dict(kinks)), penalty | kinks, start)

"""NumPyro models as a potential and a penalty."""

import dataclasses
import functools
import importlib.util
import itertools
import math
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.dependence import may_depend_on
from bregman_jax._core.inputs import is_concrete
from bregman_jax._core.programs import Program
from bregman_jax._core.tracing import NEEDS_VALUES, is_staging
from bregman_jax.interop.numpyro_laplace import Laplace, as_kink, fixed_prior
from bregman_jax.interop.numpyro_sites import Call, Sites
from bregman_jax.interop.numpyro_supports import (
    check_mixture,
    check_support,
    fails_by_rounding,
    native_constraint,
    supports_within,
    with_validation,
)
from bregman_jax.interop.numpyro_transforms import Values, sites_behind, transformed
from bregman_jax.penalties import L1, Penalty
from bregman_jax.running.compilation import Programs
from bregman_jax.targets.potential import ModelPotential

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


class _Attempt(NamedTuple):
    """A start, and what the model makes of it."""

    start: Values
    discrete: Values
    is_possible: Any
    has_bad_data: dict[str, Any]
    """For each observed site. NumPyro's validation knows about masks; an unlucky start can also set it off."""


def _trace_near_middle(call: Call, phase: Any, radius: Any) -> Sites:
    """The sites, with values within `radius` of 0 in NumPyro's unconstrained coordinates.

    Multiples of the phase stand in for random numbers, which would take longer to compile than the model.
    """
    from numpyro import handlers
    from numpyro.distributions import biject_to

    def value(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        distribution = site["fn"]
        check_support(site["name"], distribution)
        shape = distribution.shape(site["kwargs"].get("sample_shape") or ())
        offset = 1 + zlib.crc32(site["name"].encode()) % 97
        if distribution.support.is_discrete:
            options = jnp.asarray(distribution.enumerate_support(expand=False))
            return jnp.broadcast_to(options[(offset * phase % 1 * len(options)).astype(int)], shape)
        transform = biject_to(distribution.support)
        shape = transform.inverse_shape(shape)
        multiples = offset + np.arange(math.prod(shape), dtype=phase.dtype).reshape(shape)
        return transform(radius * (2 * (multiples * phase % 1) - 1))

    return call._replace(model=handlers.substitute(call.model, substitute_fn=value)).at({}).sites(None)


def _attempt(call: Call, phase: jax.Array, radius: jax.Array) -> _Attempt:
    try:
        trace = _trace_near_middle(call, phase, radius)
    except NEEDS_VALUES:  # the model steers Python by its data
        trace = jax.ensure_compile_time_eval()(_trace_near_middle)(call, phase, radius)
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    checked = {
        name: _log_prob(site, True)
        for name, site in sites.items()
        if site["is_observed"] or not fails_by_rounding(site["fn"])
    }
    has_bad_data = {
        name: jnp.any(jnp.isneginf(checked[name]) & ~jnp.isneginf(_log_prob(site, False)))
        for name, site in sites.items()
        if site["is_observed"]
    }
    is_possible = jnp.all(jnp.asarray([jnp.isfinite(each).all() for each in checked.values()]))
    return _Attempt(_latent_values(trace, False), _latent_values(trace, True), is_possible, has_bad_data)


def _first_possible(call: Call) -> _Attempt:
    """Or the first of all, if none is. One small program is compiled."""
    attempt: Any = functools.partial(_attempt, call)
    dtype = jax.dtypes.canonicalize_dtype(float)
    attempt = jax.jit(attempt) if is_staging() else Programs(attempt, is_brief=True)[jax.default_backend()]
    phases = np.random.default_rng(0).uniform(size=_MAX_STARTS).astype(dtype)
    with jax.debug_nans(False), jax.debug_infs(False):
        first = attempt(phases[0], dtype.type(0.5))
        if not is_concrete(first):
            return first
        first = jax.device_get(first)
        others = (attempt(phase, dtype.type(2)) for phase in phases[1:])
        found = next((each for each in itertools.chain([first], others) if each.is_possible), first)
    return first._replace(start=jax.device_get(found.start))


def _latent_values(trace: Sites, is_discrete: bool) -> Values:
    latent = {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    return {name: site["value"] for name, site in latent.items() if site["fn"].support.is_discrete == is_discrete}


@dataclasses.dataclass
class _Survey:
    """What a run of the model shows in which exactly what depends on a latent site is traced."""

    moving: set[str] = dataclasses.field(default_factory=set)
    """The continuous sites whose support depends on other sites."""
    constraints: dict[str, Penalty | None] = dataclasses.field(default_factory=dict)
    """For those whose support is fixed, and one of ours."""
    priors: dict[str, L1] = dataclasses.field(default_factory=dict)
    outers: dict[str, Penalty] = dataclasses.field(default_factory=dict)
    """For each other Laplace site, the penalty on its residuals."""
    log_marginal: Any = None
    has_deterministic: bool = False

    def note(self, trace: Sites, attempt: _Attempt) -> None:
        self.has_deterministic = any(site["type"] == "deterministic" for site in trace.values())
        self.log_marginal = _enumerating(trace, attempt.discrete) if attempt.discrete else None
        for name, site in ((name, site) for name, site in trace.items() if site["type"] == "sample"):
            has_fixed_support, has_bad_data = is_concrete(supports_within(site["fn"])), attempt.has_bad_data.get(name)
            if has_fixed_support and is_concrete(site["value"], has_bad_data) and has_bad_data:
                raise ValueError(
                    f"The data of site {name!r} contain NaN or lie outside its support, {site['fn'].support}."
                )
            if name in attempt.start:
                check_mixture(name, site["fn"])
                self.moving |= set() if has_fixed_support else {name}
                self.constraints |= native_constraint(name, trace, has_fixed_support)
            if name in attempt.start and (prior := fixed_prior(site)) is not None:
                self.priors[name] = prior
            elif not attempt.discrete and (laplace := Laplace.of(site)):
                self.outers[name] = laplace.outer()


def _survey(call: Call, attempt: _Attempt) -> _Survey:
    survey, values, has_loop = _Survey(), attempt.start | attempt.discrete, list[str]()

    def note(values: Values, is_abstract: bool) -> None:
        trace = call.at(values).sites(None)
        has_loop.extend(name for name, site in trace.items() if is_abstract and site.get("_control_flow_done"))
        if not (is_abstract and has_loop):
            survey.note(trace, attempt)

    jax.eval_shape(lambda values: jax.ensure_compile_time_eval()(note)(values, True), values)
    if has_loop:  # there all of a loop's results were traced; vmap tells the constant ones, but compiles more
        jax.vmap(lambda values: note(values, False))(jax.tree.map(lambda leaf: leaf[None], values))
    return survey


def _supports(call: Call, survey: _Survey, start: Values, values: Values) -> dict[str, Penalty | None]:
    """An entry for each continuous site."""
    moving = survey.moving
    linked = moving | sites_behind(call, moving, values) if moving else set()
    if discrete := sorted(linked - start.keys()):
        raise ValueError(f"The support of one of {sorted(moving)} depends on the discrete site {discrete[0]!r}.")
    found: dict[str, Penalty | None] = dict.fromkeys(start)
    for name in start.keys() - linked:
        found[name] = survey.constraints[name] if name in survey.constraints else transformed(call, {name}, values)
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
    attempt = _first_possible(call)
    start, discrete = attempt.start, attempt.discrete
    if not any(value.size for value in start.values()):
        raise ValueError("The model has no latent sample sites that are continuous.")
    survey = _survey(call, attempt)
    kinks = {str(kink.label): kink for kink in (as_kink(call, *pair, start) for pair in survey.outers.items())}
    log_density = survey.log_marginal or functools.partial(_log_joint, set(survey.outers))
    energy = Program(jax.tree_util.Partial(functools.partial(_potential, log_density), *call, survey.priors), start)
    derived = None
    if survey.has_deterministic:
        derived = Program(functools.partial(_deterministic, call, discrete), start, is_differentiated=False)
    penalty = _supports(call, survey, start, start | discrete)
    penalty |= {name: prior + penalty[name] for name, prior in survey.priors.items()}
    return Model(ModelPotential(energy, derived, dict(kinks)), penalty | kinks, jax.device_put(start))

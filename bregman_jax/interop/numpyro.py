"""NumPyro models as a potential and a penalty."""

import dataclasses
import functools
import importlib.util
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.dependence import may_depend_on
from bregman_jax._core.inputs import is_concrete
from bregman_jax._core.programs import Program
from bregman_jax.interop.levels import levels_of
from bregman_jax.interop.numpyro_laplace import Laplace, as_kink, fixed_prior
from bregman_jax.interop.numpyro_levels import frames, is_heavy_tailed, is_standard, link_of
from bregman_jax.interop.numpyro_priors import noise, rough_draw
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
from bregman_jax.running.starts import first_possible, outline_of_draw
from bregman_jax.targets.model import Attempt, ModelPotential, Prior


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


class _Notes(NamedTuple):
    """What else an attempt at a start shows."""

    discrete: Values
    has_bad_data: dict[str, Any]
    """For each observed site. NumPyro's validation knows about masks; an unlucky start can also set it off."""


def _checked_log_probs(trace: Sites) -> Values:
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    return {name: _log_prob(x, True) for name, x in sites.items() if x["is_observed"] or not fails_by_rounding(x["fn"])}


def _attempt(call: Call, seed: jax.Array, widest: jax.Array, radius: jax.Array) -> Attempt:
    from numpyro import handlers

    def value(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        distribution = site["fn"]
        check_support(site["name"], distribution)
        shape = distribution.shape(site["kwargs"].get("sample_shape") or ())
        if distribution.support.is_discrete:
            options = jnp.asarray(distribution.enumerate_support(expand=False))
            return jnp.broadcast_to(options[(noise(seed, site, (), radius.dtype) * len(options)).astype(int)], shape)

        def deviates(shape: tuple[int, ...]) -> jax.Array:
            return radius * math.sqrt(12) * (noise(seed, site, shape, radius.dtype) - 0.5)

        return jnp.broadcast_to(rough_draw(distribution, shape, deviates, widest), shape).astype(radius.dtype)

    trace = call._replace(model=handlers.substitute(call.model, substitute_fn=value)).at({}).sites(None)
    checked, start, discrete = _checked_log_probs(trace), _latent_values(trace, False), _latent_values(trace, True)
    has_bad_data = {
        name: jnp.any(jnp.isneginf(each) & ~jnp.isneginf(_log_prob(trace[name], False)))
        for name, each in checked.items()
        if trace[name]["is_observed"]
    }
    total = jnp.asarray(sum(each.sum() for each in checked.values()) + 0 * sum(x.sum() for x in start.values()))
    # One choice of the discrete sites says little about their sum.
    score = jnp.where(jnp.isfinite(total), 0 if discrete else total, -np.inf).astype(radius.dtype)
    return Attempt(start, score, _Notes(discrete, has_bad_data))


class _Prior(Prior):
    def impossible_sites(self, position: Values) -> list[str]:
        if (source := self.draw.recording.source) is None or self.draw.recording.output.notes.discrete:
            return []
        log_probs = _checked_log_probs(source.args[0].at(position).sites())
        return [name for name, each in log_probs.items() if not np.isfinite(each).all()]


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
    links: dict[str, str] = dataclasses.field(default_factory=dict)
    """For the sites whose frame depends on others."""
    standard: set[str] = dataclasses.field(default_factory=set)
    heavy_tailed: set[str] = dataclasses.field(default_factory=set)
    log_marginal: Any = None
    has_deterministic: bool = False

    def note(self, trace: Sites, attempt: Attempt) -> None:
        self.has_deterministic = any(site["type"] == "deterministic" for site in trace.values())
        self.log_marginal = _enumerating(trace, attempt.notes.discrete) if attempt.notes.discrete else None
        for name, site in ((name, site) for name, site in trace.items() if site["type"] == "sample"):
            has_fixed_support = is_concrete(supports_within(site["fn"]))
            has_bad_data = attempt.notes.has_bad_data.get(name)
            if has_fixed_support and is_concrete(site["value"], has_bad_data) and has_bad_data:
                raise ValueError(
                    f"The data of site {name!r} contain NaN or lie outside its support, {site['fn'].support}."
                )
            if name in attempt.start:
                check_mixture(name, site["fn"])
                self.moving |= set() if has_fixed_support else {name}
                self.links |= {name: link} if (link := link_of(site)) else {}
                self.standard |= {name} if is_standard(site) else set()
                self.heavy_tailed |= {name} if is_heavy_tailed(site) else set()
                self.constraints |= native_constraint(name, trace, has_fixed_support)
            if name in attempt.start and (prior := fixed_prior(site)) is not None:
                self.priors[name] = prior
            elif not attempt.notes.discrete and (laplace := Laplace.of(site)):
                self.outers[name] = laplace.outer()


def _survey(call: Call, attempt: Attempt) -> _Survey:
    survey, values, has_loop = _Survey(), attempt.start | attempt.notes.discrete, list[str]()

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

    Given this `initial_position` unchanged, `sample` and `warmup` start their chains from the prior instead.
    """
    if not importlib.util.find_spec("numpyro"):
        raise ImportError("from_numpyro needs NumPyro: pip install 'bregman-jax[numpyro]'.")
    call = Call(model, args, kwargs)
    inputs = outline_of_draw(jax.dtypes.canonicalize_dtype(float))
    draw = Program(functools.partial(_attempt, call), *inputs, name=None, is_differentiated=False)
    attempt = first_possible(draw)
    start, discrete = attempt.start, attempt.notes.discrete
    if not any(value.size for value in start.values()):
        raise ValueError("The model has no latent sample sites that are continuous.")
    survey = _survey(call, attempt)
    kinks = {str(kink.label): kink for kink in (as_kink(call, *pair, start) for pair in survey.outers.items())}
    log_density = survey.log_marginal or functools.partial(_log_joint, set(survey.outers))
    energy = Program(jax.tree_util.Partial(functools.partial(_potential, log_density), *call, survey.priors), start)
    derived = None
    if survey.has_deterministic:
        derived = Program(functools.partial(_deterministic, call, discrete), start, is_differentiated=False)
    levels = None
    if (survey.links or survey.standard) and not discrete:
        levels = levels_of(functools.partial(frames, call, survey.links), survey.links, survey.standard, start)
    penalty = _supports(call, survey, start, start | discrete)
    penalty |= {name: prior + penalty[name] for name, prior in survey.priors.items()}
    potential = ModelPotential(
        energy, derived, dict(kinks), _Prior(draw, start), levels, tuple(sorted(survey.heavy_tailed))
    )
    return Model(potential, penalty | kinks, jax.device_put(start))

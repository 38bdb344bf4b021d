"""Masks, loops, point masses, predictions and threads in NumPyro models."""

import contextlib
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import special, stats

import bregman_jax as bj
from bregman_jax.interop import from_numpyro
from tests.checks import COARSE, KEY, SIGMAS, assert_follows, assert_independent_mean

FLIPS = np.array([1, 0, 1, 1, 0, 1, 1, 1, 0, 1])
IS_SEEN = np.arange(10) < 8


def assert_evidence(model, expected):
    found = bj.estimate_log_evidence(KEY, *from_numpyro(model))
    assert abs(found.value - expected) <= SIGMAS * found.error + 1e-5


def test_the_evidence_under_obs_mask_is_that_of_the_seen_data():
    y = np.where(IS_SEEN, 0.5, np.nan)

    def model():
        p = numpyro.sample("p", dist.Uniform())
        with numpyro.plate("rows", 10):
            numpyro.sample("flips", dist.Bernoulli(p), obs=FLIPS, obs_mask=IS_SEEN)
            # A second mask leaves out one row that was seen and one that was not.
            with handlers.mask(mask=np.arange(10) % 9 > 0):
                numpyro.sample("y", dist.Normal(), obs=y, obs_mask=IS_SEEN)

    assert_evidence(model, special.betaln(7, 3) + 7 * stats.norm.logpdf(0.5))


def test_the_evidence_of_discrete_unknowns_alone_leaves_out_padding():
    def model():
        with numpyro.plate("rows", 10), handlers.mask(mask=IS_SEEN):
            kind = numpyro.sample("kind", dist.Categorical(jnp.array([0.5, 0.25, 0.25])))
            numpyro.sample("flips", dist.Bernoulli(jnp.array([0.2, 0.4, 0.8])[kind]), obs=FLIPS)

    assert_evidence(model, stats.bernoulli(0.4).logpmf(FLIPS[IS_SEEN]).sum())


@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.Normal().mask(False),
        lambda: dist.Normal().mask(np.array([True, False])),
        lambda: dist.TransformedDistribution(dist.Normal().mask(False), ExpTransform()),
        lambda: dist.TransformedDistribution(
            dist.ImproperUniform(dist.constraints.real, (), ()), AffineTransform(0, 2)
        ),
        lambda: dist.Bernoulli(0.5).mask(False),
    ],
)
def test_a_flat_prior_has_no_evidence(prior):
    def model():
        with numpyro.plate("rows", 2):
            numpyro.sample("y", dist.Normal(numpyro.sample("m", prior())), obs=np.ones(2))

    with pytest.raises(ValueError, match="prior of 'm' is improper"):
        bj.estimate_log_evidence(KEY, *from_numpyro(model))


def test_a_model_without_unknowns_cannot_be_sampled():
    converted = from_numpyro(lambda: numpyro.sample("y", dist.Normal(), obs=1.0))
    with pytest.raises(ValueError, match="no continuous latent sites"):
        bj.sample(KEY, *converted)


def mixture(*components):
    weights = dist.Categorical(jnp.ones(2) / 2)
    return dist.MixtureGeneral(weights, components, support=dist.constraints.real)


@pytest.mark.skipif(not hasattr(dist, "HurdleGamma"), reason="NumPyro has these from 0.22 on")
@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.HurdleGamma(0.5, 2.0, 1.0),
        lambda: dist.HurdleLogNormal(0.5).expand([2]).to_event(1),
        lambda: dist.HurdleDistribution(dist.Exponential(), gate_logits=0.0).mask(np.ones(2, bool)),
        lambda: dist.TransformedDistribution(
            dist.HurdleGamma(0.5, 2.0, 1.0), AffineTransform(1, 2)
        ),
        lambda: dist.TransformedDistribution(dist.Poisson(2.0), AffineTransform(0.0, 0.5)),
        lambda: dist.RightCensoredDistribution(dist.Normal(), True),
        lambda: dist.LeftCensoredDistribution(dist.Normal(), np.array([True, False])),
        lambda: dist.Delta(1.0).expand([2]),
        lambda: mixture(dist.Normal(), dist.Delta(0.0)),
        lambda: mixture(dist.Normal(), mixture(dist.Normal(), dist.Poisson(1.0))),
        lambda: dist.MixtureSameFamily(
            dist.Categorical(jnp.ones(2) / 2), dist.Delta(jnp.arange(2.0))
        ),
    ],
)
def test_a_latent_point_mass_is_refused_by_name(make):
    with pytest.raises(ValueError, match="'site'.*(probability of their own|Delta)"):
        from_numpyro(lambda: numpyro.sample("site", make()))


IS_PRESENT = np.array([[True, True], [True, False]])


def ragged(spread=1.0, scale=None):
    mean = numpyro.sample("mean", dist.Normal())
    weight = handlers.scale(scale=scale) if scale else contextlib.nullcontext()
    plates = numpyro.plate("groups", 2, dim=-2), numpyro.plate("members", 2, dim=-1)
    with plates[0], plates[1], handlers.mask(mask=IS_PRESENT), weight:
        effect = numpyro.sample("effect", dist.Normal(mean, spread))
        numpyro.sample("y", dist.Normal(effect), obs=np.where(IS_PRESENT, 2.0, np.nan))


def test_masked_members_of_a_plate_count_for_nothing():
    converted = from_numpyro(ragged)
    result = bj.sample(KEY, *converted, num_draws=200)
    assert result.is_healthy and not converted.potential_fn.improper
    assert_follows(result.draws["mean"], stats.norm(1.2, 0.4**0.5), sees=COARSE)
    padding = result.draws["effect"][..., 1, 1] - result.draws["mean"]
    assert_follows(padding, stats.norm(), sees=COARSE)


@pytest.mark.parametrize("options", [{"spread": 1.0 * IS_PRESENT}, {"scale": 0.5}])
def test_padding_that_can_have_no_prior_is_refused_for_its_mask(options):
    with pytest.raises(ValueError, match="mask.*'effect'"):
        from_numpyro(ragged, **options)


@pytest.mark.parametrize(
    ("likelihood", "law"),
    [
        (lambda x: dist.Normal(x, 1e5), lambda x: stats.norm(x, 1e5)),
        (lambda x: dist.Uniform(x - 1, x + 1), lambda x: stats.uniform(x - 1, 2)),
    ],
    ids=["lost in rounding", "impossible under the prior"],
)
def test_a_masked_entry_that_is_read_stays_flat_where_no_draw_shows_it(likelihood, law):
    data = np.array([0.0, 3.5])

    def model():
        with numpyro.plate("rows", 2), handlers.mask(mask=np.array([True, False])):
            x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", likelihood(x), obs=data)

    potential = from_numpyro(model).potential_fn
    x = np.array([0.5, 4.0])
    expected = -stats.norm.logpdf(x[0]) - law(x).logpdf(data).sum()
    assert_allclose(potential({"x": x}), expected, rtol=1e-5)
    assert potential.improper == ("x",)


def test_masked_steps_of_a_loop_count_for_nothing():
    def model():
        def step(last, is_present):
            with handlers.mask(mask=is_present):
                x = numpyro.sample("x", dist.Normal(last))
            return x, None

        scan(step, 0.0, np.array([True, True, False]))

    potential = from_numpyro(model).potential_fn
    assert_allclose(
        potential({"x": np.array([1.0, 3, 6])}), -stats.norm.logpdf([1, 2, 3]).sum(), 1e-6
    )


@pytest.mark.parametrize("is_loop", [True, False])
def test_subsampling_in_a_body_is_refused_by_name(is_loop):
    def model():
        mean = numpyro.sample("mean", dist.Normal())

        def observe(y):
            with numpyro.plate("rows", 4, subsample_size=2) as rows:
                numpyro.sample("y", dist.Normal(mean), obs=y[rows])

        if is_loop:
            scan(lambda _, y: (None, observe(y)), None, jnp.ones((3, 4)))
        else:
            cond(mean > 0, observe, observe, jnp.ones(4))

    with pytest.raises(ValueError, match="'rows'.*needs all the data"):
        from_numpyro(model)


def test_a_random_walk_beside_a_correlation_matrix():
    def model():
        numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
        scan(lambda last, _: (numpyro.sample("x", dist.Normal(last)), None), 0.0, None, length=3)

    draws = bj.sample(KEY, *from_numpyro(model), num_draws=200).draws
    assert_follows(draws["x"], stats.norm(0, np.sqrt([1, 2, 3])), sees=COARSE)
    assert_follows(draws["factor"][..., 1, 0], stats.beta(2, 2, -1, 2), sees=COARSE)


@pytest.mark.parametrize("num_steps", [3, 4])
@pytest.mark.parametrize("kind", ["floor of each step", "floor of each entry", "one mean", "shift"])
def test_a_vector_observed_above_a_floor_in_a_loop(kind, num_steps):
    floors = np.arange(num_steps, dtype=float)
    y = floors[:, None] + np.array([0.2, 0.5, 0.9])
    lasts = np.vstack([np.zeros(3), y[:-1]])

    def law(last, scale, floor):
        if kind == "shift":
            base = dist.HalfNormal(scale * jnp.ones(3))
            return dist.TransformedDistribution(base, AffineTransform(floor, 1.0))
        low = floor * jnp.ones(3) if kind == "floor of each entry" else floor
        return dist.TruncatedNormal(last[0] if kind == "one mean" else last, scale, low=low)

    def model():
        scale = numpyro.sample("scale", dist.Exponential())

        def step(last, row):
            return numpyro.sample("y", law(last, scale, row[0]), obs=row[1]), None

        scan(step, jnp.zeros(3), (floors, y))

    means = {"one mean": lasts[:, :1], "shift": floors[:, None]}.get(kind, lasts)
    exact = stats.truncnorm((floors[:, None] - means) / 2, np.inf, means, 2).logpdf(y).sum()
    assert_allclose(from_numpyro(model).potential_fn({"scale": 2.0}), 2 - exact, rtol=1e-5)


def test_each_step_of_a_loop_is_predicted_from_the_last_prediction():
    def model():
        drift = numpyro.sample("drift", dist.Normal())

        def step(last, y):
            return numpyro.sample("y", dist.Normal(last + drift), obs=y), None

        scan(step, jnp.zeros(2), jnp.full((3, 2), 100.0))

    predict = from_numpyro(model).potential_fn.origin.predictor()
    walks = predict(KEY, {"drift": np.ones(4000, np.float32)})["y"]
    steps = np.diff(walks, axis=1, prepend=0).reshape(4000, 6) - 1
    assert_independent_mean(steps, 0)
    assert_independent_mean(steps[:, :, None] * steps[:, None], np.eye(6))


def test_models_are_read_on_several_threads(monkeypatch):
    monkeypatch.setattr(dist.Distribution, "_validate_args", True)

    def model(centre):
        for index in range(10):
            numpyro.sample(f"x{index}", dist.Normal(centre))

    def energy(centre):
        potential, _, start = from_numpyro(model, centre)
        return potential(jax.tree.map(np.zeros_like, start))

    filters = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(energy, np.arange(6.0)))
    assert_allclose(found, -10 * stats.norm.logpdf(np.arange(6)), rtol=1e-5)
    assert warnings.filters == filters and dist.Distribution._validate_args


def test_the_users_default_for_validation_is_kept(monkeypatch):
    monkeypatch.setattr(dist.Distribution, "_validate_args", False)
    from_numpyro(lambda: numpyro.sample("x", dist.Normal()))
    assert dist.Distribution._validate_args is False


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_value_outside_its_support_is_named_without_numpyros_warning():
    def model():
        numpyro.sample("y", dist.Uniform(numpyro.sample("t", dist.Normal()), 9), obs=1.0)

    assert from_numpyro(model).potential_fn.origin.impossible_sites({"t": 2.0}) == ["y"]

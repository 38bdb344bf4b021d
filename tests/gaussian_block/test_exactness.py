"""The block sampler against a Kalman smoother, quadrature and its own prior."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bregman_jax as bj
from bregman_jax.gaussian_block import kinks
from bregman_jax.gaussian_block.kernel import GaussianBlock
from bregman_jax.gaussian_block.proposals import StudentT
from bregman_jax.penalties import (
    L1,
    ElasticNet,
    GroupL1,
    Hinge,
    NonNegative,
    Pinball,
    TotalVariation,
)
from tests.checks import KEY, P_VALUE, SEED, assert_follows, assert_mean
from tests.gaussian_block.models import level_answer, level_target


def test_a_local_level_matches_the_kalman_smoother():
    result = bj.sample(KEY, *level_target(), num_draws=2000)
    assert isinstance(result.kernel, GaussianBlock)
    assert result.kernel.proposals.num_draws > 0
    assert result.is_healthy
    first, second, _ = level_answer()
    for name, draws in result.draws.items():
        kept = (..., slice(None, None, 20)) if name == "level" else ...
        centred = draws - first[name]
        assert_mean(centred[kept], 0)
        assert_mean(centred[kept] ** 2, (second[name] - first[name] ** 2)[kept])


def counts_and_answer():
    """Poisson counts with Laplace log rates, which are independent given their scale."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(rng.laplace(0, 0.7, 30)))
    scales = np.linspace(0.01, 4, 400)[:, None, None]
    logs = np.linspace(-25, 6, 3101)
    joint = stats.laplace.pdf(logs, 0, scales) * stats.poisson.pmf(counts[:, None], np.exp(logs))
    marginals = joint.sum(axis=-1)
    weights = np.prod(marginals, axis=1) * np.exp(-scales.ravel())
    weights /= weights.sum()
    moments = {
        power: {
            "scale": weights @ scales.ravel() ** power,
            "x": weights @ (joint @ logs**power / marginals),
        }
        for power in (1, 2)
    }
    return counts, moments


@pytest.mark.parametrize("is_spoilt", [False, True])
def test_a_poisson_lasso_matches_quadrature_however_poor_the_fit(is_spoilt):
    counts, moments = counts_and_answer()

    def potential(position):
        x, scale = position["x"], position["scale"]
        return jnp.sum(jnp.exp(x) - counts * x) + len(x) * jnp.log(scale) + scale

    kink = L1().of(lambda position: position["x"] / position["scale"])
    start = {"x": np.zeros(len(counts)), "scale": 1.0}
    penalty = kink + {"x": None, "scale": NonNegative()}
    kernel, state = bj.warmup(KEY, potential, penalty, start, hyperparameters=("scale",))
    if is_spoilt:
        law = kernel.proposals.law
        misplaced = StudentT.of(law.centre + law.root[0], law.root / 2)
        proposals = kernel.proposals.with_draws(misplaced)
        kernel = dataclasses.replace(kernel, anchor=kernel.anchor + 0.5, proposals=proposals)
    draws = bj.run(jax.random.fold_in(KEY, 1), kernel, state=state, num_draws=5000).draws
    for power, expected in moments.items():
        for name in draws:
            assert_mean(draws[name] ** power, expected[name])


def test_without_data_a_weight_follows_its_prior():
    """Each kind of kink must then give exactly the normalising constant that `weighted_by` adds."""
    penalty = {
        "a": Pinball(0.8).weighted_by("weight"),
        "b": GroupL1(groups=np.arange(18) // 3).weighted_by("weight"),
        "c": (TotalVariation() + L1(0.3)).weighted_by("weight"),
        "weight": NonNegative(),
    }
    start = {"a": np.zeros(18), "b": np.zeros(18), "c": np.zeros(18), "weight": 1.0}

    def potential(position):
        return position["weight"] - 4 * jnp.log(position["weight"])

    result = bj.sample(KEY, potential, penalty, start, hyperparameters=("weight",), num_draws=3000)
    weight = result.draws["weight"]
    assert_follows(weight, stats.gamma(5))
    assert_mean(result.draws["a"][..., 0] < 0, 0.8)
    assert_follows(weight * np.linalg.norm(result.draws["b"][..., :3], axis=-1), stats.gamma(3))


@pytest.mark.parametrize(
    "penalty",
    [
        L1(np.arange(4.0)),
        ElasticNet(0.5, 2.0),
        Pinball(0.2, 3.0),
        Hinge(2.0),
        GroupL1(np.arange(3.0)),
        TotalVariation(1.5),
        TotalVariation(1.5, isotropic=False),
        TotalVariation(channel_axis=0),
    ],
)
def test_a_penalty_is_its_smooth_part_plus_its_norms(penalty):
    x = jnp.asarray(np.random.default_rng(SEED).normal(size=(3, 4)))
    norms = kinks.as_norms(penalty.for_proposals(), x)
    assert norms.squares.size
    np.testing.assert_allclose(norms.smooth + np.sqrt(norms.squares).sum(), penalty(x), rtol=1e-5)


@pytest.mark.parametrize("norm", [1e-4, 0.01, 1.0, 300.0])
def test_precisions_are_inverse_gaussian(norm):
    squares = jnp.full(20_000, norm**2)
    precisions = kinks.draw_precisions(KEY, squares)
    assert stats.kstest(precisions, stats.invgauss(1 / norm).cdf).pvalue > P_VALUE


def test_independent_draws_have_the_density_that_accepts_them():
    centre = np.array([1.0, -2.0, 0.5], np.float32)
    root = np.array([[2.0, 1.0, -1.0], [0.0, 0.5, 0.3], [0.0, 0.0, 0.1]], np.float32)
    law = StudentT.of(centre, root)
    draws = np.asarray(law.draw(KEY, 20_000))
    covariance = root.T @ root
    offsets = draws - centre
    distances = np.sum(offsets * np.linalg.solve(covariance, offsets.T).T, axis=1)
    assert stats.kstest(distances / 3, stats.f(3, 4).cdf).pvalue > P_VALUE
    expected = stats.multivariate_t(centre, covariance, df=4).logpdf
    energies = jax.vmap(law.energy)(draws[:50])
    np.testing.assert_allclose(energies, expected(centre) - expected(draws[:50]), atol=1e-3)


def test_ranks_are_uniform_for_data_from_the_prior():
    """Simulation-based calibration of a logistic lasso, with all data sets in one traced call."""
    rng = np.random.default_rng(SEED)
    num_sets, num_rows, size = 300, 8, 12
    design = rng.normal(size=(num_rows, size))
    weights = rng.gamma(4.0, 0.5, num_sets)
    coefficients = rng.laplace(size=(num_sets, size)) / weights[:, None]
    labels = np.sign(coefficients @ design.T + rng.logistic(size=(num_sets, num_rows)))
    penalty = {"x": L1().weighted_by("weight"), "weight": NonNegative()}

    def fit(key, signs):
        def potential(position):
            misfit = jnp.sum(jnp.logaddexp(0, -signs * (design @ position["x"])))
            return misfit + 2 * position["weight"] - 3 * jnp.log(position["weight"])

        start = {"x": jnp.zeros(size), "weight": 1.0}
        options = {"num_chains": 3, "num_draws": 3, "thin": 20, "num_warmup": 100}
        return bj.sample(key, potential, penalty, start, hyperparameters=("weight",), **options)

    result = jax.vmap(fit)(jax.random.split(KEY, num_sets), labels)
    assert isinstance(result.kernel, GaussianBlock)
    quantities = [
        (result.draws["weight"], weights),
        (result.draws["x"][..., 0], coefficients[:, 0]),
        (np.abs(result.draws["x"]).sum(axis=-1), np.abs(coefficients).sum(axis=-1)),
    ]
    for draws, truths in quantities:
        ranks = np.sum(draws < truths[:, None, None], axis=(1, 2))
        assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > P_VALUE

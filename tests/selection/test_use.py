"""`SpikeAndSlab` with the rest of the library: reports, options, front ends and mistakes."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bregman_jax as bj
from bregman_jax.diagnostics import inclusion
from bregman_jax.penalties import L1, Box, NonNegative, Pinball, Polytope, SpikeAndSlab
from bregman_jax.selection import adaptation
from tests.checks import COARSE, KEY, SEED, SIGMAS, assert_mean, assert_trees_equal, compilations
from tests.selection.answers import (
    assert_posterior,
    by_quadrature,
    correlated_design,
    gaussian_posterior,
    squares,
)

RNG = np.random.default_rng(0)
DESIGN = correlated_design(RNG, 30, 6).astype(np.float32)
RESPONSE = (DESIGN @ [0, 0, 3.0, 0, 0.6, 0] + RNG.normal(size=30)).astype(np.float32)
MISFIT = squares(DESIGN, RESPONSE)
PRIOR = SpikeAndSlab(0.2, 2.0)
ANSWER = gaussian_posterior(DESIGN, RESPONSE, 1.0, 2.0, 0.2)
START = np.zeros(6)


@pytest.fixture(scope="module")
def result():
    return bj.sample(KEY, MISFIT, PRIOR, START)


def test_a_gaussian_likelihood_rejects_no_flip(result):
    assert result.info.acceptance_rate.mean() > 0.99
    np.testing.assert_array_equal(result.info.num_included, (result.draws != 0).sum(axis=2))


def test_inclusion_is_the_share_of_draws_also_if_they_are_not_kept(result):
    np.testing.assert_allclose(result.inclusion, (result.draws != 0).mean(axis=(0, 1)), atol=1e-6)
    streamed = bj.sample(KEY, MISFIT, PRIOR, START, keep_draws=False)
    summary = streamed.summary()
    assert not summary.concerns
    errors = np.maximum(summary.columns["incl_mcse"], 1e-4)
    assert np.all(np.abs(streamed.inclusion - ANSWER[0]) < (SIGMAS + 1) * errors)
    assert bj.sample(KEY, MISFIT, None, START, num_draws=1).inclusion is None


def test_the_summary_and_the_plot_list_the_predictors_by_inclusion(result):
    summary = result.summary(max_rows=3)
    likeliest = [f"x[{index}]" for index in np.argsort(-result.inclusion)[:3]]
    assert [line.split()[0] for line in summary.splitlines() if line.startswith("x[")] == likeliest
    assert not summary.concerns
    indicators = (result.draws != 0).astype(float)
    np.testing.assert_allclose(
        summary.columns["incl_mcse"], np.nan_to_num(bj.diagnostics.mcse(indicators)), atol=1e-6
    )
    (axes,) = bj.plot.inclusion(result, count=2, labels=list("abcdef")).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["c", "e"]
    np.testing.assert_allclose([bar.get_width() for bar in axes.patches], result.inclusion[[2, 4]])


@pytest.mark.parametrize("keep_draws", [True, False])
def test_target_ess_bounds_the_error_of_every_inclusion(keep_draws):
    result = bj.sample(KEY, MISFIT, PRIOR, START, target_ess=2500, keep_draws=keep_draws)
    assert result.is_healthy and result.num_draws < 3000
    assert np.nanmax(result.summary().columns["incl_mcse"]) <= 0.01
    assert np.abs(result.inclusion - ANSWER[0]).max() < SIGMAS * 0.01


def test_nothing_included_is_no_alarm():
    result = bj.sample(KEY, squares(DESIGN, 0 * RESPONSE), SpikeAndSlab(1e-9, 2.0), START)
    assert not result.draws.any() and result.is_healthy and not result.summary().concerns


def _frozen(kernel):
    return dataclasses.replace(kernel, num_flips=np.int32(0), parallel_share=np.float32(0))


def test_chains_that_settle_on_different_twins_are_an_alarm(result):
    twins = DESIGN[:, [0, 1, 2, 2, 4, 5]]
    kernel = _frozen(result.kernel.with_target(potential_fn=squares(twins, RESPONSE)))
    starts = 3.0 * np.eye(6)[[2, 3] * 16] + 0.5 * np.eye(6)[4]
    with pytest.warns(RuntimeWarning) as caught:
        stuck = bj.run(KEY, kernel, initial_positions=starts)
    pattern = r"include different predictors: one has x\[[23]\]"
    assert any(re.search(pattern, str(each.message)) for each in caught)
    assert not stuck.is_healthy


def test_a_predictor_that_stays_out_against_its_odds_is_an_alarm(result):
    with pytest.warns(RuntimeWarning, match=r"x\[2\] is included in 0% of the draws, though"):
        bj.run(KEY, _frozen(result.kernel), np.eye(6)[4], num_chains=32)


def test_errors_of_slow_indicators_count_the_autocorrelation():
    rng = np.random.default_rng(SEED)
    flips = rng.random((4, 4000, 100)) < 0.02
    draws = (np.cumsum(flips, axis=1) + rng.integers(2, size=(4, 1, 100))) % 2 * 1.5
    true = np.sqrt(0.25 * (0.98 / 0.02) / 16_000)
    assert 0.9 < np.median(inclusion.of_draws(draws).mcse) / true < 1.2


def test_five_signals_among_thousands_from_a_crowded_start():
    rng = np.random.default_rng(SEED)
    design = rng.normal(size=(100, 2000)).astype(np.float32)
    response = 1000 + design[:, :5] @ [20, -20, 15, 15, -10] + 3 * rng.normal(size=100)

    def potential(x):
        residual = response - x["intercept"] - design @ x["w"]
        return jnp.sum(residual**2) / 2 * jnp.exp(-2 * x["log_noise"]) + 100 * x["log_noise"]

    penalty = {"w": SpikeAndSlab(0.002, 20.0), "intercept": None, "log_noise": None}
    start = {"w": np.ones(2000), "intercept": 0.0, "log_noise": 0.0}
    result = bj.sample(KEY, potential, penalty, start, target_ess=400)
    assert result.inclusion["w"][:5].min() == 1 and result.inclusion["w"][5:].sum() < 1.5
    assert result.inclusion["intercept"] == 1
    assert result.kernel.curvature.followers.follows.tolist() == [True, False]  # not the noise
    assert not result.summary().concerns


def test_a_chain_that_is_left_far_behind_joins_the_others():
    starts = np.zeros((8, 6))
    starts[0] = 3e4
    result = bj.sample(KEY, MISFIT, PRIOR, initial_positions=starts)
    assert_posterior(result.draws, ANSWER, sees=COARSE)


def test_other_entries_keep_their_own_penalties():
    def potential(x):
        return MISFIT(x["w"].ravel())

    triangle = Polytope(np.ones((1, 2)), np.ones(1)) + NonNegative()
    penalty = {"w": PRIOR, "kinked": L1(2.0), "inside": triangle}
    start = {"w": np.zeros((2, 3)), "kinked": np.zeros(30), "inside": np.full(2, 0.2)}
    result = bj.sample(KEY, potential, penalty, start)
    assert_posterior(result.draws["w"].reshape(32, -1, 6), ANSWER, sees=COARSE)
    assert_mean(np.abs(result.draws["kinked"]), 0.5, sees=COARSE)
    assert_mean(result.draws["inside"], 1 / 3, sees=COARSE)


def test_a_potential_without_a_second_derivative():
    @jax.custom_vjp
    def misfit(x):
        return MISFIT(x)

    def backward(x, weight):
        outside = jax.pure_callback(np.asarray, x, x, vmap_method="expand_dims")
        return (weight * jax.grad(MISFIT)(outside),)

    misfit.defvjp(lambda x: (misfit(x), x), backward)
    result = bj.sample(KEY, misfit, PRIOR, START, num_chains=8, num_draws=400)
    assert not result.kernel.curvature.has_second_derivative
    assert_posterior(result.draws, ANSWER, sees=COARSE)


def test_the_kernel_moves_to_another_prior_without_compiling(result):
    bj.run(KEY, result.kernel, state=result.state)
    with compilations() as found:
        kernel = result.kernel.with_target(penalty=SpikeAndSlab(0.5, 1.0))
        moved = bj.run(KEY, kernel, state=result.state, num_warmup=20)
    assert not found
    assert_posterior(moved.draws, gaussian_posterior(DESIGN, RESPONSE, 1.0, 1.0, 0.5))
    with pytest.raises(ValueError, match="tuned with SpikeAndSlab"):
        result.kernel.with_target(penalty=L1(1.0))


def test_its_step_lowers_for_cuda_and_stays_on_the_device(result):
    step = jax.jit(lambda keys: jax.vmap(result.kernel.step)(keys, result.state)[0].position)
    exported = jax.export.export(step, platforms=["cuda"])(jax.random.split(KEY, 32))
    assert "callback" not in exported.mlir_module()


def test_a_checkpoint_continues_with_the_same_draws(tmp_path, result):
    bj.sample(KEY, MISFIT, PRIOR, START, num_draws=60, checkpoint=tmp_path)
    resumed = bj.sample(KEY, MISFIT, PRIOR, START, checkpoint=tmp_path)
    assert_trees_equal((resumed.draws, resumed.inclusion), (result.draws, result.inclusion))
    with pytest.raises(ValueError, match="checkpoint"):
        bj.sample(KEY, MISFIT, SpikeAndSlab(0.3, 2.0), START, checkpoint=tmp_path)


def _numpyro_model():
    import numpyro
    import numpyro.distributions as dist

    def model():
        numpyro.sample("share", dist.Beta(2.0, 8.0))
        w = numpyro.sample("w", dist.ImproperUniform(dist.constraints.positive, (), (2,)))
        numpyro.sample("y", dist.Normal(DESIGN[:, 3:5] @ w, 6.0), obs=RESPONSE)

    return bj.interop.from_numpyro(model)


def _pymc_model():
    import pymc as pm

    with pm.Model() as model:
        pm.Beta("share", 2.0, 8.0)
        pm.Normal("y", DESIGN[:, 3:5] @ pm.HalfFlat("w", shape=2), 6.0, observed=RESPONSE)
    return bj.interop.from_pymc(model)


@pytest.mark.parametrize("front_end", [_numpyro_model, _pymc_model])
def test_a_flat_site_of_a_front_end_takes_the_prior(front_end):
    potential, penalty, start = front_end()
    penalty = penalty | {"w": penalty["w"] + SpikeAndSlab("share", 2.0)}
    result = bj.sample(KEY, potential, penalty, start)

    def log_likelihood(rows):
        # With the share integrated out, the models of 0, 1 and 2 have these weights.
        of_size = np.log([8 * 9, 2 * 8, 2 * 3])[(rows != 0).sum(axis=1)]
        return of_size - ((RESPONSE - rows @ DESIGN[:, 3:5].T) ** 2).sum(axis=1) / 72

    assert_posterior(result.draws["w"], by_quadrature(log_likelihood, 2, 0.5, 2.0, 0.0, 10.0))
    assert (result.to_arviz().posterior["w"] == 0).any()


def _in_dict(penalty, **options):
    start = {"w": START, "other": 0.5}
    return bj.sample(KEY, lambda x: MISFIT(x["w"]), penalty, start, **options)


MISTAKES = {
    "find_mode": lambda: bj.find_mode(MISFIT, PRIOR, START),
    "estimate_log_evidence": lambda: bj.estimate_log_evidence(KEY, MISFIT, PRIOR, START),
    "BregmanProx": lambda: bj.BregmanProx(PRIOR + NonNegative(), 0.1),
    "point mass": lambda: PRIOR.prox(START),
    "exact=False": lambda: bj.sample(KEY, MISFIT, PRIOR, START, exact=False),
    "tempering": lambda: bj.sample(KEY, MISFIT, PRIOR, START, tempering=True),
    "at most 1": lambda: SpikeAndSlab(5, 1.0),
    "slab_scale": lambda: SpikeAndSlab(0.5, 0.0),
    "no `of`": lambda: PRIOR.of(jnp.diff),
    "does not fit": lambda: bj.sample(KEY, MISFIT, SpikeAndSlab(np.full(5, 0.1), 1.0), START),
    "must hold 0": lambda: bj.sample(KEY, MISFIT, PRIOR + Box(1, 2), START),
    "got L1": lambda: bj.sample(KEY, MISFIT, PRIOR + L1(1.0), START),
    "smooth likelihood": lambda: bj.sample(KEY, None, PRIOR + Pinball(0.5).of(jnp.diff), START),
    "must be a dict": lambda: bj.sample(KEY, MISFIT, SpikeAndSlab("share", 1.0), START),
    "has only": lambda: _in_dict({"w": SpikeAndSlab("share", 1.0), "other": None}),
    r"Box\(0, 1\)": lambda: _in_dict({"w": SpikeAndSlab("other", 1.0), "other": NonNegative()}),
    r"NonNegative\(\)": lambda: _in_dict(SpikeAndSlab(0.5, "other") + NonNegative()),
    "no weighted_by": lambda: _in_dict({"w": PRIOR.weighted_by("other"), "other": NonNegative()}),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_refused_by_name(cause):
    with pytest.raises((ValueError, TypeError), match=f"(?=.*SpikeAndSlab)(?=.*{cause})"):
        MISTAKES[cause]()


def test_a_bridge_is_refused(result):
    with pytest.raises(ValueError, match="SpikeAndSlab cannot be used with a Bridge"):
        bj.Bridge(result.kernel)


def test_first_bounds_on_an_entry_without_a_spike_need_a_new_warm_up():
    def potential(x):
        return MISFIT(x["w"]) + x["level"] ** 2 / 2

    start = {"w": START, "level": 0.0}
    kernel, _ = bj.warmup(KEY, potential, {"w": PRIOR, "level": None}, start)
    with pytest.raises(ValueError, match="warm up again"):
        kernel.with_target(penalty={"w": PRIOR, "level": Box(0, 1)})


def test_a_warm_up_that_never_settles_warns_also_after_resuming(tmp_path, monkeypatch):
    monkeypatch.setattr(adaptation, "has_settled", lambda earlier, later: False)
    for num_draws in (200, 300):
        with pytest.warns(RuntimeWarning, match="still changing when warm-up ended"):
            found = bj.sample(
                KEY, MISFIT, PRIOR, START, num_warmup=100, num_draws=num_draws, checkpoint=tmp_path
            )
        assert not found.is_healthy

"""The block sampler in all the ways that a tuned kernel is used."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import bregman_jax as bj
from bregman_jax.gaussian_block.kernel import GaussianBlock
from bregman_jax.penalties import Box, NonNegative
from bregman_jax.running.drivers.block_warmup import HostWarmup
from bregman_jax.running.drivers.job import Job
from tests.checks import COARSE, KEY, SIGMAS, assert_mean, assert_trees_equal, run_script
from tests.gaussian_block.models import LENGTH, SERIES, level_answer, level_target, local_level

WHITE_NOISE = np.random.default_rng(0).normal(size=LENGTH)
OPTIONS = {"num_chains": 8, "num_draws": 400}


@pytest.fixture(scope="module")
def fit():
    return bj.sample(KEY, *level_target(), **OPTIONS)


def assert_is_right(result, observed=SERIES):
    assert isinstance(result.kernel, GaussianBlock)
    assert result.is_healthy
    means, *_ = level_answer(observed)
    for name in ("step", "noise"):
        assert_mean(result.draws[name], means[name], sees=COARSE)


def test_it_stops_at_a_target_ess():
    result = bj.sample(KEY, *level_target(), target_ess=600)
    assert_is_right(result)
    assert bj.diagnostics.ess_bulk(result.draws["step"]) >= 600
    assert result.num_draws < 1000


def test_a_checkpoint_continues_without_another_warm_up(fit, tmp_path, monkeypatch):
    bj.sample(KEY, *level_target(), num_chains=8, num_draws=100, checkpoint=tmp_path)
    monkeypatch.setattr(HostWarmup, "run", None)
    resumed = bj.sample(KEY, *level_target(), **OPTIONS, checkpoint=tmp_path)
    assert_trees_equal(resumed.draws, fit.draws)
    with pytest.raises(ValueError, match="another run"):
        bj.sample(KEY, *level_target(SERIES + 1), **OPTIONS, checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_checkpoint_of_hmc_goes_on_with_hmc(tmp_path):
    options = {"num_chains": 8, "num_warmup": 50, "checkpoint": tmp_path}
    first = bj.sample(KEY, *level_target(), num_draws=10, hyperparameters=(), **options)
    resumed = bj.sample(KEY, *level_target(), num_draws=20, **options)
    assert not isinstance(resumed.kernel, GaussianBlock)
    np.testing.assert_array_equal(resumed.draws["level"][:, :10], first.draws["level"])


def level_seen_twice(observed, position):
    """The same density as `local_level`, but written with more data than unknowns."""
    residuals = (jnp.stack([observed, observed]) - position["level"]) / position["noise"]
    return local_level(position["level"], position) + jnp.sum(residuals**2) / 4


def test_it_takes_over_from_an_hmc_that_proves_slow_also_in_a_checkpoint(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    observed = 0.03 * np.cumsum(rng.normal(size=600)) + rng.normal(size=600)
    _, penalty, start = level_target(observed)
    target = (Partial(level_seen_twice, observed), penalty, start)
    options = {"num_chains": 8, "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="Warm-up had not"):
        patch.setattr(Job, "_run_one_chunk", lambda _: signal.raise_signal(signal.SIGINT))
        bj.sample(KEY, *target, num_draws=300, **options)

    first = bj.sample(KEY, *target, num_draws=300, **options)
    resumed = bj.sample(KEY, *target, num_draws=400, **options)
    assert_is_right(resumed, observed)
    np.testing.assert_array_equal(resumed.draws["step"][:, :300], first.draws["step"])


def test_the_kernel_moves_to_other_data(fit):
    other = SERIES + 0.2 * np.random.default_rng(1).normal(size=LENGTH)
    kernel = fit.kernel.with_target(potential_fn=Partial(local_level, other))
    result = bj.run(KEY, kernel, initial_positions=fit.state.position, num_warmup=50, num_draws=600)
    assert_is_right(result, other)


def test_a_constraint_on_the_block_hands_the_kernel_over_to_hmc(fit):
    kernel = fit.kernel.with_target(penalty=NonNegative())
    assert not isinstance(kernel, GaussianBlock)
    start = jax.tree.map(lambda leaf: np.abs(leaf[0]), fit.state.position)
    state, info = kernel.step(KEY, kernel.init(start))
    assert info.acceptance_rate > 0
    assert state.position["level"].min() > 0


def test_a_box_on_all_leaves_hands_over_to_hmc_though_none_had_a_bound():
    """The chart then has the same single piece as before, and only its map is new."""

    def potential(position):
        x, log_scale = position["x"], position["log_scale"]
        return (jnp.sum((x / jnp.exp(log_scale)) ** 2) + log_scale**2) / 2 + x.size * log_scale

    start = {"x": np.full(20, 0.5), "log_scale": 0.5}
    tuned, _ = bj.warmup(KEY, potential, None, start, hyperparameters=("log_scale",), num_chains=8)
    assert isinstance(tuned, GaussianBlock)
    result = bj.run(KEY, tuned.with_target(penalty=Box(0, 1)), start, num_chains=8, num_draws=50)
    assert 0 <= result.draws["x"].min() < result.draws["x"].max() <= 1
    assert not isinstance(result.kernel, GaussianBlock)


def test_a_step_runs_under_jit_and_vmap_and_lowers_for_cuda(fit):
    step = jax.jit(jax.vmap(fit.kernel.step))
    keys = jax.random.split(KEY, 8)
    state, info = step(keys, fit.state)
    assert info.is_accepted.all()
    potential, *_ = level_target()
    np.testing.assert_allclose(info.logdensity, -jax.vmap(potential)(state.position), atol=1e-3)
    exported = jax.export.export(
        jax.jit(lambda keys: step(keys, fit.state)[0].position), platforms=["cuda"]
    )
    assert "callback" not in exported(keys).mlir_module()


def test_the_evidence_matches_the_kalman_filter():
    evidence = bj.estimate_log_evidence(KEY, *level_target(), tolerance=0.2)
    *_, expected = level_answer()
    assert abs(evidence.value - expected) < SIGMAS * evidence.error


def test_it_runs_on_two_devices_in_float64_under_strict_settings():
    script = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
import bregman_jax as bj
from tests.gaussian_block import test_use as t
result = bj.sample(t.KEY, *t.level_target(), num_chains=5, num_draws=700, devices=2)
assert result.draws["level"].dtype == "float64"
t.assert_is_right(result)
"""
    run_script(script)


def test_a_potential_without_a_second_derivative_gets_hmc():
    @jax.custom_vjp
    def half_square(x):
        return jnp.sum(x**2) / 2

    def backward(x, cotangent):
        same = jax.pure_callback(lambda x: x, x, x, vmap_method="broadcast_all")
        return (cotangent * same,)

    half_square.defvjp(lambda x: (half_square(x), x), backward)
    start = {"x": np.zeros(LENGTH), "mu": 0.0}
    kernel, _ = bj.warmup(
        KEY, lambda p: half_square(p["x"]) + p["mu"] ** 2, None, start, num_chains=4, num_warmup=50
    )
    assert not isinstance(kernel, GaussianBlock)


def test_a_scale_that_hmc_moves_slowly_is_named():
    def potential(position):
        x, scale = position["x"], position["scale"]
        return jnp.sum(x) / scale + len(x) * jnp.log(scale) + scale

    start = {"x": np.ones(1000), "scale": 1.0}
    with pytest.warns(RuntimeWarning) as caught:
        bj.sample(KEY, potential, NonNegative(), start, num_chains=8, num_draws=100, num_warmup=60)
    assert any("scale acts as a scale of many" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"hyperparameters": "step"}, TypeError, "tuple of names"),
        ({"hyperparameters": ("stride",)}, ValueError, "'stride', but the position has only"),
        ({"hyperparameters": ("step", "noise", "level")}, ValueError, "every entry"),
        ({"hyperparameters": ("step",), "exact": False}, ValueError, "exact=False"),
    ],
)
def test_bad_hyperparameters_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        bj.sample(KEY, *level_target(), **options)


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_numpyro_model_needs_no_option(is_centred):
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model():
        step = numpyro.sample("step", dist.HalfNormal())
        noise = numpyro.sample("noise", dist.HalfNormal())
        if is_centred:
            level = numpyro.sample("level", dist.GaussianRandomWalk(step, LENGTH))
        else:
            level = step * jnp.cumsum(numpyro.sample("z", dist.Normal().expand([LENGTH])))
        numpyro.sample("y", dist.Normal(level, noise), obs=SERIES)

    assert_is_right(bj.sample(KEY, *bj.interop.from_numpyro(model), **OPTIONS))


def test_a_pymc_model_needs_no_option():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        step = pm.HalfNormal("step")
        first = pm.Normal.dist(0, step)
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=first, shape=LENGTH)
        pm.Normal("y", level, pm.HalfNormal("noise"), observed=SERIES)
    assert_is_right(bj.sample(KEY, *bj.interop.from_pymc(model), **OPTIONS))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_new_bounds_on_a_scale_keep_the_kernel(fit):
    _, penalty, _ = level_target()
    kernel = fit.kernel.with_target(penalty=penalty | {"step": Box(0, 5)})
    assert_is_right(bj.run(KEY, kernel, initial_positions=fit.state.position, num_draws=400))

    unbounded = fit.kernel.with_target(penalty=penalty | {"step": None})
    result = bj.run(KEY, unbounded, initial_positions=fit.state.position, num_draws=40)
    assert len(np.unique(result.draws["noise"])) > 100


def test_named_hyperparameters_that_cannot_serve_are_reported():
    potential, _, start = level_target(SERIES[:5] ** 2)
    with pytest.warns(RuntimeWarning, match="so HMC takes over"):
        bj.warmup(KEY, potential, NonNegative(), start, hyperparameters=("step",), num_chains=8)


def with_vague_logarithms(misfit, spreads, position):
    logs = jnp.log(jnp.array([position["noise"], position["step"]]))
    return misfit(position) + jnp.sum((logs / spreads) ** 2 / 2 + logs)


def walk_from_anywhere(observed, position):
    squares = jnp.sum((jnp.diff(position["level"]) / position["step"]) ** 2)
    squares += jnp.sum(((observed - position["level"]) / position["noise"]) ** 2)
    return squares / 2 + LENGTH * jnp.log(position["step"] * position["noise"])


def ridge(position):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, LENGTH))
    residuals = design @ (position["level"] - rng.normal(size=LENGTH) / 5)
    noise, step = position["noise"], position["step"]
    squares = jnp.sum((residuals / noise) ** 2) + jnp.sum((position["level"] / step) ** 2)
    return squares / 2 + 40 * jnp.log(noise) + LENGTH * jnp.log(step)


@pytest.mark.parametrize(
    ("misfit", "spreads"),
    [
        (ridge, (5.0, 2.0)),
        (Partial(walk_from_anywhere, 100 + np.cumsum(WHITE_NOISE)), (3.0, 2.0)),
        (Partial(local_level, WHITE_NOISE), (2.0, 15.0)),
    ],
    ids=["noise of a ridge", "noise of a walk", "step of a walk"],
)
def test_a_tail_beyond_float32_is_not_cut_off_in_silence(misfit, spreads):
    """The data allow a scale of 0, so the posterior has the vague prior's tail."""
    _, penalty, start = level_target()
    potential = Partial(with_vague_logarithms, Partial(misfit), np.array(spreads))
    with pytest.warns(RuntimeWarning):
        result = bj.sample(KEY, potential, penalty, start, **OPTIONS)
    assert not result.is_healthy

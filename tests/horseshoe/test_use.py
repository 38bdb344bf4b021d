"""The sampler for local scales with no option set, and in the ways that a tuned kernel is used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bregman_jax as bj
from bregman_jax.horseshoe import adaptation
from bregman_jax.horseshoe.choice import Design
from bregman_jax.horseshoe.kernel import Horseshoe
from bregman_jax.running.drivers.horseshoe_warmup import HorseshoeWarmup
from tests.checks import COARSE, KEY, assert_mean, assert_trees_equal, run_script
from tests.horseshoe.models import Form, numpyro_model

FORM = Form(is_centred=False, is_regularised=False)
# The first two predictors are the same, and one of them or the third explains the response.
WIDE = np.random.default_rng(0).normal(size=(20, 200))
WIDE[:, 1] = WIDE[:, 0]
WIDE[:, 2] = -WIDE[:, 0]
OBSERVED = 3 * WIDE[:, 0] + 0.3 * np.random.default_rng(1).normal(size=20)
OPTIONS = {"num_chains": 8, "num_draws": 150}


@pytest.fixture(scope="module")
def target():
    pytest.importorskip("numpyro")
    return bj.interop.from_numpyro(numpyro_model, FORM, WIDE, OBSERVED)


@pytest.fixture(scope="module")
def fit(target):
    return bj.sample(KEY, *target, **OPTIONS)


def test_a_wide_horseshoe_needs_no_option_and_its_triplets_tie(fit):
    assert isinstance(fit.kernel, Horseshoe)
    assert fit.is_healthy
    sizes = np.abs(fit.draws["local"] * fit.draws["entries"])
    assert_mean(sizes.argmax(axis=-1)[..., None] == np.arange(3), 1 / 3, sees=COARSE)


def test_it_stops_at_a_target_ess(target):
    result = bj.sample(KEY, *target, num_chains=8, target_ess=600)
    assert isinstance(result.kernel, Horseshoe)
    assert bj.diagnostics.ess_bulk(result.draws["overall"]) >= 600
    assert result.num_draws < 1000


def test_a_checkpoint_continues_without_another_warm_up(target, fit, tmp_path, monkeypatch):
    bj.sample(KEY, *target, num_chains=8, num_draws=100, checkpoint=tmp_path)
    monkeypatch.setattr(HorseshoeWarmup, "run", None)
    resumed = bj.sample(KEY, *target, **OPTIONS, checkpoint=tmp_path)
    assert_trees_equal(resumed.draws, fit.draws)


def test_a_warm_up_that_never_settles_warns(target, monkeypatch):
    monkeypatch.setattr(adaptation, "has_settled", lambda earlier, later: False)
    with pytest.warns(RuntimeWarning, match="still changing when warm-up ended"):
        result = bj.sample(KEY, *target, **OPTIONS, num_warmup=90)
    assert isinstance(result.kernel, Horseshoe)
    assert not result.is_healthy


def test_it_takes_over_from_an_hmc_that_goes_first_and_is_slow(target, fit, monkeypatch):
    monkeypatch.setattr(Design, "should_go_first", False)
    monkeypatch.setattr(Design, "beats", lambda design, gradients: True)
    result = bj.sample(KEY, *target, **OPTIONS)
    assert isinstance(result.kernel, Horseshoe)
    noises = fit.draws["noise"]
    assert_mean(result.draws["noise"], noises.mean(), bj.diagnostics.mcse(noises), sees=2 * COARSE)


def test_a_step_lowers_for_cuda(fit):
    step = jax.jit(lambda keys: jax.vmap(fit.kernel.step)(keys, fit.state)[0].position)
    exported = jax.export.export(step, platforms=["cuda"])(jax.random.split(KEY, 8))
    assert "callback" not in exported.mlir_module()


def test_another_target_hands_the_kernel_over_to_hmc(fit):
    kernel = fit.kernel.with_target(potential_fn=lambda values: jnp.sum(values["entries"] ** 2))
    assert not isinstance(kernel, Horseshoe)


def test_it_runs_on_two_devices_in_float64_under_strict_settings():
    script = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
import bregman_jax as bj
from tests.horseshoe import models, test_use as t
form = t.Form(is_centred=False, is_regularised=True)
options = {"num_chains": 5, "num_draws": 300, "devices": 2, "hyperparameters": ("overall",)}
result = bj.sample(t.KEY, *models.plain_target(form), **options)
assert isinstance(result.kernel, t.Horseshoe)
assert result.draws["local"].dtype == "float64"
models.assert_is_posterior(form, result.draws, sees=t.COARSE)
"""
    run_script(script)

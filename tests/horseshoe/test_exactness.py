"""The sampler for local scales against importance sampling, with good surrogates and bad ones."""

import dataclasses
import functools

import numpy as np
import pytest

import bregman_jax as bj
from bregman_jax.horseshoe.kernel import Horseshoe
from tests.checks import KEY, SHARP, assert_mean
from tests.horseshoe.models import (
    Form,
    assert_is_posterior,
    numpyro_model,
    plain_target,
    pymc_model,
)

PLAIN = Form(is_centred=True, is_regularised=False)
LOGISTIC = Form(is_centred=False, is_regularised=True, is_logistic=True)
STUDENT = Form(is_centred=True, is_regularised=True, freedom=3.0)
NUM_CHAINS = 8


def target_of(form):
    if form == LOGISTIC:
        pytest.importorskip("numpyro")
        return bj.interop.from_numpyro(functools.partial(numpyro_model, form))
    if form == STUDENT:
        pytest.importorskip("pymc")
        return bj.interop.from_pymc(pymc_model(form))
    return plain_target(form)


@functools.cache
def fit(form):
    """The model is too small for the sampler to be chosen, so its hyperparameters are named."""
    options = {"hyperparameters": form.hyperparameters, "num_chains": NUM_CHAINS}
    result = bj.sample(
        KEY, *target_of(form), num_draws=2500 if form == STUDENT else 4000, **options
    )
    assert isinstance(result.kernel, Horseshoe)
    return result


@pytest.mark.parametrize("form", [PLAIN, LOGISTIC, STUDENT], ids=["plain", "logistic", "student"])
def test_a_horseshoe_matches_importance_sampling(form):
    result = fit(form)
    assert result.is_healthy
    assert result.kernel.is_gaussian != form.is_logistic
    assert_is_posterior(form, result.draws)


def test_equal_predictors_tie_and_often_change_places():
    sizes = np.abs(fit(PLAIN).draws["entries"])
    first_leads = sizes[..., 0] > sizes[..., 1]
    assert_mean(first_leads, 0.5)
    assert np.mean(first_leads[:, 1:] != first_leads[:, :-1]) > 0.4


def test_a_wrong_surrogate_leaves_the_draws_right():
    kernel = fit(PLAIN).kernel
    regression = dataclasses.replace(
        kernel.regression,
        # With a worse likelihood, chains stick where the noise is low. Their Monte Carlo error then
        # varies tenfold between runs, and cannot judge them.
        response=0.9 * kernel.regression.response,
        design=0.9 * kernel.regression.design,
        intercept_mean=kernel.regression.intercept_mean + 0.1,
    )
    prior = dataclasses.replace(kernel.prior, quantiles=1.1 * kernel.prior.quantiles + 0.1)
    spoilt = dataclasses.replace(kernel, regression=regression, prior=prior)
    result = bj.run(KEY, spoilt, state=fit(PLAIN).state, num_draws=4000)
    assert_is_posterior(PLAIN, result.draws, sees=2 * SHARP)

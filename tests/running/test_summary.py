import dataclasses

import numpy as np
import pytest

import bregman_jax as bj
from tests.checks import KEY, half_square


@pytest.fixture(scope="module")
def healthy():
    return bj.run(KEY, bj.mirror_hmc(half_square, None, None, 0.5, 3), {"a": np.zeros(2), "b": 0}, num_chains=4)


def test_healthy_run_is_called_exact_and_has_no_warnings(healthy):
    summary = healthy.summary(max_rows=2)
    assert "an exact kernel" in summary and "a[1]" in summary and "1 more" in summary and not summary.concerns
    assert summary.names == ["a[0]", "a[1]", "b"] and summary.columns["sd"] == pytest.approx(1, abs=0.06)


def test_a_stuck_chain_is_named(healthy):
    draws = {name: np.concatenate([leaf[:3], 0 * leaf[3:]]) for name, leaf in healthy.draws.items()}
    summary = dataclasses.replace(healthy, draws=draws).summary()
    assert "Chains [3] are stuck" in summary and "Poor mixing: R-hat" in summary


def test_constant_draws_do_not_look_healthy(healthy):
    summary = dataclasses.replace(healthy, draws={name: 0 * leaf for name, leaf in healthy.draws.items()}).summary()
    assert np.isnan(summary.columns["ess_bulk"]).all() and "undefined" in summary and "stuck" in summary


def test_a_biased_slow_kernel_says_both():
    summary = bj.run(KEY, bj.ula(half_square, 1e-4), 0.0, num_chains=2, num_draws=200).summary()
    assert "a biased kernel" in summary and "Poor mixing: ESS" in summary

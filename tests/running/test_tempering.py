import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import bregman_jax as bj
from tests.checks import COARSE, KEY, assert_follows, assert_mean, assert_trees_equal

NARROW, OPTIONS = 0.3, {"tempering": True, "num_chains": 8}


def two_modes(size, weight=0.3):
    """A standard normal with this weight, and a narrow one twenty of its standard deviations away."""

    def potential(x):
        far = jnp.sum((x - 20 / size**0.5) ** 2) / (2 * NARROW**2) + size * np.log(NARROW)
        return -jnp.logaddexp(jnp.log(weight) - jnp.sum(x**2) / 2, jnp.log1p(-weight) - far)

    return potential


def is_near(draws):
    return np.mean(draws, axis=-1) < 10 / draws.shape[-1] ** 0.5


PLANE = two_modes(2), None, jnp.zeros(2)


@pytest.fixture(scope="module")
def plane():
    return bj.sample(KEY, *PLANE, num_draws=6000, **OPTIONS)


def test_modes_of_unequal_width_get_their_weights_and_shapes(plane):
    near = is_near(plane.draws)
    assert_mean(near, 0.3)
    standardised = np.where(near[..., None], plane.draws, (plane.draws - 20 / 2**0.5) / NARROW)
    assert_follows(standardised, stats.norm())
    assert plane.is_healthy and "round trips" in str(plane.summary())


def test_a_ladder_far_from_its_modes_is_still_exact(plane):
    """The fitted mixture only steers. With a wrong one, the Metropolis steps must do the work."""
    old = plane.kernel.ladder.mixture
    wrong = old.centre, old.scale, old.means + np.float32(0.3), old.axes, old.spreads * np.float32(1.5)
    new = type(old)(*wrong, np.log(np.linspace(1, 5, len(old.means), dtype=np.float32)))
    kernel = jax.tree.map(lambda x: new if x is old else x, plane.kernel, is_leaf=lambda x: x is old)
    draws = bj.run(KEY, kernel, state=plane.state, num_draws=30_000).draws
    assert_mean(is_near(draws), 0.3)
    assert_follows(np.where(is_near(draws)[..., None], draws, (draws - 20 / 2**0.5) / NARROW), stats.norm())


def test_few_round_trips_give_a_warning(plane):
    with pytest.warns(RuntimeWarning) as caught:
        bj.sample(KEY, *PLANE, num_draws=3, **OPTIONS)
    assert any("round trips" in str(each.message) for each in caught)


def test_tempering_with_target_ess_and_checkpoints(tmp_path):
    result = bj.sample(KEY, *PLANE, target_ess=2000, **OPTIONS)
    assert np.min(result.ess) >= 2000
    assert_mean(is_near(result.draws), 0.3, sees=COARSE)
    whole = bj.sample(KEY, *PLANE, num_draws=900, **OPTIONS)
    bj.sample(KEY, *PLANE, num_draws=500, checkpoint=tmp_path / "run", **OPTIONS)
    assert_trees_equal(bj.sample(KEY, *PLANE, num_draws=900, checkpoint=tmp_path / "run", **OPTIONS).draws, whole.draws)


def test_thirty_dimensions_under_a_box_and_an_l1_penalty():
    size, rate, low, high = 30, 0.05, -2.0, 4.0

    def log_mass(centre, scale):
        density = stats.norm(centre, scale).pdf
        return size * np.log(integrate.quad(lambda x: density(x) * np.exp(-rate * abs(x)), low, high, points=[0, 3])[0])

    weight = 0.0005
    odds = weight / (1 - weight) * np.exp(log_mass(0, 1) - log_mass(20 / size**0.5, NARROW))
    penalty = bj.penalties.L1(rate) + bj.penalties.Box(low, high)
    draws = bj.sample(KEY, two_modes(size, weight), penalty, jnp.zeros(size), target_ess=1000, **OPTIONS).draws
    assert 0.2 < odds < 5
    assert_mean(is_near(draws), odds / (1 + odds), sees=COARSE)


def test_labels_switch():
    data = (np.repeat([-6.0, 0, 7], 20) + np.random.default_rng(0).normal(size=60)).astype(np.float32)

    def potential(means):
        return jnp.sum(means**2) / 200 - jnp.sum(jax.nn.logsumexp(-((data[:, None] - means) ** 2) / 2, axis=1))

    draws = bj.sample(KEY, potential, None, jnp.array([-5.0, 0, 5]), num_draws=1000, **OPTIONS).draws
    orders = np.argsort(draws, axis=-1)
    for first, second in zip(*np.nonzero(1 - np.eye(3)), strict=True):
        assert_mean((orders[..., 0] == first) & (orders[..., 1] == second), 1 / 6, sees=COARSE)


def test_tempering_under_vmap():
    def fit(key, weight):
        result = bj.sample(key, two_modes(2, weight), None, jnp.zeros(2), num_draws=500, **OPTIONS)
        return result.draws, result.is_healthy

    weights = np.float32([0.2, 0.6])
    draws, is_healthy = jax.jit(jax.vmap(fit))(jax.random.split(KEY), weights)
    assert is_healthy.all()
    assert_mean(np.moveaxis(is_near(draws), 0, -1), weights, sees=COARSE)


def test_a_step_lowers_for_cuda(plane):
    state = jax.tree.map(lambda leaf: leaf[0], plane.state)
    text = jax.export.export(jax.jit(plane.kernel.step), platforms=["cuda"])(KEY, state)
    assert "callback" not in text.mlir_module()


@pytest.mark.parametrize("options", [{"exact": False}, {"gibbs": {"k": lambda key, x: x["k"]}}])
def test_moves_that_keep_no_other_rung_are_refused(options):
    with pytest.raises(ValueError, match="tempering=True cannot be combined"):
        bj.sample(KEY, lambda x: x["x"] ** 2, None, {"x": 0.0, "k": 0.0}, tempering=True, **options)

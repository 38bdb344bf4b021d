"""What the probes find, and that the Gaussian which they lead to has the true Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import bregman_jax as bj
from bregman_jax.gaussian_block import choice, low_rank
from bregman_jax.gaussian_block.pattern import find_pattern
from bregman_jax.penalties import L1, GroupL1, Hinge, NonNegative, TotalVariation
from bregman_jax.running.arguments.calls import check_sample
from bregman_jax.running.arguments.options import GivenOptions
from bregman_jax.running.arguments.problem import GivenProblem
from bregman_jax.running.arguments.start import GivenStart
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.entry import block
from tests.checks import KEY, SEED

SIZE = 256
RNG = np.random.default_rng(0)
SERIES = RNG.normal(size=SIZE)
COVARIATE = RNG.normal(size=SIZE)
DESIGN = RNG.normal(size=(30, SIZE)) + 0.3
TALLER = RNG.normal(size=(150, SIZE))
TALL = RNG.normal(size=(400, SIZE))
SIGNS = np.sign(SERIES[:30])
GRID = np.arange(SIZE).reshape(16, 16)
EDGES = RNG.permutation(SIZE)[
    np.hstack([[GRID[1:].ravel(), GRID[:-1].ravel()], [GRID[:, 1:].ravel(), GRID[:, :-1].ravel()]])
]
NUM_EFFECTS = 20
GROUPS = RNG.integers(NUM_EFFECTS, size=(SIZE, 2))
UNCENTRED = DESIGN + RNG.normal(size=SIZE)


def normal(values, sd=1.0):
    return jnp.sum((values / sd) ** 2) / 2 + jnp.size(values) * jnp.log(sd)


def poisson(log_rates):
    return jnp.sum(jnp.exp(log_rates) - 2 * log_rates)


def regression(p):
    return normal(p["mu"] + DESIGN @ p["x"], p["noise"]) + normal(p["mu"], 5)


def autoregression(p):
    def step(previous, value):
        return value, normal(value - jnp.tanh(p["rho"]) * previous, p["scale"])

    return jax.lax.scan(step, 0.0, p["x"])[1].sum() + poisson(p["mu"] + p["x"]) + normal(p["mu"])


def map_with_own_effects(p):
    smooth = normal(p["x"][EDGES[0]] - p["x"][EDGES[1]]) + normal(p["x"].sum(), 0.3)
    log_rates = p["mu"] + p["scale"] * p["x"] + p["noise"] * p["own"]
    return smooth + normal(p["own"]) + normal(p["mu"]) + poisson(log_rates)


def gaussian_process(p):
    distances = np.abs(SERIES[:, None] - SERIES)
    root = jnp.linalg.cholesky(jnp.exp(-distances / p["scale"]) + 0.1 * np.eye(SIZE))
    return normal(p["x"]) + poisson(root @ p["x"])


def with_effects(groups, p):
    """A random walk, and the effects of the groups that each day belongs to."""
    mean = p["x"] + p["effects"][groups].sum(axis=1)
    of_priors = normal(jnp.diff(p["x"]), p["scale"]) + normal(p["effects"])
    return of_priors + normal(mean - SERIES, p["noise"])


def wide_graph(p):
    """Each coordinate has a few neighbours at random, so no order makes the band narrow."""
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(SIZE), (3, 1)), axis=1)
    return sum(normal(p["x"] - p["x"][order], p["scale"]) for order in orders) + poisson(p["x"])


def over_scale(penalty, fn=lambda x: x):
    return penalty.of(lambda p: fn(p["x"]) / p["scale"])


# The potential, any kinks, the entries besides x, the hyperparameters among them, and the factors.
MODELS = {
    "trend with a slope": (
        lambda p: normal(p["x"] + p["mu"] * COVARIATE - SERIES, p["noise"]),
        over_scale(L1(), lambda x: jnp.diff(x, 2)),
        "mu noise scale",
        "noise scale",
        "Bordered Banded",
    ),
    "autoregression": (autoregression, None, "mu rho scale", "rho scale", "Bordered Banded"),
    "season": (
        lambda p: with_effects(np.arange(SIZE)[:, None] % NUM_EFFECTS, p),
        None,
        "effects noise scale",
        "noise scale",
        "Bordered Banded",
    ),
    "crossed effects, whose rows are half full": (
        lambda p: with_effects(GROUPS, p),
        None,
        "effects noise scale",
        "noise scale",
        "Bordered Banded",
    ),
    "logarithms by hand": (
        lambda p: (
            normal(jnp.diff(p["x"]), jnp.exp(p["log_a"])) + normal(p["x"], jnp.exp(p["log_b"]))
        ),
        None,
        "log_a log_b",
        "log_a log_b",
        "Banded",
    ),
    "non-centred effects": (
        lambda p: normal(p["x"]) + poisson(p["mu"] + jnp.exp(p["log_a"]) * p["x"]),
        None,
        "log_a mu",
        "log_a",
        "Bordered Diagonal",
    ),
    "map": (
        map_with_own_effects,
        None,
        "mu noise own scale",
        "noise scale",
        "Updated Bordered Pendant BlockBanded",
    ),
    "non-centred walk": (
        lambda p: normal(p["x"]) + poisson(p["scale"] * jnp.cumsum(p["x"])),
        None,
        "scale",
        "scale",
        "Differenced Banded",
    ),
    "non-centred trend": (
        lambda p: normal(jnp.cumsum(p["mu"] + jnp.cumsum(p["x"])), p["noise"]) + normal(p["mu"]),
        over_scale(L1()),
        "mu noise scale",
        "noise scale",
        "Differenced Bordered Banded",
    ),
    "lasso": (regression, over_scale(L1()), "mu noise scale", "noise scale", "Updated Diagonal"),
    "lasso with a flat intercept that its predictors can replace": (
        lambda p: normal(p["mu"] + UNCENTRED @ p["x"], p["noise"]),
        over_scale(L1()),
        "mu noise scale",
        "noise scale",
        "Updated Diagonal",
    ),
    "group lasso": (
        regression,
        over_scale(GroupL1(groups=np.arange(SIZE) // 4)),
        "mu noise scale",
        "noise scale",
        "Updated Diagonal",
    ),
    "fused lasso": (
        regression,
        over_scale(L1() + TotalVariation()),
        "mu noise scale",
        "noise scale",
        "Updated Banded",
    ),
    "ridge of high rank": (
        lambda p: normal(TALLER @ p["x"], p["noise"]) + normal(p["x"], p["scale"]),
        None,
        "noise scale",
        "noise scale",
        "Updated Diagonal",
    ),
    "support vector machine": (
        lambda p: normal(p["mu"]),
        over_scale(L1()) + Hinge().of(lambda p: 1 - SIGNS * (DESIGN @ p["x"] + p["mu"])),
        "mu scale",
        "scale",
        "Updated Diagonal",
    ),
    "Gaussian process": (gaussian_process, None, "scale", "scale", "BlockBanded"),
    "wide graph": (wide_graph, None, "scale", "scale", "BlockBanded"),
    "more rows than predictors": (
        lambda p: normal(TALL @ p["x"], p["noise"]),
        over_scale(L1()),
        "noise scale",
        "noise scale",
        "BlockBanded",
    ),
}


def probed(name):
    potential, kinks, entries, *_ = MODELS[name]
    names = ["x", *entries.split()]
    shapes = {"x": SIZE, "own": SIZE, "effects": NUM_EFFECTS}
    start = {each: np.zeros(shapes.get(each, ())) for each in names}
    penalty = {each: NonNegative() if each in ("scale", "noise") else None for each in names}
    problem = GivenProblem(potential, penalty if kinks is None else kinks + penalty)
    call = check_sample(KEY, problem, GivenStart(start, num_chains=1), GivenOptions())
    problem = call.options.reader.traced(call.problem)
    on_host = block._HostCall(problem, call.start, call.options, Placement(jax.devices()[:1], 1))
    kernel, _, inside = on_host._candidate
    first = jax.tree.map(lambda leaf: leaf[0], inside.positions)
    return kernel, kernel.start(KEY, first, None), on_host.should_go_first()


@pytest.mark.parametrize("name", MODELS)
def test_the_probes_find_a_gaussian_with_the_true_hessian(name):
    *_, entries, hyperparameters, factors = MODELS[name]
    kernel, (state, _), is_chosen = probed(name)
    assert is_chosen == (name not in ("wide graph", "more rows than predictors"))
    names = np.array(sorted(["x", *entries.split()]))
    assert list(np.delete(names, kernel.partition.leaves)) == hyperparameters.split()

    rng = np.random.default_rng(SEED)
    point = kernel.partition.split(state.dual)
    # Not where the probes were, nor with their precisions.
    shifted = point.hyperparameters + rng.uniform(-0.7, 0, len(point.hyperparameters))
    anchor = jnp.full_like(point.block, 1e-6)
    precisions = jnp.exp(rng.normal(size=kernel.given(shifted).squares(anchor).shape))
    whites = rng.normal(size=(3, len(anchor)))

    @jax.jit
    def whitened_products(kernel):
        conditional = kernel.given(shifted)
        shared = kernel._shared_gram(anchor, precisions)
        factor = kernel.curvature.gaussian(conditional, anchor, precisions, shared).factor
        hessian = jax.linearize(lambda x: conditional.gradient(x, precisions), anchor)[1]
        return factor, jax.vmap(lambda z: factor.whiten(hessian(factor.velocity(z))))(whites)

    factor, products = whitened_products(kernel)
    np.testing.assert_allclose(products, whites, atol=0.05)
    for kind in factors.split():
        assert type(factor).__name__ == f"{kind}Factor"
        factor = getattr(factor, "inner", None)


@pytest.mark.parametrize(
    ("num_rows", "offset", "spread", "ridge"),
    [(50, 1.0, 2.0, 0.0), (150, 1.0, 0.7, 30.0), (50, 20.0, 0.0, 0.0)],
    ids=["lasso", "ridge of high rank", "means of twenty sds"],
)
def test_the_rows_of_unscaled_predictors_are_found_in_float32(num_rows, offset, spread, ridge):
    rng = np.random.default_rng(SEED)
    uncentred = rng.normal(size=(num_rows, SIZE)) + offset * rng.normal(size=SIZE)
    design = uncentred * rng.lognormal(0, spread, SIZE)
    hessian = design.T @ design + ridge * np.eye(SIZE)

    def product(vectors):
        return vectors.astype(np.float32) @ hessian.astype(np.float32)

    rows, diagonal = low_rank.beside_diagonal(product, [SIZE], has_kink=np.ones(SIZE, bool))
    assert len(rows) == num_rows
    sds = np.diag(hessian) ** -0.5
    errors = (rows.T @ rows + np.diag(diagonal) - hessian) * np.outer(sds, sds)
    np.testing.assert_allclose(errors, 0, atol=0.01)


@pytest.mark.parametrize("size", [200, 700, 9000])
def test_a_random_pattern_is_found_exactly(size):
    rng = np.random.default_rng(SEED)
    upper = sparse.random_array((size, size), density=3 / size, rng=rng)
    matrix = (upper + upper.T + sparse.eye_array(size)).tolil()
    dense = np.sort(rng.choice(size, 3, replace=False))
    matrix[dense] = matrix[:, dense] = 1
    matrix = matrix.tocsr()

    pattern = find_pattern(lambda vectors: vectors @ matrix, size)
    np.testing.assert_array_equal(pattern.dense, dense)
    rest = np.delete(np.arange(size), dense)
    assert (pattern.entries.astype(bool) != matrix.astype(bool))[rest][:, rest].nnz == 0


def test_rows_that_are_about_half_full_do_not_hide_a_band():
    rng = np.random.default_rng(SEED)
    links = sparse.random_array((60, 1000), density=0.04, rng=rng)
    band = sparse.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(1000, 1000))
    matrix = sparse.block_array([[sparse.eye_array(60), links], [links.T, band]]).tocsr()

    pattern = find_pattern(lambda vectors: vectors @ matrix, 1060).with_hubs_as_dense()
    np.testing.assert_array_equal(pattern.dense, np.arange(60))
    assert (pattern.entries[60:, 60:].astype(bool) != band.astype(bool)).nnz == 0


def test_a_target_without_a_small_leaf_or_a_free_large_one_is_not_probed(monkeypatch):
    monkeypatch.setattr(block, "_arranged", None)
    start = {"x": np.ones(SIZE), "scale": 1.0}
    kernel, _ = bj.warmup(
        KEY, lambda p: normal(p["x"]) + p["scale"], NonNegative(), start, num_warmup=50
    )
    assert type(kernel).__name__ == "TunedHMC"
    assert not choice.may_serve({"x": np.ones(SIZE)}, None)
    assert not choice.may_serve({"x": np.ones(100), "scale": np.ones(())}, None)
    assert choice.may_serve({"x": np.ones(SIZE), "scale": np.ones(())}, None)


def test_a_target_with_more_data_than_unknowns_is_not_probed_if_hmc_mixes(monkeypatch):
    monkeypatch.setattr(block, "_arranged", None)
    penalty = {"x": None, "noise": NonNegative()}
    start = {"x": np.zeros(SIZE), "noise": 1.0}

    def potential(p):
        return normal(TALL @ p["x"] - TALL[:, 0] ** 2, p["noise"]) + normal(p["x"]) + p["noise"]

    kernel, _ = bj.warmup(KEY, potential, penalty, start, num_chains=8)
    assert type(kernel).__name__ == "TunedHMC"

"""The cheaper gradient against JAX's own, which is applied to the untouched function."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.experimental.sparse import BCOO
from jax.tree_util import Partial
from scipy import special

import bregman_jax as bj
from bregman_jax._core.functions import Reader
from bregman_jax._core.internals import gradients
from bregman_jax._core.internals.gradients import cheaper_product
from bregman_jax._core.linalg import matvec, vecmat
from bregman_jax._core.programs import Program
from bregman_jax.targets.gradient import skipping_value
from bregman_jax.targets.potential import Potential
from tests.checks import KEY, SEED, assert_mean

rng = np.random.default_rng(SEED)
WIDE, SQUARE = (rng.normal(size=shape).astype(np.float32) for shape in ((3, 4), (4, 4)))
POINTS = rng.normal(size=(5, 4)).astype(np.float32)
SPARSE = BCOO.fromdense(WIDE)


@jax.custom_jvp
def logaddexp(a, b):
    return a * b


logaddexp.defjvp(lambda primals, tangents: (logaddexp(*primals), 7 * tangents[0]))


@jax.custom_vjp
def tripled_slope(x):
    return x


tripled_slope.defvjp(lambda x: (x, None), lambda _, slope: (3 * slope,))


@jax.custom_vjp
def on_the_host(x):
    return jax.pure_callback(np.sin, x, x)


on_the_host.defvjp(
    lambda x: (on_the_host(x), x), lambda x, slope: (slope * jax.pure_callback(np.cos, x, x),)
)
shared = jax.jit(lambda x, scale: jnp.sin(scale * x))

FUNCTIONS = {
    "logistic": lambda x: jnp.sum(jnp.logaddexp(0, WIDE @ x)),
    "softplus": lambda x: (
        jnp.sum(jax.nn.softplus(WIDE @ x)) - jnp.sum(jax.nn.log_sigmoid(SQUARE @ x))
    ),
    "mixture": lambda x: jnp.sum(jnp.logaddexp(x[:, None], SQUARE[:, :3] * x[:3])),
    "entries against rows": lambda x: jnp.sum(jax.vmap(jnp.logaddexp)(x, SQUARE)),
    "rows against columns": lambda x: jnp.sum(
        jax.vmap(jnp.logaddexp, (0, 1))(x[:, None] * SQUARE, SQUARE**2)
    ),
    "each against all": lambda x: jnp.sum(jax.vmap(lambda a: jnp.logaddexp(a, WIDE[:, 0]))(x)),
    "unbatched callbacks": lambda x: jnp.sum(on_the_host(x) ** 2),
    "ragged": lambda x: jnp.sum(
        jax.lax.ragged_dot(WIDE, jnp.stack([x, x**2])[..., None], jnp.array([1, 2]))
    ),
    "complex": lambda x: jnp.sum(jnp.logaddexp(x + 1j, 0.5 * x).real),
    "both sides": lambda x: x @ SQUARE @ jnp.cos(x) + jnp.sum(jnp.einsum("j,ij->i", x, WIDE) ** 2),
    "tall": lambda x: jnp.sum(jnp.sin(jnp.sin(POINTS @ x) @ POINTS)),
    "outer": lambda x: jnp.sum(jnp.sin(jnp.tensordot(WIDE, x, 0))),
    "rows with entries": lambda x: jnp.sum(jnp.sin(jnp.einsum("ij,i->ij", SQUARE, x))),
    "varying matrix": lambda x: jnp.sum((SQUARE * x[None]) @ x),
    "mixed dtypes": lambda x: jnp.sum(
        jnp.dot(np.int8(3 * WIDE), x, preferred_element_type=np.float32) ** 2
    ),
    "sparse": lambda x: jnp.sum((SPARSE @ x) ** 2),
    "own derivatives": lambda x: jnp.sum(logaddexp(x, x) + tripled_slope(x) ** 2),
    "one jit twice": lambda x: jnp.sum(shared(x, 2.0) * shared(SQUARE @ x, 3.0)),
    "loops": lambda x: jax.lax.scan(
        jax.checkpoint(lambda a, b: (jnp.logaddexp(a, b @ x), None)), x[0], WIDE
    )[0],
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: jnp.sum(WIDE @ x), lambda: x @ x),
    "random": lambda x: jax.random.normal(jax.random.key(1), (4,)) @ x,
    "constant": lambda x: 2.0,
    "as data": Partial(lambda matrix, x: jnp.sum(jnp.logaddexp(matrix @ x, 1)), WIDE),
}


def traced(fn, position):
    """The potential as the compiled loop gets it."""
    potential = Potential(fn)
    reader = Reader()
    potential.read(reader, position)
    return reader.traced(potential)


def on_path(potential, *arguments):
    return skipping_value(potential.value_and_grad, *arguments)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_path_sees_the_value_and_gradient_that_jax_gives(name):
    fn = FUNCTIONS[name]
    is_end = np.array([True, False, True, True, False])
    on_paths = jax.jit(jax.vmap(functools.partial(on_path, traced(fn, POINTS[0])), (0, 0, None)))
    values, slopes = jax.lax.map(jax.value_and_grad(fn), POINTS)
    found = on_paths(POINTS, is_end, np.float32(99))
    np.testing.assert_allclose(found[0], np.where(is_end, values, 99), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 50), (30, 50), (50, 30), (500, 300)])
def test_each_arrangement_of_a_product_gives_numpys(shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape).astype(np.float32)
    vectors = rng.normal(size=(4, shape[1])).astype(np.float32)
    products = jax.jit(jax.vmap(matvec, (None, 0)))(matrix, vectors)
    np.testing.assert_allclose(products, vectors.astype(float) @ matrix.T, atol=1e-4)
    products = jax.jit(jax.vmap(vecmat, (0, None)))(vectors, matrix.T)
    np.testing.assert_allclose(products, vectors.astype(float) @ matrix.T, atol=1e-4)


def test_both_products_of_a_gradient_are_replaced_in_a_run(monkeypatch):
    replacements = []

    def noted(operation):
        replacement = cheaper_product(operation)
        if operation.primitive.name == "dot_general":
            replacements.append(replacement)
        return replacement

    monkeypatch.setattr(gradients, "cheaper_product", noted)
    kernel = bj.mirror_hmc(lambda x: jnp.sum(jnp.cosh(POINTS @ x)), None, None, 0.1, 3)
    bj.run(KEY, kernel, np.zeros(4), num_chains=4, num_draws=1)
    assert len(replacements) >= 2
    assert all(replacements)


@pytest.mark.skipif(
    jax.__version_info__ < (0, 10), reason="older versions cannot batch a gradient through one"
)
def test_a_reference_is_read_as_it_is_now():
    centre = jax.new_ref(jnp.ones(4))
    for value in (1.0, 5.0):
        centre[...] = jnp.full(4, value)
        potential = traced(lambda x: jnp.sum((x - centre[...]) ** 2) / 2, POINTS[0])
        np.testing.assert_allclose(
            jax.vmap(potential.value_and_grad)(POINTS)[1], POINTS - value, rtol=1e-6
        )


@pytest.mark.parametrize("reduce", [jnp.sum, lambda x: x])
def test_a_derivative_in_the_data_follows_custom_rules(reduce):
    def total(wrap, data, x):
        return jnp.sum(
            wrap(lambda x: reduce(tripled_slope(x * data[np.int32([1, 0, 3, 2])]) ** 2), x)(x)
        )

    ours, plain = (
        jax.grad(functools.partial(total, wrap), (0, 1)) for wrap in (Program, lambda fn, _: fn)
    )
    np.testing.assert_allclose(
        ours(*jnp.asarray(POINTS[:2])), plain(*jnp.asarray(POINTS[:2])), rtol=1e-5
    )


def test_a_function_with_its_own_devices_is_told_to_use_jit():
    sharding = jax.NamedSharding(
        jax.sharding.Mesh(np.array(jax.devices()), ("rows",)), jax.P("rows")
    )
    fn = lambda x: jnp.sum(jax.lax.with_sharding_constraint(x - SQUARE, sharding) ** 2) / 2  # noqa: E731

    def draw():
        return bj.run(KEY, bj.mirror_hmc(fn, None, None, 0.2, 4), POINTS[0], num_chains=16).draws

    with pytest.raises(ValueError, match=r"inside jax\.jit"):
        draw()
    assert_mean(jax.jit(draw)()[:, 50:], SQUARE.mean(axis=0))


def test_logistic_slopes_hold_at_the_extremes_and_differentiate_again():
    points = np.float32([-np.inf, -1e30, -80, -20, 0, 20, 1e30, np.inf])
    slope = lambda x: traced(jax.nn.softplus, x).value_and_grad(x)[1]  # noqa: E731
    np.testing.assert_allclose(
        jax.vmap(slope)(points), special.expit(np.float64(points)), rtol=1e-5
    )
    assert jax.grad(slope)(0.0) == 0.25
    # A mixture may mask two components at once.
    masked = traced(lambda x: jnp.logaddexp(jnp.logaddexp(x - np.inf, x - np.inf), 2 * x), 1.0)
    assert masked.value_and_grad(jnp.ones(()))[1] == 2


def test_only_the_end_of_a_path_takes_logarithms():
    def outside_branches(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            inner = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
            yield from outside_branches(inner) if inner else ()

    jaxpr = jax.make_jaxpr(on_path)(
        traced(FUNCTIONS["softplus"], POINTS[0]), POINTS[0], True, np.float32(0)
    )
    assert "log1p" in str(jaxpr) and "log1p" not in set(outside_branches(jaxpr))


@pytest.mark.parametrize("num_steps", [1, 3])
def test_a_step_ends_with_the_value_at_its_end(num_steps):
    fn = lambda x: FUNCTIONS["logistic"](x) + x @ x  # noqa: E731

    def step(position, length):
        kernel = bj.mirror_hmc(fn, None, None, 0.01, length)
        return kernel.step(KEY, kernel.init(position))[0]

    # Paths of different lengths end at different turns of one loop.
    state = jax.jit(jax.vmap(step))(POINTS, num_steps + np.arange(5.0, dtype=np.float32))
    assert np.any(state.position != POINTS, axis=1).all()
    np.testing.assert_allclose(state.potential, jax.vmap(fn)(state.position), rtol=1e-5)


def test_side_effects_happen_at_every_step():
    seen = []

    def potential(x):
        jax.debug.callback(seen.append, x @ x)
        return x @ x

    kernel = bj.mirror_hmc(potential, None, None, 0.1, 3)
    jax.block_until_ready(kernel.step(KEY, kernel.init(POINTS[0])))
    jax.effects_barrier()
    assert len(set(map(float, seen))) == 4


def test_without_jit_the_potential_sees_numbers():
    with jax.disable_jit():
        found = on_path(
            Potential(lambda x: x * x if x > 0 else -x), jnp.asarray(3.0), True, jnp.zeros(())
        )
    assert found == (9, 6)


def test_steps_can_be_differentiated_with_respect_to_the_data():
    def moved(make, matrix):
        kernel = make(Partial(FUNCTIONS["as data"].func, matrix))
        return kernel.step(KEY, kernel.init(POINTS[0]))[0].position.sum()

    for make in (lambda f: bj.ula(f, 0.1), lambda f: bj.mirror_hmc(f, None, None, 0.1, 3)):
        at = jax.jit(lambda t, make=make: jax.jvp(lambda t: moved(make, t * WIDE), (t,), (1.0,)))
        np.testing.assert_allclose(
            at(1.0)[1], (at(1.05)[0] - at(0.95)[0]) / 0.1, rtol=0.01, atol=1e-4
        )


def _closing_vjp(x, c):
    inside = jnp.asarray(c) * 2

    @jax.custom_vjp
    def fn(x):
        return jnp.sin(x * inside)

    fn.defvjp(lambda x: (fn(x), x), lambda x, slope: (slope * inside * jnp.cos(x),))
    return fn(x)


def _on_the_host(x, c):
    @jax.custom_jvp
    def fn(x):
        return jax.pure_callback(
            np.tanh, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
        )

    fn.defjvp(lambda primals, tangents: (fn(*primals), c * tangents[0]))
    return fn(x)


def _fixed_loop(x, c):
    return x * jax.lax.while_loop(lambda a: a.sum() < 5, lambda a: a + 1, jnp.asarray(c))


LAYERS = [
    _closing_vjp,
    _on_the_host,
    _fixed_loop,
    lambda x, c: odeint(lambda y, t: -y * c**2, x, jnp.asarray([0.0, 0.5]))[-1],
    lambda x, c: jnp.tanh((SQUARE * c) @ x),
    lambda x, c: jnp.logaddexp(x, c),
    lambda x, c: tripled_slope(x) + logaddexp(x, jnp.asarray(c)),
    lambda x, c: jax.nn.relu(x - c) + shared(x, c),
    lambda x, c: x + jax.lax.stop_gradient(x) * float(c[0]),
    lambda x, c: x + jnp.asarray(c)[jnp.asarray(c) > c.min()].sum(),
    lambda x, c: jnp.linalg.solve(SQUARE @ SQUARE.T + jnp.diag(1 + x**2), c),
]


def random_function(rng, depth):
    """A map of four numbers, nested in control flow to this depth."""
    c = rng.normal(size=4).astype(np.float32)
    if depth == 0:
        layer = LAYERS[rng.integers(len(LAYERS) - 2)] if rng.random() < 0.9 else LAYERS[-1]
        return lambda x: layer(x, c)
    a = random_function(rng, depth - 1)
    b = random_function(rng, rng.integers(depth))
    return [
        lambda x: a(b(x)),
        lambda x: jax.lax.cond(x[0] > c[0], a, b, x),
        lambda x: jax.lax.scan(lambda y, t: (jnp.tanh(a(y)) + t, None), b(x), c[:2])[0],
        lambda x: jax.jit(a)(x) * b(x),
        lambda x: jax.vmap(a)(jnp.stack([x, c])).sum(axis=0) + b(x),
    ][rng.integers(5)]


@pytest.mark.parametrize("seed", range(12))
def test_random_functions_get_the_gradient_that_jax_gives(seed):
    rng = np.random.default_rng([SEED, seed])
    expected = None
    for _ in range(20):
        inner = random_function(rng, depth=2)
        fn = lambda x, inner=inner: jnp.sum(jnp.sin(LAYERS[-2](inner(x), WIDE[0])))  # noqa: E731
        with contextlib.suppress(
            TypeError, jax.errors.UnexpectedTracerError
        ):  # JAX itself fails on some
            expected = jax.value_and_grad(fn)(POINTS[0])
            break
    found = jax.jit(on_path)(traced(fn, POINTS[0]), POINTS[0], True, np.float32(0))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)

"""Cheaper ways to the value and gradient of a user's function. The results differ from JAX's own by rounding alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.linalg import transposed
from bregman_jax._core.loops import cond
from bregman_jax._core.operations import Operation, evaluate, operations_of, split_by_need


@jax.custom_jvp
def _logaddexp(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.logaddexp(a, b)


@_logaddexp.defjvp
def _logistic_slopes(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """JAX's own derivative reads the value, whose logarithm is the dearest part of a logistic regression."""
    a, b = primals
    gap = jnp.where(jnp.isinf(a) & (a == b), 0, a - b)
    return _logaddexp(a, b), jax.nn.sigmoid(gap) * tangents[0] + jax.nn.sigmoid(-gap) * tangents[1]


def _source(operation: Operation) -> str | None:
    """The name, file and line of a function that has its own derivative."""
    equation = operation.equation
    is_custom = equation.primitive.name == "custom_jvp_call"
    return equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info if is_custom else None


@functools.cache
def _logaddexp_sources() -> set[str | None]:
    return set(map(_source, operations_of(lambda x: jnp.logaddexp(x, x), np.float32(0))[0])) - {None}


def _cheaper_derivative(operation: Operation) -> Any:
    is_real = all(jnp.issubdtype(each.aval.dtype, jnp.floating) for each in operation.equation.invars)
    return _logaddexp if _source(operation) in _logaddexp_sources() and is_real else None


def _cheaper_product(operation: Operation) -> Any:
    equation = operation.equation
    if equation.primitive.name != "dot_general":
        return None
    ranks, (contracted, batched) = [each.aval.ndim for each in equation.invars], equation.params["dimension_numbers"]
    if sorted(ranks) != [1, 2] or batched[0]:
        return None
    at = ranks.index(2)
    is_plain = len({each.aval.dtype for each in (*equation.invars, *equation.outvars)}) == 1
    is_plain &= equation.params.get("out_sharding") is None
    if not is_plain or tuple(contracted[at]) != (1,) or not operation.inputs[at].is_fixed:
        return None
    return lambda *pair: jnp.matmul(pair[1 - at], transposed(pair[at]), precision=equation.params["precision"])


def _is_debugging() -> bool:
    """Under `jax.disable_jit`, a user's function expects to see numbers."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def value_and_grad(fn: Callable[[PyTree], jax.Array], position: PyTree) -> tuple[jax.Array, PyTree]:
    """Those of `fn` at the position."""
    if _is_debugging():
        return jax.value_and_grad(fn)(position)
    return jax.value_and_grad(lambda x: evaluate(*operations_of(fn, x), _cheaper_derivative)[0])(position)


def with_cheaper_products(fn: Callable[[PyTree], PyTree], position: PyTree) -> PyTree:
    """fn(position), for use inside a loop."""
    return fn(position) if _is_debugging() else evaluate(*operations_of(fn, position), _cheaper_product)[0]


def skipping_value(
    both: Callable[[PyTree], tuple[jax.Array, PyTree]], position: PyTree, is_wanted: jax.Array, otherwise: jax.Array
) -> tuple[jax.Array, PyTree]:
    """`both(position)`, a value and a gradient. What only the value needs is skipped unless it `is_wanted`."""
    if _is_debugging():
        return both(position)
    operations, (value, gradient) = operations_of(both, position)
    needed, rest = split_by_need(operations, gradient)
    gradient, known = evaluate(needed, gradient, _cheaper_product)
    return cond(is_wanted, lambda: evaluate(rest, value, _cheaper_product, known)[0], otherwise), gradient

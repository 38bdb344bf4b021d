"""`jnp.logaddexp` with a cheaper slope. JAX's own takes a logarithm, the dearest part of a logistic regression."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.graphs import IS_KNOWN_JAX, Operation, graph_of, has_own_derivative, source_of


@jax.custom_jvp
def _logaddexp(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.logaddexp(a, b)


@_logaddexp.defjvp
def _logistic_slopes(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    a, b = primals
    gap = jnp.where(jnp.isinf(a) & (a == b), 0, a - b)
    return _logaddexp(a, b), jax.nn.sigmoid(gap) * tangents[0] + jax.nn.sigmoid(-gap) * tangents[1]


def _sources(operation: Operation) -> tuple[str, str]:
    return source_of(operation.params.get("call_jaxpr")), source_of(operation.params.get("jvp_jaxpr_fun"))


@functools.cache
def _known_sources() -> set[tuple[str, str]]:
    operations = graph_of(lambda x: _logaddexp(x, jnp.logaddexp(x, x)), np.float32(0))[0].operations
    return set(filter(all, map(_sources, operations)))


def cheaper_logaddexp(operation: Operation) -> Any:
    """A replacement, if both the operation's function and its rule are those of a real `logaddexp`."""
    if not (IS_KNOWN_JAX and has_own_derivative(operation) and _sources(operation) in _known_sources()):
        return None
    is_real = all(jnp.issubdtype(slot.aval.dtype, jnp.floating) for slot in operation.inputs)
    return (lambda a, b: [_logaddexp(a, b)]) if is_real else None

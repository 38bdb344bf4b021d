"""Rewriting the trace of a gradient so that it does less work inside a loop."""

from collections.abc import Callable

import jax

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.internals.graphs import Operation, evaluate, given, graph_of, split_by_need
from bregman_jax._core.linalg import matvec

# A product with any other setting might mean something that its replacement does not.
_PLAIN_SETTINGS = {"dimension_numbers", "precision", "preferred_element_type"}

# The `dimension_numbers` of the two ways to multiply each row of a matrix with a vector. They list
# the contracted axes of both operands, and then their batch axes.
_MATRIX_FIRST = (((1,), (0,)), ((), ()))
_MATRIX_SECOND = (((0,), (1,)), ((), ()))


def cheaper_product(operation: Operation) -> Callable[..., list[jax.Array]] | None:
    """Return a replacement if the operation is a plain product of a fixed matrix and a vector."""
    if operation.primitive.name != "dot_general":
        return None
    settings = {name: value for name, value in operation.params.items() if value is not None}
    axes = settings.get("dimension_numbers")
    if axes not in (_MATRIX_FIRST, _MATRIX_SECOND) or not settings.keys() <= _PLAIN_SETTINGS:
        return None

    matrix_index = 0 if axes == _MATRIX_FIRST else 1
    vector_index = 1 - matrix_index
    matrix = operation.inputs[matrix_index]
    vector = operation.inputs[vector_index]
    dtypes = {slot.aval.dtype for slot in (*operation.inputs, *operation.outputs)}
    if matrix.aval.ndim != 2 or vector.aval.ndim != 1 or len(dtypes) > 1 or not matrix.is_fixed:
        return None

    def product(*operands: jax.Array) -> list[jax.Array]:
        return [matvec(operands[matrix_index], operands[vector_index], settings.get("precision"))]

    return product


def call_with_cheaper_products(fn: Callable[[PyTree], PyTree], position: PyTree) -> PyTree:
    """Return fn(position), with each product of a fixed matrix and a vector replaced."""
    graph, output = graph_of(fn, position)
    return evaluate(graph.operations, output, given(graph, position), cheaper_product)


def gradient_before_value(
    value_and_grad: Callable[[PyTree], tuple[jax.Array, PyTree]], position: PyTree
) -> tuple[PyTree, Callable[[], jax.Array]]:
    """Return the gradient, and a function that does the remaining work and returns the value.

    Side effects happen with the gradient. Both parts use the cheaper products.
    """
    graph, (value_slot, gradient_slots) = graph_of(value_and_grad, position)
    for_gradient, for_value_alone = split_by_need(graph.operations, gradient_slots)
    known = given(graph, position)
    gradient = evaluate(for_gradient, gradient_slots, known, cheaper_product)
    # `known` is copied, since the rest may be traced more than once, and `evaluate` adds to it.
    return gradient, lambda: evaluate(for_value_alone, value_slot, dict(known), cheaper_product)

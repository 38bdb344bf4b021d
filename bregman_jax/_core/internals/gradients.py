"""Rewriting the trace of a gradient so that it does less work inside a loop."""

from collections.abc import Callable

import jax

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.internals.graphs import Operation, evaluate, given, graph_of, split_by_need
from bregman_jax._core.linalg import matvec, vecmat

# A product with any other setting might mean something that its replacement does not.
_PLAIN_SETTINGS = {"dimension_numbers", "precision", "preferred_element_type", "out_sharding"}


def _is_on_split_arrays(operation: Operation) -> bool:
    """Whether explicit sharding splits an operand or the result.

    If not, its `out_sharding` says nothing. JAX gives one to each product of a gradient on a mesh.
    """
    slots = (*operation.inputs, *operation.outputs)
    return any(any(slot.aval.sharding.spec) for slot in slots)


def cheaper_product(operation: Operation) -> Callable[..., list[jax.Array]] | None:
    """Return a replacement if the operation is a plain product of a fixed matrix and a vector."""
    if operation.primitive.name != "dot_general":
        return None
    settings = {name: value for name, value in operation.params.items() if value is not None}
    ranks = [slot.aval.ndim for slot in operation.inputs]
    dtypes = {slot.aval.dtype for slot in (*operation.inputs, *operation.outputs)}
    if sorted(ranks) != [1, 2] or len(dtypes) > 1 or not settings.keys() <= _PLAIN_SETTINGS:
        return None
    matrix_index = ranks.index(2)
    # Every version so far lists the contracted axes of both operands, and then their batch axes.
    contracted, _ = settings["dimension_numbers"]
    matrix_axes = tuple(contracted[matrix_index])
    if not matrix_axes or not operation.inputs[matrix_index].is_fixed:
        return None
    if _is_on_split_arrays(operation):
        return None

    def product(*operands: jax.Array) -> list[jax.Array]:
        matrix = operands[matrix_index]
        vector = operands[1 - matrix_index]
        if matrix_axes == (0,):
            return [vecmat(vector, matrix, settings.get("precision"))]
        return [matvec(matrix, vector, settings.get("precision"))]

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

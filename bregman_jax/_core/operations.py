"""A function as a flat list of its operations, so that some can be replaced or put off."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from bregman_jax._core.inputs import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Slot:
    """Stands for one array of the computation."""

    given: Any = None
    """Its value, unless an operation computes it."""
    is_fixed: bool = True
    """Whether it is independent of the function's argument."""


class Operation(NamedTuple):
    equation: Any
    inputs: list[Slot]
    outputs: list[Slot]


Values = dict[Slot, Any]
Replacement = Callable[[Operation], Callable[..., jax.Array] | None]
"""For an operation with one output, a function of its inputs to call in its place, or None."""


def _is_plain_call(equation: Any) -> bool:
    if equation.primitive.name != "jit":
        return False
    shardings = (*equation.params["in_shardings"], *equation.params["out_shardings"])
    return not any(isinstance(each, jax.sharding.Sharding) for each in shardings)


def _inline(closed: Any, inputs: list[Slot], operations: list[Operation]) -> list[Slot]:
    jaxpr = closed.jaxpr
    slots = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*map(Slot, closed.consts), *inputs), strict=True))

    def read(variables: Iterable[Any]) -> list[Slot]:
        return [Slot(each.val) if isinstance(each, Literal) else slots[each] for each in variables]

    for equation in jaxpr.eqns:
        arguments = read(equation.invars)
        if _is_plain_call(equation):
            results = _inline(equation.params["jaxpr"], arguments, operations)
        else:
            results = [Slot(is_fixed=all(slot.is_fixed for slot in arguments)) for _ in equation.outvars]
            operations.append(Operation(equation, arguments, results))
        slots.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def operations_of(fn: Callable[[PyTree], PyTree], argument: PyTree) -> tuple[list[Operation], PyTree]:
    """Those of fn(argument), none of them done yet, and its result as a tree of slots."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(argument)
    operations: list[Operation] = []
    outputs = _inline(closed, [Slot(leaf, is_fixed=False) for leaf in jax.tree.leaves(argument)], operations)
    return operations, jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def split_by_need(operations: list[Operation], wanted: PyTree) -> tuple[list[Operation], list[Operation]]:
    """Those that the wanted slots or a side effect need, and the rest."""
    slots, needed, rest = set(jax.tree.leaves(wanted)), [], []
    for operation in reversed(operations):
        if operation.equation.effects or not slots.isdisjoint(operation.outputs):
            slots.update(operation.inputs)
            needed.append(operation)
        else:
            rest.append(operation)
    return needed[::-1], rest[::-1]


def _apply(equation: Any, arguments: list[Any]) -> list[Any]:
    bound = equation.primitive.get_bind_params(equation.params)
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)  # older versions return a pair
    with equation.ctx.manager:
        result = equation.primitive.bind(*functions, *arguments, **parameters)
    return result if equation.primitive.multiple_results else [result]


def evaluate(
    operations: list[Operation], wanted: PyTree, replacement: Replacement, earlier: Values | None = None
) -> tuple[PyTree, Values]:
    """Do the operations. Return the values of the wanted slots, and all that is known for a later call."""
    values = dict(earlier or {})
    for operation in operations:
        arguments, other = [values.get(slot, slot.given) for slot in operation.inputs], replacement(operation)
        results = _apply(operation.equation, arguments) if other is None else [other(*arguments)]
        values.update(zip(operation.outputs, results, strict=True))
    return jax.tree.map(lambda slot: jnp.asarray(values.get(slot, slot.given)), wanted), values

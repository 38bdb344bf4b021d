"""Users' callables as pytrees, so that the arrays they carry are traced and the rest is a cache key."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.captured import Captured
from bregman_jax._core.containers import call_with_containers
from bregman_jax._core.conversion import as_traced_data, is_table
from bregman_jax._core.inputs import PyTree, is_concrete
from bregman_jax._core.labels import check_axis_labels, labels_of
from bregman_jax._core.linalg import full_precision

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _Constant:
    """A leaf that is passed on untouched, as a cache key. One that cannot be hashed counts by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and (self.value is other.value or self._key() == other._key())


class _RandomKey(NamedTuple):
    """Marks data that hold the words of a typed key, which NumPy could not."""

    implementation: str


def _is_layer(node: Any) -> bool:
    return type(node).__module__.startswith("equinox.nn")


def _split(leaf: Any, is_setting: bool, name: str) -> tuple[Any, Any]:
    data = None if is_setting else as_traced_data(leaf, f"The data of {name}")
    if data is None:
        return None, _Constant(leaf)
    if jnp.issubdtype(data.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(data), _RandomKey(str(jax.random.key_impl(data)))
    return data, None


def _joined(data: Any, constant: Any) -> Any:
    if isinstance(constant, _RandomKey):
        return jax.random.wrap_key_data(data, impl=constant.implementation)
    return data if constant is None else constant.value


class Function(eqx.Module):
    """A plain function, a `jax.tree_util.Partial` or a callable Equinox module."""

    data: tuple[Any, ...]
    constants: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    captured: Captured = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], name: str) -> None:
        if not callable(fn):
            raise TypeError(f"{name} must be a function; got {type(fn).__name__}.")
        leaves, self.structure = jax.tree.flatten(fn)
        # Equinox's layers branch on their floats, such as a dropout rate.
        parts = jax.tree.leaves(fn, is_leaf=_is_layer)
        is_setting = [_is_layer(part) and type(leaf) is float for part in parts for leaf in jax.tree.leaves(part)]
        pairs = [_split(leaf, flag, name) for leaf, flag in zip(leaves, is_setting, strict=True)]
        self.data, self.constants = tuple(data for data, _ in pairs), tuple(constant for _, constant in pairs)
        rows = {f"table {n + 1} of {name}": (*labels_of(t), None)[0] for n, t in enumerate(filter(is_table, leaves))}
        check_axis_labels(rows, only_order=True)
        self.name, self.captured = name, Captured(self._code())

    def _code(self) -> tuple[Any, ...]:
        """Everything but the traced data."""
        found, nodes = [c.value for c in self.constants if isinstance(c, _Constant)], [self.structure]
        for node in nodes:
            nodes += node.children()
            kind, fixed = node.node_data() or (None, None)
            found += [] if kind in (None, dict, list, tuple, type(None), Function) else [kind, fixed]
        return tuple(found)

    def leaves(self) -> list[Any]:
        """Those of the user's callable."""
        return [_joined(data, constant) for data, constant in zip(self.data, self.constants, strict=True)]

    def unwrapped(self) -> Any:
        """The user's callable."""
        return self.structure.unflatten(self.leaves())

    def __call__(self, *args: Any) -> Any:
        with full_precision(), self.captured.watching(self._code()):
            try:
                return call_with_containers(lambda x: self.structure.unflatten(x)(*args), self.leaves(), self.name)
            except _NEEDS_VALUES as error:
                if jax.tree.leaves(self.data):
                    error.add_note(
                        f"The arrays and floats that {self.name} carries are traced. If it needs the values of "
                        "one, as np.log and `if` do, pass that one with functools.partial or in a closure."
                    )
                raise

    def in_dtype(self, dtype: Any) -> "Function":
        """The same function with its floating data in `dtype`."""
        return jax.tree.map(lambda x: jnp.asarray(x, dtype if jnp.issubdtype(x.dtype, np.floating) else None), self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.unwrapped(), self.name)

    def __deepcopy__(self, memo: Any) -> "Function":
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)


def is_function(node: Any) -> bool:
    return isinstance(node, Function)


def encloses_tracers(tree: PyTree) -> bool:
    """Whether a function in the tree reads a traced value that is not one of its leaves."""
    functions = filter(is_function, jax.tree.leaves(tree, is_leaf=is_function))
    return any(fn.captured.has_tracers or encloses_tracers(fn.unwrapped()) for fn in functions)


def is_traced(tree: PyTree) -> bool:
    """Whether the tree holds a traced value, or a function in it encloses one."""
    return not is_concrete(tree) or encloses_tracers(tree)


def up_to_date(tree: PyTree) -> PyTree:
    """The tree, with each function marked as new if a value that it reads has changed since it was wrapped."""

    def renewed(node: Any) -> Any:
        if not is_function(node):
            return node
        fn = node.unwrapped()
        current = up_to_date(fn)
        return node if current is fn and node.captured.still_holds(node._code()) else Function(current, node.name)

    leaves, structure = jax.tree.flatten(tree, is_leaf=is_function)
    new = [renewed(leaf) for leaf in leaves]
    return tree if all(a is b for a, b in zip(new, leaves, strict=True)) else jax.tree.unflatten(structure, new)

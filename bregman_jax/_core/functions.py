"""Users' callables as pytrees, so that the arrays they carry are traced and the rest is a cache key."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from bregman_jax._core.linalg import full_precision


class _ByIdentity:
    """Makes an unhashable object usable as a cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _as_data(leaf: Any) -> Any:
    """The leaf as an array, or None if it is not numerical data."""
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, float) or (hasattr(leaf, "__array__") and not callable(leaf)):
        array = np.asarray(leaf)
        if array.dtype.kind in "biufc":
            return array
    return None


def _as_key(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


class Function(eqx.Module):
    """A plain function, a `jax.tree_util.Partial` or a callable Equinox module."""

    data: tuple[Any, ...]
    constants: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], name: str) -> None:
        if not callable(fn):
            raise TypeError(f"{name} must be a function; got {type(fn).__name__}.")
        leaves, self.structure = jax.tree.flatten(fn)
        self.data = tuple(_as_data(leaf) for leaf in leaves)
        self.constants = tuple(
            _as_key(leaf) if data is None else None for leaf, data in zip(leaves, self.data, strict=True)
        )

    def __call__(self, *args: Any) -> Any:
        constants = [key.value if isinstance(key, _ByIdentity) else key for key in self.constants]
        leaves = [constant if data is None else data for data, constant in zip(self.data, constants, strict=True)]
        with full_precision():
            return self.structure.unflatten(leaves)(*args)

    def in_dtype(self, dtype: Any) -> "Function":
        """The same function with its floating data in `dtype`."""

        def cast(leaf: Any) -> Any:
            is_floating = jax.numpy.issubdtype(leaf.dtype, np.floating)
            return jax.numpy.asarray(leaf, dtype if is_floating else None)

        return jax.tree.map(cast, self)

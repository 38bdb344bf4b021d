"""The fields of an info that mean the same for every kernel, ours or BlackJAX's."""

from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import PyTree

_COMBINATIONS = {
    "status": jnp.maximum,
    "is_accepted": jnp.maximum,
    "is_divergent": jnp.maximum,
    "num_integration_steps": jnp.add,
    "num_reflections": jnp.add,
    "num_refinements": jnp.add,
}


def _name(path: Any) -> Any:
    return getattr(path[-1], "name", getattr(path[-1], "key", None)) if path else None


def combined(total: PyTree, new: PyTree, num_before: jax.Array) -> PyTree:
    """The info of several steps, from that of the first ones, which may be blank, and that of the last."""

    def one(path: Any, old: jax.Array, leaf: jax.Array) -> jax.Array:
        if _name(path) == "acceptance_rate":
            return old + (leaf - old) / (num_before + 1).astype(old.dtype)
        return _COMBINATIONS[_name(path)](old, leaf) if _name(path) in _COMBINATIONS else leaf

    return jax.tree.map_with_path(one, total, new)


def fields(info: PyTree, name: str) -> list[Any]:
    """That field of the info, or of each kernel's in a cycle that has it."""
    if type(info) is tuple:
        return [value for part in info for value in fields(part, name)]
    value = info.get(name) if isinstance(info, dict) else getattr(info, name, None)
    return [value] if hasattr(value, "dtype") else []

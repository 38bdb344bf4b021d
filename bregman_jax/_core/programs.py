"""A function recorded once, as it is now, with every array that it read lifted out as a leaf."""

import hashlib
import re
import uuid
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.captured import Captured, Opaque
from bregman_jax._core.inputs import PyTree, as_position, is_concrete
from bregman_jax._core.linalg import full_precision
from bregman_jax._core.trees import dtype_of, shaped_like


def _cast(values: list[Any], like: list[jax.ShapeDtypeStruct]) -> list[jax.Array]:
    return [jnp.asarray(value, wanted.dtype) for value, wanted in zip(values, like, strict=True)]


def _outline(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        ),
        tree,
    )


def _trace(source: Callable[[PyTree], PyTree], position: PyTree) -> Any:
    with full_precision(), Captured((source,)).watching((source,)):
        # A new wrapper, or JAX would hand back an earlier trace of `source`.
        return jax.make_jaxpr(lambda x: source(x), return_shape=True)(position)


class Recording(Opaque):
    """The operations of a function. Two recordings are equal if they would compile to the same code."""

    def __init__(self, source: Callable[[PyTree], PyTree], position: PyTree) -> None:
        self.position = _outline(position)
        closed, output = _trace(source, self.position)
        # A traced value must not outlive its transformation.
        self.source = source if is_concrete(closed.consts) else None
        # Newer jaxprs hold their constants, which would keep tracers and stale copies of edited data alive.
        self._jaxpr, self._output = closed.jaxpr.replace(constvars=closed.jaxpr.constvars), jax.tree.structure(output)
        self.constants = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
        self._constant_types = _outline(self.constants)
        # Unlike the jaxpr's text, the lowered derivative shows inner constants and custom rules.
        is_scalar = getattr(output, "shape", None) == ()
        code = jax.value_and_grad(self.evaluate, argnums=1) if is_scalar else self.evaluate
        lowered = jax.jit(lambda *inputs: code(*inputs), keep_unused=True).lower(self._constant_types, self.position)
        text = lowered.as_text()
        # The text only numbers a host callback, so two that differ would look alike.
        text += uuid.uuid4().hex if re.search(r"python_\w*callback", text) else ""
        self._digest = hashlib.sha256(f"{text}{self.position}{self._output}".encode()).digest()

    def evaluate(self, constants: list[Any], position: PyTree) -> PyTree:
        inputs = _cast(jax.tree.leaves(position), jax.tree.leaves(self.position))
        constants = _cast(constants, self._constant_types)
        try:
            outputs = jax.core.eval_jaxpr(self._jaxpr, constants, *inputs)
        except (TypeError, ValueError):
            if self.source is None or not jax.sharding.get_abstract_mesh().manual_axes:
                raise
            # Under shard_map, operations must say where values come to differ between devices.
            on_mesh = _trace(self.source, shaped_like(self.position, inputs))[0]
            outputs = jax.core.eval_jaxpr(on_mesh.jaxpr, constants, *inputs)
        return jax.tree.unflatten(self._output, outputs)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._digest == other._digest

    def __reduce__(self) -> tuple[Any, ...]:
        if self.source is None:
            raise TypeError(
                "This function enclosed a traced value, so it cannot be pickled. Pass its data with Partial."
            )
        return Recording, (self.source, self.position)

    def __deepcopy__(self, memo: Any) -> "Recording":
        return self


class Program(eqx.Module):
    """A function of a position. Its source runs once, on its own objects; new arrays do not compile again."""

    constants: list[Any]
    recording: Recording = eqx.field(static=True)

    def __init__(self, source: Callable[[PyTree], PyTree], position: PyTree) -> None:
        self.recording = Recording(source, position)
        self.constants = vars(self.recording).pop("constants")

    def __call__(self, position: PyTree) -> PyTree:
        if isinstance(position, dict) and position.keys() > self.recording.position.keys():
            position = {name: position[name] for name in self.recording.position}
        position = as_position(position)
        if dtype_of(position).itemsize > dtype_of(self.recording.position).itemsize:
            raise TypeError("The model was read in float32, but the position is float64. Enable float64 first.")
        shapes, expected = (jax.tree.map(np.shape, tree) for tree in (position, self.recording.position))
        if shapes != expected:
            raise ValueError(f"The function takes a position of shapes {expected}; got {shapes}.")
        return self.recording.evaluate(self.constants, position)

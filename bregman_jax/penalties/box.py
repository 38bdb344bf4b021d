"""Bounds on each coordinate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Parameter, as_bounds, fit
from bregman_jax.penalties.base import Constraint, ProxSolution, solution_at


class Bounds(Constraint):
    """What `Box` and `NonNegative` share."""

    lower: Parameter
    upper: Parameter

    def bounds_for(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The bounds in the dtype of x."""
        return fit(self.lower, x, "Box lower"), fit(self.upper, x, "Box upper")

    @property
    def is_separable(self) -> bool:
        return True

    def elementwise(self, x: jax.Array) -> jax.Array:
        lower, upper = self.bounds_for(x)
        return jnp.where((lower <= x) & (x <= upper), 0, jnp.inf).astype(x.dtype)

    def contains(self, x: jax.Array) -> jax.Array:
        return jnp.all(self.elementwise(x) == 0)

    def solve_prox(self, x: jax.Array, step: jax.Array, warm_start: Any = None) -> ProxSolution:
        return solution_at(jnp.clip(x, *self.bounds_for(x)), x, step)


class Box(Bounds):
    """lower ≤ x ≤ upper. A side may be `None` or infinite; lower = upper fixes a coordinate."""

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower, self.upper = as_bounds(lower, upper, "Box")


class NonNegative(Bounds):
    """x ≥ 0."""

    def __init__(self) -> None:
        self.lower, self.upper = as_bounds(0.0, np.inf, "NonNegative")


def intersect(boxes: list[Bounds]) -> Bounds:
    """One box equal to the intersection of several."""
    box = boxes[0]
    for other in boxes[1:]:
        # NumPy keeps host values checkable, even under jit.
        module = np if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves((box, other))) else jnp
        box = Box(module.maximum(box.lower, other.lower), module.minimum(box.upper, other.upper))
    return box

"""Mirror maps applied across the leaves of a position."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.linalg import full_precision
from bregman_jax._core.trees import for_each_leaf, parts_of, shaped_like, split_like
from bregman_jax.mirrors import Euclidean, MirrorMap


class Group(NamedTuple):
    """Leaves that share one map, which sees them as one vector. The first holds its dual point; the rest are empty."""

    members: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))


class Geometry(eqx.Module):
    """One mirror map for every leaf, or a pytree of them in which `None` is Euclidean."""

    mirror: PyTree
    groups: tuple[Group, ...] = eqx.field(static=True, default=())

    def __check_init__(self) -> None:
        parts_of(self.mirror, MirrorMap, "mirror")

    def _joined(self, tree: PyTree) -> PyTree:
        """A tree shaped like the position, as the maps take it."""
        leaves = jax.tree.leaves(tree)
        for members, _ in self.groups:
            vector = jnp.concatenate([leaves[index].ravel() for index in members])
            for index in members:
                leaves[index] = vector if index == members[0] else vector[:0]
        return shaped_like(tree, leaves)

    def _parted(self, leaves: list[Any]) -> list[Any]:
        """The inverse, on a list of leaves."""
        for group in self.groups:
            parts = split_like(jnp.broadcast_to(leaves[group.members[0]], group.size), group.shapes)
            for index, part in zip(group.members, parts, strict=True):
                leaves[index] = part
        return leaves

    def _each(self, method: Any, tree: PyTree, *others: PyTree) -> list[Any]:
        mirrors = for_each_leaf(self.mirror, tree, MirrorMap, "mirror", Euclidean())
        with full_precision():
            return [method(*row) for row in zip(mirrors, *map(jax.tree.leaves, (tree, *others)), strict=True)]

    def _map(self, method: Any, tree: PyTree, *others: PyTree) -> PyTree:
        return shaped_like(tree, self._each(method, tree, *others))

    @property
    def has_restricted_dual(self) -> bool:
        return any(part is not None and part.has_restricted_dual for part in parts_of(self.mirror, MirrorMap, "mirror"))

    @property
    def is_euclidean(self) -> bool:
        return all(part is None or type(part) is Euclidean for part in parts_of(self.mirror, MirrorMap, "mirror"))

    def to_dual(self, position: PyTree) -> PyTree:
        return self._map(lambda mirror, x: mirror.grad(x), self._joined(position))

    def to_position(self, dual: PyTree) -> PyTree:
        return shaped_like(dual, self._parted(self._each(lambda mirror, y: mirror.conjugate_grad(y), dual)))

    def normalize(self, dual: PyTree) -> PyTree:
        return self._map(lambda mirror, y: mirror.normalize_dual(y), dual)

    def contains(self, position: PyTree) -> jax.Array:
        return jnp.all(jnp.stack(self._each(lambda mirror, x: mirror.contains(x), self._joined(position))))

    def log_det(self, position: PyTree, dual: PyTree) -> Any:
        """log det ∇²φ(x)."""
        return sum(self._each(lambda mirror, x, y: mirror.hessian(x, y).log_det(), self._joined(position), dual))

    def dual_force(self, dual: PyTree, gradient: PyTree) -> PyTree:
        return self._map(lambda mirror, y, g: mirror.dual_force(y, g), dual, self._joined(gradient))

    def color(self, position: PyTree, dual: PyTree, noise: PyTree) -> PyTree:
        """Give standard normal noise the covariance ∇²φ(x)."""
        return self._map(lambda mirror, x, y, v: mirror.hessian(x, y).sqrt_product(v), position, dual, noise)

    def squared_length(self, position: PyTree, dual: PyTree, move: PyTree) -> Any:
        """⟨move, ∇²φ*(y) move⟩."""
        return sum(self._each(lambda mirror, x, y, v: jnp.sum(v * mirror.hessian(x, y).solve(v)), position, dual, move))

    def limits(self, position: PyTree) -> list[tuple[Any, Any]]:
        """For each leaf, the lowest and highest value that its coordinates can take."""
        ends = zip(*self._each(lambda mirror, x: mirror.limits(x.dtype), position), strict=True)
        return list(zip(*(self._parted(list(side)) for side in ends), strict=True))

    def rounding(self, position: PyTree, dual: PyTree) -> PyTree:
        errors = self._each(lambda mirror, x, y: mirror.rounding(x, y), self._joined(position), dual)
        return shaped_like(position, self._parted(errors))

    def dual_rounding(self, position: PyTree, dual: PyTree) -> PyTree:
        return self._map(lambda mirror, x, y: mirror.dual_rounding(x, y), self._joined(position), dual)

    def dual_of(self, position: PyTree, hint: PyTree) -> PyTree:
        """The dual point. `hint` is kept if it still maps to the position, as it may hold more digits."""
        dual = self.to_dual(position)
        if hint is None or jax.tree.map(jnp.shape, hint) != jax.tree.map(jnp.shape, dual):
            return dual
        hint = jax.tree.map(lambda old, new: old.astype(new.dtype), hint, dual)

        def choose(mirror: MirrorMap, x: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
            still_maps = jnp.all(jnp.abs(mirror.conjugate_grad(old) - x) <= 8 * mirror.rounding(x, old))
            return jnp.where(still_maps, old, new)

        return self._map(choose, self._joined(position), hint, dual)

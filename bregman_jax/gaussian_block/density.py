"""The target as a function of the block, the hyperparameters and the kinks' precisions."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Array, PyTree, array_module, module_of
from bregman_jax._core.linalg import full_precision
from bregman_jax._core.module import Module
from bregman_jax._core.trees import split_like
from bregman_jax.gaussian_block.kinks import Norms, as_norms
from bregman_jax.penalties.base import Composition
from bregman_jax.targets.chart import Chart
from bregman_jax.targets.families import SoftBoxFamily
from bregman_jax.targets.gradient import with_cheaper_products
from bregman_jax.targets.layout import Layout, Raveled, SameKind, Span, assembled, span_of
from bregman_jax.targets.target import Target

SOFTNESS = 2.0**30
"""A box's map is a logarithm up to this distance from its bound."""


def units_of(chart: Chart, dtype: np.dtype) -> Array:
    """For each dual coordinate, the change that multiplies its distance from a bound by about e."""
    units: Array = np.ones(chart.size, dtype)
    for family, piece in chart.learnt:
        assert isinstance(family, SoftBoxFamily)
        xp = array_module(family)
        width = (family.upper - family.lower).ravel()
        softness = xp.where(width > 0, xp.minimum(width / 2, SOFTNESS), SOFTNESS)
        has_bound = (xp.isfinite(family.lower) | xp.isfinite(family.upper)).ravel()
        softness = xp.where(has_bound, softness, 1)
        units = piece.dual.put(units, (2 ** xp.round(xp.log2(softness))).astype(dtype))
    return units


class Point(NamedTuple):
    """A dual point in two parts. Either may have leading axes.

    Attributes:
        block: the many unknowns. They have no constraints, so their dual point is their position.
        hyperparameters: the rest, as logarithms where they are bounded.
    """

    block: SameKind
    hyperparameters: SameKind


class Partition(Module):
    """Which leaves of the position make up the block, and where they lie in the dual point.

    Attributes:
        units: for each coordinate of the dual point, its change for a change of 1 in a `Point`.
            They are powers of two, so that converting rounds nothing.
        leaves: the indices of the block's leaves.
    """

    units: Array
    leaves: tuple[int, ...] = eqx.field(static=True)
    block: Span = eqx.field(static=True)
    hyperparameters: Span = eqx.field(static=True)
    leaf_sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, leaves: Sequence[int], dual_shapes: Sequence[tuple], units: Array) -> "Partition":
        others = [index for index in range(len(dual_shapes)) if index not in leaves]
        flat_shapes = [(math.prod(shape),) for shape in dual_shapes]
        return cls(
            units=units,
            leaves=tuple(leaves),
            block=span_of(flat_shapes, leaves),
            hyperparameters=span_of(flat_shapes, others),
            leaf_sizes=tuple(math.prod(dual_shapes[index]) for index in leaves),
        )

    def _units_like(self, hyperparameters: Array) -> SameKind:
        units = self.hyperparameters.flat(self.units)
        return module_of(units).broadcast_to(units, hyperparameters.shape)

    def split(self, dual: Array) -> Point:
        unscaled = self.hyperparameters.flat(dual)
        scaled = unscaled / self._units_like(unscaled)
        return Point(block=self.block.flat(dual), hyperparameters=scaled)

    def joined(self, point: Point) -> SameKind:
        scaled = point.hyperparameters * self._units_like(point.hyperparameters)
        return assembled([self.block, self.hyperparameters], [point.block, scaled])

    def by_leaf(self, values: Array) -> list[SameKind]:
        """Cut an array whose last axis runs over the block into one part for each leaf."""
        return split_like(values, [(size,) for size in self.leaf_sizes])

    def to_coordinates(self, of_leaves: Array) -> SameKind:
        """Give each coordinate of the block the value of its leaf."""
        xp = module_of(of_leaves)
        pairs = zip(of_leaves, self.leaf_sizes, strict=True)
        return xp.concatenate([xp.full(size, value) for value, size in pairs])


class Conditional:
    """The negative log density of the dual point, for given hyperparameters.

    Its methods are functions of the block. The hyperparameters reach the user's functions as
    constants, so that derivatives do no work for them.
    """

    def __init__(self, target: Target, partition: Partition, hyperparameters: jax.Array) -> None:
        assert target.layout is not None
        self.partition = partition
        self.hyperparameters = hyperparameters
        self._target = target
        self._layout: Layout = target.layout
        zeros = np.zeros(partition.block.size, hyperparameters.dtype)
        dual = partition.joined(Point(block=zeros, hyperparameters=hyperparameters))
        position = target.chart.to_position(dual)
        self._leaves = jax.tree.leaves(self._layout.unravel(position))
        self._log_jacobian = target.chart.log_det(position, dual)

    def _tree(self, block: jax.Array) -> PyTree:
        shapes = [self._layout.shapes[index] for index in self.partition.leaves]
        leaves = list(self._leaves)
        for index, leaf in zip(self.partition.leaves, split_like(block, shapes), strict=True):
            leaves[index] = leaf
        return self._layout.structure.unflatten(leaves)

    def position(self, block: jax.Array) -> Raveled:
        return self._layout.packed(self._tree(block))

    def _terms(self, block: jax.Array) -> Iterator[Norms]:
        position = self.position(block)
        for envelope in self._target.envelopes:
            penalty = envelope.prox.penalty
            if envelope.span is not None:
                yield as_norms(penalty, envelope.span.take(position.vector))
                continue
            assert isinstance(penalty, Composition)
            for output in jax.tree.leaves(penalty.image(self._tree(block))):
                yield as_norms(penalty.outer, output)

    def squares_by_term(self, block: jax.Array) -> list[jax.Array]:
        """For each term of the penalty, the squared norms of its kinks."""
        return [term.squares for term in self._terms(block)]

    def squares(self, block: jax.Array) -> jax.Array:
        """The squared norm of each kink."""
        return jnp.concatenate([jnp.zeros(0, block.dtype), *self.squares_by_term(block)])

    def smooth_energy(self, block: jax.Array) -> jax.Array:
        """All but the kinks."""
        of_penalty = sum(term.smooth for term in self._terms(block))
        return self._target.potential.value(self._tree(block)) + of_penalty + self._log_jacobian

    def kink_energy(self, block: jax.Array, precisions: Array) -> jax.Array:
        """The quadratic that stands for the kinks."""
        return jnp.sum(precisions * self.squares(block)) / 2

    def energy(self, block: jax.Array, precisions: jax.Array) -> jax.Array:
        """The energy given the precisions, up to terms that depend on those alone."""
        return self.smooth_energy(block) + self.kink_energy(block, precisions)

    def value(self, block: jax.Array, precisions: jax.Array) -> jax.Array:
        """`energy` at less cost, where no derivative is taken."""
        return with_cheaper_products(functools.partial(self.energy, precisions=precisions), block)

    def gradient(self, block: jax.Array, precisions: jax.Array) -> jax.Array:
        """That of `energy`."""
        gradient = functools.partial(jax.grad(self.energy), precisions=precisions)
        with full_precision():
            return with_cheaper_products(gradient, block)

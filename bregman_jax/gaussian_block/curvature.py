"""The Gaussian that approximates the block, from one Newton step at an anchor.

Its precision is the Hessian there, in the form "sparse plus low rank". The sparse part is read off
a few Hessian-vector products, one for each colour of its pattern (`pattern.py`). The low-rank part
would take a product for each of its rows, so warm-up measures it once, and records how it scales
with the hyperparameters (`low_rank.py`).

None of this needs to be right for the sampler to be exact. The Gaussian must only be a function of
the hyperparameters and the precisions alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import Array, module_of
from bregman_jax._core.linalg import full_precision, matmul, safe_sqrt
from bregman_jax._core.module import Module
from bregman_jax.gaussian_block.density import Conditional, Partition
from bregman_jax.metrics.factors.base import Elimination, Factor, with_constants
from bregman_jax.metrics.factors.bordered import BorderedFactor
from bregman_jax.metrics.factors.diagonal import DiagonalFactor
from bregman_jax.metrics.factors.differenced import DifferencedFactor, Differences
from bregman_jax.metrics.factors.updated import UpdatedFactor
from bregman_jax.targets.layout import SameKind


def hessian_products(
    energy: Callable[[jax.Array], jax.Array], x: jax.Array, vectors: Array
) -> jax.Array:
    """The Hessian at x, times each row of `vectors`."""

    def along(vector: Array) -> jax.Array:
        _, product = jax.jvp(jax.grad(energy), (x,), (vector,))
        return product

    with full_precision():
        return jax.vmap(along)(vectors)


class PowerLaw(Module):
    """A factor for each leaf of the block, whose logarithm is linear in the hyperparameters.

    Attributes:
        centre: the hyperparameters at which all factors are 1.
        slopes: of shape (leaves, hyperparameters).
    """

    centre: Array
    slopes: Array

    def __call__(self, hyperparameters: Array) -> SameKind:
        return module_of(self.slopes, hyperparameters).exp(
            matmul(self.slopes, hyperparameters - self.centre)
        )


class LowRankPart(Module):
    """The part Wᵀ W of the smooth energy's Hessian, and if that is all but a diagonal, that too.

    Attributes:
        rows: W at the centre of the power laws, of shape (rank, size).
        row_law: how each leaf's columns of W scale.
        diagonal: None if the rest is to be read off products, with the kinks' part.
    """

    rows: Array
    row_law: PowerLaw
    diagonal: Array | None
    diagonal_law: PowerLaw

    def rows_at(self, hyperparameters: Array, partition: Partition) -> SameKind:
        return self.rows * partition.to_coordinates(self.row_law(hyperparameters))[None]

    def diagonal_at(self, hyperparameters: Array, partition: Partition) -> SameKind:
        return self.diagonal * partition.to_coordinates(self.diagonal_law(hyperparameters))


class SharedGram(NamedTuple):
    """What all of a sweep's factors share if each leaf's diagonal only changes by a factor.

    Attributes:
        deviations: those of the diagonal part, at the centre of the power laws.
        of_leaves: W diag(deviations²) Wᵀ for each leaf's columns, as (leaves, rank, rank).
    """

    deviations: jax.Array
    of_leaves: jax.Array


class Gaussian(NamedTuple):
    """The law of anchor + R · (white − offset), for a standard normal `white`."""

    anchor: jax.Array
    factor: Factor
    offset: jax.Array

    def block(self, white: jax.Array) -> jax.Array:
        return self.anchor + self.factor.velocity(white - self.offset)

    def white(self, block: jax.Array) -> jax.Array:
        return self.factor.standardise(block - self.anchor) + self.offset

    def misfit(
        self, gradient: Callable[[jax.Array], jax.Array], block: jax.Array, white: jax.Array
    ) -> jax.Array:
        """Half the squared error of `white`, as the whitened form of a block that was made from it.

        The energy's `gradient` is linearised at the anchor, so the error is 0 for any likelihood if
        the Hessian has the shape that was found, and rounding has spoilt nothing.
        """
        at_anchor, change = jax.jvp(gradient, (self.anchor,), (block - self.anchor,))
        return jnp.sum((self.factor.whiten(at_anchor + change) - white) ** 2) / 2


class Curvature(Module):
    """The shape of the block's Hessian.

    Attributes:
        probes: of shape (colours, size). Their products hold all the sparse part's entries.
        shares_gram: whether a `SharedGram` holds. It saves nearly all of a factor's cost.
        dense_kinks: the indices of the kinks that are rows of W, in place of a `low_rank` part.
        differences: the change of basis in which the Hessian is sparse, if it needs one.
    """

    probes: Array
    elimination: Elimination
    low_rank: LowRankPart | None = None
    shares_gram: bool = eqx.field(static=True, default=False)
    dense_kinks: Array | None = None
    differences: Differences | None = None

    def flops(self, product_flops: float) -> float:
        """The operations in a factor of the sparse part, given those in a Hessian product."""
        return len(self.probes) * product_flops + self.elimination.flops

    def _sparse_products(
        self, conditional: Conditional, anchor: jax.Array, precisions: jax.Array
    ) -> jax.Array:
        """The sparse part times each probe."""
        part = self.low_rank
        where = (conditional.hyperparameters, conditional.partition)
        if self.dense_kinks is not None:
            precisions = precisions.at[self.dense_kinks].set(0)
        energy = functools.partial(conditional.energy, precisions=precisions)

        if part is None:
            return hessian_products(energy, anchor, self.probes)
        if part.diagonal is None:
            rows = part.rows_at(*where)
            of_rows = matmul(matmul(self.probes, rows.T), rows)
            return hessian_products(energy, anchor, self.probes) - of_rows
        of_kinks = functools.partial(conditional.kink_energy, precisions=precisions)
        of_diagonal = self.probes * part.diagonal_at(*where)[None]
        return hessian_products(of_kinks, anchor, self.probes) + of_diagonal

    def _sparse_factor(
        self, conditional: Conditional, anchor: jax.Array, precisions: jax.Array
    ) -> Factor:
        products = self._sparse_products(conditional, anchor, precisions)
        return self.elimination.factorise(with_constants(products))

    def _in_sums(
        self,
        differences: Differences,
        conditional: Conditional,
        anchor: jax.Array,
        precisions: jax.Array,
    ) -> Factor:
        """The factor of a Hessian that is sparse in the block's running sums."""
        energy = functools.partial(conditional.energy, precisions=precisions)

        def products(vectors: Array) -> jax.Array:
            responses = hessian_products(energy, anchor, differences.apply(vectors))
            return differences.apply_transposed(responses)

        factor = self.elimination.factorise(with_constants(products(self.probes)))
        # A first value and a first slope are dense rows that the sums can almost wholly replace.
        if isinstance(factor, BorderedFactor):
            factor = factor.refined(products)
        return DifferencedFactor(differences, factor)

    def _kink_rows(
        self, conditional: Conditional, anchor: jax.Array, precisions: jax.Array
    ) -> jax.Array:
        """The gradient of each dense kink's norm, in units of its sd."""

        def norms(block: jax.Array) -> jax.Array:
            return safe_sqrt((precisions * conditional.squares(block))[self.dense_kinks])

        with full_precision():
            return jax.jacrev(norms)(anchor)

    def shared_gram(
        self, at_centre: Conditional, anchor: jax.Array, precisions: jax.Array
    ) -> SharedGram:
        """Do the work that all hyperparameters share."""
        assert self.low_rank is not None
        factor = self._sparse_factor(at_centre, anchor, precisions)
        assert isinstance(factor, DiagonalFactor)
        parts = at_centre.partition.by_leaf(self.low_rank.rows * factor.deviations[None])
        return SharedGram(
            deviations=factor.deviations,
            of_leaves=jnp.stack([matmul(part, part.T) for part in parts]),
        )

    def _from_shared(self, sparse: Factor, conditional: Conditional, shared: SharedGram) -> Factor:
        """The whole factor, with each leaf's diagonal a multiple of that at the centre."""
        assert self.low_rank is not None
        assert isinstance(sparse, DiagonalFactor)
        partition = conditional.partition
        ratios = partition.by_leaf(sparse.deviations / shared.deviations)
        widening = jnp.stack([ratio.mean() for ratio in ratios])
        weights = widening * self.low_rank.row_law(conditional.hyperparameters)
        # On a CPU, additions are several times faster than a sum over the first axis.
        grams = [each**2 * gram for each, gram in zip(weights, shared.of_leaves, strict=True)]
        return UpdatedFactor.from_gram(
            DiagonalFactor(shared.deviations * partition.to_coordinates(widening)),
            self.low_rank.rows,
            weights=shared.deviations * partition.to_coordinates(weights),
            gram=functools.reduce(jnp.add, grams),
        )

    def _factor(
        self,
        conditional: Conditional,
        anchor: jax.Array,
        precisions: jax.Array,
        shared: SharedGram | None,
    ) -> Factor:
        if self.differences is not None:
            return self._in_sums(self.differences, conditional, anchor, precisions)
        sparse = self._sparse_factor(conditional, anchor, precisions)
        if shared is not None:
            return self._from_shared(sparse, conditional, shared)
        if self.low_rank is not None:
            rows = self.low_rank.rows_at(conditional.hyperparameters, conditional.partition)
            return UpdatedFactor.of(sparse, rows)
        if self.dense_kinks is not None:
            return UpdatedFactor.of(sparse, self._kink_rows(conditional, anchor, precisions))
        return sparse

    def gaussian(
        self,
        conditional: Conditional,
        anchor: jax.Array,
        precisions: jax.Array,
        shared: SharedGram | None,
    ) -> Gaussian:
        """The Gaussian whose energy has the same gradient and Hessian at the anchor."""
        factor = self._factor(conditional, anchor, precisions, shared)
        offset = factor.whiten(conditional.gradient(anchor, precisions))
        return Gaussian(anchor=anchor, factor=factor, offset=offset)

"""Deciding whether the block sampler serves a target, and building its first kernel."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax.adaptation.tuned import TunedHMC, plain_kernel
from bregman_jax.gaussian_block import shapes
from bregman_jax.gaussian_block.curvature import Curvature
from bregman_jax.gaussian_block.density import SOFTNESS, Conditional, Partition, units_of
from bregman_jax.gaussian_block.hyperparameters import free_scales, is_in_large_leaf
from bregman_jax.gaussian_block.kernel import GaussianBlock
from bregman_jax.gaussian_block.kinks import is_sum_of_norms
from bregman_jax.gaussian_block.probing import Prober
from bregman_jax.gaussian_block.proposals import Proposals
from bregman_jax.mirrors._transform import TransformChart
from bregman_jax.targets.arrangement import Arrangement, arrange, dual_shapes_of
from bregman_jax.targets.families import SoftBoxFamily
from bregman_jax.targets.layout import Raveled
from bregman_jax.targets.potential import Potential
from bregman_jax.targets.target import Target

_NUDGE = 1e-3  # of the probes' point from the origin, where a product of unknowns has no curvature


class Arranged(NamedTuple):
    """A target in the coordinates of the block sampler.

    Attributes:
        hmc: a kernel for it, which is not tuned.
        widest: the partition whose block has all the free leaves.
        starts: with a leading axis for chains, and inside the constraints.
    """

    hmc: TunedHMC
    widest: Partition
    dual_shapes: list[tuple[int, ...]]
    starts: Raveled

    def without(self, leaves: Sequence[int]) -> Partition:
        """The partition in which these leaves are hyperparameters too."""
        block = [leaf for leaf in self.widest.leaves if leaf not in leaves]
        return Partition.of(block, self.dual_shapes, self.widest.units)


def _free_leaves(arrangement: Arrangement) -> list[int] | None:
    """The leaves without a constraint; None if a random walk cannot keep the others' ones."""
    if arrangement.walls or arrangement.curved_walls:
        return None
    free: list[int] = []
    for mirror, family, piece in arrangement.chart.maps:
        if mirror is None and family is None:
            free += piece.members
        elif not isinstance(family, SoftBoxFamily) and not isinstance(mirror, TransformChart):
            return None
    return sorted(free)


def _has_known_kinks(arrangement: Arrangement) -> bool:
    outers = [kink.outer for kink in arrangement.kinks]
    return all(map(is_sum_of_norms, [*outers, *(term.penalty for term in arrangement.terms)]))


def arranged(potential: Potential, penalty: PyTree, starts: Raveled) -> Arranged | None:
    """Arrange the target, or return None if its constraints or penalties rule the method out."""
    arrangement, beginning, _ = arrange(potential, penalty, starts, mirror=None)
    free = _free_leaves(arrangement)
    if not free or not _has_known_kinks(arrangement):
        return None
    dtype = starts.vector.dtype
    dual_shapes = dual_shapes_of(arrangement)
    softness = np.full(arrangement.layout.size, SOFTNESS, dtype)
    return Arranged(
        hmc=plain_kernel(potential, arrangement, softness),
        widest=Partition.of(free, dual_shapes, units_of(arrangement.chart, dtype)),
        dual_shapes=dual_shapes,
        starts=beginning.positions,
    )


def first_kernel(hmc: TunedHMC, partition: Partition, curvature: Curvature) -> GaussianBlock:
    """A kernel of the final shapes. `adaptation.tuned` fills in its numbers."""
    dtype = partition.units.dtype
    return GaussianBlock(
        inner=hmc,
        partition=partition,
        curvature=curvature,
        anchor=np.zeros(partition.block.size, dtype),
        leapfrog_step=np.ones((), dtype),
        proposals=Proposals.one_round(np.eye(partition.hyperparameters.size, dtype=dtype)),
        is_approaching=np.zeros((), bool),
    )


def _kink_counts(target: Target, partition: Partition, dual: np.ndarray) -> tuple[int, ...]:
    def squares(target: Target, partition: Partition, dual: jax.Array) -> list[jax.Array]:
        point = partition.split(dual)
        return Conditional(target, partition, point.hyperparameters).squares_by_term(point.block)

    return tuple(term.size for term in jax.eval_shape(squares, target, partition, dual))


def _near_origin(partition: Partition, dual: np.ndarray) -> np.ndarray:
    """The dual point with its large free leaves near 0, where no link function saturates."""
    point = partition.split(dual)
    is_large = is_in_large_leaf(partition)
    nudge = _NUDGE * np.random.default_rng(0).standard_normal(len(is_large))
    block = np.where(is_large, 0, point.block) + nudge
    return partition.joined(point._replace(block=block.astype(dual.dtype)))


def probed_kernel(
    target: Arranged,
    dual: np.ndarray,
    named: Sequence[int] | None,
    compiled: Callable[..., jax.Array],
) -> tuple[GaussianBlock, Prober] | None:
    """Find the hyperparameters and the Hessian's shape. Return None if either is missing.

    Args:
        dual: a start, whose hyperparameters the probes use.
        named: the leaves that the user called hyperparameters, or None to find them.
        compiled: `probing.weighted_products`, jitted.
    """
    widest = target.widest
    prober = Prober(
        compiled=compiled,
        target=jax.device_put(target.hmc.core.target),
        widest=widest,
        partition=widest,
        kink_counts=_kink_counts(target.hmc.core.target, widest, dual),
    )
    origin = _near_origin(widest, dual)
    ones = np.ones((1, widest.block.size))
    if not np.isfinite(prober.whole(widest.split(origin))(ones)).all():
        return None
    scales = free_scales(prober, widest.split(origin)) if named is None else named
    partition = target.without(scales)
    if not partition.block.size or not partition.hyperparameters.size:
        return None
    prober = prober._replace(partition=partition)
    curvature = shapes.find_curvature(prober, partition.split(origin))
    if curvature is None:
        return None
    return first_kernel(target.hmc, partition, curvature), prober

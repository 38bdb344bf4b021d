"""The block sampler's warm-up, as pure functions: NumPy on the host, and JAX if traced.

Its stages pool the chains. The steps of the path and of the walk adapt after every sweep.

1. Find the mass. Each chain is its own anchor, and the stage is repeated until the chains settle.
2. Learn the geometry. A stage's mean becomes the anchor, and the hyperparameters' covariance gives
   the directions of their walk. With their mean, it also gives the law of independent draws.
3. Tune the steps, with the last fit.

On the host, the driver also measures any low-rank part of the Hessian again after each stage. If
the chains do not settle, phases 2 and 3 are tried once more, from where HMC's warm-up takes them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from bregman_jax._core.inputs import Array, array_module
from bregman_jax._core.trees import cast_like, select
from bregman_jax.adaptation import step_size
from bregman_jax.adaptation.step_size import StepSize
from bregman_jax.adaptation.tuned import scale_from_forces, with_diagonal
from bregman_jax.gaussian_block.kernel import MAX_STEPS, QUARTER_TURN, GaussianBlock
from bregman_jax.gaussian_block.proposals import Proposals, StudentT
from bregman_jax.kernels.metropolis import MetropolisState


class Stage(NamedTuple):
    """Some sweeps, after which the kernel is fitted again.

    Attributes:
        most_runs: how often it may run while the chains have not settled.
    """

    length: int
    most_runs: int = 1
    is_approach: bool = False


_STAGES = (
    Stage(length=15, most_runs=20, is_approach=True),  # find the mass
    Stage(length=30, most_runs=10),  # learn the geometry, until the exact chains have settled
    Stage(length=50),  # learn it from chains that have
    Stage(length=20),  # tune the steps
)
# Where the number of sweeps is fixed, these are the stages' shares of it.
_APPROACH_SHARES = (0.1, 0.1, 0.1, 0.1)
_LATER_SHARES = (0.15, 0.3, 0.15)
TRACED_SWEEPS = 250
"""The default length of a traced warm-up, which cannot wait for the chains to settle."""

_WALK_ACCEPTANCE = 0.33  # about the best for steps of nearly one length, in one dimension
_WALK_LENGTH = 2.0  # in sds of a Gaussian, the step that is accepted so often
# The block may hold the hyperparameters to a part of their posterior. If that part has less than
# this share of its volume, independent draws are refused too often to beat the walk.
_LEAST_SHARE_FOR_DRAWS = 0.2
_FIRST_WALK = 0.5  # it changes a scale by two thirds
_LONGEST_STEP = 8 * QUARTER_TURN  # one path in eight then still has a kick
_SHORTEST_STEP = QUARTER_TURN / MAX_STEPS**2
_SHORTEST_STEP_OF_APPROACH = QUARTER_TURN / 8  # cautious sweeps have shorter ones, at no cost
# After a fit the steps are nearly right, so their searches start as if they had turned this often.
_HEAD_START = 4
# The chains have settled if a stage's means are within this many sds of the last stage's, and
# those sds have shrunk by less than the second factor.
_SETTLED_SHIFT = 1.0
_SETTLED_SHRINKAGE = 1.6
# No chain may be further from the others than this many of a chain's own sds. Those are small, as a
# stage may hold less than one independent draw.
_FURTHEST_CHAIN = 10.0
_SHRINKAGE = 0.02  # of the hyperparameters' covariance towards its diagonal, so that it has a root


def stages_for(num_sweeps: int | None) -> tuple[Stage, ...]:
    """Stages of this total length, or with None, those that run until the chains have settled."""
    if num_sweeps is None:
        return _STAGES
    ends = np.round(num_sweeps * np.cumsum([0, *_APPROACH_SHARES, *_LATER_SHARES])).astype(int)
    return tuple(
        Stage(length=int(length), is_approach=index < len(_APPROACH_SHARES))
        for index, length in enumerate(np.diff(ends))
    )


class Sums(NamedTuple):
    """Sums over a stage's sweeps.

    Attributes:
        block: its mean over the chains.
        force_squares: their mean over the chains, for each coordinate of the dual point.
        watched: for each chain, the hyperparameters and then the log density.
        products: for each chain, the outer products of those.
        origin: what each chain's are measured from, so that the products keep their digits.
    """

    num_sweeps: Array
    block: Array
    force_squares: Array
    watched: Array
    products: Array
    origin: Array

    @property
    def chain_means(self) -> Array:
        return self.origin + self.watched / self.num_sweeps

    @property
    def chain_covariances(self) -> Array:
        return self.products / self.num_sweeps - _outer_squares(self.watched / self.num_sweeps)

    @property
    def mean(self) -> Array:
        return self.chain_means.mean(axis=0)

    @property
    def covariance(self) -> Array:
        between = _outer_squares(self.chain_means - self.mean[None])
        return (self.chain_covariances + between).mean(axis=0)


def _outer_squares(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None, :]


class Adaptation(NamedTuple):
    """All that warm-up has learnt.

    Attributes:
        centre: the hyperparameters' mean.
        directions: those of the walk, as the rows of a root of the hyperparameters' covariance.
        lengths: the search for the step along each of them.
    """

    anchor: Array
    leapfrog_step: StepSize
    centre: Array
    directions: Array
    lengths: StepSize
    sums: Sums


def _watched(kernel: GaussianBlock, state: MetropolisState) -> Array:
    hyperparameters = kernel.partition.split(state.dual).hyperparameters
    log_density = -(state.potential + state.penalty)
    return array_module(state).concatenate([hyperparameters, log_density[:, None]], axis=1)


def _no_sums(kernel: GaussianBlock, state: MetropolisState) -> Sums:
    xp = array_module(state)
    origin = _watched(kernel, state)
    return Sums(
        num_sweeps=xp.zeros((), origin.dtype),
        block=xp.zeros(kernel.partition.block.size, origin.dtype),
        origin=origin,
        watched=xp.zeros_like(origin),
        products=xp.zeros_like(_outer_squares(origin)),
        force_squares=xp.zeros_like(state.force[0]),
    )


def begin(kernel: GaussianBlock, state: MetropolisState) -> Adaptation:
    """The adaptation before any sweep. `state` has a leading axis for chains, here and below."""
    dtype = state.dual.dtype
    num_directions = kernel.partition.hyperparameters.size
    return Adaptation(
        anchor=kernel.partition.split(state.dual).block.mean(axis=0),
        leapfrog_step=step_size.init(np.asarray(QUARTER_TURN / 2, dtype)),
        centre=np.zeros(num_directions, dtype),
        directions=np.eye(num_directions, dtype=dtype),
        lengths=step_size.init(np.full(num_directions, _FIRST_WALK, dtype)),
        sums=_no_sums(kernel, state),
    )


def observe(
    old: Adaptation,
    kernel: GaussianBlock,
    before: MetropolisState,
    after: MetropolisState,
    path_acceptance: Array,
    target_acceptance: Array,
) -> Adaptation:
    """Learn from a sweep that took the chains from one state to another."""
    xp = array_module(old, after)
    point = kernel.partition.split(after.dual)
    jumps = point.hyperparameters - kernel.partition.split(before.dual).hyperparameters
    along_directions = xp.linalg.solve(old.directions.T, jumps.T).T
    # No step of the walk is shorter than half its nominal length.
    has_moved = xp.abs(along_directions) > step_size.current(old.lengths)[None] / 2

    centred = _watched(kernel, after) - old.sums.origin
    sums = Sums(
        num_sweeps=old.sums.num_sweeps + 1,
        block=old.sums.block + point.block.mean(axis=0),
        origin=old.sums.origin,
        watched=old.sums.watched + centred,
        products=old.sums.products + _outer_squares(centred),
        force_squares=old.sums.force_squares + (after.force**2).mean(axis=0),
    )
    new = old._replace(
        leapfrog_step=step_size.update(
            old.leapfrog_step,
            path_acceptance,
            target_acceptance,
            largest=_LONGEST_STEP,
            smallest=xp.where(kernel.is_approaching, _SHORTEST_STEP_OF_APPROACH, _SHORTEST_STEP),
        ),
        lengths=step_size.update_each(old.lengths, has_moved.mean(axis=0), _WALK_ACCEPTANCE),
        sums=sums,
    )
    return cast_like(new, old)


def has_settled(earlier: Sums, later: Sums) -> bool:
    """Whether the chains agree with each other, and were in the same place during two stages."""
    earlier_variance = np.diag(earlier.covariance)
    variance = np.diag(later.covariance)
    has_stayed = (later.mean - earlier.mean) ** 2 <= _SETTLED_SHIFT**2 * variance
    has_kept_spread = earlier_variance <= _SETTLED_SHRINKAGE**2 * variance
    within = np.median(np.diagonal(later.chain_covariances, axis1=1, axis2=2), axis=0)
    furthest = np.abs(later.chain_means - np.median(later.chain_means, axis=0)).max(axis=0)
    are_together = furthest**2 <= _FURTHEST_CHAIN**2 * within
    return bool(np.all(has_stayed & has_kept_spread & are_together))


def is_fit_hopeless(adaptation: Adaptation) -> bool:
    """Whether the steps are so short that the longest path is far from a quarter turn."""
    return bool(step_size.final(adaptation.leapfrog_step) * MAX_STEPS < QUARTER_TURN / 2)


def _fitted_directions(old: Adaptation) -> Array:
    """A root of the hyperparameters' covariance, with one direction in each row."""
    xp = array_module(old)
    covariance = old.sums.covariance[:-1, :-1]
    # If a hyperparameter has not moved, the steps that failed still bound its spread.
    steps = step_size.current(old.lengths)[:, None] * old.directions
    added = _SHRINKAGE * (xp.abs(xp.diag(covariance)) + xp.sum(steps**2, axis=0))
    return xp.linalg.cholesky(covariance + xp.diag(added)).T


def end_stage(
    old: Adaptation, kernel: GaussianBlock, state: MetropolisState, is_approaching: Array
) -> Adaptation:
    """Fit the anchor and the directions to the stage, unless the chains are still approaching."""
    xp = array_module(old)
    directions = xp.where(is_approaching, old.directions, _fitted_directions(old))
    # A new step is as long as the old ones, in the coordinates in which those are all 1.
    old_steps = step_size.final(old.lengths)[:, None] * old.directions
    lengths = 1 / xp.linalg.norm(xp.linalg.solve(old_steps.T, directions.T), axis=0)
    new = Adaptation(
        anchor=old.sums.block / old.sums.num_sweeps,
        leapfrog_step=step_size.init(step_size.final(old.leapfrog_step), _HEAD_START),
        centre=old.sums.mean[:-1],
        directions=directions,
        lengths=step_size.init(lengths, _HEAD_START),
        sums=_no_sums(kernel, state),
    )
    return cast_like(new, old)


def for_sweep(
    kernel: GaussianBlock, adaptation: Adaptation, is_approaching: Array
) -> GaussianBlock:
    """The kernel with the steps that the next sweep of warm-up tries."""
    walk = step_size.current(adaptation.lengths)[:, None] * adaptation.directions
    return dataclasses.replace(
        kernel,
        anchor=adaptation.anchor,
        leapfrog_step=step_size.current(adaptation.leapfrog_step),
        proposals=Proposals.one_round(walk),
        is_approaching=is_approaching,
    )


def _tuned_proposals(adaptation: Adaptation) -> Proposals:
    """Independent draws, if the walk's steps show that enough of them would be accepted."""
    xp = array_module(adaptation)
    lengths = step_size.final(adaptation.lengths)
    walk = Proposals.one_round(lengths[:, None] * adaptation.directions)
    law = StudentT.of(adaptation.centre, adaptation.directions)
    share_of_volume = xp.prod(xp.minimum(lengths / _WALK_LENGTH, 1))
    has_draws = share_of_volume > _LEAST_SHARE_FOR_DRAWS
    return select(has_draws, walk.with_draws(law), walk.with_steps_alone())


def tuned(kernel: GaussianBlock, adaptation: Adaptation) -> GaussianBlock:
    """The final kernel. The HMC within it gets the diagonal metric that the forces suggest."""
    sums = adaptation.sums
    scale = scale_from_forces(sums.force_squares / sums.num_sweeps)
    return dataclasses.replace(
        kernel,
        inner=with_diagonal(kernel.inner, scale),
        anchor=adaptation.anchor,
        leapfrog_step=step_size.final(adaptation.leapfrog_step),
        proposals=_tuned_proposals(adaptation),
        is_approaching=np.zeros((), bool),
    )

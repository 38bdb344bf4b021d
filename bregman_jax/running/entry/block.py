"""The way of a call to the block sampler. Each function returns None where HMC should take over."""

import functools
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import numpy as np

from bregman_jax._core.inputs import Array, PyTree, array_module
from bregman_jax._core.trees import select, total_size
from bregman_jax.checkpoints.checkpoint import Checkpoint
from bregman_jax.checkpoints.snapshot import unpack_kernel
from bregman_jax.gaussian_block import adaptation, choice, setup, shapes
from bregman_jax.gaussian_block.hyperparameters import SMALL_LEAF
from bregman_jax.gaussian_block.kernel import GaussianBlock
from bregman_jax.gaussian_block.probing import Prober, weighted_products
from bregman_jax.running.arguments.options import Options
from bregman_jax.running.arguments.problem import Problem
from bregman_jax.running.arguments.start import Start
from bregman_jax.running.devices.compilation import PlatformJit
from bregman_jax.running.devices.placement import Placement
from bregman_jax.running.display.progress import showing_set_up
from bregman_jax.running.drivers.block_warmup import HostWarmup, traced_warmup
from bregman_jax.running.drivers.job import Job, precision_check
from bregman_jax.running.drivers.saving import HAS_BLOCK
from bregman_jax.running.drivers.warm import Warm
from bregman_jax.targets.chart import Chart

_PRODUCTS = PlatformJit(weighted_products, is_brief=True)
_DUAL = PlatformJit(Chart.dual_of, is_brief=True)

# What JAX raises for a function that has a gradient, but no second derivative.
NOT_TWICE_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)


def _without_large_leaf(leaf: Array) -> Array:
    """Zeros in place of a large leaf, which has a leading axis for chains."""
    return leaf if leaf[0].size <= SMALL_LEAF else array_module(leaf).zeros_like(leaf)


def _arranged(problem: Problem, start: Start, options: Options) -> setup.Arranged | None:
    start, is_drawn = problem.first_positions(start, options.words)
    # A long series drawn from its prior may end so far out that the likelihood overflows.
    near_origin = jax.tree.map(_without_large_leaf, start.positions)
    start = start._replace(positions=select(is_drawn, near_origin, start.positions))
    as_written = problem.with_sites_as_written()
    return setup.arranged(as_written.potential, problem.penalty, problem.packed(start))


def dual_of(target: setup.Arranged, vector: Array, placement: Placement) -> np.ndarray:
    return np.asarray(_DUAL[placement.platform](target.hmc.core.target.chart, vector, None))


def _probed(
    problem: Problem, target: setup.Arranged, start: Start, placement: Placement
) -> tuple[GaussianBlock, Prober] | None:
    platform = placement.platform
    dual = dual_of(target, target.starts.vector[0], placement)
    named = problem.hyperparameter_leaves(start.example)
    try:
        with jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
            return setup.probed_kernel(target, dual, named, _PRODUCTS[platform])
    except NOT_TWICE_DIFFERENTIABLE:
        if named:
            raise
        return None


class _Candidate(NamedTuple):
    """A kernel that is not tuned yet, and its chains' starts."""

    kernel: GaussianBlock
    prober: Prober
    start: Start


class _HostCall:
    """The steps of a call on the host. Those that cost time are taken only when first needed."""

    def __init__(
        self, problem: Problem, start: Start, options: Options, placement: Placement
    ) -> None:
        self._problem = problem
        self._start = start
        self._options = options
        self._placement = placement
        self._stages = adaptation.stages_for(problem.num_warmup)

    def _showing_set_up(self) -> AbstractContextManager[None]:
        options = self._options
        return showing_set_up(self._placement.is_leader and options.progress, options.began)

    @functools.cached_property
    def _candidate(self) -> _Candidate | None:
        with self._showing_set_up():
            target = _arranged(self._problem, self._start, self._options)
        if target is None:
            return None
        probed = _probed(self._problem, target, self._start, self._placement)
        inside = Start(positions=target.starts, first_step=self._start.first_step)
        return None if probed is None else _Candidate(*probed, start=inside)

    @functools.cached_property
    def _gradient_flops(self) -> float:
        return self._problem.gradient_flops(self._start, self._placement)

    def _cost(self, candidate: _Candidate) -> choice.Cost:
        product_flops = candidate.prober.product_flops()
        return choice.cost_of_block(candidate.kernel, self._gradient_flops, product_flops)

    @functools.cached_property
    def _warmup(self) -> HostWarmup:
        assert self._candidate is not None
        kernel, prober, start = self._candidate
        acceptance = self._problem.target_acceptance
        warmup = HostWarmup(kernel, prober, start, self._options, self._placement, acceptance)
        # The job will need these programs, and they can compile while the loop does.
        precision_check(kernel, self._start.example, self._options)
        return warmup

    def stored(self, checkpoint: Checkpoint) -> Warm | None:
        """The tuned kernel in a checkpoint, if it has the shape that the probes find."""
        if self._candidate is None:
            return None
        kernel = unpack_kernel(checkpoint.snapshot(), self._candidate.kernel)
        return Warm(kernel, self._candidate.start) if isinstance(kernel, GaussianBlock) else None

    @property
    def can_run(self) -> bool:
        return self._candidate is not None

    def should_go_first(self) -> bool:
        """Whether the block sampler is so likely to win that HMC is not worth a try."""
        problem = self._problem
        position = self._start.example
        if choice.has_more_data_than_unknowns(problem.num_terms(position), total_size(position)):
            return False
        if self._candidate is None:
            return False
        if choice.is_non_centring_as_good(self._candidate.kernel, problem.potential.model):
            return False
        return not self._cost(self._candidate).is_dear

    def beats(self, hmc_gradients: float) -> bool:
        """Whether it should take over from an HMC that needs so many for an effective draw."""
        if hmc_gradients <= choice.FEW_GRADIENTS:  # Most targets then need not count operations.
            return False
        if not choice.is_hmc_slow(choice.Cost(hmc_gradients, self._gradient_flops)):
            return False
        return self._candidate is not None and self._cost(self._candidate).gradients < hmc_gradients

    def warm_up(self, positions: PyTree = None, approaches: bool = True) -> Warm | None:
        """Tune the kernel, from these positions or else from the call's starts."""
        stages = tuple(stage for stage in self._stages if approaches or not stage.is_approach)
        with self._showing_set_up():
            if positions is not None:
                self._warmup.move_to(positions)
            return self._warmup.run(stages)


def _tuned(call: _HostCall, hmc: Callable[[], Job], is_named: bool) -> Warm | None:
    """Try the block sampler and HMC in turn, until one of them is to make the draws.

    A run that resumes in HMC's warm-up repeats any try before it, and so gets the same draws.
    """
    goes_first = is_named or call.should_go_first()
    warm = call.warm_up() if goes_first else None
    if warm is not None:
        return warm
    positions = hmc().run_unless(lambda gradients: is_named or call.beats(gradients))
    if positions is None:
        return None
    warm = None if goes_first else call.warm_up(positions)
    # Newton steps can fail on a heavy-tailed likelihood, so the last try takes none.
    return warm or call.warm_up(positions, approaches=False)


def job_on_host(
    problem: Problem,
    start: Start,
    options: Options,
    placement: Placement,
    checkpoint: Checkpoint | None,
    hmc: Callable[[], Job],
) -> Job | None:
    """The job that draws with a tuned block sampler. A stored run keeps the method of its draws.

    Args:
        hmc: gives the job of HMC, always the same one. This may run it in part or to its end.
    """
    progress = (None if checkpoint is None else checkpoint.progress) or {}
    has_block = bool(progress.get(HAS_BLOCK))
    if not problem.may_use_block(start.example) or ("sampling_from" in progress and not has_block):
        return None
    call = _HostCall(problem, start, options, placement)
    is_named = bool(problem.hyperparameters) or has_block
    if is_named and not call.can_run:
        return None
    warm = call.stored(checkpoint) if checkpoint is not None and has_block else None
    if warm is None:
        warm = _tuned(call, hmc, is_named)
    if warm is None:
        return None
    return Job.after(warm, options, placement, checkpoint, resumes=has_block)


def warm_up_traced(problem: Problem, start: Start, options: Options) -> Warm | None:
    """Tune a kernel with a dense block, since traced data cannot be probed."""
    named = problem.hyperparameter_leaves(start.example)
    target = _arranged(problem, start, options) if named else None
    if target is None or named is None:
        return None
    partition = target.without(named)
    if not 0 < partition.block.size <= shapes.LARGEST_DENSE:
        return None
    curvature = shapes.dense_curvature(partition.block.size, partition.units.dtype)
    warm = traced_warmup(
        setup.first_kernel(target.hmc, partition, curvature),
        Start(positions=target.starts, first_step=start.first_step),
        options.words,
        problem.target_acceptance,
        stages=adaptation.stages_for(problem.num_warmup or adaptation.TRACED_SWEEPS),
    )
    return warm.for_the_run()


def warn_if_named(problem: Problem) -> None:
    """Tell a user who asked for the block sampler that HMC takes over."""
    if problem.hyperparameters:
        warnings.warn(
            "hyperparameters= was given, but the sampler for unknown scales cannot serve this "
            "target, so HMC takes over. The manual's page on unknown scales lists what it needs.",
            RuntimeWarning,
            stacklevel=6,
        )

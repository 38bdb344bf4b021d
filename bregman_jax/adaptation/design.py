"""The choice of kernel for a target: a geometry for each leaf, and the terms that get an envelope."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree, check_fits
from bregman_jax._core.trees import for_each_leaf, parts_of, shaped_like
from bregman_jax.adaptation.cost import substep_flops
from bregman_jax.adaptation.families import Family, HypentropyFamily
from bregman_jax.adaptation.regions import HANDLED_CONSTRAINTS, Region, choose_region
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.hmc import MirrorHMC
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.potential import Potential
from bregman_jax.kernels.reflection import Walls
from bregman_jax.mirrors import MirrorMap, Quadratic
from bregman_jax.penalties import Penalty, Polytope
from bregman_jax.prox import BregmanProx

LEARN_HYPENTROPY = "hypentropy"
_JITTER = 0.4
_CURVATURE_SHARE = 0.6  # cancelling all of it suits a Gaussian, and overshoots on anything else


class Design(NamedTuple):
    """What stays fixed during warm-up. The lists have one entry for each leaf of the position."""

    potential: Potential
    starts: PyTree
    """With a leading chain axis."""
    dual_hints: PyTree
    """Their dual points, or NaN."""
    mirrors: list[MirrorMap | None]
    dual_sizes: list[int]
    families: list[Family | None]
    terms: list[list[Penalty]]
    """The summands of the penalty that the geometry does not already enforce."""
    walls: tuple[Walls, ...]
    initial_scale: np.ndarray
    gradient_flops: float

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [leaf.shape[1:] for leaf in jax.tree.leaves(self.starts)]

    def family_slices(self) -> list[tuple[Family, slice, slice]]:
        """Each family of maps, with its stretch of the flattened position and of the flattened dual point."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]), np.cumsum([0, *self.dual_sizes])
        return [
            (family, slice(*ends[0][index : index + 2]), slice(*ends[1][index : index + 2]))
            for index, family in enumerate(self.families)
            if family is not None
        ]

    def per_leaf(self, flat: np.ndarray) -> list[np.ndarray]:
        """Split the last axis, which runs over the flattened position."""
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], axis=-1)
        return [part.reshape((*flat.shape[:-1], *shape)) for part, shape in zip(parts, self.shapes, strict=True)]

    def _num_substeps(self, metric: Metric) -> int:
        """More than one only if there are kinks, and a kick by their envelope is much cheaper than one by f."""
        terms = [term for terms in self.terms for term in terms]
        if not terms or self.walls or any(self.mirrors) or not all(term.is_separable for term in terms):
            return 1
        ratio = self.gradient_flops / substep_flops(metric, has_mirror=any(self.families))
        return 1 if ratio < 2 else 2 if ratio < 15 else 3

    def kernel(self, metric: Metric, mirror_parameters: np.ndarray, spread: np.ndarray, curvature: float) -> MirrorHMC:
        """The kernel for what has been learnt, with 1 for its step size, length and smoothing."""
        choices = zip(self.mirrors, self.families, self.per_leaf(mirror_parameters), strict=True)
        mirrors = [family.mirror(parameter) if family else mirror for mirror, family, parameter in choices]
        return MirrorHMC(
            self.potential,
            Geometry(shaped_like(self.starts, mirrors)),
            self._proxes(self.per_leaf(spread)),
            step_size=np.ones(()),
            num_steps=np.ones(()),
            jitter=np.asarray(_JITTER),
            metric=metric,
            walls=self.walls,
            curvature=np.asarray(_CURVATURE_SHARE * curvature),
            num_substeps=self._num_substeps(metric),
        )

    def _proxes(self, spreads: list[np.ndarray]) -> tuple[BregmanProx, ...]:
        """Envelopes that, at smoothing ε, round each kink over a distance of ε · spread.

        That is one substep: any narrower and the integrator jumps over the kink; any wider and the
        envelope strays from the penalty that decides acceptance.
        """
        proxes = []
        for index in range(max(map(len, self.terms))):
            penalties = [terms[index] if index < len(terms) else None for terms in self.terms]
            mirrors = [term and _smoothing_map(term, spread) for term, spread in zip(penalties, spreads, strict=True)]
            proxes.append(BregmanProx(shaped_like(self.starts, penalties), 1.0, shaped_like(self.starts, mirrors)))
        return tuple(proxes)


def _smoothing_map(term: Penalty, spread: np.ndarray) -> Quadratic:
    spread = np.clip(spread, 1e-15, 1e15)
    if not term.is_separable:
        spread = np.exp(np.mean(np.log(spread)))
    slope = term.kink_slope()
    if slope is not None:
        check_fits(slope, spread.shape, f"{type(term).__name__} weight")
    return Quadratic(1 / spread**2 if slope is None else np.maximum(np.asarray(slope), 1e-3 / spread) / spread)


def _is_penalty(node: Any) -> bool:
    return isinstance(node, Penalty)


def unknown_start(penalty: PyTree) -> PyTree:
    """A position of NaN whose shapes come from the polytopes in `penalty`."""
    shapes = [
        next((term.shape for term in part.terms if isinstance(term, Polytope) and term.shape), None) if part else None
        for part in parts_of(penalty, Penalty, "penalty")
    ]
    if not shapes or None in shapes:
        raise ValueError("initial_position is needed: only a Polytope tells the position's shape by itself.")
    return jax.tree.unflatten(jax.tree.structure(penalty, _is_penalty), [np.full(shape, np.nan) for shape in shapes])


def _chosen_mirrors(mirror: Any, starts: PyTree) -> list[Any]:
    if isinstance(mirror, str):
        if mirror != LEARN_HYPENTROPY:
            raise ValueError(f"mirror must be None, {LEARN_HYPENTROPY!r} or a mirror map; got {mirror!r}.")
        return [mirror] * len(jax.tree.leaves(starts))
    return for_each_leaf(mirror, starts, MirrorMap, "mirror")


def _dual_hint(region: Region) -> np.ndarray:
    return np.full_like(region.starts, np.nan) if region.duals is None else region.duals.astype(region.starts.dtype)


def choose_design(potential: Potential, penalty: PyTree, starts: PyTree, mirror: Any, gradient_flops: float) -> Design:
    """Choose the geometry of each leaf, unless the user did, and move the starts inside the constraints."""
    penalties = for_each_leaf(penalty, starts, Penalty, "penalty")
    regions, terms = [], []
    for part, chosen, leaf in zip(penalties, _chosen_mirrors(mirror, starts), jax.tree.leaves(starts), strict=True):
        summands = list(part.terms) if part else []
        constraints: list[Penalty] = [term for term in summands if isinstance(term, HANDLED_CONSTRAINTS)]
        others = [term.for_proposals() for term in summands if not isinstance(term, HANDLED_CONSTRAINTS)]
        region = choose_region(constraints, leaf)
        if potential.fn is None and not others and not region.is_bounded and not isinstance(chosen, MirrorMap):
            raise ValueError(
                "The target is improper: with no potential_fn it is uniform on an unbounded set. "
                "Add a potential_fn, a penalty, or constraints that bound every coordinate."
            )
        if isinstance(chosen, str) and not constraints:
            region = region._replace(family=HypentropyFamily(leaf.shape[1:]))
        elif isinstance(chosen, MirrorMap):
            # The user's map may not enforce the constraints, so they stay in the accept–reject step.
            region, others = Region(chosen, leaf[0].size, region.starts), others + constraints
        regions.append(region)
        terms.append(others)

    offsets = np.cumsum([0] + [region.dual_size for region in regions]).tolist()
    return Design(
        potential,
        shaped_like(starts, [region.starts for region in regions]),
        shaped_like(starts, [_dual_hint(region) for region in regions]),
        [region.mirror for region in regions],
        [region.dual_size for region in regions],
        [region.family for region in regions],
        terms,
        tuple(
            make(at, region.dual_size) for region, at in zip(regions, offsets, strict=False) for make in region.walls
        ),
        np.concatenate([np.full(region.dual_size, region.scale) for region in regions]),
        gradient_flops,
    )

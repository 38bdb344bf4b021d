"""The kernel that warm-up returns. It remembers enough of its tuning to be moved to another penalty."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.functions import Reader
from bregman_jax._core.inputs import Parameter, PyTree, array_module, is_concrete
from bregman_jax._core.loops import cond, fori_loop
from bregman_jax._core.trees import dtype_of, for_each_leaf, shaped_like
from bregman_jax.adaptation import smoothing
from bregman_jax.adaptation.terms import sort_terms
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.hmc import MirrorHMC
from bregman_jax.kernels.metropolis import MetropolisInfo, MetropolisState
from bregman_jax.kernels.noise import repeated_key
from bregman_jax.kernels.rescaling import Funnel, rescale
from bregman_jax.kernels.unadjusted_hmc import UnadjustedPaths
from bregman_jax.kernels.walls import Sphere
from bregman_jax.mirrors import MirrorMap
from bregman_jax.mirrors._affine import AffineChart
from bregman_jax.mirrors._soft_box import SoftBox
from bregman_jax.mirrors.base import read_mirror
from bregman_jax.penalties import Box, Penalty
from bregman_jax.penalties.balls import Ball
from bregman_jax.penalties.base import Bounds, Composition
from bregman_jax.polytopes.constraints import bounds_of
from bregman_jax.prox import BregmanProx

_COUNT_STRIDE = 7919  # gives each transition of a step a length of its own


class TunedHMC(MirrorHMC):
    """`MirrorHMC`, with a smoothing that follows the step size."""

    speeds: PyTree = None
    """How far each coordinate of the position moves in unit time."""
    constraints: tuple[tuple[Penalty, ...], ...] = ()
    """For each leaf, those that the geometry and the walls enforce."""
    constrained: tuple[Composition, ...] = ()
    """The constraints on functions, as they were given."""
    image_speeds: tuple[PyTree, ...] = ()
    """The speeds for each composition that has an envelope."""
    num_transitions: Parameter = None
    """The paths in one step, if there are several."""
    funnel: Funnel | None = None
    """If it has a shift, a move along it goes before each path. It needs `num_transitions`."""

    def read(self, reader: Reader, position: PyTree) -> None:
        super().read(reader, position)
        read_mirror(reader, self.funnel and self.funnel.geometry.mirror, position)
        for constraint in self.constrained:
            constraint.read(reader, position)

    def _rescaled(self, key: jax.Array, state: MetropolisState) -> MetropolisState:
        funnel, unmoved = self.funnel, state._replace(count=None)
        if funnel is None:
            return unmoved
        return cond(jnp.any(funnel.shift != 0), lambda: rescale(self, funnel, key, state)._replace(count=None), unmoved)

    def advance(self, rng_key: jax.Array, state: MetropolisState) -> tuple[MetropolisState, MetropolisInfo]:
        if self.num_transitions is None:
            return super().advance(rng_key, state)

        def transition(index: jax.Array, both: tuple[MetropolisState, MetropolisInfo]) -> tuple[Any, Any]:
            (moved, total), count = both, state.count + _COUNT_STRIDE * index
            moved = self._rescaled(repeated_key(rng_key, 2 * index + 1), moved._replace(count=count))
            moved, info = MirrorHMC.advance(self, repeated_key(rng_key, 2 * index), moved._replace(count=count))
            share = 1 / (index + 1).astype(info.energy.dtype)
            return moved._replace(count=None), info._replace(
                status=jnp.maximum(total.status, info.status),
                acceptance_rate=total.acceptance_rate + share * (info.acceptance_rate - total.acceptance_rate),
                is_accepted=total.is_accepted | info.is_accepted,
                is_divergent=total.is_divergent | info.is_divergent,
                num_integration_steps=total.num_integration_steps + info.num_integration_steps,
                num_reflections=total.num_reflections + info.num_reflections,
                num_refinements=total.num_refinements + info.num_refinements,
            )

        start = state._replace(count=None), jax.tree.map(jnp.asarray, self.blank_info(state.potential.dtype))
        moved, info = fori_loop(jnp.asarray(self.num_transitions, np.int32), transition, start)
        return moved._replace(count=state.count + 1), info

    def paced(self, step_size: jax.Array, num_steps: jax.Array, is_applied: jax.Array) -> Self:
        """The kernel with another step and length, where `is_applied`."""

        def chosen(new: jax.Array, old: Any) -> jax.Array:
            return jnp.where(is_applied, new, jnp.asarray(old, new.dtype))

        time = substep_time(step_size, num_steps, self.num_substeps)
        proxes = tuple(BregmanProx(prox.penalty, chosen(time, prox.smoothing), prox.mirror) for prox in self.proxes)
        step_size, num_steps = chosen(step_size, self.step_size), chosen(num_steps, self.num_steps)
        return dataclasses.replace(self, step_size=step_size, num_steps=num_steps, proxes=proxes)

    def probe(self, position: PyTree) -> dict[str, PyTree]:
        # The mirror maps are warm-up's own, and not part of the target.
        functions = [constraint.image(position) for constraint in self.constrained]
        return super().probe(position) | {"mirror": None, "constraints": functions}

    def _image_speed(self, index: int, kink: Composition) -> PyTree:
        """A kink that warm-up did not see is not rounded, which costs acceptance alone."""
        image = jax.eval_shape(Composition.image, kink, self.speeds)
        known = self.image_speeds[index] if index < len(self.image_speeds) else None
        is_known = jax.tree.map(np.shape, known) == jax.tree.map(np.shape, image)
        return known if is_known else jax.tree.map(lambda leaf: np.full(leaf.shape, 1e-6, leaf.dtype), image)

    def with_penalty(self, penalty: PyTree) -> Self:
        """Weights, a box's bounds and a ball's radius may change; a polytope or simplex must stay as it is."""
        mirrors = for_each_leaf(self.geometry.mirror, self.speeds, MirrorMap, "mirror")
        # A constraint on a function goes where warm-up would have put it: into the coordinates that were built for one.
        found = sort_terms(penalty, self.speeds, [not isinstance(mirror, AffineChart) for mirror in mirrors])
        parts = zip(found.constraints, found.others, strict=True)
        walls, is_same, terms, enforced = list(self.walls), [tuple(found.groups) == self.geometry.groups], [], []
        plain_spheres = (i for i, wall in enumerate(self.walls) if isinstance(wall, Sphere) and wall.chart is None)
        for index, ((new, others), old) in enumerate(zip(parts, self.constraints, strict=True)):
            mirror, speed = mirrors[index], jax.tree.leaves(self.speeds)[index]
            is_box = all(isinstance(constraint, Bounds) for constraint in new)
            if is_box and (isinstance(mirror, SoftBox) or (mirror is None and new and not old)):
                lower, upper = bounds_of(
                    next((c for c in new if isinstance(c, Bounds)), Box()), speed.shape, speed.dtype
                )
                mirrors[index] = _soft_box(lower, upper, speed if mirror is None else mirror.softness)
            elif not old:
                new, others = [], others + new
            elif all(isinstance(ball, Ball) for ball in (*old, *new)) and len(old) == len(new):
                for ball, at in zip(new, plain_spheres, strict=False):
                    walls[at] = dataclasses.replace(walls[at], ball=ball)  # type: ignore[call-arg]
            else:
                is_same.append(_are_equal(old, tuple(new)))
            terms.append(others)
            enforced.append(tuple(new))
        if any(is_concrete(flag) and not flag for flag in is_same):
            raise ValueError(
                "This kernel's coordinates were built for its constraints, which must stay in the penalty. Only a "
                "box's bounds and a ball's radius can change; for any other change, warm up again."
            )
        step_size = self.step_size
        for flag in (flag for flag in is_same if not is_concrete(flag)):
            step_size = jnp.where(flag, step_size, np.nan)  # every step then reports a divergence
        geometry = Geometry(shaped_like(self.speeds, mirrors), self.geometry.groups)
        time = substep_time(self.step_size, self.num_steps, self.num_substeps)
        image_speeds = tuple(self._image_speed(index, kink) for index, kink in enumerate(found.kinks))
        proxes = smoothing.envelopes(terms, self.speeds, time)
        proxes += smoothing.image_envelopes(found.kinks, image_speeds, time)
        return dataclasses.replace(
            self,
            geometry=geometry,
            proxes=cast(proxes, dtype_of(self.speeds)),
            curved_walls=cast(tuple(BregmanProx(wall, 1.0) for wall in found.curved_walls), dtype_of(self.speeds)),
            constrained=tuple(found.constrained),
            funnel=self.funnel and self.funnel._replace(geometry=_in_new_boxes(self.funnel.geometry, geometry)),
            image_speeds=image_speeds,
            step_size=step_size,
            walls=tuple(walls),
            constraints=tuple(enforced),
        )


class UnadjustedHMC(UnadjustedPaths, TunedHMC):
    """What `exact=False` returns. It takes one path for each step, and no move along a funnel."""


def _in_new_boxes(old: Geometry, new: Geometry) -> Geometry:
    """The maps of `new`, with the softness that `old` has for a box."""

    def merged(before: Any, after: Any) -> Any:
        return _soft_box(after.lower, after.upper, before.softness) if isinstance(before, SoftBox) else after

    mirrors = jax.tree.map(
        merged, old.mirror, new.mirror, is_leaf=lambda node: node is None or isinstance(node, MirrorMap)
    )
    return Geometry(mirrors, new.groups)


def _soft_box(lower: Any, upper: Any, softness: Any) -> SoftBox:
    xp = array_module(lower, upper, softness)
    return SoftBox(lower, upper, xp.where(lower < upper, xp.minimum(softness, (upper - lower) / 2), softness))


def _are_equal(old: PyTree, new: PyTree) -> Any:
    if jax.tree.map(np.shape, jax.tree.leaves(old)) != jax.tree.map(np.shape, jax.tree.leaves(new)):
        return False
    if str(jax.tree.structure(old)) != str(jax.tree.structure(new)):
        return False
    xp, pairs = array_module(old, new), zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    # A kernel that has passed through jit may hold its numbers in float32.
    with np.errstate(over="ignore"):
        dtype = jax.dtypes.canonicalize_dtype(float)
        return xp.all(xp.asarray([xp.all(xp.asarray(a, dtype) == xp.asarray(b, dtype)) for a, b in pairs]))


def substep_time(step_size: Any, num_steps: Any, num_substeps: int) -> Any:
    """The time over which kinks are rounded."""
    return step_size * array_module(num_steps).minimum(num_steps, 1) / num_substeps


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """The tree with its floating numbers in one dtype, so that it compiles alike however it was built."""

    def one(leaf: Any) -> Any:
        is_floating = isinstance(leaf, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(leaf.dtype, np.floating)
        return array_module(leaf).asarray(leaf, dtype) if is_floating else leaf

    with np.errstate(over="ignore"):
        return jax.tree.map(one, tree)

"""The kernel that warm-up returns. It remembers enough of its tuning to be moved to another penalty."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import PyTree, array_module, is_concrete
from bregman_jax._core.trees import dtype_of, for_each_leaf, shaped_like
from bregman_jax.adaptation import smoothing
from bregman_jax.adaptation.target import split_penalty
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.hmc import MirrorHMC
from bregman_jax.kernels.walls import Sphere
from bregman_jax.mirrors import MirrorMap
from bregman_jax.mirrors._soft_box import SoftBox
from bregman_jax.penalties import Box, Penalty
from bregman_jax.penalties.balls import Ball
from bregman_jax.penalties.base import Bounds
from bregman_jax.polytopes.constraints import bounds_of
from bregman_jax.prox import BregmanProx


class TunedHMC(MirrorHMC):
    """`MirrorHMC`, with a smoothing that follows the step size."""

    speeds: PyTree = None
    """How far each coordinate of the position moves in unit time."""
    constraints: tuple[tuple[Penalty, ...], ...] = ()
    """For each leaf, those that the geometry and the walls enforce."""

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
        return super().probe(position) | {"mirror": None}

    def with_penalty(self, penalty: PyTree) -> Self:
        """Weights, a box's bounds and a ball's radius may change; a polytope or simplex must stay as it is."""
        parts = [split_penalty(part) for part in for_each_leaf(penalty, self.speeds, Penalty, "penalty")]
        mirrors = for_each_leaf(self.geometry.mirror, self.speeds, MirrorMap, "mirror")
        walls, is_same, terms, enforced = list(self.walls), [], [], []
        plain_spheres = (i for i, wall in enumerate(self.walls) if isinstance(wall, Sphere) and wall.chart is None)
        for index, ((new, others), old) in enumerate(zip(parts, self.constraints, strict=True)):
            mirror, speed = mirrors[index], jax.tree.leaves(self.speeds)[index]
            is_box = all(isinstance(constraint, Bounds) for constraint in new)
            if is_box and (isinstance(mirror, SoftBox) or (mirror is None and new and not old)):
                lower, upper = bounds_of(
                    next((c for c in new if isinstance(c, Bounds)), Box()), speed.shape, speed.dtype
                )
                softness = speed if mirror is None else mirror.softness
                xp = array_module(lower, upper, softness)
                softness = xp.where(lower < upper, xp.minimum(softness, (upper - lower) / 2), softness)
                mirrors[index] = SoftBox(lower, upper, softness)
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
        time = substep_time(self.step_size, self.num_steps, self.num_substeps)
        return dataclasses.replace(
            self,
            geometry=Geometry(shaped_like(self.speeds, mirrors)),
            proxes=cast(smoothing.envelopes(terms, self.speeds, time), dtype_of(self.speeds)),
            step_size=step_size,
            walls=tuple(walls),
            constraints=tuple(enforced),
        )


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

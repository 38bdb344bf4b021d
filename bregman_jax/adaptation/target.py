"""What stays fixed during warm-up: a geometry for each leaf, and the terms of the penalty that get an envelope."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from bregman_jax._core.inputs import PyTree, array_module, is_concrete
from bregman_jax._core.trees import (
    dtype_of,
    flatten,
    flatten_chains,
    for_each_leaf,
    parts_of,
    shaped_like,
    shapes_of_one_chain,
    split_like,
    total_size,
)
from bregman_jax.adaptation import metric
from bregman_jax.adaptation.constraints import Confinement, Entry, confine, emptied
from bregman_jax.adaptation.cost import count_flops, substep_flops
from bregman_jax.adaptation.mirror_maps import HypentropyFamily, SoftBoxFamily
from bregman_jax.adaptation.terms import Terms, sort_terms
from bregman_jax.kernels.geometry import Group
from bregman_jax.kernels.potential import Potential
from bregman_jax.kernels.walls import Walls
from bregman_jax.kernels.waves import Grid
from bregman_jax.mirrors import MirrorMap
from bregman_jax.mirrors._fft import MAX_AXES
from bregman_jax.penalties import Penalty, Polytope
from bregman_jax.penalties.base import Composition
from bregman_jax.penalties.placement import separate

LEARN_HYPENTROPY = "hypentropy"


class Target(eqx.Module):
    """The penalty, arranged for HMC. The tuples have an entry for each leaf of the position."""

    confinements: tuple[Confinement, ...]
    constraints: tuple[tuple[Penalty, ...], ...]
    """The summands that the confinement enforces."""
    terms: tuple[tuple[Penalty, ...], ...]
    """The other summands."""
    kinks: tuple[Composition, ...]
    curved_walls: tuple[Penalty, ...]
    constrained: tuple[Composition, ...]
    groups: tuple[Group, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    metric_choice: metric.Choice = eqx.field(static=True)
    num_substeps: int = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)

    @property
    def dual_shapes(self) -> list[tuple[int, ...]]:
        return [confinement.dual_shape for confinement in self.confinements]

    @property
    def size(self) -> int:
        """That of the flattened dual point."""
        return sum(map(math.prod, self.dual_shapes))

    @property
    def learns_mirrors(self) -> bool:
        return any(confinement.family is not None for confinement in self.confinements)

    def with_narrow_boxes(self, is_narrow: jax.Array) -> "Target":
        """The same, with a flag on the maps of boxed images that keeps them from distorting waves."""
        shapes = [grid.shape for grid in self.metric_choice.grids]

        def flagged(each: Confinement) -> Confinement:
            if not isinstance(each.family, SoftBoxFamily) or each.dual_shape not in shapes:
                return each
            return dataclasses.replace(each, family=dataclasses.replace(each.family, is_narrow=is_narrow))

        return dataclasses.replace(self, confinements=tuple(map(flagged, self.confinements)))


class Beginning(NamedTuple):
    """Where warm-up starts. The trees have a leading chain axis."""

    positions: PyTree
    dual_hints: PyTree
    """Their dual points, or NaN."""
    scale: Any
    """A guess at the spread of the flattened dual point."""
    speed: Any
    """The same for the flattened position."""
    image_speeds: tuple[PyTree, ...]
    """The same for the image of each kink."""


def joined_walls(confinements: tuple[Confinement, ...]) -> tuple[Walls, ...]:
    """Every leaf's walls, placed in the flattened dual point."""
    offsets = np.cumsum([0, *(math.prod(each.dual_shape) for each in confinements)]).tolist()
    pairs = zip(confinements, offsets, strict=False)
    return tuple(dataclasses.replace(wall, offset=offset) for each, offset in pairs for wall in each.walls)


def unknown_start(penalty: PyTree) -> PyTree:
    """A position of NaN whose shapes come from the polytopes in `penalty`."""
    penalty = separate(penalty)[0]
    shapes = [
        next((term.shape for term in part.terms if isinstance(term, Polytope) and term.shape), None) if part else None
        for part in parts_of(penalty, Penalty, "penalty")
    ]
    if not shapes or None in shapes:
        raise ValueError("initial_position is needed: only a Polytope tells the position's shape by itself.")
    structure = jax.tree.structure(penalty, lambda node: isinstance(node, Penalty))
    return jax.tree.unflatten(structure, [np.full(shape, np.nan) for shape in shapes])


def _chosen_mirrors(mirror: Any, starts: PyTree) -> list[Any]:
    if isinstance(mirror, str):
        if mirror != LEARN_HYPENTROPY:
            raise ValueError(f"mirror must be None, {LEARN_HYPENTROPY!r} or a mirror map; got {mirror!r}.")
        return [mirror] * len(jax.tree.leaves(starts))
    return for_each_leaf(mirror, starts, MirrorMap, "mirror")


def _confine_all(terms: Terms, potential: Potential, trees: PyTree) -> list[tuple[Confinement, Entry]]:
    starts = jax.tree.leaves(trees)

    def gradient(flat: jax.Array) -> jax.Array:
        return flatten(potential.value_and_grad(shaped_like(trees, split_like(flat, [x.shape[1:] for x in starts])))[1])

    def confined(index: int, leaf: Any, count: int = 1) -> tuple[Confinement, Entry]:
        is_whole = count == len(starts) and potential.fn is not None and not (terms.kinks or terms.curved_walls)
        return confine(terms.constraints[index], leaf, gradient if is_whole and not any(terms.others) else None)

    grouped = {}
    for members, shapes in terms.groups:
        confinement, entry = confined(members[0], flatten_chains([starts[i] for i in members]), len(members))
        first, *rest = split_like(entry.starts, shapes)
        grouped[members[0]] = confinement, dataclasses.replace(entry, starts=first)
        grouped |= {index: emptied(part) for index, part in zip(members[1:], rest, strict=True)}
    return [grouped.get(index) or confined(index, leaf) for index, leaf in enumerate(starts)]


def grids_of(terms: Sequence[Sequence[Penalty]], shapes: Sequence[tuple[int, ...]]) -> dict[int, Grid]:
    """For each leaf under total variation, its place in a flattened tree of these shapes."""
    offsets = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    axes = [{a for term in some for a in term.grid_axes(len(shape))} for some, shape in zip(terms, shapes, strict=True)]
    return {index: Grid(offsets[index], shapes[index], tuple(sorted(some))) for index, some in enumerate(axes) if some}


def _metric_grids(
    terms: Sequence[Sequence[Penalty]], position: PyTree, confinements: Sequence[Confinement], is_forced: bool
) -> tuple[Grid, ...]:
    """The grids of the dual point. If the user asks for waves and no penalty says where, every array is one."""
    shapes, duals = [leaf.shape for leaf in jax.tree.leaves(position)], [each.dual_shape for each in confinements]
    axes = {index: grid.axes for index, grid in grids_of(terms, shapes).items() if shapes[index] == duals[index]}
    if is_forced and not axes:
        axes = {index: tuple(range(len(shape))) for index, shape in enumerate(duals) if math.prod(shape) > 1}
    offsets = np.cumsum([0, *map(math.prod, duals)]).tolist()
    return tuple(Grid(offsets[index], duals[index], some[-MAX_AXES:]) for index, some in axes.items())


def arrange(
    potential: Potential,
    penalty: PyTree,
    starts: PyTree,
    mirror: Any,
    metric_name: str | None,
    is_exact: bool,
    gradient_flops: float,
) -> tuple[Target, Beginning]:
    """Choose the geometry of each leaf, unless the user did, and move the starts inside the constraints."""
    position, dtype, mirrors = shapes_of_one_chain(starts), dtype_of(starts), _chosen_mirrors(mirror, starts)
    found = sort_terms(penalty, position, [isinstance(chosen, MirrorMap) for chosen in mirrors])
    grouped = {index for group in found.groups for index in group.members}
    rows, entries = [], []
    for index, (confinement, entry) in enumerate(_confine_all(found, potential, starts)):
        constraints, others, shape = found.constraints[index], found.others[index], entry.starts.shape[1:]
        chosen = None if index in grouped else mirrors[index]
        has_density = potential.fn is not None or bool(found.kinks or found.curved_walls)
        has_density = has_density or any(found.others[each] for each in (grouped if index in grouped else [index]))
        is_unbounded = is_concrete(entry.is_bounded) and not entry.is_bounded and not isinstance(chosen, MirrorMap)
        if is_unbounded and not has_density:
            raise ValueError(
                "The target is improper: with no potential_fn it is uniform on an unbounded set. "
                "Add a potential_fn, a penalty, or constraints that bound every coordinate."
            )
        if isinstance(chosen, str) and not constraints:
            confinement = Confinement(shape, family=HypentropyFamily())
        elif isinstance(chosen, MirrorMap):
            # The user's map may not enforce the constraints, so they stay in the accept–reject step.
            confinement, constraints, others = Confinement(shape, chosen), [], others + constraints
            entry = dataclasses.replace(entry, scale=1.0, duals=None, is_rounded=False)
        rows.append((confinement, tuple(constraints), tuple(others)))
        entries.append(entry)
    confinements, enforced, terms = zip(*rows, strict=True)

    size = sum(math.prod(each.dual_shape) for each in confinements)
    has_walls = bool(found.curved_walls) or any(each.walls for each in confinements)
    is_coordinatewise = not has_walls and not any(each.mirror for each in confinements)
    is_coordinatewise &= all(term.is_separable for some in terms for term in some)
    images = [jax.make_jaxpr(Composition.image, return_shape=True)(kink, position) for kink in found.kinks]
    kink_flops = sum(2 * count_flops(jaxpr) + substep_flops(total_size(image)) for jaxpr, image in images)
    is_product = is_coordinatewise and potential.fn is None and not found.kinks
    grids = _metric_grids(terms, position, confinements, metric_name == "fourier")
    choice = metric.choose(metric_name, size, gradient_flops + kink_flops, has_walls, is_product, grids)
    is_plain = not (any(terms) or found.kinks or found.curved_walls)
    is_plain &= potential.fn is None or any(entry.has_potential for entry in entries)
    if is_plain and metric_name is None and all(entry.is_rounded for entry in entries):
        choice = metric.ROUNDED
    # Substeps pay only if there are kinks, and a kick by their envelope is much cheaper than one by f.
    is_dense = choice.forms[-1] == "dense" and not choice.switches
    ratio = gradient_flops / (kink_flops + substep_flops(size, is_dense, any(each.family for each in confinements)))
    has_substeps = is_exact and is_coordinatewise and (any(terms) or images) and not choice.grids
    num_substeps = 1 if ratio < 2 or not has_substeps else 2 if ratio < 15 else 3
    shapes = tuple(leaf.shape for leaf in jax.tree.leaves(position))
    joint = tuple(found.kinks), tuple(found.curved_walls), tuple(found.constrained), tuple(found.groups)
    target = Target(
        confinements, enforced, terms, *joint, shapes, jax.tree.structure(starts), choice, num_substeps, is_exact
    )

    def filled(value: Any, shape: tuple[int, ...]) -> Any:
        return array_module(value).broadcast_to(array_module(value).asarray(value, dtype), shape)

    pairs, count = list(zip(entries, confinements, strict=True)), len(entries[0].starts)
    return target, Beginning(
        shaped_like(starts, [entry.starts.astype(dtype) for entry in entries]),
        shaped_like(starts, [filled(np.nan if e.duals is None else e.duals, (count, *c.dual_shape)) for e, c in pairs]),
        flatten([filled(entry.scale, each.dual_shape) for entry, each in pairs]),
        flatten([filled(e.scale if c.family else 1, shape) for (e, c), shape in zip(pairs, shapes, strict=True)]),
        tuple(jax.tree.map(lambda leaf: np.ones(leaf.shape, dtype), image) for _, image in images),
    )

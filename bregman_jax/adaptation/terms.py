"""Sorting the terms of a penalty by how HMC handles each: through coordinates, walls or an envelope."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree, is_concrete
from bregman_jax._core.trees import for_each_leaf, split_like
from bregman_jax.adaptation.constraints import HANDLED_CONSTRAINTS
from bregman_jax.kernels.geometry import Group
from bregman_jax.penalties import Box, Penalty, Polytope, Simplex
from bregman_jax.penalties.base import Bounds, Composition, Constraint
from bregman_jax.penalties.circle import Circle
from bregman_jax.penalties.placement import separate, summed
from bregman_jax.penalties.support import Support
from bregman_jax.polytopes.affine import as_rows, is_linear
from bregman_jax.polytopes.constraints import as_linear_system
from bregman_jax.polytopes.system import LinearSystem


class Terms(NamedTuple):
    """The first two lists have an entry for each leaf of the position."""

    constraints: list[list[Penalty]]
    """Those that a geometry can enforce. A group's one constraint stands with its first member."""
    others: list[list[Penalty]]
    groups: list[Group]
    kinks: list[Composition]
    curved_walls: list[Penalty]
    constrained: list[Composition]
    """Every constraint on a function, however it is kept."""


def _leaf(index: int, position: PyTree) -> jax.Array:
    return jax.tree.leaves(position)[index]


def _refuse_equalities(constraint: Penalty) -> None:
    is_flat = isinstance(constraint, Simplex) or getattr(constraint, "A_eq", None) is not None
    if isinstance(constraint, Bounds | Polytope) and is_concrete(constraint.lower, constraint.upper):
        is_flat |= bool(np.any(np.asarray(constraint.lower) == np.asarray(constraint.upper)))
    if is_flat:
        raise ValueError(
            f"{type(constraint).__name__}.of(fn) holds an equality, which no chain meets by chance. That needs an "
            "affine fn whose numbers are not traced, on leaves with no mirror map or transform of their own. "
            "Otherwise solve the equality for one of the unknowns."
        )


def _add_group(terms: Terms, members: list[int], shapes: list[tuple[int, ...]], constraint: Penalty) -> None:
    """What the members' own constraints still require is left to curved walls."""
    for index in members:
        terms.curved_walls.extend(each.of(jax.tree_util.Partial(_leaf, index)) for each in terms.constraints[index])
        terms.constraints[index] = [constraint] if index == members[0] else []
    terms.groups.append(Group(tuple(members), tuple(shapes[index] for index in members)))


def _add_rows(terms: Terms, system: LinearSystem, shapes: list[tuple[int, ...]]) -> None:
    from scipy.linalg import block_diag

    for index, bounds in enumerate(zip(*(split_like(ends, shapes) for ends in system[4:]), strict=True)):
        if np.isfinite(bounds).any():
            terms.constraints[index] = list((Box(*bounds) + summed(terms.constraints[index])).terms)
    columns = split_like(np.arange(len(system.lower)), shapes)
    is_used = system.A.any(axis=0) | system.A_eq.any(axis=0)
    members = [index for index, some in enumerate(columns) if is_used[some].any()]
    if not members:
        if np.any(system.b < 0) or np.any(system.b_eq != 0):
            raise ValueError("The constraints are empty: a part of fn is constant, and lies outside its constraint.")
        return
    kept = np.concatenate([columns[index].ravel() for index in members])
    system = LinearSystem.unconstrained(len(kept))._replace(
        A=system.A[:, kept], b=system.b, A_eq=system.A_eq[:, kept], b_eq=system.b_eq
    )
    if len(members) == 1 and len(shapes[members[0]]) == 1:
        terms.constraints[members[0]].append(Polytope(system.A, system.b, A_eq=system.A_eq, b_eq=system.b_eq))
        return
    own = []
    for index in members:
        own.append(as_linear_system([each for each in terms.constraints[index] if is_linear(each)], shapes[index]))
        terms.constraints[index] = [each for each in terms.constraints[index] if not is_linear(each)]
    joined = (
        block_diag(*parts) if parts[0].ndim == 2 else np.concatenate(parts)
        for parts in zip(*map(LinearSystem.to_dense, own), strict=True)
    )
    A, b, A_eq, b_eq, lower, upper = system.intersect(LinearSystem(*joined))
    _add_group(terms, members, shapes, Polytope(A, b, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper))


def sort_terms(penalty: PyTree, position: PyTree, has_own_map: Sequence[bool]) -> Terms:
    """Only the shapes and dtype of `position` are read. `has_own_map` marks the leaves that must keep their map."""
    leafwise, joint = separate(penalty)
    parts = [part.terms if part else () for part in for_each_leaf(leafwise, position, Penalty, "penalty")]
    constraints: list[list[Penalty]] = [[t for t in some if isinstance(t, HANDLED_CONSTRAINTS)] for some in parts]
    others = [[term.for_proposals() for term in some if not isinstance(term, HANDLED_CONSTRAINTS)] for some in parts]
    terms, shapes = Terms(constraints, others, [], [], [], []), [leaf.shape for leaf in jax.tree.leaves(position)]

    is_taken = np.array([any(isinstance(term, Circle) for term in some) for some in parts]) | np.array(has_own_map)
    for support in (term for term in joint if isinstance(term, Support)):
        keys = [jax.tree_util.keystr(path, simple=True) for path, _ in jax.tree.leaves_with_path(position)]
        members = [keys.index(name) for name in support.names]
        _add_group(terms, members, shapes, support)
        is_taken[members] = True
    is_taken = np.repeat(is_taken, [leaf.size for leaf in jax.tree.leaves(position)])

    systems = []
    for term in (term for term in joint if isinstance(term, Composition)):
        if not isinstance(term.outer, Constraint):
            terms.kinks.append(Composition(term.outer.for_proposals(), term.fn, term.label))
            continue
        terms.constrained.append(term)
        if (rows := as_rows(term, position)) is not None and not rows.touches(is_taken):
            systems.append(rows)
        else:
            terms.curved_walls.append(term)
    if systems:
        _add_rows(terms, functools.reduce(LinearSystem.intersect, systems), shapes)
    for wall in terms.curved_walls:
        _refuse_equalities(getattr(wall, "outer", wall))
    return terms

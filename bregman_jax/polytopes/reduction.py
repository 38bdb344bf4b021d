"""A polytope in well-rounded coordinates of its own dimension."""

from typing import NamedTuple

import numpy as np

from bregman_jax.polytopes.feasibility import NEGLIGIBLE, Conflict, feasible_point
from bregman_jax.polytopes.interior import way_in
from bregman_jax.polytopes.rounding import analytic_center, is_bounded, needed_facets
from bregman_jax.polytopes.subspace import Subspace, without_rounded_repeats
from bregman_jax.polytopes.system import EPSILON, LinearSystem, Rows, scaled_rows


class ReducedPolytope(NamedTuple):
    """The points origin + basis · y with normals · y ≤ offsets. Normals have length 1.

    The origin is a point of the polytope near 0, and the basis moves no narrow coordinate with a wide one. So a
    draw is rounded in proportion to its own size, and not to that of a far bound.
    """

    origin: np.ndarray
    basis: np.ndarray
    inverse_basis: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    center: np.ndarray
    """The y about which the unit ball fits the polytope."""
    is_bounded: bool


class _Interior(NamedTuple):
    origin: np.ndarray
    inward: np.ndarray
    """The move from the origin to a point strictly inside the facets."""
    space: Subspace
    facets: Rows
    offsets: np.ndarray


def _interior(rows: Rows) -> tuple[_Interior, list[Conflict]]:
    equalities = rows.matrix[np.flatnonzero(rows.is_equality)]
    space, held = Subspace.whole(len(rows.units)).restricted(equalities)
    origin, rows, conflicts = feasible_point(rows)
    is_touched = ~rows.is_equality & (rows.slack(origin) <= rows.rounding(origin))
    direction, is_tight = np.zeros(len(origin)), is_touched.copy()
    if is_touched.any():
        direction, is_tight[is_touched] = way_in(rows.matrix[np.flatnonzero(is_touched)], equalities, space, held)
    space = space.restricted(rows.matrix[np.flatnonzero(is_tight)])[0]
    facets = rows.take(~rows.is_equality & ~is_tight & space.varies(rows.matrix))
    offsets, rates = np.maximum(facets.slack(origin), 0), facets.matrix @ direction
    lengths = offsets[rates > 0] / rates[rates > 0] / 2
    length = min(lengths.min(initial=np.inf), max(1, np.abs(origin).max()) / max(np.abs(direction).max(), EPSILON))
    return _Interior(origin, length * direction, space, facets, offsets), conflicts


def _stated_widths(interior: _Interior) -> np.ndarray:
    """The distance between each coordinate's own two bounds."""
    singles = np.flatnonzero(np.diff(interior.facets.matrix.indptr) == 1)
    entries, reach = interior.facets.matrix[singles].tocoo(), np.full((2, len(interior.origin)), np.inf)
    distances = interior.offsets[singles][entries.row] / np.abs(entries.data)
    np.minimum.at(reach, ((entries.data > 0).astype(int), entries.col), distances)
    return reach.sum(axis=0)


def _normals(facets: Rows, basis: np.ndarray) -> np.ndarray:
    normals = facets.matrix @ basis
    return np.where(np.abs(normals) > 4 * EPSILON * (abs(facets.matrix) @ np.abs(basis)), normals, 0)


def _rounded(interior: _Interior, units: np.ndarray) -> ReducedPolytope:
    from scipy.linalg import solve_triangular

    origin, inward, space, facets, offsets = interior
    ranks = np.unique(_stated_widths(interior), return_inverse=True)[1]
    free, basis = space.in_echelon_form(space.basis * 1e3 ** -(ranks / max(ranks.max(), 1))[:, None])
    normals = _normals(facets, basis)
    slack = offsets - normals @ inward[free]
    if np.any(slack <= 0):
        raise ValueError("The polytope is too thin for float64. State its near-equalities as A_eq and b_eq.")
    bounded = is_bounded(normals, slack)
    move, slack, factor = analytic_center(normals, slack, bounded)
    center, axes = basis @ (inward[free] + move), solve_triangular(factor, basis.T, trans="T").T

    # Now that the widths are known, choose the free coordinates again and put the narrowest last.
    widths = np.linalg.norm(axes, axis=1)
    free, basis = space.in_echelon_form(axes / np.where(widths > 0, widths, 1)[:, None])
    order = np.argsort(-widths[free], kind="stable")
    free, basis = free[order], basis[:, order]
    normals, center = _normals(facets, basis), center[free]
    if np.all(offsets > normals @ center):
        slack = offsets - normals @ center
    for is_pruned in (False, True):
        move, slack, factor = analytic_center(normals, slack, bounded)
        center, white = center + move, solve_triangular(factor, normals.T, trans="T").T
        lengths = np.linalg.norm(white, axis=1)
        # On an unbounded set, a facet that the linear program cannot tell from redundant still cuts off a wedge.
        if is_pruned or not bounded:
            break
        keep = needed_facets(white / lengths[:, None], slack / lengths)
        normals, offsets, slack = normals[keep], offsets[keep], slack[keep]
    inverse_basis = np.zeros((len(free), len(origin)))
    inverse_basis[:, free] = factor / units[free]
    basis = units[:, None] * solve_triangular(factor, basis.T, trans="T").T
    return ReducedPolytope(
        units * origin, basis, inverse_basis, white / lengths[:, None], offsets / lengths, factor @ center, bounded
    )


def reduce_polytope(system: LinearSystem) -> ReducedPolytope:
    """Eliminate stated and hidden equalities, drop redundant rows, and round what is left."""
    rows = without_rounded_repeats(scaled_rows(system))
    interior, conflicts = _interior(rows)
    if interior.space.basis.shape[1] == 0:
        single = f"The polytope is the single point {interior.origin * rows.units}, so there is nothing to sample."
        raise ValueError(conflicts[0].message if conflicts else single)
    polytope = _rounded(interior, rows.units)
    for conflict in conflicts:
        if conflict.violation > 10 * NEGLIGIBLE * (np.linalg.norm(polytope.basis, axis=1) / rows.units).max():
            raise ValueError(conflict.message)
    return polytope

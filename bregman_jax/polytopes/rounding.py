"""The centre and shape of a polytope with an interior, normals · y ≤ offsets, and the facets that it needs."""

from typing import Any

import numpy as np

from bregman_jax.polytopes.system import solve_linear_program

_MAX_NEWTON_STEPS = 300
_MAX_FACETS_TO_PRUNE = 600  # pruning takes one linear program for each doubtful facet


def _balanced(normals: np.ndarray) -> np.ndarray:
    for axis in (1, 0, 1):
        lengths = np.linalg.norm(normals, axis=axis, keepdims=True)
        normals = normals / np.where(lengths > 0, lengths, 1)
    return normals


def is_bounded(normals: np.ndarray, slack: np.ndarray) -> bool:
    """True if the normals span the space and some positive combination of them vanishes."""
    from scipy.linalg import solve_triangular

    count, size = normals.shape
    singles = normals[np.count_nonzero(normals, axis=1) == 1]
    if np.all((singles > 0).any(axis=0) & (singles < 0).any(axis=0)):
        return True
    if count <= size or np.linalg.matrix_rank(_balanced(normals)) < size:
        return False
    # A thin polytope is plain to the linear program only in coordinates where it is round.
    for rows in (_balanced(normals), normals / slack[:, None]):
        columns = _balanced(solve_triangular(np.linalg.qr(rows, mode="r"), rows.T, trans="T").T).T
        if solve_linear_program(np.ones(count), A_eq=columns, b_eq=np.zeros(size), bounds=(1, None)).success:
            return True
    return False


def analytic_center(normals: np.ndarray, slack: np.ndarray, has_center: bool) -> tuple[np.ndarray, ...]:
    """From an inner point with this slack: the move to the centre, the slack there, and the upper triangular R
    for which ‖R · move‖ ≤ 1 is the Dikin ellipsoid."""
    from scipy.linalg import solve_triangular

    size = normals.shape[1]
    # An unbounded polytope has no centre; a quadratic term supplies one near the known point.
    anchor = np.zeros((0, size)) if has_center else np.eye(size)
    y, sizes = np.zeros(size), np.abs(normals).max(axis=1, initial=0)
    for _ in range(_MAX_NEWTON_STEPS):
        # QR keeps the digits of the small rows only if the large ones come first.
        order = np.argsort(-sizes / slack)
        design = np.concatenate([normals[order] / slack[order, None], anchor])
        target = np.concatenate([np.ones(len(slack)), anchor @ y])
        triangle: Any = np.linalg.qr(np.column_stack([design, target]), mode="r")
        factor, projected = triangle[:size, :size], triangle[:size, size]
        if projected @ projected < 1e-6:
            break
        move = -solve_triangular(factor, projected)
        rate = normals @ move / slack
        lengths = 2.0 ** np.arange(-12, 12, 0.5)
        lengths = lengths[lengths * rate.max(initial=0) < 0.9]
        if not len(lengths):
            break
        costs = [np.sum((anchor @ (y + t * move)) ** 2) / 2 - np.log1p(-t * rate).sum() for t in lengths]
        length = lengths[np.argmin(costs)]
        y, slack = y + length * move, slack * (1 - length * rate)
    return y, slack, factor


def needed_facets(normals: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The facets that can be reached, given unit normals and the slack at the centre of a rounded, bounded polytope."""
    rows = normals / slack[:, None]
    keep = np.zeros(len(rows), bool)
    keep[np.unique(np.round(rows, 9) + 0.0, axis=0, return_index=True)[1]] = True
    # The Dikin ellipsoid at the centre, blown up by the number of rows, contains the polytope.
    keep &= slack < 1.1 * len(rows)
    if 0 < keep.sum() <= _MAX_FACETS_TO_PRUNE:
        is_needed = np.zeros(len(rows), bool)
        candidates = np.flatnonzero(keep)
        # The first facet that a ray from the centre meets is needed.
        is_needed[candidates[np.argmax(rows[keep] @ normals.T, axis=0)]] = True
        for row in np.flatnonzero(keep & ~is_needed):
            sides = 1.0 + (np.flatnonzero(keep) == row)
            result = solve_linear_program(-rows[row], A_ub=rows[keep], b_ub=sides, bounds=(None, None))
            keep[row] = not (result.success and -result.fun < 1 + 1e-9)
    return keep

"""Host-side reduction of a polytope to well-rounded coordinates in its own dimension."""

from typing import Any, NamedTuple

import numpy as np

_MAX_MAGNIFICATION = 1e9  # a facet nearer than about 1e-12 of the polytope's size counts as an equality
_FAR = 1e12  # in the scaled units; the linear program cannot take rows beyond this
_MAX_NEWTON_STEPS = 200
_MAX_FACETS_TO_PRUNE = 600  # pruning takes one linear program for each doubtful facet


class LinearSystem(NamedTuple):
    """A x ≤ b, A_eq x = b_eq and lower ≤ x ≤ upper, in float64."""

    A: np.ndarray
    b: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def unconstrained(cls, size: int) -> "LinearSystem":
        rows, sides = np.zeros((0, size)), np.zeros(0)
        return cls(rows, sides, rows, sides, np.full(size, -np.inf), np.full(size, np.inf))

    def intersect(self, other: "LinearSystem") -> "LinearSystem":
        A, b, A_eq, b_eq = (np.concatenate(pair) for pair in zip(self[:4], other[:4], strict=True))
        return LinearSystem(A, b, A_eq, b_eq, np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))


class ReducedPolytope(NamedTuple):
    """The points origin + basis · y with normals · y ≤ offsets. Normals have length 1; offsets are positive."""

    origin: np.ndarray
    basis: np.ndarray
    inverse_basis: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    is_bounded: bool


def _linprog(cost: np.ndarray, **problem: Any) -> Any:
    from scipy.optimize import linprog

    result = linprog(cost, **problem)
    if result.status == 4:
        result = linprog(cost, method="highs-ipm", options={"presolve": False, "maxiter": 10_000}, **problem)
    return result


def _column_scales(rows: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The unit of each variable that brings the nonzero entries of [rows, sides] nearest to 1."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    entries = sparse.coo_array(np.column_stack([rows, sides]))
    num_rows, size = rows.shape
    index, is_variable = np.arange(entries.nnz), entries.col < size
    equations = np.concatenate([index, index[is_variable]])
    unknowns = np.concatenate([entries.row, num_rows + entries.col[is_variable]])
    design = sparse.csr_array((np.ones(len(equations)), (equations, unknowns)), shape=(entries.nnz, num_rows + size))
    logs = lsqr(design, -np.log2(np.abs(entries.data)), iter_lim=500)[0] if entries.nnz else np.zeros(num_rows + size)
    # Powers of two scale without rounding.
    return 2.0 ** np.round(logs[num_rows:])


def _unit_rows(rows: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    norms = np.linalg.norm(rows, axis=1)
    norms = np.where(norms > 0, norms, np.where(sides != 0, np.abs(sides), 1))
    return rows / norms[:, None], sides / norms


def _relative_interior(
    A: np.ndarray, b: np.ndarray, A_eq: np.ndarray, b_eq: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A point that is strictly inside every row that allows it, and the rows that do not.

    Magnifying the polytope by a free factor lets every row that can be slack reach a slack of 1.
    """
    from scipy import sparse

    num_rows, size = A.shape
    is_tight = np.ones(num_rows, bool)
    points: list[np.ndarray] = []
    for _ in range(num_rows + 1):
        count = int(is_tight.sum())
        result = _linprog(
            np.concatenate([np.zeros(size + 1), -np.ones(count)]),
            A_ub=sparse.hstack([sparse.csr_array(np.column_stack([A, -b])), sparse.eye(num_rows).tocsc()[:, is_tight]]),
            b_ub=np.zeros(num_rows),
            A_eq=sparse.hstack(
                [sparse.csr_array(np.column_stack([A_eq, -b_eq])), sparse.csr_array((len(b_eq), count))]
            ),
            b_eq=np.zeros(len(b_eq)),
            bounds=[(None, None)] * size + [(1, _MAX_MAGNIFICATION)] + [(0, 1)] * count,
        )
        if result.status == 2 and not points:
            raise ValueError("The polytope is empty: no point satisfies all of its constraints.")
        if not result.success:
            raise ValueError(f"Could not find the polytope's interior ({result.message}). Rescale its rows and bounds.")
        is_slack = result.x[size + 1 :] > 1e-3
        if is_slack.any() or not points:
            points.append(result.x[:size] / result.x[size])
        is_tight[np.flatnonzero(is_tight)[is_slack]] = False
        if not is_slack.any() or not is_tight.any():
            break
    return np.mean(points, axis=0), is_tight


def _solve_equalities(rows: np.ndarray, sides: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution nearest to `point`, and an orthonormal basis of the null space."""
    point = point.copy()
    is_free = np.ones(len(point), bool)
    # Substituting the variables that single rows determine keeps them exact, and shrinks the SVD.
    for _ in range(len(point)):
        is_open = (rows != 0) & is_free
        singles = np.flatnonzero(is_open.sum(axis=1) == 1)
        if not len(singles):
            break
        columns = is_open[singles].argmax(axis=1)
        point[columns] = (sides[singles] - rows[singles] @ np.where(is_free, 0, point)) / rows[singles, columns]
        is_free[columns] = False
    is_used = (rows[:, is_free] != 0).any(axis=1)
    left, singular, right = np.linalg.svd(rows[is_used][:, is_free])
    rank = int(np.sum(singular > 1e-11 * singular.max(initial=0)))
    residual = (sides - rows @ point)[is_used]
    point[is_free] += right[:rank].T @ (left[:, :rank].T @ residual / singular[:rank])
    basis = np.zeros((len(point), len(right) - rank))
    basis[is_free] = right[rank:].T
    is_pinned = np.linalg.norm(basis, axis=1) < 1e-12
    basis[is_pinned] = 0
    point[is_pinned & is_free & (np.abs(point) < 1e-12)] = 0
    return point, basis


def _is_bounded(normals: np.ndarray) -> bool:
    """True if the normals span the space and some positive combination of them vanishes."""
    count, size = normals.shape
    if count <= size or np.linalg.matrix_rank(normals) < size:
        return False
    return bool(_linprog(np.ones(count), A_eq=normals.T, b_eq=np.zeros(size), bounds=(1, None)).success)


def _is_bounded_by_rows(A: np.ndarray, is_free: np.ndarray) -> bool:
    """A shortcut for the common case in which every free variable has two bounds."""
    singles = A[(A != 0).sum(axis=1) == 1]
    return bool(np.all((singles > 0).any(axis=0) & (singles < 0).any(axis=0) | ~is_free))


def _centered(polytope: ReducedPolytope) -> ReducedPolytope:
    """Move the origin to the analytic centre and make the Dikin ellipsoid there the unit ball."""
    from scipy.linalg import solve_triangular

    normals, slack = polytope.normals, polytope.offsets
    size = normals.shape[1]
    # An unbounded polytope has no centre; a quadratic term supplies one near the known point.
    anchor = np.zeros((0, size)) if polytope.is_bounded else np.eye(size)
    y = np.zeros(size)
    for _ in range(_MAX_NEWTON_STEPS):
        design = np.concatenate([normals / slack[:, None], anchor])
        target = np.concatenate([np.ones(len(slack)), anchor @ y])
        triangle: Any = np.linalg.qr(np.column_stack([design, target]), mode="r")
        factor, projected = triangle[:size, :size], triangle[:size, size]
        if projected @ projected < 1e-6:
            break
        move = -solve_triangular(factor, projected)
        rate = normals @ move / slack
        lengths = 2.0 ** np.arange(-12, 3.5, 0.5)
        lengths = lengths[lengths * rate.max(initial=0) < 0.99]
        costs = [np.sum((anchor @ (y + t * move)) ** 2) / 2 - np.log1p(-t * rate).sum() for t in lengths]
        length = lengths[np.argmin(costs)]
        y, slack = y + length * move, slack * (1 - length * rate)
    whitening = solve_triangular(factor, np.eye(size))
    normals, offsets = _unit_rows(normals @ whitening, slack)
    return polytope._replace(
        origin=polytope.origin + polytope.basis @ y,
        basis=polytope.basis @ whitening,
        inverse_basis=factor @ polytope.inverse_basis,
        normals=normals,
        offsets=offsets,
    )


def _pruned(polytope: ReducedPolytope) -> ReducedPolytope:
    """Drop facets that cannot be reached; a bounded, centred polytope is expected."""
    rows = polytope.normals / polytope.offsets[:, None]
    keep = np.zeros(len(rows), bool)
    keep[np.unique(np.round(rows, 9) + 0.0, axis=0, return_index=True)[1]] = True
    # The Dikin ellipsoid at the centre, blown up by the number of rows, contains the polytope.
    keep &= polytope.offsets < 1.1 * len(rows)
    if 0 < keep.sum() <= _MAX_FACETS_TO_PRUNE:
        is_needed = np.zeros(len(rows), bool)
        candidates = np.flatnonzero(keep)
        # The first facet that a ray from the centre meets is needed.
        is_needed[candidates[np.argmax(rows[keep] @ polytope.normals.T, axis=0)]] = True
        for row in np.flatnonzero(keep & ~is_needed):
            sides = 1.0 + (np.flatnonzero(keep) == row)
            result = _linprog(-rows[row], A_ub=rows[keep], b_ub=sides, bounds=(None, None))
            keep[row] = not (result.success and -result.fun < 1 + 1e-9)
    return polytope._replace(normals=polytope.normals[keep], offsets=polytope.offsets[keep])


def _without_rounded_repeats(rows: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the equalities that follow from the others to within float32's rounding."""
    from scipy.linalg import qr

    triangle, order = qr(np.column_stack([rows, sides / np.abs(sides).max(initial=1)]).T, mode="r", pivoting=True)
    kept = order[: np.count_nonzero(np.abs(np.diagonal(triangle)) > 1e-6)]
    return rows[kept], sides[kept]


def _reduce_in_units(system: LinearSystem, A: np.ndarray, b: np.ndarray, scales: np.ndarray) -> ReducedPolytope:
    """Reduce, before any rounding; A and b include the bounds."""
    A, b = _unit_rows(A * scales, b)
    A_eq, b_eq = _unit_rows(system.A_eq * scales, system.b_eq)
    with np.errstate(over="ignore"):
        may_be_float32 = np.array_equal(system.A_eq, system.A_eq.astype(np.float32))
    if len(b_eq) > 1 and may_be_float32 and np.any(system.A_eq % 1):
        A_eq, b_eq = _without_rounded_repeats(A_eq, b_eq)
    is_tight, is_near = np.zeros(len(b), bool), b < _FAR
    point, is_tight[is_near] = _relative_interior(A[is_near], b[is_near], A_eq, b_eq)
    rows, sides = np.concatenate([A_eq, A[is_tight]]), np.concatenate([b_eq, b[is_tight]])
    point, basis = _solve_equalities(rows, sides, point)
    # The linear program takes a tiny side for 0, which would flatten a polytope that is merely small.
    if np.any((sides != 0) & (np.abs(rows @ point - sides) > 1e-6 * (np.abs(sides) + np.abs(rows) @ np.abs(point)))):
        raise ValueError("The polytope is empty, or its sides differ too much in size to tell. Rescale it.")
    if basis.shape[1] == 0:
        raise ValueError(f"The polytope is the single point {point * scales}, so there is nothing to sample.")
    normals = A @ basis
    is_facet = ~is_tight & (np.linalg.norm(normals, axis=1) > 1e-12)
    normals, offsets = _unit_rows(normals[is_facet], (b - A @ point)[is_facet])
    if np.any(offsets <= 0):
        raise ValueError(
            "The polytope is too thin to find its interior in float64. State its near-equalities as A_eq and b_eq."
        )
    is_bounded = _is_bounded_by_rows(A, np.asarray(basis.any(axis=1))) or _is_bounded(normals)
    return ReducedPolytope(point * scales, basis * scales[:, None], basis.T / scales, normals, offsets, is_bounded)


def reduce_polytope(system: LinearSystem, prune: bool = True) -> ReducedPolytope:
    """Eliminate stated and hidden equalities, drop redundant rows, and round what is left."""
    identity = np.eye(len(system.lower))
    has_lower, has_upper = np.isfinite(system.lower), np.isfinite(system.upper)
    A = np.concatenate([system.A, -identity[has_lower], identity[has_upper]])
    b = np.concatenate([system.b, -system.lower[has_lower], system.upper[has_upper]])
    rows, sides = np.concatenate([A, system.A_eq]), np.concatenate([b, system.b_eq])
    try:
        polytope = _reduce_in_units(system, A, b, _column_scales(rows, sides))
    except ValueError:
        # A huge bound that stands for infinity suggests the wrong units; try those of the other rows.
        is_bound = np.count_nonzero(rows, axis=1) == 1
        if is_bound.all():
            raise
        polytope = _reduce_in_units(system, A, b, _column_scales(rows[~is_bound], sides[~is_bound]))
    polytope = _centered(polytope)
    # On an unbounded set, a facet that the linear program cannot tell from redundant still cuts off a wedge.
    return _centered(_pruned(polytope)) if prune and polytope.is_bounded else polytope

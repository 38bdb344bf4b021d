"""The Cholesky factor Q = L Lᵀ of a narrow band, by one level of nested dissection.

Eliminating a band row by row would be a loop as long as the series, with almost nothing to do in
each turn. So the band is cut into segments, with a separator of `bandwidth` coordinates after each.
The segments do not touch, and one short loop eliminates them side by side. That leaves a small
dense system on the separators.

Within a segment, the elimination of a coordinate touches its *front*: the next `bandwidth`
coordinates, and then the separator before the segment. After the last, the front consists of the
separators on both sides. Arrays have the segments along their last axis.

A smooth prior's entries can be a million times the data's, and cancel along each row. A diagonal in
float32 would then lose the data. So it is never read: each pivot is found from its row's sum, in
which the prior has no part, and the elimination carries those sums along.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Array, PyTree
from bregman_jax._core.linalg import matmul
from bregman_jax._core.loops import varying_like
from bregman_jax.metrics.factors.base import (
    ONE,
    PADDING,
    ROW_SUM,
    Elimination,
    Factor,
    Locate,
    Slots,
    Triangle,
    gather,
    safe_pivot,
)

# The separators have this many coordinates for each root of the size, which balances the time of
# the loop against that of the dense system.
_SEPARATOR_SHARE = 0.7


def _scan(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    front: PyTree,
    rows: PyTree,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    return jax.lax.scan(step, varying_like(front, rows), rows, reverse=reverse)


def _advanced(front: jax.Array, axis: int = 0) -> jax.Array:
    """Drop the front's first coordinate, and give zeros to the one that enters it."""
    bandwidth = front.shape[axis] // 2
    leaving, ahead, separator = jnp.split(front, [1, bandwidth], axis)
    return jnp.concatenate([ahead, jnp.zeros_like(leaving), separator], axis)


def _from_next_segment(values: jax.Array) -> jax.Array:
    """For each segment, the values of the next one; zeros for the last."""
    return jnp.concatenate([values[..., 1:], jnp.zeros_like(values[..., :1])], axis=-1)


def _from_previous_segment(values: jax.Array) -> jax.Array:
    """For each segment, the values of the one before; zeros for the first."""
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


class BandedFactor(Factor):
    """R = L⁻ᵀ.

    Attributes:
        slots: of shape (length + bandwidth, segments): each segment, and then its separator.
        columns: of shape (length, 1 + 2 · bandwidth, segments). For each coordinate, the inverse of
            its diagonal element of L, and then its column of L on the front.
        separators: L on the separators, in the order (coordinate, segment).
    """

    slots: Slots
    columns: jax.Array
    separators: Triangle

    @property
    def size(self) -> int:
        return len(self.slots.places)

    @property
    def _bandwidth(self) -> int:
        return self.columns.shape[1] // 2

    def _split(self, vector: Array) -> list[jax.Array]:
        """The vector's parts in the segments and in the separators."""
        return jnp.split(self.slots.spread(vector), [len(self.columns)])

    def _joined(self, in_segments: jax.Array, in_separators: jax.Array) -> jax.Array:
        shaped = in_separators.reshape(self._bandwidth, -1)
        return self.slots.collect(jnp.concatenate([in_segments, shaped]))

    def _solve(self, vector: Array) -> jax.Array:
        """Return L⁻¹ · vector, by forward substitution."""
        in_segments, in_separators = self._split(vector)

        def substitute(owed: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
            column, value = row
            solved = (value - owed[0]) * column[0]
            return _advanced(owed) + column[1:] * solved[None], solved

        nothing = jnp.zeros_like(self.columns[0, 1:])
        owed, solved = _scan(substitute, nothing, (self.columns, in_segments))
        after, before = jnp.split(owed, 2)
        remainder = in_separators - after - _from_next_segment(before)
        return self._joined(solved, matmul(self.separators.inverse, remainder.ravel()))

    def _solve_transposed(self, vector: Array) -> jax.Array:
        """Return L⁻ᵀ · vector, by back substitution."""
        in_segments, in_separators = self._split(vector)
        bandwidth = self._bandwidth
        separators = matmul(in_separators.ravel(), self.separators.inverse).reshape(bandwidth, -1)

        def substitute(front: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
            column, value = row
            known = sum(column[1 + index] * front[index] for index in range(len(front)))
            solved = (value - known) * column[0]
            parts = [solved[None], front[: bandwidth - 1], front[bandwidth:]]
            return jnp.concatenate(parts), solved

        last_front = jnp.concatenate([separators, _from_previous_segment(separators)])
        _, solved = _scan(substitute, last_front, (self.columns, in_segments), reverse=True)
        return self._joined(solved, separators)

    def correlate(self, v: Array, is_transposed: bool) -> jax.Array:
        return self._solve(v) if is_transposed else self._solve_transposed(v)

    def standardise(self, offset: jax.Array) -> jax.Array:
        length = len(self.columns)
        values = self.slots.spread(offset)
        separators = values[length:]
        ahead = [values[1 + index : 1 + index + length] for index in range(self._bandwidth)]
        front = [*ahead, *_from_previous_segment(separators)[:, None]]
        in_segments = values[:length] / self.columns[:, 0]
        for index, neighbours in enumerate(front):
            in_segments = in_segments + self.columns[:, 1 + index] * neighbours
        return self._joined(in_segments, matmul(separators.ravel(), self.separators.lower))

    def log_determinant(self) -> jax.Array:
        return jnp.sum(jnp.log(self.columns[:, 0])) - self.separators.log_determinant()


class _Owed(NamedTuple):
    """What the coordinates so far subtract from the front's own block, and from its rows' sums."""

    block: jax.Array
    sums: jax.Array


def _eliminate(owed: _Owed, column: jax.Array) -> tuple[_Owed, jax.Array]:
    """Eliminate one coordinate of each segment, given its row's sum and its front's entries."""
    row_sum = column[0] - owed.sums[0]
    entries = column[1:] - _advanced(owed.block[0])
    pivot = safe_pivot(row_sum - sum(entries), diagonal=entries[0])
    inverse_root = jax.lax.rsqrt(pivot)
    on_front = entries * inverse_root[None]
    still_owed = _Owed(
        block=_advanced(_advanced(owed.block), axis=1) + on_front[:, None] * on_front[None],
        sums=_advanced(owed.sums) + on_front * (row_sum * inverse_root)[None],
    )
    return still_owed, jnp.concatenate([inverse_root[None], on_front])


def _separator_matrix(own: jax.Array, own_sums: jax.Array, owed: _Owed) -> jax.Array:
    """The Schur complement on the separators, from their own blocks and the last fronts."""
    bandwidth, _, num_segments = own.shape
    after = slice(None, bandwidth)
    before = slice(bandwidth, None)

    def laid_out(blocks: jax.Array, offset: int) -> jax.Array:
        places = np.eye(num_segments, k=offset, dtype=own.dtype)
        matrix = blocks.transpose(0, 2, 1)[..., None] * places[None, :, None, :]
        return matrix.reshape(bandwidth * num_segments, -1)

    within = own - owed.block[after, after] - _from_next_segment(owed.block[before, before])
    between = laid_out(-owed.block[after, before], offset=-1)
    identity = jnp.eye(len(between), dtype=own.dtype)
    off_diagonal = laid_out(within, offset=0) * (1 - identity) + between + between.T
    sums = own_sums - owed.sums[after] - _from_next_segment(owed.sums[before])
    return off_diagonal + (sums.ravel() - off_diagonal.sum(axis=1))[:, None] * identity


class BandedElimination(Elimination):
    """Where the entries of a band are.

    Attributes:
        columns: for each coordinate of a segment, its row's sum and its entries on the front.
        separators: the separators' own blocks, of shape (bandwidth, bandwidth, segments).
    """

    slots: Slots
    columns: Array
    separators: Array
    separator_sums: Array

    @classmethod
    def of(cls, locate: Locate, order: np.ndarray, bandwidth: int) -> "BandedElimination":
        """For a matrix that has this bandwidth when its coordinates are in this order."""
        size = len(order)
        wanted = round(_SEPARATOR_SHARE * math.sqrt(size) / bandwidth)
        num_segments = max(1, wanted)
        # A segment shorter than the bandwidth would let its two separators touch.
        length = max(math.ceil(size / num_segments) - bandwidth, bandwidth)
        num_padded = num_segments * (length + bandwidth) - size
        padded = np.pad(order, (0, num_padded), constant_values=PADDING)
        grid = padded.reshape(num_segments, -1).T

        own = grid[:length]
        separators = grid[length:]
        before = np.pad(separators[:, :-1], ((0, 0), (1, 0)), constant_values=PADDING)
        ahead = [grid[1 + index : 1 + index + length] for index in range(bandwidth)]
        front = np.stack([*ahead, *(np.broadcast_to(each, own.shape) for each in before)], axis=1)
        sums = np.where(grid == PADDING, ONE, locate(grid, np.array(ROW_SUM))).astype(np.int32)
        return cls(
            slots=Slots.of(grid),
            columns=np.concatenate([sums[:length, None], locate(front, own[:, None])], axis=1),
            separators=locate(separators[:, None], separators[None]),
            separator_sums=sums[length:],
        )

    def factorise(self, entries: jax.Array) -> BandedFactor:
        bandwidth, _, num_segments = self.separators.shape
        nothing = _Owed(
            block=jnp.zeros((2 * bandwidth, 2 * bandwidth, num_segments), entries.dtype),
            sums=jnp.zeros((2 * bandwidth, num_segments), entries.dtype),
        )
        owed, columns = _scan(_eliminate, nothing, gather(entries, self.columns))
        matrix = _separator_matrix(
            gather(entries, self.separators), gather(entries, self.separator_sums), owed
        )
        separators = Triangle.cholesky(matrix, jnp.diagonal(matrix))
        return BandedFactor(slots=self.slots, columns=columns, separators=separators)

    @property
    def flops(self) -> float:
        bandwidth, _, num_segments = self.separators.shape
        return 4.0 * bandwidth * self.columns.size + (bandwidth * num_segments) ** 3

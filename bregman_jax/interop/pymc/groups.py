"""Which entries of a PyMC model's discrete variables its density ties together.

Beside each array of the density's graph go its *owners*: for each entry, the number of one discrete
entry that it reads, or 0 for none. Where an operation joins entries, their owners are tied into one
group. An operation without a rule here joins all its entries, so a group can only be too large.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from bregman_jax._core.inputs import is_concrete
from bregman_jax.interop.description import Groups, Values
from bregman_jax.interop.pymc.densities import is_formula
from bregman_jax.interop.pymc.graph import Graph
from bregman_jax.interop.pymc.nodes import Node, Tensor, nodes_for, op_name
from bregman_jax.interop.pymc.parameter_checks import axes_to_join, is_entrywise_check

_SHAPES = "Shape", "Shape_i"
_BROADCASTS = "Elemwise", "Alloc"
_LOOKUPS = "AdvancedSubtensor", "AdvancedSubtensor1"
# These move the entries of their first input, and those that write move their second's too.
_MOVES = "DimShuffle", "Reshape", "SpecifyShape", "ExtractDiag", "Subtensor", *_LOOKUPS
_WRITES = "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"


class _Lookup(NamedTuple):
    """The form of `x[:, ..., :, i, j]`, whose arrays of integers are the node's last inputs."""

    num_slices: int
    num_arrays: int


def _as_lookup(node: Node, values: list[Any]) -> _Lookup | None:
    """Any other kind of index gives None."""
    # PyTensor 3 keeps the slices in the operation, and earlier versions among its inputs.
    indices = getattr(node.op, "idx_list", values[1:])
    is_whole = [isinstance(index, slice) and index == slice(None) for index in indices]
    num_slices = [*is_whole, False].index(False)
    if any(isinstance(index, slice) for index in indices[num_slices:]):
        return None
    num_arrays = len(indices) - num_slices
    arrays = node.inputs[len(node.inputs) - num_arrays :]
    dtypes = [getattr(array.type, "dtype", "") for array in arrays]
    return _Lookup(num_slices, num_arrays) if all("int" in dtype for dtype in dtypes) else None


class _Ties:
    """Follows owners through nodes, and collects the pairs that meet."""

    def __init__(self) -> None:
        self.pairs = [np.zeros((2, 0), int)]

    def _tie(self, owners: np.ndarray, others: np.ndarray) -> None:
        owners, others = np.broadcast_arrays(owners, others)
        is_new = (owners > 0) & (owners != others)
        self.pairs.append(np.stack([owners[is_new], others[is_new]]))

    def _merged(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Join arrays that broadcast, entry by entry."""
        merged = np.max(np.broadcast_arrays(*arrays), axis=0)
        for each in arrays:
            self._tie(each, merged)
        return merged

    def _joined(self, owners: np.ndarray, axes: Any, keepdims: bool = False) -> np.ndarray:
        """Join the entries along these axes, or along all for None."""
        joined = owners.max(axes, keepdims=True, initial=0)
        self._tie(owners, joined)
        return joined if keepdims else joined.squeeze(axes)

    def _looked_up(self, lookup: _Lookup, owners: list[np.ndarray], values: list[Any]) -> Any:
        source = owners[0]
        first_array = len(values) - lookup.num_arrays
        indices: list[Any] = [*[slice(None)] * lookup.num_slices, *values[first_array:]]
        for axis, index in enumerate(indices):
            if not is_concrete(index):  # it may pick any entry along its axis
                source = self._joined(source, axis, keepdims=True)
                indices[axis] = np.zeros(index.shape, int)
        later_axes = [None] * (source.ndim - len(indices))
        of_indices = [each[(..., *later_axes)] for each in owners[first_array:]]
        return self._merged([source[tuple(indices)], *of_indices])

    def through(self, node: Node, owners: list[np.ndarray], values: list[Any]) -> np.ndarray:
        """Return owners that broadcast to each output of a node, from those of its inputs."""
        from pytensor.tensor.elemwise import CAReduce

        op = node.op
        name = op_name(node)
        if name in _SHAPES:
            return np.zeros((), int)
        if name in _BROADCASTS:
            return self._merged(owners)
        if is_formula(op):
            merged = self._merged(owners)
            return merged if op.is_elementwise else self._joined(merged, -1)
        if is_entrywise_check(op):
            return self._joined(owners[0], axes_to_join(owners[0].shape, owners[1].shape))
        if isinstance(op, CAReduce):
            return self._joined(owners[0], op.axis)
        if name in _LOOKUPS and (lookup := _as_lookup(node, values)) is not None:
            return self._looked_up(lookup, owners, values)

        is_write = name in _WRITES and op.set_instead_of_inc
        num_arrays = 2 if is_write else 1
        if (is_write or name in _MOVES) and is_concrete(values[num_arrays:]):
            moved: list[list[Any]] = [[None]]
            op.perform(node, [*map(np.array, owners[:num_arrays]), *values[num_arrays:]], moved)
            return np.asarray(moved[0][0])
        if name == "SolveTriangular" and op.b_ndim == 2:  # each column is solved on its own
            return self._merged([self._joined(owners[0], None), self._joined(owners[1], 0)])
        if name == "Blockwise" and len(node.outputs) == 1:
            num_batch_axes = op.batch_ndim(node)
            blocks = [self._joined(x, tuple(range(num_batch_axes, x.ndim))) for x in owners]
            return self._merged(blocks)[(..., *[None] * (node.out.ndim - num_batch_axes))]
        return self._merged([self._joined(each, None) for each in owners])


def groups_of(graph: Graph, terms: Sequence[str], sites: Sequence[str], latent: Values) -> Groups:
    """Group the entries of these sites, such that each entry of a term reads at most one group."""
    numbers = {}
    count = 1
    for name in sites:
        numbers[name] = count + np.arange(latent[name].size).reshape(latent[name].shape)
        count += latent[name].size
    ties = _Ties()
    owners = {graph.input(name): each for name, each in numbers.items()}
    log_probs = {name: graph.output((name, "log_prob")) for name in terms}

    def follow(latent: Values) -> None:
        value_of = graph.intermediates_at(latent, [(name, "log_prob") for name in terms])

        def owners_of(variable: Tensor) -> np.ndarray:
            return np.broadcast_to(owners.get(variable, 0), np.shape(value_of(variable)))

        for node in nodes_for(list(log_probs.values())):
            if any(each in owners for each in node.inputs):
                inputs = list(map(owners_of, node.inputs)), list(map(value_of, node.inputs))
                found = ties.through(node, *inputs)
                if found.any():
                    owners.update(dict.fromkeys(node.outputs, found))
        owners.update({each: owners_of(each) for each in log_probs.values()})

    jax.eval_shape(follow, latent)
    first, second = np.concatenate(ties.pairs, axis=1)
    links = sparse.coo_matrix((np.ones(len(first), bool), (first, second)), (count, count))
    # The owner 0 is tied to nothing, and comes first, so it is alone in component 0.
    _, components = sparse.csgraph.connected_components(links, directed=False)
    return Groups(
        of_sites={name: components[each] - 1 for name, each in numbers.items()},
        of_terms={name: components[owners[each]] - 1 for name, each in log_probs.items()},
    )

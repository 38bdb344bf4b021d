"""The chains and the tuning as stored arrays."""

import dataclasses
from typing import Any

import jax
import numpy as np

from bregman_jax._core.functions import is_function
from bregman_jax._core.inputs import PyTree
from bregman_jax.adaptation.target import Target
from bregman_jax.adaptation.tuned_kernel import cast
from bregman_jax.adaptation.warmup import Tuning
from bregman_jax.checkpoints.names import FIELDS, pack, unpack
from bregman_jax.checkpoints.store import Arrays
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.status import Status


def pack_chains(state: Any, status_counts: np.ndarray, first_steps: np.ndarray, moments: PyTree) -> Arrays:
    arrays = pack(state, "chains") | pack(moments, "moments")
    for status in Status:
        arrays[f"count/{status.name.lower()}"] = status_counts[:, status]
        arrays[f"first_step/{status.name.lower()}"] = first_steps[:, status]
    return arrays


def stored_positions(arrays: Arrays, like: PyTree) -> PyTree:
    return unpack(arrays, like, "chains/position")


def unpack_tallies(arrays: Arrays, status_counts: np.ndarray, first_steps: np.ndarray, moments: PyTree) -> tuple:
    """The stored values of these three. A status that is newer than the checkpoint keeps the value given."""
    tables = (
        np.stack([arrays.get(f"{prefix}/{status.name.lower()}", table[:, status]) for status in Status], axis=1)
        for prefix, table in (("count", status_counts), ("first_step", first_steps))
    )
    return *tables, unpack(arrays, moments, "moments")


def _coordinates(target: Target) -> tuple[list[Any], list[Any]]:
    return [each.mirror for each in target.confinements], [wall for each in target.confinements for wall in each.walls]


def pack_tuning(target: Target, tuning: Tuning) -> Arrays:
    """Dual points mean something only in the coordinates that this set-up found, so those are stored too."""
    mirrors, walls = _coordinates(target)
    return pack(tuning, "tuning") | pack(mirrors, "mirrors") | pack(walls, "walls")


def unpack_tuning(arrays: Arrays, target: Target, fresh: Tuning) -> tuple[Target, Tuning]:
    """What an older format lacks is taken from `fresh`."""
    mirrors, walls = _coordinates(target)
    # Format 1 had no free coordinates and no opposite facets.
    mirrors, stored_walls = unpack(arrays, mirrors, "mirrors", True), iter(unpack(arrays, walls, "walls", True))
    confinements = tuple(
        dataclasses.replace(each, mirror=mirror, walls=tuple(next(stored_walls) for _ in each.walls))
        for each, mirror in zip(target.confinements, mirrors, strict=True)
    )
    parts: dict[str, Any] = {f.name: arrays.get(f"tuning/metric/{FIELDS[f.name]}") for f in dataclasses.fields(Metric)}
    waves = unpack(arrays, fresh.metric.waves, f"tuning/metric/{FIELDS['waves']}", is_optional=True)
    metric = Metric(**parts | {"waves": waves if jax.tree.leaves(waves) else ()})
    rest = fresh._replace(metric=None)  # type: ignore[arg-type]
    tuning = unpack(pack(rest, "tuning") | arrays, rest, "tuning")._replace(metric=metric)
    return dataclasses.replace(target, confinements=confinements), cast(tuning, jax.tree.leaves(fresh.speed)[0].dtype)


def _without_functions(kernel: Kernel) -> Kernel:
    return jax.tree.map(lambda node: None if is_function(node) else node, kernel, is_leaf=is_function)


def pack_kernel(kernel: Kernel) -> Arrays:
    """Its numbers, but for the data of the user's functions."""
    return pack(_without_functions(kernel), "kernel")


def unpack_kernel(arrays: Arrays, like: Kernel) -> Kernel | None:
    """None if the stored kernel had other parts than this one, or none was stored."""
    stored = {name: array.shape for name, array in arrays.items() if name.startswith("kernel/")}
    if stored != {name: array.shape for name, array in pack_kernel(like).items()}:
        return None
    numbers = iter(jax.tree.leaves(unpack(arrays, _without_functions(like), "kernel")))
    return jax.tree.map(lambda node: node if is_function(node) else next(numbers), like, is_leaf=is_function)

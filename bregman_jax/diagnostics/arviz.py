"""Draws as ArviZ data."""

from typing import Any

import numpy as np


def to_arviz(posterior: dict[str, np.ndarray], statistics: dict[str, np.ndarray], batch_rank: int) -> Any:
    """The arrays are (*batch, chain, draw, ...). A batch's axes become dimensions that follow the draw."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install 'bregman-jax[arviz]'.") from None
    is_tree = not arviz.__version__.startswith("0.")
    if is_tree:  # a DataTree reads a slash as a path
        renamed = {name.replace("/", "."): array for name, array in posterior.items()}
        if len(renamed) < len(posterior):
            raise ValueError("ArviZ needs '.' in place of '/', and two parts of the position then share a name.")
        posterior = renamed
    members = ["member"] if batch_rank == 1 else [f"member_{axis}" for axis in range(batch_rank)]
    dimensions = {
        name: members + [f"{name}_dim_{axis}" for axis in range(array.ndim - batch_rank - 2)]
        for name, array in (statistics | posterior).items()
    }
    reserved = posterior.keys() & {"chain", "draw"}.union(*dimensions.values())
    if reserved:
        raise ValueError(f"ArviZ reserves the name {reserved.pop()!r}; rename that part of the position.")
    groups: dict[str, Any] = {
        group: {name: np.moveaxis(array, (batch_rank, batch_rank + 1), (0, 1)) for name, array in arrays.items()}
        for group, arrays in (("posterior", posterior), ("sample_stats", statistics))
    }
    options: dict[str, Any] = {"dims": dimensions} if batch_rank else {}
    # Each version accepts the other's call and silently builds something else.
    return arviz.from_dict(groups, **options) if is_tree else arviz.from_dict(**groups, **options)

"""The hierarchy of a model, from a function that gives its sites' frames."""

import functools
from collections.abc import Callable
from typing import Any

from bregman_jax._core.programs import Program
from bregman_jax.targets.model import Levels, Site

_MAX_DEPTH = 3  # each costs a pass over the position. A longer chain of sites is a time series, and stays as it is.


def levels_of(frames: Callable[..., Any], links: dict[str, str], start: dict[str, Any]) -> Levels | None:
    """A site is left out if its frame depends on itself, as in a loop, or if it lies too deep."""
    program = Program(frames, start, name=None, is_differentiated=False)
    parents = program.recording.dependencies()

    @functools.cache
    def depth(name: str, room: int) -> int:
        return 1 + max((depth(each, room - 1) for each in parents[name] & links.keys() if room), default=0)

    depths = {name: depth(name, _MAX_DEPTH) for name in sorted(links)}
    sites = tuple(Site(name, links[name], each) for name, each in depths.items() if each <= _MAX_DEPTH)
    return Levels(program, sites) if sites else None

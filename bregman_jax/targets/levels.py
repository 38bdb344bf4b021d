"""Which sites of a model's hierarchy get nested coordinates, and where those lie."""

from typing import Any

import numpy as np

from bregman_jax._core.inputs import is_concrete
from bregman_jax.mirrors import BoxEntropy, Entropy, MirrorMap
from bregman_jax.penalties.base import Bounds
from bregman_jax.polytopes.constraints import bounds_of
from bregman_jax.targets.layout import Layout, Span, span_of
from bregman_jax.targets.model import Levels, Site
from bregman_jax.targets.nesting import Nesting, Tier
from bregman_jax.targets.terms import Terms

_RANGES = {"log": (0, np.inf), "logit": (0, 1)}


def link_map(link: str) -> MirrorMap:
    """The map whose dual point is on that scale."""
    return Entropy() if link == "log" else BoxEntropy(*_RANGES[link])


def _has_range(constraints: list[Any], link: str, shape: tuple[int, ...]) -> bool:
    if link not in _RANGES or not constraints:
        return link not in _RANGES and not constraints
    if len(constraints) > 1 or not isinstance(constraints[0], Bounds) or not is_concrete(constraints):
        return False
    return all(np.all(end == own) for end, own in zip(bounds_of(constraints[0], shape), _RANGES[link], strict=True))


def nested_sites(levels: Levels | None, found: Terms, mirrors: list[Any], layout: Layout) -> dict[int, Site]:
    """By the index of their leaves. A site that the user has given another constraint or a map stays as it is."""
    outline = layout.outline(float)
    if levels is None or layout.held or not isinstance(outline, dict):
        return {}
    if {name: np.shape(x) for name, x in outline.items()} != {
        name: x.shape for name, x in levels.frames.recording.arguments[0].items()
    }:
        return {}
    tied = {index for group in found.groups for index in group}
    by_leaf = dict(sorted((sorted(outline).index(site.name), site) for site in levels.sites))
    return {
        index: site
        for index, site in by_leaf.items()
        if mirrors[index] is None and index not in tied
        if _has_range(found.constraints[index], site.link, layout.shapes[index])
    }


def nesting_of(levels: Any, sites: dict[int, Site], dual_shapes: list[tuple[int, ...]], layout: Layout) -> Nesting:
    def among_nested(members: list[int]) -> Span:
        return span_of([layout.shapes[index] for index in sites], [list(sites).index(index) for index in members])

    def tier(depth: int) -> Tier:
        members = [index for index, site in sites.items() if site.depth == depth]
        return Tier(tuple(sites[index].name for index in members), span_of(dual_shapes, members), among_nested(members))

    tiers = tuple(map(tier, sorted({site.depth for site in sites.values()})))
    standardised = among_nested([index for index, site in sites.items() if site.is_standardised])
    names = tuple(site.name for site in sites.values())
    return Nesting(levels.frames, names, span_of(dual_shapes, list(sites)), tiers, standardised, layout)

"""The warm-up schedule. It sees every iteration of all the chains, and says which kernel to run next."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bregman_jax._inputs import PyTree
from bregman_jax._trees import shaped_like
from bregman_jax.adaptation.design import Design
from bregman_jax.adaptation.metric import Shape, fit_shape, slowest_direction
from bregman_jax.adaptation.step_size import StepSizeSearch
from bregman_jax.adaptation.trajectory import CANDIDATE_FACTORS, best_factor, work_of
from bregman_jax.adaptation.window import Window, as_rows, row_budget
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.hmc import MirrorHMC

Reader = Callable[[str], PyTree]
"""Gives a field of the last state or info on the host, with a leading chain axis."""

MIN_ITERATIONS = 50
_JITTER = 0.4
_SMOOTHING_IN_STEPS = 1.0
_MAX_REPEATS = 40
_MAX_WATCHED = 256
_IMPROPER = "The target may be improper, or potential_fn may be a log density: it must be the NEGATIVE log density."


class _Stage(NamedTuple):
    learns: str
    share: float
    """Of the warm-up's iterations."""
    max_steps: int
    margin: float = math.inf
    """How much better another form of metric must be to replace the current one, which recompiles."""
    settled_below: float = math.inf
    """If the scales change by more than this factor, warm-up goes back to the settling stage."""


_SCHEDULE = (
    *[_Stage("scales", 0.02, 8)] * 3,
    _Stage("scales", 0.03, 16),
    _Stage("scales", 0.04, 32, 4.0, 3.0),
    _Stage("metric", 0.07, 64, 2.0, 10.0),
    _Stage("metric", 0.14, 128, 1.4, 10.0),
    _Stage("metric", 0.28, 256, 1.25, 10.0),
    _Stage("length", 0.26, 1024),
    _Stage("step", 0.12, 1024),
)
_SETTLING = 4


def default_num_warmup(num_chains: int) -> int:
    """Pooling lets many chains warm up in fewer iterations."""
    return max(200, round(1500 / math.sqrt(num_chains)))


@dataclasses.dataclass
class _Learnt:
    """Everything that changes during warm-up, besides the window."""

    shape: Shape
    search: StepSizeSearch
    spread: np.ndarray
    """Of each coordinate of the position, for unit time."""
    mirror_parameters: np.ndarray
    """For each coordinate whose leaf has a family of maps."""
    slowest: np.ndarray
    length: float = math.pi / 2
    stage: int = 0
    iteration: int = 0
    """Within the stage."""
    repeats: int = 0
    change: float = 0.0
    """The factor by which the last fit altered the scales."""


def _typical_push(shape: Shape, forces: np.ndarray) -> float:
    return float(np.sqrt(shape.whiten_forces(forces).var(axis=0).mean()))


class Tuner:
    """Learns the metric, smoothing, trajectory length and step size of `MirrorHMC`."""

    def __init__(self, design: Design, num_iterations: int, may_extend: bool, target_acceptance: float) -> None:
        self.design, self.num_iterations = design, num_iterations
        self.gradient_flops = 0.0
        """Set by the runner; a costly gradient justifies a costly metric."""
        self._may_extend, self._target_acceptance = may_extend, target_acceptance
        self._shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(design.starts)]
        starts, scale = as_rows(design.starts), design.initial_scale
        # Chains that were started apart may sit in different modes, which R-hat must get to see.
        self._shares_one_start = bool((starts == starts[0]).all())
        self._escape = max(1.0, float(np.abs(starts).max())) * float(np.finfo(starts.dtype).max) ** 0.4
        families = zip(design.families, self._shapes, strict=True)
        parameters = np.concatenate(
            [family.initial if family else np.ones(shape).ravel() for family, shape in families]
        )
        search = StepSizeSearch.starting_at(0.2)
        self._learnt = _Learnt(Shape.diagonal(scale), search, parameters, parameters, 0 * scale)
        self._window = Window()
        self._build()

    @property
    def is_finished(self) -> bool:
        return self._learnt.stage == len(_SCHEDULE)

    @property
    def _stage(self) -> _Stage:
        return _SCHEDULE[min(self._learnt.stage, len(_SCHEDULE) - 1)]

    def _stage_length(self) -> int:
        ends = np.round(np.cumsum([0] + [stage.share for stage in _SCHEDULE]) * self.num_iterations)
        return int(ends[self._learnt.stage + 1] - ends[self._learnt.stage])

    def _per_leaf(self, flat: np.ndarray) -> list[np.ndarray]:
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _build(self) -> None:
        design, learnt = self.design, self._learnt
        choices = zip(design.mirrors, design.families, self._per_leaf(learnt.mirror_parameters), strict=True)
        mirrors = [family.mirror(parameter) if family else mirror for mirror, family, parameter in choices]
        kernel = MirrorHMC(
            design.potential,
            Geometry(shaped_like(design.starts, mirrors)),
            design.proxes(self._per_leaf(learnt.spread)),
            np.ones(()),
            np.ones(()),
            np.asarray(_JITTER),
            learnt.shape.to_metric(),
            design.walls,
            np.ones(()),
        )
        # Swapping leaves is far quicker than constructing modules, and these change in every iteration.
        self._structure: Any
        self._leaves, self._structure = jax.tree.flatten(kernel)
        numbered = self._structure.unflatten(range(len(self._leaves)))
        smoothings = [prox.smoothing for prox in numbered.proxes]
        self._slots = numbered.step_size, numbered.num_steps, numbered.greedy_drop, *smoothings

    def _candidate(self) -> int:
        return self._learnt.iteration % len(CANDIDATE_FACTORS)

    def kernel(self) -> MirrorHMC:
        """The kernel for the next iteration; once finished, the tuned kernel."""
        learnt = self._learnt
        step_size = learnt.search.average if self.is_finished else learnt.search.step_size
        length = learnt.length * (CANDIDATE_FACTORS[self._candidate()] if self._stage.learns == "length" else 1)
        # Far out, the energy error grows with the energy. A drop this large hardly ever happens at equilibrium.
        drop = 20 + 6 * math.sqrt(len(learnt.slowest)) if self._stage.learns not in ("length", "step") else math.inf
        values = [step_size, min(length / step_size, self._stage.max_steps), drop]
        values += [_SMOOTHING_IN_STEPS * min(step_size, length)] * (len(self._slots) - 3)
        leaves = list(self._leaves)
        for slot, value in zip(self._slots, values, strict=True):
            leaves[slot] = np.asarray(value, np.float64)
        return self._structure.unflatten(leaves)

    def observe(self, read: Reader) -> np.ndarray | None:
        """Learn from one iteration. If the chains must restart, return whose position each is to take."""
        learnt, stage, acceptance = self._learnt, self._stage, read("acceptance_rate")
        error = float(acceptance.mean()) - self._target_acceptance
        learnt.search = learnt.search.update(error, largest=learnt.length * (3.5 if stage.learns == "length" else 1.5))
        if stage.learns != "step":
            self._record(read, acceptance)
        learnt.iteration += 1
        if learnt.iteration < self._stage_length():
            return None
        restart = None
        if stage.learns == "length":
            learnt.length *= best_factor(self._window["values"], self._window["candidate"], self._window["work"])
            learnt.search = StepSizeSearch.starting_at(learnt.search.average, num_reversals=8)
        elif stage.learns != "step":
            restart = self._refit()
        may_repeat = self._may_extend and learnt.repeats < _MAX_REPEATS
        if may_repeat and learnt.change > stage.settled_below:
            learnt.repeats += 1 if learnt.stage == _SETTLING else 10
            learnt.stage = _SETTLING
        else:
            learnt.stage += 1
        learnt.iteration, self._window = 0, Window()
        return restart

    def _record(self, read: Reader, acceptance: np.ndarray) -> None:
        positions = as_rows(read("position"))
        if not np.abs(positions).max() < self._escape:
            raise ValueError(f"The chains ran off to {np.abs(positions).max():.1g} during warm-up. {_IMPROPER}")
        num_chains, size = positions.shape
        if self._stage.learns == "length":
            watched = positions[:256, :: math.ceil(size / _MAX_WATCHED)]
            values = np.column_stack([watched, as_rows(read("dual"))[:256] @ self._learnt.slowest])
            work = work_of(read("num_integration_steps"), read("num_reflections"))
            capacity = max(8 * len(CANDIDATE_FACTORS), 8192 // num_chains)
            self._window.add(capacity, values=values, candidate=np.asarray(self._candidate()), work=np.asarray(work))
        else:
            budget = row_budget(size)
            chains = min(num_chains, budget // 4)
            self._window.add(64, acceptance=acceptance)
            if self._learnt.iteration % math.ceil(self._stage_length() * chains / budget) == 0:
                points, forces = as_rows(read("dual"))[:chains], as_rows(read("force"))[:chains]
                self._window.add(budget, points=points, forces=forces, positions=positions[:chains])

    def _refit(self) -> np.ndarray | None:
        learnt, window = self._learnt, self._window
        points, forces, positions = (window.pooled(name) for name in ("points", "forces", "positions"))
        if len(points) < 4 or not points.std(axis=0).any() or not np.isfinite(forces).all():
            learnt.change = math.inf
            return None
        is_early = self._stage.learns != "metric"
        old_push = _typical_push(learnt.shape, forces)
        if any(self.design.families):
            points, forces = self._refit_mirrors(positions, points, forces)
        shape = fit_shape(
            points, forces, learnt.shape, bool(self.design.walls), self._stage.margin, self.gradient_flops
        )
        growth = shape.marginal_scale() / learnt.shape.marginal_scale()
        learnt.change = float(np.exp(np.abs(np.log(growth)).max()))
        learnt.slowest, widest = slowest_direction(shape, points)
        learnt.length = math.pi / 2 * float(np.clip(widest, 1.0, 3.0 if is_early else 100.0))
        # Carry the step over by how much the new metric changes the typical push.
        new_push = _typical_push(shape, forces)
        step_size = learnt.search.average * (old_push / new_push if min(old_push, new_push) > 0 else 1)
        learnt.search = StepSizeSearch.starting_at(
            float(np.clip(step_size, 1e-20, learnt.length)), 0 if is_early else 3
        )
        speed = np.median(shape.marginal_scale() / np.maximum(points.std(axis=0), 1e-300))
        if points.shape == positions.shape and not self.design.walls:
            speed = shape.marginal_scale() / np.maximum(points.std(axis=0), 1e-300)
        learnt.spread = np.where(positions.std(axis=0) > 0, positions.std(axis=0) * speed, learnt.spread)
        learnt.shape = shape
        self._build()
        return self._restart_sources()

    def _refit_mirrors(
        self, positions: np.ndarray, points: np.ndarray, forces: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Learn the mirror maps' parameters, and express the window and the metric in the new dual coordinates."""
        learnt, old_spread = self._learnt, points.std(axis=0)
        parameters = learnt.mirror_parameters.copy()
        ends = np.cumsum([0, *map(math.prod, self._shapes)]), np.cumsum([0, *self.design.dual_sizes])
        for index, family in enumerate(self.design.families):
            if family is not None:
                primal, dual = (slice(*offsets[index : index + 2]) for offsets in ends)
                parameters[primal], points[:, dual], forces[:, dual] = family.refit(
                    positions[:, primal], points[:, dual], forces[:, dual], parameters[primal]
                )
        stretch = np.divide(points.std(axis=0), old_spread, out=np.ones_like(old_spread), where=old_spread > 0)
        learnt.mirror_parameters, learnt.shape = parameters, learnt.shape._replace(scale=learnt.shape.scale * stretch)
        return points, forces

    def _restart_sources(self) -> np.ndarray | None:
        """Chains that the shared step size leaves stranded take the place of others; new maps restart all."""
        acceptance = self._window["acceptance"]
        rates = acceptance.mean(axis=0)
        is_stuck = (rates < 0.02 * np.median(rates)) & (len(acceptance) >= 4) & self._shares_one_start
        sources = np.arange(len(rates))
        sources[is_stuck] = np.resize(np.flatnonzero(~is_stuck), is_stuck.sum())
        return sources if is_stuck.any() or any(self.design.families) else None

    def dual_hints(self, dual: PyTree) -> PyTree:
        """The dual points that survive a restart: NaN where the mirror map has been refitted."""
        pairs = zip(self.design.families, jax.tree.leaves(dual), strict=True)
        return shaped_like(dual, (np.full_like(leaf, np.nan) if family else leaf for family, leaf in pairs))

    def concerns(self) -> list[str]:
        """What the user should know about how the warm-up ended."""
        if self._learnt.change <= 10:
            return []
        return [f"The target's scale was still changing when warm-up ended; raise num_warmup. {_IMPROPER}"]

    def save(self) -> dict[str, np.ndarray]:
        """The tuner's progress, as named arrays."""
        fields = dict(vars(self._learnt))
        arrays = {**fields.pop("shape")._asdict(), **fields.pop("search")._asdict(), **fields}
        arrays |= {f"window.{name}": column for name, column in self._window.columns().items()}
        # The dual points mean something only in the chart that this set-up found.
        geometry = jax.tree.leaves((self.design.mirrors, self.design.walls))
        arrays |= {f"geometry.{index}": leaf for index, leaf in enumerate(geometry)}
        return {name: np.asarray(value) for name, value in arrays.items()}

    def load(self, arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` returned."""
        values: dict[str, Any] = {name: value if value.ndim else value.item() for name, value in arrays.items()}
        values["shape"] = Shape(*(values[name] for name in Shape._fields))
        values["search"] = StepSizeSearch(*(values[name] for name in StepSizeSearch._fields))
        self._learnt = _Learnt(*(values[field.name] for field in dataclasses.fields(_Learnt)))
        prefix = "window."
        self._window = Window({name[len(prefix) :]: v for name, v in arrays.items() if name.startswith(prefix)})
        structure: Any = jax.tree.structure((self.design.mirrors, self.design.walls))
        mirrors, walls = structure.unflatten(arrays[f"geometry.{index}"] for index in range(structure.num_leaves))
        self.design = self.design._replace(mirrors=mirrors, walls=walls)
        self._build()

"""Warm-up's progress through its stages. It sees every iteration of all the chains, and says what to run next."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree
from bregman_jax._core.trees import flatten_chains, from_named_arrays, named_arrays, shaped_like
from bregman_jax.adaptation.design import Design
from bregman_jax.adaptation.fit import first_guess, refit, unbury
from bregman_jax.adaptation.schedule import SETTLING, STAGES, Stage, stage_lengths
from bregman_jax.adaptation.step_size import StepSizeSearch
from bregman_jax.adaptation.trajectory import CANDIDATE_FACTORS, best_factor, work_of
from bregman_jax.adaptation.window import Window, row_budget
from bregman_jax.kernels.hmc import MirrorHMC

Reader = Callable[[str], PyTree]
"""Gives a field of the last state or info on the host, with a leading chain axis."""

_MAX_REPEATS = 40
_MAX_WATCHED = 256
_IMPROPER = "The target may be improper, or potential_fn may be a log density: it must be the NEGATIVE log density."


@dataclasses.dataclass
class _Progress:
    length: float = math.pi / 2
    stage: int = 0
    iteration: int = 0
    """Within the stage."""
    repeats: int = 0


class Tuner:
    """Learns the metric, smoothing, trajectory length and step size of `MirrorHMC`."""

    def __init__(self, design: Design, num_iterations: int, may_extend: bool, target_acceptance: float) -> None:
        self._design, self._lengths = design, stage_lengths(num_iterations)
        self._may_extend, self._target_acceptance = may_extend, target_acceptance
        starts = flatten_chains(design.starts)
        # Chains that were started apart may sit in different modes, which R-hat must get to see.
        self._shares_one_start = bool((starts == starts[0]).all())
        self._escape = max(1.0, float(np.abs(starts).max())) * float(np.finfo(starts.dtype).max) ** 0.4
        self._fit, self._search = first_guess(design), StepSizeSearch.starting_at(0.2)
        self._progress, self._window = _Progress(), Window()
        self._build()

    @property
    def is_finished(self) -> bool:
        return self._progress.stage == len(STAGES)

    @property
    def _stage(self) -> Stage:
        return STAGES[min(self._progress.stage, len(STAGES) - 1)]

    def _build(self) -> None:
        fit = self._fit
        # Far from equilibrium the forces say little about the curvature.
        curvature = 0.0 if self._stage.learns == "scales" else fit.curvature
        metric = fit.shape.to_metric(self._design.gradient_flops)
        kernel = self._design.kernel(metric, fit.mirror_parameters, fit.spread, curvature)
        # Swapping leaves is far quicker than constructing modules, and these change in every iteration.
        self._structure: Any
        self._leaves, self._structure = jax.tree.flatten(kernel)
        numbered = self._structure.unflatten(range(len(self._leaves)))
        smoothings = [prox.smoothing for prox in numbered.proxes]
        self._slots = numbered.step_size, numbered.num_steps, numbered.greedy_drop, *smoothings
        self._num_substeps = kernel.num_substeps

    def _candidate(self) -> int:
        return self._progress.iteration % len(CANDIDATE_FACTORS)

    def kernel(self) -> MirrorHMC:
        """The kernel for the next iteration; once finished, the tuned kernel."""
        stage, step_size = self._stage, self._search.average if self.is_finished else self._search.step_size
        length = self._progress.length * (CANDIDATE_FACTORS[self._candidate()] if stage.learns == "length" else 1)
        # Far out, the energy error grows with the energy. A drop this large hardly ever happens at equilibrium.
        drop = 20 + 6 * math.sqrt(len(self._fit.slowest)) if stage.ends_in_fit else math.inf
        values = [step_size, min(length / step_size, stage.max_steps), drop]
        values += [min(step_size, length) / self._num_substeps] * (len(self._slots) - 3)
        leaves = list(self._leaves)
        for slot, value in zip(self._slots, values, strict=True):
            leaves[slot] = np.asarray(value, np.float64)
        return self._structure.unflatten(leaves)

    def observe(self, read: Reader) -> tuple[PyTree, PyTree] | None:
        """Learn from one iteration. If the chains must restart, return their positions and dual hints."""
        progress, stage, acceptance = self._progress, self._stage, read("acceptance_rate")
        largest = progress.length * (3.5 if stage.learns == "length" else 1.5)
        self._search = self._search.update(float(acceptance.mean()) - self._target_acceptance, largest)
        if stage.learns != "step":
            self._record(read, acceptance)
        progress.iteration += 1
        if progress.iteration < self._lengths[progress.stage]:
            return None
        restart = self._refit(read) if stage.ends_in_fit else None
        if stage.learns == "length":
            progress.length *= best_factor(self._window["values"], self._window["candidate"], self._window["work"])
            self._search = StepSizeSearch.starting_at(self._search.average, num_reversals=8)
        if self._may_extend and progress.repeats < _MAX_REPEATS and self._fit.change > stage.settled_below:
            progress.repeats += 1 if progress.stage == SETTLING else 10
            progress.stage = SETTLING
        else:
            progress.stage += 1
        progress.iteration, self._window = 0, Window()
        self._build()
        return restart

    def _record(self, read: Reader, acceptance: np.ndarray) -> None:
        positions = flatten_chains(read("position"))
        if not np.abs(positions).max() < self._escape:
            raise ValueError(f"The chains ran off to {np.abs(positions).max():.1g} during warm-up. {_IMPROPER}")
        num_chains, size = positions.shape
        if self._stage.learns == "length":
            watched = positions[:256, :: math.ceil(size / _MAX_WATCHED)]
            values = np.column_stack([watched, flatten_chains(read("dual"))[:256] @ self._fit.slowest])
            work = work_of(read("num_integration_steps"), read("num_reflections"))
            capacity = max(8 * len(CANDIDATE_FACTORS), 8192 // num_chains)
            self._window.add(capacity, values=values, candidate=np.asarray(self._candidate()), work=np.asarray(work))
        else:
            budget = row_budget(size)
            chains = min(num_chains, budget // 4)
            self._window.add(64, acceptance=acceptance)
            if self._progress.iteration % math.ceil(self._lengths[self._progress.stage] * chains / budget) == 0:
                points, forces = (flatten_chains(read(field))[:chains] for field in ("dual", "force"))
                self._window.add(budget, points=points, forces=forces, positions=positions[:chains])

    def _refit(self, read: Reader) -> tuple[PyTree, PyTree] | None:
        outcome = refit(self._design, self._fit, self._window, self._stage)
        if outcome is None:
            self._fit = self._fit._replace(change=math.inf)
            return None
        positions, gradients = (flatten_chains(read(field)) for field in ("position", "potential_grad"))
        fit, step_factor = outcome
        self._fit, positions = unbury(self._design, self._fit, fit, positions, gradients)
        is_early = self._stage.learns == "scales"
        self._progress.length = math.pi / 2 * float(np.clip(self._fit.widest, 1.0, 3.0 if is_early else 100.0))
        step_size = float(np.clip(self._search.average * step_factor, 1e-20, self._progress.length))
        self._search = StepSizeSearch.starting_at(step_size, 0 if is_early else 3)
        return self._restart(positions, read("dual"))

    def _restart(self, positions: np.ndarray, dual: PyTree) -> tuple[PyTree, PyTree] | None:
        """Chains that the shared step size leaves stranded take the place of others; new maps restart all."""
        design, acceptance = self._design, self._window["acceptance"]
        rates = acceptance.mean(axis=0)
        is_stuck = (rates < 0.02 * np.median(rates)) & (len(acceptance) >= 4) & self._shares_one_start
        if not is_stuck.any() and not any(design.families):
            return None
        sources = np.arange(len(rates))
        sources[is_stuck] = np.resize(np.flatnonzero(~is_stuck), is_stuck.sum())
        # A dual point survives only where its map has not been refitted.
        pairs = zip(design.families, jax.tree.leaves(dual), strict=True)
        hints = (np.full_like(leaf, np.nan) if family else leaf[sources] for family, leaf in pairs)
        return shaped_like(dual, design.per_leaf(positions[sources])), shaped_like(dual, hints)

    def concerns(self) -> list[str]:
        """What the user should know about how the warm-up ended."""
        if self._fit.change > 10:
            return [f"The target's scale was still changing when warm-up ended; raise num_warmup. {_IMPROPER}"]
        if self._progress.length / self._search.average > self._stage.max_steps:
            return [
                f"Warm-up found steps so short that paths are cut at {self._stage.max_steps} of them, and the chains "
                "may hardly move. Start nearer to the mode, raise num_warmup, or rescale the problem."
            ]
        return []

    def _saved_parts(self) -> dict[str, Any]:
        # The dual points mean something only in the charts that this set-up found, and the step only for its costs.
        design = {name: getattr(self._design, name) for name in ("mirrors", "walls", "gradient_flops")}
        return {"fit": self._fit, "search": self._search, "progress": vars(self._progress), "design": design}

    def save(self) -> dict[str, np.ndarray]:
        """The tuner's progress, as named arrays."""
        columns = {f"window.{name}": column for name, column in self._window.columns().items()}
        return named_arrays(self._saved_parts(), "") | columns

    def load(self, arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` returned."""
        parts = from_named_arrays(arrays, self._saved_parts(), "")
        self._design = self._design._replace(**parts.pop("design"))
        parts = jax.tree.map(lambda array: array if array.ndim else array.item(), parts)
        self._fit, self._search, self._progress = parts["fit"], parts["search"], _Progress(**parts["progress"])
        prefix = "window."
        self._window = Window({name[len(prefix) :]: v for name, v in arrays.items() if name.startswith(prefix)})
        self._build()

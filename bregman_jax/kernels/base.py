"""The contract of a kernel."""

import abc
import dataclasses
import enum
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.functions import Reader
from bregman_jax._core.inputs import PyTree, as_position, is_concrete
from bregman_jax._core.loops import cond
from bregman_jax._core.module import Module
from bregman_jax._core.trees import all_finite, outline
from bregman_jax.kernels.geometry import Geometry
from bregman_jax.kernels.potential import Potential, StochasticGradient, as_gradient_source
from bregman_jax.kernels.start_checks import check_fit
from bregman_jax.mirrors import MirrorMap
from bregman_jax.mirrors.base import read_mirror
from bregman_jax.penalties import Penalty
from bregman_jax.penalties.placement import model_labels, separate
from bregman_jax.prox import BregmanProx

KEEP: Any = type("Keep", (), {"__repr__": lambda _: "KEEP"})()
"""The default of an argument for which `None` has a meaning."""


class StartProblem(enum.IntEnum):
    """Why a chain cannot start at a position; the lowest that applies is reported."""

    NONE = 0
    POSITION = 1
    DOMAIN = 2
    PENALTY = 3
    POTENTIAL = 4
    GRADIENT = 5
    ENVELOPE = 6


_EXPLANATIONS = {
    StartProblem.POSITION: "it contains NaN or infinity.",
    StartProblem.DOMAIN: (
        "it is on the boundary of the mirror map's domain or outside it, where there is no dual point. "
        "Start strictly inside, or give bj.sample the domain as a penalty, and it moves the start inside."
    ),
    StartProblem.PENALTY: (
        "the penalty is not finite there. Start at a point that satisfies the constraints, "
        "and look for NaN in the data."
    ),
    StartProblem.POTENTIAL: (
        "potential_fn is NaN or infinite there. Look for NaN or infinity in the data, "
        "or start where the density is positive."
    ),
    StartProblem.GRADIENT: (
        "the gradient of potential_fn is NaN or infinite there. Look for NaN in the data, or for a nonsmooth "
        "term, such as a norm at 0, that belongs in the penalty."
    ),
    StartProblem.ENVELOPE: "the envelope's gradient is not finite there. Start inside the domain of prox.mirror.",
}


def first_problem(is_fine: dict[StartProblem, jax.Array]) -> jax.Array:
    """The code of the lowest failed check."""
    code = jnp.asarray(StartProblem.NONE.value, np.int32)
    for problem in sorted(is_fine, reverse=True):
        code = jnp.where(is_fine[problem], code, problem.value)
    return code


def explain_start_problem(codes: Any) -> str | None:
    """The reason for the first nonzero code, if any. There is one code for each chain, or a single one."""
    codes = np.asarray(codes)
    if not codes.any():
        return None
    chain = int(np.flatnonzero(codes)[0])
    subject = "Cannot" if codes.all() else f"Chain {chain} cannot"
    return f"{subject} start at this position: {_EXPLANATIONS[StartProblem(codes.flat[chain])]}"


def raise_start_problem(codes: Any) -> None:
    """Raise that reason, unless the codes are traced."""
    if is_concrete(codes) and (reason := explain_start_problem(codes)):
        raise ValueError(reason)


def check_prox(prox: Any) -> None:
    """Refuse anything but a `BregmanProx` or `None`."""
    if prox is not None and not isinstance(prox, BregmanProx):
        raise TypeError(
            f"prox must be a BregmanProx or None; got {type(prox).__name__}. "
            "Wrap a penalty as bj.BregmanProx(penalty, smoothing)."
        )


def prox_with_penalty(prox: BregmanProx | None, penalty: PyTree) -> BregmanProx | None:
    """The prox of another penalty, smoothed in the same way."""
    if penalty is None or isinstance(penalty, BregmanProx):
        return penalty
    if prox is None:
        raise ValueError("This kernel has no smoothing to keep. Pass penalty=bj.BregmanProx(penalty, smoothing).")
    return BregmanProx(penalty, prox.smoothing, prox.mirror, prox.side)


class Kernel(Module):
    """A Markov kernel for one chain, in BlackJAX's convention.

    A state is a named tuple with `position` (in the user's coordinates), `dual`, `count` (the steps
    taken so far, int32) and `cached_at` (the position that the other fields were derived from, or None
    where nobody can have edited it). An info is a named tuple with `status`, a `Status` code.
    If it can reject, they have the fields of `MetropolisState` and `MetropolisInfo`, which the runner reads.
    Subclassing is internal to this library; a subclass defines its abstract methods.
    """

    is_exact: ClassVar[bool]
    """Whether the kernel leaves exp(−f − g) exactly invariant."""
    can_reject: ClassVar[bool] = False
    """Whether it evaluates f + g, and stays where it is after a failed proposal."""

    potential: Potential | StochasticGradient
    geometry: Geometry

    @abc.abstractmethod
    def start(self, position: PyTree, dual: PyTree) -> tuple[Any, dict[StartProblem, jax.Array]]:
        """The state at a point, with `count` 0, and which of the checks on it hold."""

    @abc.abstractmethod
    def advance(self, rng_key: jax.Array, state: Any) -> tuple[Any, Any]:
        """One step from a state whose fields agree with its position."""

    @property
    @abc.abstractmethod
    def envelopes(self) -> tuple[BregmanProx, ...]:
        """The proxes whose penalties add up to g."""

    def completed(self, state: Any) -> Any:
        """The state with what it holds about the penalty derived again. `step` does so, as the penalty may change."""
        return state

    def read(self, reader: Reader, position: PyTree) -> None:
        """Show the reader the user's functions."""
        self.potential.read(reader, position)
        read_mirror(reader, self.geometry.mirror, position)
        for prox in self.envelopes:
            prox.read(reader, position)

    def counting_sites_once(self) -> Self:
        """The kernel, whose potential holds just those sites of a model that its penalty lacks."""
        if not isinstance(self.potential, Potential) or self.potential.model is None:
            return self
        return dataclasses.replace(self, potential=self.potential.beside(model_labels(self.envelopes)))

    def current(self, position: PyTree) -> Self:
        """The kernel with its functions as they are now, for a position like this."""
        kernel, reader = self.counting_sites_once(), Reader()
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]  # a user's function then expects to see numbers
            return kernel
        kernel.read(reader, outline(position))
        return reader.traced(kernel)

    def step(self, rng_key: jax.Array, state: Any) -> tuple[Any, Any]:
        """Advance one step and return (state, info). If the position was edited, the chain goes on from there."""
        kernel = self.current(state.position if state.cached_at is None else state.cached_at)
        if state.cached_at is None:
            return kernel.advance(rng_key, kernel.completed(state))
        state, info = kernel.advance(rng_key, kernel.completed(_after_edits(kernel, state)))
        return state._replace(cached_at=state.position), info

    def init(self, position: PyTree, rng_key: jax.Array | None = None) -> Any:
        """The state at `position`. Outside `jit` and `vmap`, a start that cannot work raises `ValueError`."""
        self.check_fit(position)
        position = as_position(position)
        return _raising(*checked_start(self.current(position), position, None, np.int32(0)))

    def refresh(self, state: Any) -> Any:
        """Recompute what `state` caches, and keep its count. Call it after changing the potential or mirror map."""
        position = as_position(state.position)
        fresh = _raising(*checked_start(self.current(position), position, state.dual, state.count))
        return self.inherit(fresh, state)

    def with_target(self, *, potential_fn: Any = KEEP, penalty: PyTree = KEEP) -> Self:
        """The same kernel, with its tuning, on another target. What is left out is kept; `None` removes a term.

        It works under `jit` and `vmap`, and compiles nothing for new numbers. Then `refresh` any state.

        >>> kernel = bj.mirror_mala(None, bj.BregmanProx(bj.penalties.L1(1.0), 0.1), None, 0.1)
        >>> float(kernel.with_target(potential_fn=lambda x: x**2).init(3.0).potential)
        9.0
        """
        kernel = self if penalty is KEEP else self.with_penalty(penalty)
        if potential_fn is KEEP:
            return kernel
        return dataclasses.replace(
            kernel, potential=(Potential if self.can_reject else as_gradient_source)(potential_fn)
        )

    @abc.abstractmethod
    def with_penalty(self, penalty: PyTree) -> Self:
        """The penalty's part in `with_target`."""

    def check_fit(self, position: PyTree) -> None:
        """Refuse a start whose labels or dtype do not suit this kernel."""
        parts: list[tuple[PyTree, type, str]] = [(self.geometry.mirror, MirrorMap, "mirror")]
        for penalty, mirror in (prox.leafwise() for prox in self.envelopes):
            parts += [(penalty, Penalty, "penalty"), (mirror, MirrorMap, "mirror")]
        check_fit(position, parts, (self.potential, [separate(prox.penalty)[1] for prox in self.envelopes]))

    def inherit(self, state: Any, previous: Any) -> Any:
        """A fresh `state`, with whatever is still useful of an earlier one at the same position."""
        return state

    @abc.abstractmethod
    def blank_info(self, dtype: Any) -> Any:
        """An info of zeros."""

    def probe(self, position: PyTree) -> dict[str, PyTree]:
        """Numbers that tell this kernel's functions apart from others; checkpoints store them by these names."""
        return {"potential": self.potential.probe(position), "mirror": self.geometry.to_dual(position)}


@jax.jit
def checked_start(kernel: Kernel, position: PyTree, dual_hint: PyTree, count: jax.Array) -> tuple[Any, jax.Array]:
    """A state and its `StartProblem` code."""
    dual = kernel.geometry.dual_of(position, dual_hint)
    state, checks = kernel.start(position, dual)
    in_domain = kernel.geometry.contains(position) & all_finite(dual) & checks.get(StartProblem.DOMAIN, True)
    checks = {**checks, StartProblem.POSITION: all_finite(position), StartProblem.DOMAIN: in_domain}
    return state._replace(count=count, cached_at=position), first_problem(checks)


def _after_edits(kernel: Kernel, state: Any) -> Any:
    """The state, rebuilt if its position is no longer the one that it was derived from."""
    position, cached_at = as_position(state.position), state.cached_at
    if jax.tree.map(np.shape, position) != jax.tree.map(np.shape, cached_at):
        raise ValueError("The state's position has changed its shape. Call kernel.refresh(state) first.")
    position = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), position, cached_at)
    state = state._replace(position=position, cached_at=None)
    is_edited = jnp.any(jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.any(a != b), position, cached_at))))

    def rebuilt() -> Any:
        fresh = kernel.start(position, kernel.geometry.to_dual(position))[0]._replace(count=state.count)
        return kernel.inherit(fresh, state)

    if is_concrete(is_edited):
        return rebuilt() if is_edited else state
    return cond(is_edited, rebuilt, state)


def _raising(state: Any, problem: jax.Array) -> Any:
    raise_start_problem(problem)
    return state

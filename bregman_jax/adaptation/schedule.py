"""The stages of warm-up, and when each has done its job. The step size is tuned throughout."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MIN_ITERATIONS = 50

# The first stages find the mass and its scales; later ones learn the metric.
_SHARES = (1, 1, 1, 2, 2, 3, 5, 10, 4)
MAX_STEPS = (8, 8, 8, 16, 32, 64, 128, 256, 1024, 1024)
SETTLING, TRIAL, LAST, FINISHED = 4, 7, 8, 9
"""SETTLING repeats while the scales change; TRIAL also tries trajectory lengths; LAST tunes the step alone."""
STALE_TRIAL = 2.0
"""If a new metric shortens paths by more than this, the trial of lengths is repeated."""
_MAX_REPEATS = 40


class Progress(NamedTuple):
    stage: Any
    end: Any
    """The iteration at which the stage ends."""
    repeats: Any


class Schedule(NamedTuple):
    """The iterations of each stage, and whether stages are skipped and repeated as the chains converge."""

    lengths: tuple[int, ...]
    is_automatic: bool

    @classmethod
    def choose(cls, num_iterations: int | None, num_chains: int, dense_rows: int) -> "Schedule":
        """`dense_rows` is the number of draws that a dense metric needs, or 0."""
        if num_iterations is not None:
            ends = np.round(np.cumsum([0, *_SHARES]) / sum(_SHARES) * num_iterations).astype(int)
            return cls(tuple(np.diff(ends).tolist()), False)
        # Pooling lets many chains warm up in fewer iterations. A common unit keeps a batch's stages aligned.
        unit = max(4, round(24 / math.sqrt(num_chains)))
        shares = list(_SHARES)
        shares[TRIAL] = int(np.clip(5 * math.ceil(dense_rows / num_chains / unit / 5), shares[TRIAL], 30))
        return cls(tuple(unit * share for share in shares), True)

    def length_of(self, stage: jax.Array) -> jax.Array:
        return jnp.asarray((*self.lengths, 0), np.int32)[stage]

    def init(self) -> Progress:
        return Progress(np.int32(0), np.int32(self.lengths[0]), np.int32(0))

    def update(self, progress: Progress, change: jax.Array, gain: jax.Array, is_slower: jax.Array) -> Progress:
        """Go on from a stage that changed a scale by up to `change`, and cut a path's steps by the factor `gain`.

        `is_slower` says that the chains mix more slowly than was thought, so that they have yet to spread out.
        """
        stage, repeats = progress.stage, progress.repeats
        following = stage + 1
        if self.is_automatic:
            following = jnp.where((stage > 0) & (stage < SETTLING) & (change < 1.5), SETTLING, following)
            following = jnp.where((stage == SETTLING + 1) & (change < 1.3) & (gain < 1.2), TRIAL, following)
            may_repeat = (stage >= SETTLING) & (stage < LAST) & (repeats < _MAX_REPEATS)
            is_unsettled = may_repeat & (change > jnp.where(stage == SETTLING, 3, 10))
            is_improving = may_repeat & (stage == TRIAL) & ((gain > STALE_TRIAL) | is_slower)
            following = jnp.where(is_unsettled, SETTLING, jnp.where(is_improving, TRIAL, following))
            repeats = jnp.where(is_unsettled | is_improving, repeats + jnp.where(stage == SETTLING, 1, 10), repeats)
        return Progress(following, progress.end + self.length_of(following), repeats)

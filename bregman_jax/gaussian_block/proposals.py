"""Proposals for the hyperparameters: steps of a random walk, and then independent draws.

Each costs a factorisation. Where the block is nearly integrated out, one accepted draw from a law
fitted to the hyperparameters' posterior is worth several steps. Elsewhere only steps are accepted.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Array, array_module
from bregman_jax._core.linalg import matmul
from bregman_jax._core.module import Module
from bregman_jax.kernels.noise import normal_like, uniforms

# The steps in a sweep that has no draws. More of them would wait for the block to change, and with
# fewer, the rest of the sweep would take most of the time.
_WALK_STEPS = 6
_MOST_ROUNDS = 3  # of steps along every direction
_NUM_DRAWS = 2  # in a sweep that has them; most sweeps then accept one
# Student's tails outlast a scale's, which fall exponentially in its logarithm. So no chain sticks.
_FREEDOM = 4

# A step of the walk is its nominal length times 1 ± this. Few steps are then too short to matter.
_LENGTH_SPREAD = 0.4
# A share of the steps is several times as long, for the tails and for chains that lag behind.
_LONG_SHARE = 0.06
_LONG_SHARE_OF_APPROACH = 0.3
_LONG_FACTOR = 5.0


class StudentT(Module):
    """The law of centre + z · root, for a standard multivariate Student's t in z."""

    centre: Array
    root: Array
    inverse_root: Array

    @classmethod
    def of(cls, centre: Array, root: Array) -> "StudentT":
        return cls(centre=centre, root=root, inverse_root=array_module(root).linalg.inv(root))

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        size = len(self.centre)
        normals = normal_like(key, jnp.zeros((count, size + _FREEDOM), self.centre.dtype))
        spread = jnp.sqrt(jnp.mean(normals[:, size:] ** 2, axis=1, keepdims=True))
        return self.centre[None] + matmul(normals[:, :size] / spread, self.root)

    def energy(self, point: jax.Array) -> jax.Array:
        """The negative log density, up to a constant."""
        standardised = matmul(point - self.centre, self.inverse_root)
        return (_FREEDOM + len(point)) / 2 * jnp.log1p(jnp.sum(standardised**2) / _FREEDOM)


class Proposal(NamedTuple):
    """New hyperparameters, and log q(old | new) − log q(new | old)."""

    hyperparameters: jax.Array
    log_ratio: jax.Array


class Proposals(Module):
    """Those of one sweep. Proposal 0 leaves the hyperparameters alone, for the block's path.

    Attributes:
        walk: one row for each direction: the nominal step along it.
        num_steps: those of the walk, which take the directions in turn. There is at least one.
        num_draws: those from `law`.
    """

    walk: Array
    num_steps: Array
    law: StudentT
    num_draws: Array

    @classmethod
    def one_round(cls, walk: Array) -> "Proposals":
        """A step along each direction, and no draws."""
        size = len(walk)
        identity = np.eye(size, dtype=walk.dtype)
        unused = StudentT(centre=np.zeros(size, walk.dtype), root=identity, inverse_root=identity)
        return cls(
            walk=walk,
            num_steps=np.asarray(size, np.int32),
            law=unused,
            num_draws=np.zeros((), np.int32),
        )

    def with_steps_alone(self) -> "Proposals":
        """The most useful number of steps, and no draws."""
        size = len(self.walk)
        num_steps = size * min(_MOST_ROUNDS, math.ceil(_WALK_STEPS / size))
        return dataclasses.replace(
            self, num_steps=np.asarray(num_steps, np.int32), num_draws=np.zeros((), np.int32)
        )

    def with_draws(self, law: StudentT) -> "Proposals":
        """Draws from this law. One step stays, for any place that the law neglects."""
        return dataclasses.replace(
            self,
            num_steps=np.ones((), np.int32),
            law=law,
            num_draws=np.asarray(_NUM_DRAWS, np.int32),
        )

    @property
    def count(self) -> Array:
        return 1 + self.num_steps + self.num_draws

    @property
    def largest_count(self) -> int:
        return 1 + max(_MOST_ROUNDS * len(self.walk), 1 + _NUM_DRAWS)

    def _steps(self, key: jax.Array, sweep: jax.Array, is_approaching: Array) -> jax.Array:
        walk = jnp.asarray(self.walk)
        indices = np.arange(self.largest_count, dtype=np.int32)
        for_length, for_sign, for_long = uniforms(key, (3, len(indices)), walk.dtype)
        lengths = 1 + _LENGTH_SPREAD * (2 * for_length - 1)
        # The kernel checks its fit at the first step, and warm-up tunes by the first round. A long
        # step may land where no mass is.
        later_share = np.where(indices > len(walk), _LONG_SHARE, 0).astype(walk.dtype)
        long_share = jnp.where(is_approaching, _LONG_SHARE_OF_APPROACH, later_share)
        lengths = jnp.where(for_long < long_share, _LONG_FACTOR * lengths, lengths)
        signed = jnp.where(for_sign < 0.5, -lengths, lengths)
        directions = walk[(sweep + indices) % len(walk)]
        return jnp.where(indices > 0, signed, 0)[:, None] * directions

    def noise(self, key: jax.Array, sweep: jax.Array, is_approaching: Array) -> jax.Array:
        """One row for each proposal of this sweep: its step, or its draw."""
        is_draw = np.arange(self.largest_count, dtype=np.int32) > self.num_steps
        draws = self.law.draw(key, self.largest_count)
        return jnp.where(is_draw[:, None], draws, self._steps(key, sweep, is_approaching))

    def proposal(self, index: jax.Array, noise: jax.Array, old: jax.Array) -> Proposal:
        is_draw = index > self.num_steps
        new = jnp.where(is_draw, noise[index], old + noise[index])
        log_ratio = jnp.where(is_draw, self.law.energy(new) - self.law.energy(old), 0)
        return Proposal(hyperparameters=new, log_ratio=log_ratio)

"""Straight motion that bounces off the walls of a convex set."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.loops import while_loop
from bregman_jax.kernels.metric import Metric


class Exit(NamedTuple):
    """Where a straight path leaves a set."""

    time: jax.Array
    """Infinite if it never does."""
    normal: jax.Array
    """Of any length, in the momentum's coordinates."""
    drift: jax.Array
    """The rate at which the path changes the walls' record."""


FindExit = Callable[[jax.Array, jax.Array], Exit]


class Walls(eqx.Module):
    """The boundary of a convex set that confines one stretch of the flattened dual point."""

    offset: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def track(self, flat: jax.Array, metric: Metric) -> tuple[jax.Array, FindExit]:
        """A record of the point that is affine in it, and the function (record, momentum) ↦ Exit.

        Updating a record, such as the slack of each facet, is cheaper than deriving it after every bounce.
        """

    @abc.abstractmethod
    def contains(self, y: jax.Array, error: jax.Array | None) -> jax.Array:
        """Whether y is in the set, or could be if each coordinate is off by up to `error`."""

    def part(self, flat: jax.Array) -> jax.Array:
        """The stretch that these walls confine."""
        return flat[self.offset : self.offset + self.size]

    def whiten(self, normal: jax.Array, flat: jax.Array, metric: Metric) -> jax.Array:
        """A normal on this stretch, in the momentum's coordinates."""
        return metric.whiten(jnp.pad(normal, (self.offset, flat.size - self.offset - self.size)))


def inside(walls: tuple[Walls, ...], flat: jax.Array, error: jax.Array | None = None) -> jax.Array:
    """Whether the flattened dual point is inside all the walls, up to its rounding `error`."""
    return jnp.all(jnp.asarray([w.contains(w.part(flat), None if error is None else w.part(error)) for w in walls]))


class Flight(NamedTuple):
    """A particle in motion."""

    point: jax.Array
    momentum: jax.Array
    time_left: jax.Array
    num_reflections: jax.Array


def max_reflections(size: int) -> int:
    """The cap for one leapfrog step. A path across a well-rounded set needs about `size` reflections."""
    return 200 + 20 * size


def fly(walls: tuple[Walls, ...], metric: Metric, y: jax.Array, momentum: jax.Array, time: jax.Array) -> Flight:
    """Move for `time`. Reflection keeps volume and kinetic energy, and so does the cap: the reversed path
    has the same number of reflections. A path that reaches the cap ends with time left."""

    records, find_exits = zip(*(wall.track(y, metric) for wall in walls), strict=True)

    def to_next_wall(carry: tuple[Flight, tuple[jax.Array, ...]]) -> tuple[Flight, tuple[jax.Array, ...]]:
        flight, records = carry
        exits = [find_exit(record, flight.momentum) for find_exit, record in zip(find_exits, records, strict=True)]
        time, normal, _ = exits[0]
        for other in exits[1:]:
            time, normal = jnp.minimum(other.time, time), jnp.where(other.time < time, other.normal, normal)
        hits = time < flight.time_left
        time = jnp.where(hits, time, flight.time_left)
        bounce = 2 * jnp.sum(normal * flight.momentum) / jnp.sum(normal * normal)
        moved = Flight(
            flight.point + time * flight.momentum,
            jnp.where(hits, flight.momentum - bounce * normal, flight.momentum),
            flight.time_left - time,
            flight.num_reflections + hits.astype(np.int32),
        )
        return moved, tuple(record + time * found.drift for record, found in zip(records, exits, strict=True))

    # During the flight, `point` is the displacement in the momentum's coordinates.
    flight, _ = while_loop(
        lambda carry: (carry[0].time_left > 0) & (carry[0].num_reflections < max_reflections(y.size)),
        to_next_wall,
        (Flight(jnp.zeros_like(y), momentum, time, jnp.zeros((), np.int32)), records),
    )
    return flight._replace(point=y + metric.velocity(flight.point))

"""Straight motion that bounces off the walls of a convex set."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax.kernels.metric import Metric


class Walls(eqx.Module):
    """The boundary of a convex set that confines one stretch of the flattened dual point."""

    offset: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def exit(self, y: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
        """When y + t · velocity leaves the set (infinite if never), and the outward normal there."""

    @abc.abstractmethod
    def contains(self, y: jax.Array) -> jax.Array:
        """Whether y is in the set."""

    def part(self, flat: jax.Array) -> jax.Array:
        """The stretch that these walls confine."""
        return flat[self.offset : self.offset + self.size]


def inside(walls: tuple[Walls, ...], flat: jax.Array) -> jax.Array:
    """Whether the flattened dual point is inside all the walls."""
    return jnp.all(jnp.asarray([wall.contains(wall.part(flat)) for wall in walls]))


def _first_exit(walls: tuple[Walls, ...], y: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
    exits = []
    for wall in walls:
        time, normal = wall.exit(wall.part(y), wall.part(velocity))
        exits.append((time, jnp.pad(normal, (wall.offset, y.size - wall.offset - wall.size))))
    first_time, first_normal = exits[0]
    for time, normal in exits[1:]:
        first_time, first_normal = jnp.minimum(time, first_time), jnp.where(time < first_time, normal, first_normal)
    return first_time, first_normal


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

    def to_next_wall(flight: Flight) -> Flight:
        velocity = metric.velocity(flight.momentum)
        time, normal = _first_exit(walls, flight.point, velocity)
        hits = time < flight.time_left
        time = jnp.where(hits, time, flight.time_left)
        normal = metric.whiten(normal)
        bounce = 2 * jnp.sum(normal * flight.momentum) / jnp.sum(normal * normal)
        return Flight(
            flight.point + time * velocity,
            jnp.where(hits, flight.momentum - bounce * normal, flight.momentum),
            flight.time_left - time,
            flight.num_reflections + hits,
        )

    return jax.lax.while_loop(
        lambda flight: (flight.time_left > 0) & (flight.num_reflections < max_reflections(y.size)),
        to_next_wall,
        Flight(y, momentum, time, jnp.zeros((), np.int32)),
    )

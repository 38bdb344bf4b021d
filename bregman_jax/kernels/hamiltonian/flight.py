"""How the dual point moves between two kicks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax.kernels.hamiltonian.facet_table import FacetTable, tabulate
from bregman_jax.kernels.hamiltonian.reflection import Particle, fly
from bregman_jax.metrics import Metric
from bregman_jax.targets.walls import Facets, Walls


class Flight(eqx.Module):
    """A straight line, which bounces off any walls."""

    facet_table: FacetTable | None = None

    @classmethod
    def between(cls, walls: tuple[Walls, ...], metric: Metric) -> "Flight":
        """It must be built again if the metric changes."""
        return cls(tabulate(walls, metric) if any(isinstance(wall, Facets) for wall in walls) else None)

    def __call__(
        self, walls: tuple[Walls, ...], metric: Metric, point: jax.Array, momentum: jax.Array, time: Any
    ) -> Particle:
        """With walls, the particle has time left if it reached the cap on reflections."""
        if not walls:
            return Particle(point + time * metric.velocity(momentum), momentum, None, None)
        return fly(walls, self.facet_table, metric, Particle(point, momentum, time, jnp.zeros((), np.int32)))

"""The walls of polytopes and balls, in the coordinates where HMC moves."""

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._inputs import Parameter
from bregman_jax._linalg import matmul
from bregman_jax.kernels.reflection import Walls
from bregman_jax.mirrors._affine import AffineChart
from bregman_jax.penalties.balls import Ball


class Facets(Walls):
    """normals · y ≤ offsets."""

    normals: Parameter
    offsets: Parameter

    def _slack(self, y: jax.Array) -> jax.Array:
        return jnp.asarray(self.offsets, y.dtype) - matmul(y, jnp.asarray(self.normals, y.dtype).T)

    def exit(self, y: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
        normals = jnp.asarray(self.normals, y.dtype)
        rate = matmul(velocity, normals.T)
        times = jnp.where(rate > 0, jnp.maximum(self._slack(y), 0) / rate, jnp.inf)
        time = jnp.min(times)
        # Two plain reductions are faster than argmin on CPU.
        facet = jnp.max(jnp.where(times == time, jnp.arange(len(times), dtype=np.int32), 0))
        return time, normals.at[facet].get(mode="promise_in_bounds")

    def contains(self, y: jax.Array) -> jax.Array:
        return jnp.all(self._slack(y) >= 0)


class Sphere(Walls):
    """The surface of a norm ball, seen through `chart` if there is one."""

    ball: Ball
    chart: AffineChart | None

    def exit(self, y: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.chart is None:
            return self.ball.exit(y, velocity)
        time, normal = self.ball.exit(self.chart.flat_point(y), self.chart.direction(velocity))
        return time, matmul(normal, jnp.asarray(self.chart.basis, y.dtype))

    def contains(self, y: jax.Array) -> jax.Array:
        x = y if self.chart is None else self.chart.flat_point(y)
        return self.ball.norm(x) <= jnp.asarray(self.ball.radius, y.dtype)

"""The walls of polytopes and balls, in the coordinates where HMC moves."""

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Parameter
from bregman_jax._core.linalg import matmul
from bregman_jax.kernels.metric import Metric
from bregman_jax.kernels.reflection import Exit, FindExit, Walls
from bregman_jax.mirrors._affine import AffineChart
from bregman_jax.penalties.balls import Ball


class Facets(Walls):
    """normals · y ≤ offsets."""

    normals: Parameter
    offsets: Parameter

    def _slack(self, y: jax.Array) -> jax.Array:
        return jnp.asarray(self.offsets, y.dtype) - matmul(y, jnp.asarray(self.normals, y.dtype).T)

    def track(self, flat: jax.Array, metric: Metric) -> tuple[jax.Array, FindExit]:
        normals = jax.vmap(lambda normal: self.whiten(normal, flat, metric))(jnp.asarray(self.normals, flat.dtype))
        columns = normals.T

        def find_exit(slack: jax.Array, momentum: jax.Array) -> Exit:
            rate = matmul(momentum, columns)
            times = jnp.where(rate > 0, jnp.maximum(slack, 0) / rate, jnp.inf)
            facet = jax.lax.argmin(times, 0, np.int32)
            time, normal = (values.at[facet].get(mode="promise_in_bounds") for values in (times, normals))
            return Exit(time, normal, -rate)

        return self._slack(self.part(flat)), find_exit

    def contains(self, y: jax.Array, error: jax.Array | None) -> jax.Array:
        leeway = 0 if error is None else matmul(jnp.abs(jnp.asarray(self.normals, y.dtype)), error)
        return jnp.all(self._slack(y) + leeway >= 0)


class Sphere(Walls):
    """The surface of a norm ball, seen through `chart` if there is one."""

    ball: Ball
    chart: AffineChart | None

    def _point(self, y: jax.Array) -> jax.Array:
        return y if self.chart is None else self.chart.flat_point(y)

    def track(self, flat: jax.Array, metric: Metric) -> tuple[jax.Array, FindExit]:
        def find_exit(x: jax.Array, momentum: jax.Array) -> Exit:
            velocity = self.part(metric.velocity(momentum))
            velocity = velocity if self.chart is None else self.chart.direction(velocity)
            time, normal = self.ball.exit(x, velocity)
            normal = normal if self.chart is None else matmul(normal, jnp.asarray(self.chart.basis, x.dtype))
            return Exit(time, self.whiten(normal, flat, metric), velocity)

        return self._point(self.part(flat)), find_exit

    def contains(self, y: jax.Array, error: jax.Array | None) -> jax.Array:
        x = self._point(y)
        return self.ball.norm(x) <= jnp.asarray(self.ball.radius, y.dtype) if error is None else self.ball.contains(x)

"""Angles."""

from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax.penalties.base import Constraint, ProxSolution


class Circle(Constraint):
    """Marks angles, in which f has the period 2π. It excludes nothing; `bj.sample` wraps them into [−π, π]."""

    def contains(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(True)

    def solve_prox(self, x: jax.Array, step: jax.Array, warm_start: Any = None) -> ProxSolution:
        return ProxSolution(x, jnp.zeros_like(x))

"""Default smoothing and step sizes from the Lipschitz constant of ∇f."""

from typing import Any

import jax
import jax.numpy as jnp

from bregman_jax._core.inputs import Parameter, PyTree, as_parameter, as_position, is_concrete
from bregman_jax._core.loops import fori_loop, varying_like
from bregman_jax._core.trees import all_finite, dtype_of, parts_of
from bregman_jax.kernels.noise import normal_like
from bregman_jax.kernels.potential import Potential, StochasticGradient, as_gradient_source
from bregman_jax.mirrors import Euclidean, MirrorMap
from bregman_jax.penalties import Penalty
from bregman_jax.prox import BregmanProx

_POWER_ITERATIONS = 100


@jax.jit
def _largest_curvature(potential: Potential | StochasticGradient, position: PyTree, key: jax.Array) -> jax.Array:
    gradient, hessian_product = jax.linearize(lambda x: potential.probe(x)[1], position)

    def norm(tree: PyTree) -> jax.Array:
        return jnp.sqrt(sum(jnp.sum(leaf * leaf) for leaf in jax.tree.leaves(tree)))

    def iterate(_: int, vector: PyTree) -> PyTree:
        length = jnp.maximum(norm(vector), jnp.finfo(dtype_of(vector)).tiny)
        return hessian_product(jax.tree.map(lambda leaf: leaf / length, vector))

    curvature = norm(fori_loop(_POWER_ITERATIONS, iterate, varying_like(normal_like(key, position), gradient)))
    return jnp.where(all_finite(gradient), curvature, jnp.nan)


def estimate_lipschitz(potential_fn: Any, position: PyTree) -> jax.Array:
    """The largest curvature of f at `position`, by power iteration.

    This is the Lipschitz constant of ∇f if f is quadratic. Otherwise, pass the point where f is most curved.
    """
    curvature = _largest_curvature(as_gradient_source(potential_fn), as_position(position), jax.random.key(0))
    if is_concrete(curvature) and not jnp.isfinite(curvature):
        raise ValueError("The derivatives of potential_fn are not finite at position. Look for NaN in the data.")
    return curvature


def _lipschitz_of(potential_fn: Any, lipschitz: Any, position: PyTree) -> Parameter:
    if lipschitz is None and potential_fn is None:
        lipschitz = 0.0
    elif lipschitz is None and position is None:
        raise ValueError(
            "A default step size or smoothing needs the Lipschitz constant of ∇f. Pass lipschitz=, or position= "
            "to estimate it there; or give a BregmanProx and a step_size."
        )
    elif lipschitz is None:
        lipschitz = estimate_lipschitz(potential_fn, position)
    return as_parameter(lipschitz, "lipschitz", sign="non-negative", ndim=0)


def _reciprocal(curvature: Parameter, name: str) -> Parameter:
    if is_concrete(curvature) and curvature == 0:
        raise ValueError(f"f has no curvature, so there is no default {name}. Give it explicitly.")
    return 1 / curvature


def with_defaults(
    potential_fn: Any, prox: Any, step_size: Any, lipschitz: Any, position: PyTree, stable_fraction: float
) -> tuple[BregmanProx | None, Any]:
    """Smooth a bare penalty by 1/L, and choose the step stable_fraction/(L + 1/smoothing) if none is given."""
    is_bare_penalty = prox is not None and not isinstance(prox, BregmanProx)
    if is_bare_penalty:
        parts_of(prox, Penalty, "prox (a BregmanProx or a penalty)")
    elif step_size is not None:
        return prox, step_size
    lipschitz = _lipschitz_of(potential_fn, lipschitz, position)
    if is_bare_penalty:
        prox = BregmanProx(prox, _reciprocal(lipschitz, "smoothing"))
    if step_size is None:
        mirrors = [] if prox is None else parts_of(prox.mirror, MirrorMap, "mirror")
        if not all(mirror is None or isinstance(mirror, Euclidean) for mirror in mirrors):
            raise ValueError("There is a default step_size only for a Euclidean envelope. Give step_size.")
        step_size = stable_fraction * _reciprocal(lipschitz + (0 if prox is None else 1 / prox.smoothing), "step_size")
    return prox, step_size

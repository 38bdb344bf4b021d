"""NumPyro's own transforms as coordinates, for the supports that no constraint here stands for."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.dependence import may_depend_on
from bregman_jax._core.linalg import epsilon
from bregman_jax._core.programs import Program
from bregman_jax._core.trees import dtype_of, flatten, split_like
from bregman_jax.interop.numpyro_sites import Call
from bregman_jax.interop.numpyro_supports import supports_within
from bregman_jax.mirrors._transform import TransformChart
from bregman_jax.penalties.support import Support

Values = dict[str, jax.Array]


def sites_behind(call: Call, moving: set[str], values: Values) -> set[str]:
    """The sites on which the supports of these depend."""

    def bounds(some: Values, rest: Values) -> list[Any]:
        sites = call.at(rest | some).sites()
        return jax.tree.leaves([supports_within(sites[name]["fn"]) for name in moving])

    return {name for name in values if may_depend_on(bounds, {name: values[name]}, values)}


def transformed(call: Call, names: set[str], values: Values) -> Support:
    """One map for these sites, whose supports depend on no others. `values` has one for every latent site."""
    from numpyro import validation_enabled
    from numpyro.distributions import biject_to
    from numpyro.infer.util import constrain_fn

    members, rest = sorted(names), call.at({name: value for name, value in values.items() if name not in names})

    def transforms(x: Values) -> dict[str, Any]:
        sites = rest.at(x).sites()
        return {name: biject_to(sites[name]["fn"].support) for name in members}

    def named(flat: jax.Array, shapes: list[tuple[int, ...]]) -> Values:
        return dict(zip(members, split_like(flat, shapes), strict=True))

    start = {name: values[name] for name in members}

    def blank_duals(x: Values) -> list[np.ndarray]:
        return [
            np.broadcast_to(np.float32(0), each.inverse_shape(x[name].shape)) for name, each in transforms(x).items()
        ]

    dual_shapes = [leaf.shape for leaf in jax.eval_shape(jax.ensure_compile_time_eval()(blank_duals), start)]

    def forward(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = named(flat, dual_shapes)
        with validation_enabled(False):
            x = constrain_fn(*rest, y)
        terms = (jnp.sum(each.log_abs_det_jacobian(y[name], x[name])) for name, each in transforms(x).items())
        return flatten([x[name] for name in members]), jnp.asarray(sum(terms), flat.dtype)

    def inverse(flat: jax.Array) -> jax.Array:
        x = named(flat, [value.shape for value in start.values()])
        return flatten([each.inv(x[name]) for name, each in transforms(x).items()])

    dual = jax.ShapeDtypeStruct((sum(map(math.prod, dual_shapes)),), dtype_of(start))
    program = Program(forward, dual)

    @jax.jit
    def limits(points: jax.Array) -> list[jax.Array]:
        x = jax.vmap(lambda y: program(y)[0])(points)
        # NumPyro's matrices are constant only where they are 0 or 1.
        typical = jnp.clip(jnp.round(x[0]), 0, 1)
        is_constant = jnp.all(jnp.abs(x - typical[None]) <= 16 * epsilon(x) * typical[None], axis=0)
        return [jnp.where(is_constant, typical, end) for end in (-np.inf, np.inf)]

    ends = limits(np.random.default_rng(0).uniform(-1, 1, (8, dual.size)))
    return Support(tuple(members), TransformChart(program, Program(inverse, flatten(start)), *ends))

"""A Laplace or asymmetric Laplace site as a kink and a smooth normalising term."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.functions import Function
from bregman_jax._core.inputs import is_concrete
from bregman_jax._core.programs import Program
from bregman_jax.interop.numpyro_sites import Call
from bregman_jax.penalties import L1, Hinge, Penalty, Pinball
from bregman_jax.penalties.base import Composition


class Laplace(NamedTuple):
    """−log p is weight · (log(left + right) + distance from loc, in units of the scale on that side)."""

    base: Any
    mask: Any
    weight: Any
    shape: tuple[int, ...]

    @classmethod
    def of(cls, site: dict[str, Any]) -> "Laplace | None":
        """None for any other site."""
        from numpyro import distributions as dist

        base, shape = site["fn"], jnp.broadcast_shapes(site["fn"].shape(), np.shape(site["value"]))
        mask: Any = True
        while type(base) in (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution):
            if isinstance(base, dist.MaskedDistribution):
                given = jnp.expand_dims(base._mask, range(-base.event_dim, 0))
                mask = jnp.broadcast_to(given, shape) & mask
            base = base.base_dist
        if type(base) not in (dist.Laplace, dist.AsymmetricLaplace, dist.AsymmetricLaplaceQuantile):
            return None
        weight = 1.0 if site["scale"] is None else jnp.expand_dims(site["scale"], range(-site["fn"].event_dim, 0))
        return cls(base, mask, weight, shape)

    def scales(self) -> tuple[Any, Any]:
        """Those to the left and to the right."""
        base = self.base
        if hasattr(base, "quantile"):
            return base.scale / (1 - base.quantile), base.scale / base.quantile
        return (base.left_scale, base.right_scale) if hasattr(base, "asymmetry") else (base.scale, base.scale)

    def _counted(self, values: Any) -> jax.Array:
        return jnp.where(self.mask, jnp.broadcast_to(values, self.shape), 0) * self.weight

    def normaliser(self) -> jax.Array:
        return jnp.sum(self._counted(jnp.log(sum(self.scales()))))

    def outer(self) -> Penalty:
        """The penalty of `residuals`. Call it where exactly what depends on a latent site is traced."""
        skew = getattr(self.base, "quantile", getattr(self.base, "asymmetry", None))
        if skew is None or not is_concrete(skew):
            return L1() if skew is None else Hinge()
        skew = np.asarray(skew, float)
        return Pinball(skew if hasattr(self.base, "quantile") else skew**2 / (1 + skew**2))

    def residuals(self, value: Any, outer: Penalty) -> jax.Array:
        left, right = self.scales()
        # A masked observation may be NaN, which a derivative would let through.
        distance = jnp.where(self.mask, value, 0) - self.base.loc
        if isinstance(outer, Hinge):
            return jnp.stack([self._counted(distance / right), self._counted(-distance / left)])
        return self._counted(distance * (1 / left if isinstance(outer, L1) else 1 / left + 1 / right))


def fixed_prior(site: dict[str, Any]) -> L1 | None:
    """The penalty on the site itself, if it is a Laplace prior with location 0 and a known scale."""
    from numpyro import distributions

    laplace = Laplace.of(site)
    if laplace is None or not is_concrete(site["fn"]) or type(laplace.base) is not distributions.Laplace:
        return None
    is_plain = laplace.mask is True and site["scale"] is None and not np.any(laplace.base.loc)
    return L1(1 / np.asarray(laplace.base.scale)) if is_plain else None


def as_kink(call: Call, name: str, outer: Penalty, start: dict[str, jax.Array]) -> Composition:
    """The part of this site's −log p that has the kink."""

    def residuals(position: dict[str, jax.Array]) -> jax.Array:
        site = call.at(position).sites()[name]
        laplace = Laplace.of(site)
        assert laplace is not None
        return laplace.residuals(site["value"], outer)

    return Composition(outer, Function(Program(residuals, start), f"site {name!r}"), f"{name} (Laplace)")

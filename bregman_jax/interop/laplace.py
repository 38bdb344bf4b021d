"""A Laplace or asymmetric Laplace site as a kink and a smooth normalising term."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import is_concrete
from bregman_jax.penalties import L1, Hinge, Penalty, Pinball


class Laplace(NamedTuple):
    """−log p is weight · (log(left + right) + distance from the location, in units of the scale on that side)."""

    location: Any
    scale: Any
    quantile: Any
    """The share of the mass to the left; None for the symmetric law, whose `scale` is that of each side."""
    shape: tuple[int, ...]
    mask: Any = True
    weight: Any = None

    def _sides(self) -> tuple[Any, Any]:
        """The scales to the left and to the right."""
        if self.quantile is None:
            return self.scale, self.scale
        return self.scale / (1 - self.quantile), self.scale / self.quantile

    def _counted(self, values: Any) -> jax.Array:
        values = jnp.where(self.mask, jnp.broadcast_to(values, self.shape), 0)
        return values if self.weight is None else values * self.weight

    def normaliser(self) -> jax.Array:
        return jnp.sum(self._counted(jnp.log(sum(self._sides()))))

    def outer(self) -> Penalty:
        """The penalty of `residuals`. Call it where exactly what depends on a latent site is traced."""
        if self.quantile is None:
            return L1()
        return Pinball(np.asarray(self.quantile, float)) if is_concrete(self.quantile) else Hinge()

    def residuals(self, value: Any, outer: Penalty) -> jax.Array:
        # A masked observation may be NaN, which a derivative would let through.
        distance = jnp.where(self.mask, value, 0) - self.location
        if isinstance(outer, Hinge):
            left, right = self._sides()
            return jnp.stack([self._counted(distance / right), self._counted(-distance / left)])
        return self._counted(distance * (1 / self.scale))

    def as_prior(self) -> L1 | None:
        """The penalty on the site itself, if its location is 0 and its scale is known. Call it as `outer`."""
        is_plain = self.quantile is None and self.mask is True and self.weight is None
        if not is_plain or not is_concrete(self.location, self.scale) or np.any(self.location):
            return None
        return L1(1 / np.asarray(self.scale))


def as_quantile_form(scale: Any, asymmetry: Any) -> tuple[Any, Any]:
    """The `scale` and `quantile` of the law whose sides have the scales scale · asymmetry and scale / asymmetry."""
    asymmetry = np.asarray(asymmetry, float) if is_concrete(asymmetry) else asymmetry
    return scale * (asymmetry / (1 + asymmetry**2)), asymmetry**2 / (1 + asymmetry**2)

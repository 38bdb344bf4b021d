"""Several steps as one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import Parameter, as_count, is_concrete
from bregman_jax._core.loops import fori_loop
from bregman_jax._core.trees import dtype_of
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.foreign import as_kernel
from bregman_jax.kernels.infos import combined
from bregman_jax.kernels.noise import sub_key
from bregman_jax.kernels.wrappers.base import Wrapper


class Repeat(Wrapper):
    """See `repeat`."""

    num_repeats: Parameter

    def advance(self, key: jax.Array, state: Any) -> tuple[Any, Any]:
        num_repeats = jnp.asarray(self.num_repeats, np.int32)

        def one(index: jax.Array, both: tuple[Any, Any]) -> tuple[Any, Any]:
            moved, info = self.inner.advance(
                sub_key(key, index), both[0]._replace(count=state.count * num_repeats + index)
            )
            return moved._replace(count=None), combined(both[1], info, index)

        blank = jax.tree.map(jnp.asarray, self.blank_info(dtype_of(state.position)))
        moved, info = fori_loop(num_repeats, one, (state._replace(count=None), blank))
        return moved._replace(count=state.count + 1), info


def repeat(kernel: Any, n: int) -> Kernel:
    """The kernel whose step is n steps of this one, which may be your own.

    Its info is that of the last step, except that it has the mean `acceptance_rate`; the sums of
    `num_integration_steps`, `num_reflections` and `num_refinements`; and any `is_accepted`, `is_divergent` or `status`
    that came up.

    >>> kernel = bj.repeat(bj.mirror_hmc(lambda x: x**2 / 2, None, None, 0.5, 2), 3)
    >>> int(kernel.step(jax.random.key(0), kernel.init(0.0))[1].num_integration_steps)
    6
    """
    return Repeat(as_kernel(kernel), np.int32(as_count(n, "n")) if is_concrete(n) else n)

"""Results as ArviZ data."""

from typing import TYPE_CHECKING, Any

import jax

from bregman_jax._core.trees import leaf_names
from bregman_jax.running.derived import derived_draws

if TYPE_CHECKING:
    from bregman_jax.running.result import Result


def to_arviz(result: "Result") -> Any:
    """See `Result.to_arviz`."""
    if result.draws is None:
        raise ValueError("There are no draws to convert: the run had keep_draws=False.")
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install 'bregman-jax[arviz]'.") from None
    info = result.info
    posterior = dict(zip(leaf_names(result.draws), jax.tree.leaves(result.draws), strict=True))
    derived = derived_draws(result.kernel, result.draws)
    posterior |= zip(leaf_names(derived), jax.tree.leaves(derived), strict=True)
    dimensions = {f"{name}_dim_{axis}" for name, leaf in posterior.items() for axis in range(leaf.ndim - 2)}
    reserved = posterior.keys() & {"chain", "draw", *dimensions}
    if reserved:
        raise ValueError(f"ArviZ reserves the name {reserved.pop()!r}; rename that part of the position.")
    statistics = {"status": info.status}
    if result.kernel.is_exact:
        statistics |= {
            "lp": info.logdensity,
            "energy": info.energy,
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "n_steps": info.num_integration_steps,
            "step_size": 0 * info.acceptance_rate + float(result.kernel.step_size),
        }
    groups: dict[str, Any] = {"posterior": posterior, "sample_stats": statistics}
    # Each version accepts the other's call and silently builds something else.
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

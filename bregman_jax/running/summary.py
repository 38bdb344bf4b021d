"""The table that `Result.summary` returns."""

import textwrap
from typing import TYPE_CHECKING

import jax
import numpy as np

from bregman_jax._core.inputs import PyTree, as_count
from bregman_jax._core.trees import coordinate_names
from bregman_jax.diagnostics import convergence as diagnostics
from bregman_jax.kernels.status import Status
from bregman_jax.running.concerns import coordinate_limits
from bregman_jax.running.derived import derived_draws
from bregman_jax.running.moments import moments_of_draws

if TYPE_CHECKING:
    from bregman_jax.running.result import Result

_MIN_ESS = 400
_REMEDY = "Run longer; if that does not help, the target may be improper."
_FORMATS = {"ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f", "mcse": ".2g"}


class Summary(str):
    """The printed summary, which also carries its numbers."""

    names: list[str]
    """One for each coordinate."""
    columns: dict[str, np.ndarray]
    """For each column of the table, its value at every coordinate, shown or not."""
    concerns: list[str]
    """The run's own, and those about mixing."""

    def __repr__(self) -> str:
        return str(self)


def _columns(draws: PyTree, mean: PyTree, variance: PyTree, rhat: PyTree) -> dict[str, np.ndarray]:
    trees = {"mean": mean, "sd": jax.tree.map(np.sqrt, variance)}
    if draws is None:
        trees["rhat"] = rhat
    else:
        with np.errstate(invalid="ignore"):
            for name, level in (("5%", 0.05), ("95%", 0.95)):
                trees[name] = [np.quantile(leaf, level, axis=(0, 1)) for leaf in jax.tree.leaves(draws)]
        trees["mcse"] = diagnostics.mcse(draws)
        trees["ess_bulk"] = diagnostics.ess_bulk(draws)
        trees["ess_tail"] = diagnostics.ess_tail(draws)
        trees["rhat"] = diagnostics.rhat(draws)
    return {name: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for name, tree in trees.items()}


def _mixing_concerns(
    result: "Result", draws: PyTree, names: list[str], columns: dict[str, np.ndarray], is_free: np.ndarray
) -> list[str]:
    def worst(badness: np.ndarray) -> int:
        return int(np.argmax(np.where(is_free, np.nan_to_num(badness, nan=-np.inf), -np.inf)))

    found, rhat = [], columns["rhat"]
    series = [] if draws is None else [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(draws)]
    ends = np.cumsum([leaf.shape[2] for leaf in series])
    suspects = np.flatnonzero(is_free & (rhat > 1.01))
    for index in suspects[np.argsort(-rhat[suspects])]:
        leaf = int(np.searchsorted(ends, index, "right"))
        values = series[leaf][..., index - ends[leaf]] if series else None
        limit = diagnostics.rhat_limit(len(result.state.count), result.num_draws, values)
        if rhat[index] > limit:
            found.append(f"Poor mixing: R-hat is {rhat[index]:.3f} at {names[index]}, above {limit:.3f}. {_REMEDY}")
            break
    if result.draws is None:
        if len(result.state.count) == 1:
            found.append("Mixing was not checked: without stored draws, R-hat needs at least two chains.")
        elif np.isnan(rhat[is_free]).any():
            found.append(f"R-hat is undefined at {names[worst(np.isnan(rhat))]}: it is constant or not finite.")
        return found
    ess = np.minimum(columns["ess_bulk"], columns["ess_tail"])
    index = worst(-ess)
    if ess[index] < _MIN_ESS:
        found.append(f"Poor mixing: ESS is {ess[index]:.0f} at {names[index]}, below {_MIN_ESS}. {_REMEDY}")
    undefined = np.flatnonzero(is_free & np.isnan(ess))
    if len(undefined):
        found.append(f"ESS and R-hat are undefined at {names[undefined[0]]}: too few draws, constant or not finite.")
    leaves = [leaf.reshape(len(leaf), result.num_draws, -1) for leaf in jax.tree.leaves(result.draws)]
    stuck = np.flatnonzero(np.all([(leaf == leaf[:, :1]).all(axis=(1, 2)) for leaf in leaves], axis=0))
    if len(stuck) and result.num_draws > 1:
        found.append(f"Chains {stuck.tolist()} are stuck: they never moved.")
    return found


def _heading(result: "Result") -> list[str]:
    name, size = type(result.kernel).__name__, f"{len(result.state.count)} chains × {result.num_draws} draws"
    if not result.kernel.is_exact:
        return [f"{name}, a biased kernel: its draws carry smoothing and step-size error. {size}."]
    acceptance, divergences = np.mean(result.info.acceptance_rate), result.status_counts[Status.DIVERGENT].sum()
    return [f"{name}, an exact kernel. {size}; acceptance {acceptance:.2f}; {divergences} divergences."]


def summarize(result: "Result", max_rows: int) -> Summary:
    """Tabulate the first `max_rows` coordinates, and check all of them."""
    max_rows = as_count(max_rows, "max_rows", minimum=0)
    if result.num_draws == 0:
        raise ValueError("This result has no draws to summarise; continue it with bj.run(key, kernel, state=state).")
    names = coordinate_names(result.mean)
    columns = _columns(result.draws, result.mean, result.variance, result.rhat)
    lowest, highest, _ = coordinate_limits(result.kernel, result.state)
    draws, is_free = result.draws, lowest < highest
    if derived := derived_draws(result.kernel, draws):
        derived = jax.tree.map(lambda leaf: leaf.real.astype(float), derived)
        moments = moments_of_draws(derived)
        more = _columns(derived, *moments)
        columns = {name: np.concatenate([values, more[name]]) for name, values in columns.items()}
        names, draws = names + coordinate_names(moments.mean), (draws, derived)
        is_free = np.concatenate([is_free, more["sd"] != 0])
    concerns = [*result.concerns, *_mixing_concerns(result, draws, names, columns, is_free)]

    width = max(map(len, names[:max_rows]), default=0)
    lines = [*_heading(result), "", " " * width + "".join(f"{name:>11}" for name in columns)]
    for row, name in enumerate(names[:max_rows]):
        cells = [f"{values[row]:>11{_FORMATS.get(column, '.4g')}}" for column, values in columns.items()]
        lines.append(f"{name:<{width}}" + ("".join(cells) if is_free[row] else cells[0] + "    (fixed)"))
    if len(names) > max_rows:
        lines.append(f"... and {len(names) - max_rows} more coordinates, all checked")
    lines += ["", *(textwrap.fill(f"Warning: {text}", 110, subsequent_indent="  ") for text in concerns)]
    summary = Summary("\n".join(lines).rstrip())
    summary.names, summary.columns, summary.concerns = names, columns, concerns
    return summary

"""The sentences that explain a run's findings: what was seen, and what to do about it.

A sentence names a cause only if the run holds evidence for it. They are made on the host.
"""

from typing import Any

import numpy as np

from bregman_jax._core.conversion import USE_FLOAT64
from bregman_jax._core.inputs import PyTree
from bregman_jax._core.trees import (
    coordinate_names,
    dtype_of,
    flatten_chains,
    leaf_names,
    shapes_of_one_chain,
)
from bregman_jax.diagnostics import contrasts, divergences
from bregman_jax.diagnostics.findings import Findings
from bregman_jax.kernels.start import explain_start_problem
from bregman_jax.kernels.status import Status
from bregman_jax.metrics import modes

Details = dict[str, Any]

_MAX_NAMES = 5
_SIGN = "the target is proper and potential_fn is the NEGATIVE log density"
_IMPROPER = (
    "The target may be improper, or potential_fn may be a log density: it must be the NEGATIVE "
    "log density."
)

# For each status, what a chain did, and the remedy.
_FAILED_STEPS = {
    Status.NON_FINITE: (
        "became non-finite (NaN or infinity)",
        "Earlier draws are kept; later ones mean nothing. "
        f"Lower step_size, and check that {_SIGN}.",
    ),
    Status.NON_FINITE_POTENTIAL: (
        "was where potential_fn is NaN or infinite",
        "Such draws lie outside the target. Declare any constraint through the mirror map, and "
        "lower step_size.",
    ),
    Status.LEFT_DUAL_DOMAIN: (
        "left the mirror map's dual domain",
        "The chain stayed in place on such steps, which adds bias. Lower step_size, or use an "
        "exact kernel.",
    ),
    Status.PROX_NOT_CONVERGED: (
        "used a prox that had not converged",
        "Raise the solver's max_iterations, lower the smoothing, or check that the constraints "
        "can be met.",
    ),
    Status.DIVERGENT: (
        "had a divergent proposal",
        "Declare any constraint as a penalty, and lower step_size or raise target_acceptance.",
    ),
    Status.POOR_FIT: (
        "met hyperparameters at which the block's Gaussian was far off",
        "The chains cannot move freely there, so a tail of the hyperparameters may be wrong. This "
        "happens where a scale is too small for float32. Use float64, or a prior that keeps each "
        "scale away from 0. It also happens at outliers under a heavy-tailed likelihood, where "
        "hyperparameters=() keeps to HMC. If you changed the kernel's target, warm up again.",
    ),
    Status.TOO_MANY_REFLECTIONS: (
        "reached the cap on reflections",
        "Such paths are rejected, which slows mixing. Raise num_warmup, so that the set is "
        "rounded better.",
    ),
}

# Each is filled in with its finding's details, and with the words of `_words`.
_TEMPLATES = {
    "ran off": "The chains ran off to {reach:.1g} during warm-up, along {furthest}. " + _IMPROPER,
    "unsettled": "The target's scale was still changing when warm-up ended. {why_unsettled}",
    "cut short": (
        "Warm-up found steps so short that paths are cut at {max_steps} of them, and the chains "
        "may hardly move. Start nearer to the mode, raise num_warmup, or rescale the problem."
    ),
    "noisy": (
        "Even the shortest moves are often rejected, so potential_fn is noisy, most likely from "
        "rounding in {dtype}. The draws may be wrong. {more_digits}"
    ),
    "frozen": (
        "The step_size schedule has fallen to 0, or a millionth of its peak, by step {step}, so "
        "the chains froze and their draws repeat. Give the schedule a positive end value, or make "
        "it as long as the run."
    ),
    "broken draws": (
        "Some draws of {name} are NaN or infinite, and so is its mean. If you draw that entry "
        "yourself, check the function that does so."
    ),
    "broken statistics": (
        "The statistics function gave NaN or infinity at some draws, so its moments mean nothing."
    ),
    "broken constraint": (
        "Draws of {entry} break the constraint that the penalty puts on it, as no penalty applies "
        "to an entry that gibbs= draws. Make its function keep the constraint. If it is to be "
        "free, pass a dict of penalties with None for that entry."
    ),
    "float32 error": (
        "float32 is not enough for potential_fn: at the draws it is off by about {error:.2g}, "
        "compared with float64, so they may be wrong. {more_digits}"
    ),
    "float32 wall": (
        "float32 is not enough for potential_fn: beside the draws it is NaN, infinite or far "
        "higher than in float64, which hides {share:.0%} or more of the target from the chains. "
        "{more_digits}"
    ),
    "coarse": (
        "Some coordinates take only a few distinct values: {dtype} cannot resolve their spread. "
        "Shift them towards 0. {more_digits}"
    ),
    "large potential": (
        "potential_fn is about {potential:.1e}, too large for {dtype} to decide acceptance. "
        "{why_large} {more_digits}"
    ),
    "clamped": (
        "Part of the target lies closer to a bound than {dtype} can resolve, and is missed. "
        "{more_digits}"
    ),
    "biased": (
        "The estimated bias of the standard deviations is {bias:.1%}, more than the 3% that "
        "exact=False allows. The target's curvature may vary too much for one step size, or "
        "potential_fn may jump. Use exact=True."
    ),
    "speeding": (
        f"The chains are moving away ever faster. Check that {_SIGN}; if so, lower step_size or "
        "run longer."
    ),
    "climbing": (
        f"The log density rose throughout the run. Check that {_SIGN}; if so, raise num_warmup."
    ),
    "stuck": (
        "Chain {chain} is stuck: it accepted {share:.1%} of its proposals. Lower step_size or "
        "raise target_acceptance. Constraints that leave no interior need bj.sample."
    ),
    "constant": (
        "{name} has never changed in any chain, though no constraint fixes it, so nothing shows "
        "that its draws are right. Check that the kernel, or your gibbs= function, moves it."
    ),
    "idle": (
        "The entry {entry} has never changed, or hardly ever, in most chains, so nothing shows "
        "that its draws are right. It may be certain, or stuck, as an indicator is behind a narrow "
        "spike. Start it at other values, and see if the answer stays."
    ),
    "other predictors": (
        "The chains include different predictors: one has {name} in {lowest:.0%} of its draws, and "
        "another in {highest:.0%}. The inclusion probabilities are not yet to be trusted. Run "
        "longer."
    ),
    "confounded": (
        "{name} is nearly a combination of other entries, which do not move with its flips, so its "
        "inclusion may be far off. Only entries without a penalty do, up to about a thousand "
        "numbers. Remove their penalty and put their prior in the potential, or centre the "
        "predictors."
    ),
    "never flips": (
        "{name} is included in {share:.0%} of the draws, though its odds in most chains say "
        "otherwise, so its flips are being rejected. Check that potential_fn is smooth, and finite "
        "on both sides of 0; state any bound as a penalty."
    ),
    "short": (
        "The run stopped short of target_ess={target:.0f}, with an ESS of {ess:.0f} and an R-hat "
        "of {rhat:.3f} at {name}. Unless another warning names the cause, raise num_draws, which "
        "is the cap."
    ),
    "slow scale": (
        "{name} acts as a scale of many unknowns, and HMC moves such a scale slowly. The sampler "
        "for unknown scales did not run. It needs those unknowns to be free of constraints, and "
        "under tracing it needs hyperparameters=. The manual's page on unknown scales has its "
        "other limits."
    ),
    "few trips": (
        "Tempering made only {total} round trips, and {num_idle} of the chains made none. That is "
        "too few to trust the weights of the modes. Raise num_draws or target_ess."
    ),
    "dropped chains": (
        "Tempering could not fit the modes in which {count} of the chains sat; it keeps at most "
        "{most}. The draws may miss those modes. If they are relabellings of each other, add a "
        "constraint that picks one."
    ),
    "lost mode": (
        "Tempering found a mode that seems to hold {share:.0%} of the mass, but its ladder does "
        "not carry draws there, so the draws may miss it. Sample each mode by itself, and weigh "
        "them with estimate_log_evidence."
    ),
}

# A finding is not put into words beside one of these, which says the same more exactly.
_EXPLAINED_BY = {
    "broken draws": {Status.NON_FINITE.name},
    "broken statistics": {Status.NON_FINITE.name, "broken draws"},
    "constant": {"stuck", "frozen", "coarse"},
    "idle": {"stuck", "frozen", "coarse"},
}


def _furthest(position: PyTree) -> str:
    """The names of the coordinates that have gone about as far as any."""
    sizes = np.nan_to_num(np.abs(flatten_chains(position)), nan=np.inf).max(axis=0)
    names = np.array(coordinate_names(shapes_of_one_chain(position)))[sizes >= np.sqrt(sizes.max())]
    more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + more


def _words(name: str, details: Details, position: PyTree) -> Details:
    """The details of a finding, with the names that they stand for and the causes they show."""
    dtype = np.dtype(dtype_of(position))
    words = details | {"dtype": dtype}
    words["more_digits"] = USE_FLOAT64 if dtype == np.float32 else "Rescale the problem."
    if "coordinate" in details:
        words["name"] = coordinate_names(shapes_of_one_chain(position))[details["coordinate"]]
    if "entry" in details:
        words["entry"] = leaf_names(position)[details["entry"]]
    if name == "ran off":
        words["furthest"] = _furthest(position)
    if name == "unsettled" and details["has_gone_far"]:
        words["why_unsettled"] = f"The chains went far out along {_furthest(position)}. {_IMPROPER}"
    elif name == "unsettled":
        words["why_unsettled"] = "Raise num_warmup, or leave it out."
    if name == "large potential":
        is_high = details["potential"] > 0
        words["why_large"] = "Drop constant terms." if is_high else f"Check that {_SIGN}."
    if name in contrasts.NAMES:
        words["name"] = contrasts.NAMES[name]
    return words


def _about_failed_steps(status: Status, words: Details, cluster: Details | None) -> str:
    event, remedy = _FAILED_STEPS[status]
    counts = words["counts"]
    first_steps = words["first_steps"]
    opening = (
        f"Chain {first_steps.argmin()} {event} at step {first_steps.min()}; in all, "
        f"{counts.sum():,} of {words['total']:,.0f} steps in {np.count_nonzero(counts)} of "
        f"{len(counts)} chains did."
    )
    if status != Status.DIVERGENT:
        return f"{opening} {remedy}"
    if cluster is not None:
        place = divergences.about_cluster(
            cluster["name"], int(cluster["region"]), bool(cluster["is_non_centred"])
        )
        return f"{opening} {place} {remedy}"
    return f"{opening} {divergences.about_scattered(counts.sum() / words['total'], remedy)}"


def _about_separation(words: dict[str, Details]) -> list[str]:
    """The most telling sentence about chains that sit apart, if they do."""
    apart = [words[name] for name in ("modes", *contrasts.NAMES) if name in words]
    for found in apart:
        if found["is_gap"].any():
            return [modes.sentence(found["name"], found["means"], found["is_gap"])]
    if found := words.get("disagreement", {}):
        place = f"(R-hat {found['rhat']:.2f} at {found['name']})"
    elif apart:
        place = f"in {apart[0]['name']}"
    else:
        return []
    return [
        f"The chains disagree {place}, so the draws do not yet represent the target. Run longer."
    ]


def sentences(findings: Findings, position: PyTree) -> list[str]:
    """One for each finding that is present. `position` has a leading chain axis."""
    present = {
        name: {key: np.asarray(value)[()] for key, value in each.details.items()}
        for name, each in findings.items()
        if each.is_present
    }
    if "start" in present:
        return [str(explain_start_problem(present["start"]["problems"]))]
    if "ran off" in present:  # all else follows from that
        present = {"ran off": present["ran off"]}
    words = {
        name: _words(name, details, position)
        for name, details in present.items()
        if present.keys().isdisjoint(_EXPLAINED_BY.get(name, ()))
    }
    texts = [
        _about_failed_steps(status, words[status.name], words.get("cluster"))
        for status in _FAILED_STEPS
        if status.name in words
    ]
    texts += _about_separation(words)
    return texts + [
        text.format(**words[name]) for name, text in _TEMPLATES.items() if name in words
    ]

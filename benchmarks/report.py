"""The races' tables, and one plot of all our leads."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import Race, Score, sampler_of
from benchmarks.measure import row, text

Scores = dict[str, list[Score]]
"""By case. Ours is the first of each."""


def _cell(race: Race, score: Score | None) -> str:
    if score is None:
        return ""
    if math.isinf(score.median):
        return f"none in {race.patience:.0f}"
    median, *values = (
        1 / each if race.is_rate else each for each in (score.median, *score.seconds)
    )
    spread = f"{text(min(values))}–{text(max(values))}" if len(values) > 1 else "one seed"
    verdict = ", wrong" if score.error > race.limit else ""
    return f"{text(median)} ({spread}){verdict}"


def _is_right(race: Race, score: Score) -> bool:
    return math.isfinite(score.median) and not score.error > race.limit


def _lead(ours: Score, peer: Score) -> str:
    """To two digits."""
    return text(float(f"{peer.median / ours.median:.2g}")) + "×"


def _peers(scores: list[Score]) -> list[Score]:
    return [score for score in scores[1:] if not score.label.startswith("ours")]


def table(race: Race, results: Scores) -> str:
    samplers = list(
        dict.fromkeys(sampler_of(score.label) for scores in results.values() for score in scores)
    )
    lines = [row([race.title, *samplers, "our lead", "error"], is_header=True)]
    for case, unordered in results.items():
        # The leads and the errors are listed in the order of the columns.
        scores = sorted(unordered, key=lambda score: samplers.index(sampler_of(score.label)))
        by_sampler = {sampler_of(score.label): score for score in scores}
        leads = (
            _lead(scores[0], peer) if _is_right(race, peer) else "–" for peer in _peers(scores)
        )
        errors = (f"{score.error:.1f}" for score in scores if not math.isnan(score.error))
        cells = (_cell(race, by_sampler.get(each)) for each in samplers)
        lines.append(row([case, *cells, "; ".join(leads), "; ".join(errors)]))
    return "\n".join(lines)


def plot(races: dict[str, tuple[Race, Scores]], path: Path) -> None:
    """Each case against the fastest peer that was right. The line spans the seeds."""
    rows = []
    for race, results in races.values():
        rows.append((race.title, None))
        for case, scores in results.items():
            if peers := [score for score in _peers(scores) if _is_right(race, score)]:
                best = min(peers, key=lambda score: score.median)
                # A slow peer may have run on fewer seeds.
                leads = [
                    theirs / ours
                    for theirs, ours in zip(best.seconds, scores[0].seconds, strict=False)
                ]
                rows.append(
                    (f"{case}: {sampler_of(best.label)}", (best.median / scores[0].median, leads))
                )
        rows = rows if rows[-1][1] else rows[:-1]
    figure = Figure(figsize=(8, 1 + 0.2 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for index, (lead, leads) in ((index, found) for index, (_, found) in enumerate(rows) if found):
        colour = "tab:blue" if lead >= 1 else "tab:red"
        axes.plot(
            [min(*leads, lead), max(*leads, lead)],
            [index] * 2,
            color=colour,
            alpha=0.4,
            linewidth=3,
        )
        axes.plot(lead, index, "o", color=colour, markersize=5)
    axes.set_yticks(range(len(rows)), [name for name, _ in rows], fontsize=8)
    for label, (_, found) in zip(axes.get_yticklabels(), rows, strict=True):
        label.set_fontweight("normal" if found else "bold")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log", ylim=(len(rows), -1), xlabel="our lead over the fastest peer that was right"
    )
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", which="both", color="0.92")
    figure.savefig(path, dpi=100)


def publish(tables: dict[str, str], page: Path) -> None:
    """Replace what stands between each race's two marks."""
    content = page.read_text(encoding="utf-8")
    for name, new in tables.items():
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        content = (
            f"{content[: content.index(start)]}{start}\n\n{new}\n\n{content[content.index(end) :]}"
        )
    page.write_text(content, encoding="utf-8")

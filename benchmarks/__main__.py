"""Race the library against its peers, on whatever devices JAX has.

All races take about an hour on two cores. `accelerator` is no race, and runs alone: it checks
and times our own kernels on a new device, within eight minutes.
"""

import argparse
import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

from benchmarks import accelerator, harness, report
from benchmarks.races import NAMES

DOCS = Path(__file__).parents[1] / "docs"
PUBLISHED = Path(__file__).parent / "published.json"

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("races", nargs="*", default=NAMES, help=", ".join([*NAMES, "accelerator"]))
parser.add_argument(
    "--cases", nargs="*", help="only those with these names; none, to report the stored results"
)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--only-ours", action="store_true")
parser.add_argument("--posteriordb", help="the folder of data that the race `models` needs")
parser.add_argument("--scales", help="the folder that the races `scales` and `specialists` need")
parser.add_argument(
    "--output", type=Path, default=Path("benchmark-results"), help="results gather here"
)
parser.add_argument("--publish", action="store_true", help="also put all of them into the manual")
parser.add_argument(
    "--seconds", type=float, default=accelerator.BUDGET, help="the time that `accelerator` may take"
)
given = parser.parse_args()
if "accelerator" in given.races:
    if len(given.races) > 1:
        parser.error("accelerator runs alone")
    raise SystemExit(accelerator.main(given.cases, given.seconds))
if unknown := set(given.races) - set(NAMES):
    parser.error(f"there is no race {unknown.pop()!r}")
os.environ[harness.POSTERIORDB] = given.posteriordb or ""
os.environ[harness.SCALES] = given.scales or ""
# Runs in new processes share a GPU with this one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
warnings.simplefilter("ignore")


def read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def drawn(results: dict[str, Any], picture: Path) -> dict[str, str]:
    """Draw the plot, and return each race's table."""
    races = {
        name: (
            harness.load(name),
            {case: [harness.Score(*x) for x in found] for case, found in results[name].items()},
        )
        for name in NAMES
        if name in results
    }
    report.plot(races, picture)
    return {name: report.table(*race) for name, race in races.items()}


given.output.mkdir(parents=True, exist_ok=True)
stored = read(store := given.output / "results.json")
for name in given.races:
    for case in (
        each for each in harness.load(name).cases if given.cases is None or each in given.cases
    ):
        began = time.monotonic()
        stored.setdefault(name, {})[case] = harness.run_case(
            name, case, given.seeds, given.only_ours
        )
        print(f"{name}: {case}: took {time.monotonic() - began:.0f} s", flush=True)
        store.write_text(json.dumps(stored), encoding="utf-8")

tables = drawn(stored, given.output / "leads.png")
(given.output / "tables.md").write_text("\n\n".join(tables.values()) + "\n", encoding="utf-8")
print("", *(tables[name] for name in given.races if name in tables), sep="\n\n")
if given.publish:
    # Races that were not run again keep their place in the plot.
    published = {
        name: results for name, results in (read(PUBLISHED) | stored).items() if name in NAMES
    }
    PUBLISHED.write_text(json.dumps(published) + "\n", encoding="utf-8")
    report.publish(drawn(published, DOCS / "figures" / "leads.png"), DOCS / "benchmarks.md")

"""Race the library against its peers, on whatever devices JAX has. All races take about an hour on two cores."""

import argparse
import json
import os
import warnings
from pathlib import Path

from benchmarks import harness, report
from benchmarks.races import NAMES

DOCS = Path(__file__).parents[1] / "docs"

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("races", nargs="*", default=NAMES, help=", ".join(NAMES))
parser.add_argument("--cases", nargs="*", help="only those with these names; none, to report the stored results")
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--only-ours", action="store_true")
parser.add_argument("--posteriordb", help="the folder of data that the race `models` needs")
parser.add_argument("--output", type=Path, default=Path("benchmark-results"), help="results gather here")
parser.add_argument("--publish", action="store_true", help="also put all of them into the manual")
given = parser.parse_args()
if unknown := set(given.races) - set(NAMES):
    parser.error(f"there is no race {unknown.pop()!r}")
os.environ[harness.POSTERIORDB] = given.posteriordb or ""
# Runs in new processes share a GPU with this one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
warnings.simplefilter("ignore")

given.output.mkdir(parents=True, exist_ok=True)
store = given.output / "results.json"
stored = json.loads(store.read_text(encoding="utf-8")) if store.exists() else {}
for name in given.races:
    for case in (each for each in harness.load(name).cases if given.cases is None or each in given.cases):
        stored.setdefault(name, {})[case] = harness.run_case(name, case, given.seeds, given.only_ours)
        store.write_text(json.dumps(stored), encoding="utf-8")

races = {
    name: (harness.load(name), {case: [harness.Score(*x) for x in scores] for case, scores in stored[name].items()})
    for name in NAMES
    if name in stored
}
tables = {name: report.table(*race) for name, race in races.items()}
(given.output / "tables.md").write_text("\n\n".join(tables.values()) + "\n", encoding="utf-8")
print("", *(tables[name] for name in given.races if name in tables), sep="\n\n")
report.plot(races, given.output / "leads.png")
if given.publish:
    report.publish(tables, DOCS / "benchmarks.md")
    report.plot(races, DOCS / "figures" / "leads.png")

"""Time `torchassess index` beside a checkout of an earlier release, and compare their answers.

Cases are the references' names, or pollock with AR1 fields: `largest`, on 750 knots and all years
and cells, and `medium`, on 350 knots from 2003 and a tenth of the cells.
"""

from __future__ import annotations

import json
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from _harness import hardware, make_parser, markdown_table, measure
from _surveys import Case, largest_case, reference_case, thin_grid

HERE = Path(__file__).resolve().parents[1]
HEADER = (
    *("Case", "Release, CPU s", "Now, CPU s", "Times faster", "Release, GB", "Now, GB"),
    *("Objective differs", "Index differs", "Its error differs"),
)


def named_case(shared: Path, name: str) -> Case:
    if name not in ("largest", "medium"):
        return reference_case(shared, name)
    case = largest_case(shared)
    recent, grid = case.hauls.query("year >= 2003"), thin_grid(case.grid, 10)
    return case if name == "largest" else replace(case, hauls=recent, grid=grid, mesh=350)


def run(case: Case, checkout: Path, record: Path) -> dict[str, Any]:
    """One command's cost and answers: from `record` if it exists, else measured and kept there."""
    if not record.exists():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            case.write(folder)
            # The release put its knots on the hauls. `python -m` looks in `cwd` first.
            alike = ["--knots-on", "hauls"] * (checkout == HERE and isinstance(case.mesh, int))
            cost = measure([*case.command(folder), *alike], cwd=checkout, accept=(0, 3))
            index = pd.read_csv(folder / "out" / "index.csv").query("stratum == 'total'")
            nll = json.loads((folder / "out" / "fit.json").read_text())["nll"]
        answers = index[["estimate", "log_se"]].to_dict("list")
        figures = {"seconds": cost.cpu_seconds, "gb": cost.peak_gb, "nll": nll, **answers}
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps(figures))
    return json.loads(record.read_text())


def compare(name: str, case: Case, release: Path, records: Path, repeats: int) -> list[str]:
    """Run the two in turn, and return a row of the table, with the median times."""
    sides = {"release": release, "now": HERE}
    pairs = [
        [run(case, tree, records / f"{name}-{side}-{repeat}.json") for side, tree in sides.items()]
        for repeat in range(repeats)
    ]
    before, now = (statistics.median(pair[side]["seconds"] for pair in pairs) for side in (0, 1))
    old, new = pairs[0]
    gaps = [(pd.Series(new[key]) / old[key] - 1).abs().max() for key in ("estimate", "log_se")]
    return [
        *(f"`{name}`", f"{before:.1f}", f"{now:.1f}", f"{before / now:.2f}"),
        *(f"{old['gb']:.2f}", f"{new['gb']:.2f}"),
        *(f"{gap:.0e}" for gap in (abs(new["nll"] - old["nll"]), *gaps)),
    ]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("release", type=Path, help="the folder of the release's checkout")
    parser.add_argument("cases", nargs="*", default=["pollock_iid", "yellowtail_vessels"])
    parser.add_argument("--repeats", type=int, default=1, help="how many pairs of runs")
    parser.add_argument(
        "--records", type=Path, help="a folder that keeps each run; those already there are reused"
    )
    options = parser.parse_args()
    print(f"{hardware()}\n\n{markdown_table(HEADER, [])}", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.cases:
            case, records = named_case(options.shared, name), options.records or Path(scratch)
            row = compare(name, case, options.release, records, options.repeats)
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

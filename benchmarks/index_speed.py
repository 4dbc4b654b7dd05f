"""Time `torchassess index` beside sdmTMB on the reference cases, and compare their answers.

The ratio is sdmTMB's CPU time over our wall time, so a busy machine can only count against us.
Needs R with sdmTMB 1.1. All ten cases take sdmTMB over half an hour, and up to 11 GB.
"""

from __future__ import annotations

import json
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
from _harness import find_peer, hardware, make_parser, markdown_table, measure
from _surveys import Case, reference_case

HEADER = (
    *("Case", "sdmTMB, CPU s", "torchassess, CPU s", "torchassess, wall s", "Times faster"),
    *("sdmTMB, GB", "torchassess, GB", "Objective differs", "Index differs"),
)


def run_peer(case: Case, folder: Path, rscript: str, record: Path) -> dict[str, Any]:
    """sdmTMB's cost and answers: from ``record`` if it exists, else measured and kept there."""
    if not record.exists():
        cost = measure(
            [
                *(find_peer(rscript), Path(__file__).with_name("index_sdmtmb.R"), folder),
                *(case.mesh, case.formula, case.family, case.spatiotemporal, case.anisotropy),
                *([case.effort] if case.effort else []),
            ]
        )
        answers = pd.read_csv(folder / "sdmtmb.csv").to_dict("list")
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps({**asdict(cost), **answers}))
    return json.loads(record.read_text())


def compare(case: Case, folder: Path, peer: dict[str, Any]) -> list[str]:
    """Run torchassess, and return a row of the table."""
    cost = measure(case.command(folder), accept=(0, 3))
    index = pd.read_csv(folder / "out" / "index.csv").query("stratum == 'total'")
    ratios = index.set_index("year").loc[peer["year"], "estimate"] / peer["estimate"]
    nll = json.loads((folder / "out" / "fit.json").read_text())["nll"]
    return [
        f"{peer['cpu_seconds']:.1f}",
        f"{cost.cpu_seconds:.1f}",
        f"{cost.wall_seconds:.1f}" + (" (failed a check)" if cost.status else ""),
        f"{peer['cpu_seconds'] / cost.wall_seconds:.1f}",
        f"{peer['peak_gb']:.2f}",
        f"{cost.peak_gb:.2f}",
        f"{abs(nll - peer['nll'][0]):.0e}",
        f"{(ratios - 1).abs().max():.0e}",
    ]


def main() -> None:
    parser = make_parser(__doc__, peer="Rscript")
    parser.add_argument("cases", nargs="*", help="reference cases (default: all)")
    parser.add_argument(
        "--peer-records",
        type=Path,
        help="a folder in which to keep sdmTMB's measurements; those already there are reused",
    )
    options = parser.parse_args()
    references = (options.shared / "reference" / "index").glob("*/fit.json")

    print(f"{hardware()}\n\n{markdown_table(HEADER, [])}", flush=True)
    for name in options.cases or sorted(path.parent.name for path in references):
        case = reference_case(options.shared, name)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            case.write(folder)
            record = (options.peer_records or folder) / f"{name}.json"
            row = compare(case, folder, run_peer(case, folder, options.rscript, record))
        print(f"| `{name}` | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

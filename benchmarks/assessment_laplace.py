"""Time a Laplace assessment with errors and epsilon beside the same model in TMB.

Both are whole commands, from start-up to written results. TMB's compile time is not counted.
Needs R with TMB, and a C++ compiler.
"""

from __future__ import annotations

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from _harness import TORCHASSESS, find_peer, hardware, make_parser, markdown_table, measure

HERE = Path(__file__).resolve().parent


def differences(folder: Path) -> list[str]:
    """The objectives' difference, and the largest relative ones in estimates and errors."""
    ours, theirs = (
        pd.read_csv(folder / "out/timeseries.csv"),
        pd.read_csv(folder / "tmb_derived.csv"),
    )
    nll = json.loads((folder / "out/fit.json").read_text())["nll"]
    found = [abs(nll - pd.read_csv(folder / "tmb_fit.csv").nll[0])]
    for suffix, column in (("", "estimate"), ("_se", "plugin_se")):
        groups = theirs.groupby("quantity")[column]
        found.append(max(abs(ours[name + suffix] / list(one) - 1).max() for name, one in groups))
    return [f"{value:.0e}" for value in found]


def main() -> None:
    parser = make_parser(__doc__, peer="Rscript")
    parser.add_argument("--years", type=int, default=50)
    parser.add_argument("--ages", type=int, default=20)
    parser.add_argument("--folder", type=Path, help="keep the files, and the compiled template")
    arguments = parser.parse_args()
    script = [find_peer(arguments.rscript), HERE / "assessment_tmb.R"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.folder or Path(scratch)).resolve()
        measure([sys.executable, HERE / "_tmb_stock.py", folder, arguments.years, arguments.ages])
        if not (folder / "assessment_tmb.so").exists():
            shutil.copy(HERE / "assessment_tmb.cpp", folder)
            measure([*script, "compile", "-O2"], cwd=folder)
        peer = measure([*script, "fit"], cwd=folder)
        ours = measure(
            [*TORCHASSESS, "assess", "stock.toml", "--out", "out", "--no-report"], cwd=folder
        )
        costs = [
            (name, f"{cost.cpu_seconds:.1f}", f"{cost.wall_seconds:.1f}", f"{cost.peak_gb:.2f}")
            for name, cost in (("TMB", peer), ("torchassess", ours))
        ]
        print(hardware(), markdown_table(("", "CPU s", "Wall s", "GB"), costs), sep="\n")
        print(f"{peer.cpu_seconds / ours.cpu_seconds:.1f} times faster, by CPU time")
        print(markdown_table(("Objective", "Epsilon", "Errors"), [differences(folder)]))


if __name__ == "__main__":
    main()

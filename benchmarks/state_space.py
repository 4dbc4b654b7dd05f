"""Time state-space fits, and a working group's refits, beside SAM on the same folders.

Times are CPU seconds in a process that has loaded its libraries and read the data. Needs R with
the package `stockassessment` installed; for a fair race it should be compiled with -O2.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import pandas as pd
from _harness import find_peer, hardware, make_parser, markdown_table, measure

HERE = Path(__file__).resolve().parent


def main() -> None:
    parser = make_parser(__doc__, peer="Rscript")
    parser.add_argument("stocks", nargs="*", help="folders in reference/sam (default: all)")
    parser.add_argument("--refits", action="store_true", help="add peels, surveys and jitters")
    parser.add_argument("--folder", type=Path, help="keep SAM's times here, and use them again")
    arguments = parser.parse_args()
    root, task = arguments.shared / "reference" / "sam", "refits" if arguments.refits else "fit"
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.stocks or sorted(one.name for one in root.iterdir() if one.is_dir()):
            theirs = (arguments.folder or Path(scratch)) / f"{name}.{task}.csv"
            ours = Path(scratch) / "ours.csv"
            if not theirs.exists():
                script = [find_peer(arguments.rscript), HERE / "state_space_sam.R"]
                measure([*script, root / name, theirs, task])
            cost = measure(
                [sys.executable, HERE / "_state_space_fitter.py", root / name, ours, task]
            )
            rows[name] = compared(*(pd.read_csv(path).iloc[0] for path in (theirs, ours)))
            rows[name]["GB"] = cost.peak_gb
    table = pd.DataFrame(rows).T
    table.loc["Median"] = table.median()
    cells = [[name, *(f"{value:.2f}" for value in row)] for name, row in table.iterrows()]
    print(hardware(), markdown_table(["Stock", *table.columns], cells), sep="\n")


def compared(theirs: pd.Series, ours: pd.Series) -> dict[str, float]:
    """One stock's row. A race in which the two did not reach the same place does not count."""
    if abs(theirs["nll"] - ours["nll"]) > 0.01:
        sys.exit(f"The objectives differ: {theirs['nll']} and {ours['nll']}.")
    row = {"SAM": theirs["fit"], "SAM, no Newton steps": theirs["bare"], "Ours": ours["fit"]}
    row["Times faster"] = theirs["fit"] / ours["fit"]
    if "refits" in ours:
        if not (theirs["finished"] and ours["finished"]):
            print(f"Not all refits finished: SAM {theirs['finished']}, ours {ours['finished']}.")
        totals = [one["fit"] + one["refits"] for one in (theirs, ours)]
        row |= {"SAM with refits": totals[0], "Ours with refits": totals[1]}
        row["Times faster with refits"] = totals[0] / totals[1]
    return row


if __name__ == "__main__":
    main()

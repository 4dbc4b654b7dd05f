"""Time plain modules with many random effects beside the same models in TMB.

walk, field   Poisson counts with a random walk, or a Gaussian field on a lattice.
cod           SAM's state-space model of North Sea cod.

Each is fitted with errors; then its derived values get epsilon estimates. Ours get epsilon's own
errors too, and TMB's do not. Times are CPU seconds from within, without imports or compiling.
Needs R with TMB, and a C++ compiler.
"""

from __future__ import annotations

import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from _harness import find_peer, hardware, make_parser, markdown_table, measure

HERE = Path(__file__).resolve().parent
HEADER = ["Model", "Fit s", "TMB", "Derived s", "TMB", "Peak GB", "TMB"]
HEADER += ["Objective", "Parameters, in SEs", "Their errors", "Epsilon", "Plug-in errors"]


def compare(folder: Path, script: list[object], kind: str, argument: object) -> list[str]:
    """One row: the costs, then the largest differences, relative but for the first two."""
    costs = [
        measure([sys.executable, HERE / "_sparse_modules.py", kind, argument], cwd=folder),
        measure([*script, kind], cwd=folder),
    ]
    ours, theirs = (
        {name: own.to_numpy() for name, own in pd.read_csv(folder / file).groupby("name")["value"]}
        for file in ("ours.csv", "tmb.csv")
    )
    times = [
        each[name][0] for name in ("fit_seconds", "derived_seconds") for each in (ours, theirs)
    ]
    gaps = [ours["nll"] - theirs["nll"]]
    gaps.append((ours["parameter"] - theirs["parameter"]) / theirs["parameter_se"])
    gaps += [ours[name] / theirs[name] - 1 for name in ("parameter_se", "estimate", "plugin_se")]
    name = kind if kind == "cod" else f"{kind}, {argument:,}"
    figures = [f"{value:.2f}" for value in (*times, *(cost.peak_gb for cost in costs))]
    return [name, *figures, *(f"{abs(gap).max():.0e}" for gap in gaps)]


def main() -> None:
    parser = make_parser(__doc__, peer="Rscript")
    parser.add_argument("--sizes", type=int, nargs="*", default=[2000, 20000])
    parser.add_argument("--folder", type=Path, help="keep the files, and the compiled template")
    options = parser.parse_args()
    script: list[object] = [find_peer(options.rscript), HERE / "sparse_tmb.R"]
    cod = options.shared / "reference" / "sam" / "north_sea_cod"
    cases: list[tuple[str, object]] = [("cod", cod)] if cod.exists() else []
    cases += [(kind, size) for kind in ("walk", "field") for size in options.sizes]
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.folder or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / "sparse_tmb.so").exists():
            shutil.copy(HERE / "sparse_tmb.cpp", folder)
            measure([*script, "compile"], cwd=folder)
        print(hardware(), markdown_table(HEADER, []), sep="\n")
        for case in cases:
            print(f"| {' | '.join(compare(folder, script, *case))} |", flush=True)


if __name__ == "__main__":
    main()

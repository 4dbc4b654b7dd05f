"""Time many fits as one batch, one by one, and by the TMB template. CUDA is used if present.

stocks   Laplace assessments of 20 years x 10 ages, with errors and epsilon estimates.
surveys  Delta-gamma index models of simulated catches on the same hauls, with errors.
"""

from __future__ import annotations

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from _harness import find_peer, hardware, make_parser, markdown_table, measure

HERE = Path(__file__).resolve().parent
FITTER = (sys.executable, HERE / "_batched_fitter.py")
#: Years, hauls a year, knots and members.
SURVEYS = [(5, 100, 40, 24), (10, 200, 150, 12)]


def devices() -> list[str]:
    """The CPU, and CUDA if torch finds it."""
    probe = "import sys, torch; sys.exit(not torch.cuda.is_available())"
    absent = measure([sys.executable, "-c", probe], accept=(0, 1)).status
    return ["cpu"] if absent else ["cpu", "cuda"]


def stocks(folder: Path, options: argparse.Namespace) -> str:
    """The batch is timed as a whole command; the others from within, without start-up."""
    count, singles = options.members, min(options.singles, options.members)
    measure([*FITTER, "write", count], cwd=folder)
    rows = []
    for device in options.devices:
        for name, task, size in (("One batch", "batch", count), ("One by one", "singles", singles)):
            cost = measure([*FITTER, task, size, device], cwd=folder)
            inside = json.loads((folder / "seconds.json").read_text())
            whole = [cost.wall_seconds / size, cost.cpu_seconds / size]
            rows.append([f"{name}, {device}", size, *(inside or whole), cost.peak_gb])
    peers = ["singles"]
    if not options.no_tmb:
        rscript = find_peer(options.rscript)
        if not (folder / "assessment_tmb.so").exists():
            shutil.copy(HERE / "assessment_tmb.cpp", folder)
            measure([rscript, HERE / "assessment_tmb.R", "compile", "-O2"], cwd=folder)
        loop = [rscript, HERE / "batched_tmb.R", HERE / "assessment_tmb.R", singles]
        cost = measure(loop, cwd=folder)
        seconds = json.loads((folder / "seconds.json").read_text())
        rows.append(["TMB", singles, *seconds, cost.peak_gb])
        tables = [pd.read_csv(folder / f"stocks/{n}/tmb_fit.csv") for n in range(singles)]
        pd.concat(tables).to_csv(folder / "tmb.csv")
        peers.append("tmb")
    ours = pd.read_csv(folder / "batch.csv")
    lines = [f"{ours['converged'].sum()} of {count} members converged."]
    for peer in peers:
        gap = (ours["nll"] - pd.read_csv(folder / f"{peer}.csv")["nll"]).abs()
        lines.append(
            f"Objective less that of {peer}: median {gap.median():.0e}, most {gap.max():.0e}"
        )
    header = ["Way", "Fits", "Wall s a fit", "CPU s a fit", "Peak GB", "Times the batch"]
    body = [
        [name, size, f"{wall:.3f}", f"{cpu:.3f}", f"{peak:.2f}", f"{cpu / rows[0][3]:.1f}"]
        for name, size, wall, cpu, peak in rows
    ]
    return "\n".join([markdown_table(header, body), *lines])


def surveys(folder: Path, options: argparse.Namespace) -> str:
    """Both ways are timed from within one process, once the models are built."""
    rows = []
    for device in options.devices:
        for years, hauls, knots, members in SURVEYS:
            cost = measure([*FITTER, "surveys", members, device, years, hauls, knots], cwd=folder)
            batch, single, gap = json.loads((folder / "seconds.json").read_text())
            figures = [f"{batch:.2f}", f"{single:.2f}", f"{single / batch:.1f}", f"{gap:.0e}"]
            case = f"{years} years × {hauls} hauls, {knots} knots, {device}"
            rows.append([case, members, *figures, f"{cost.peak_gb:.2f}"])
    header = ["Case", "Members", "Batch, s a fit", "Single, s a fit", "Gain", "Objectives differ"]
    return markdown_table([*header, "Peak GB"], rows)


def main() -> None:
    parser = make_parser(__doc__, peer="Rscript")
    parser.add_argument("--only", choices=["stocks", "surveys"])
    parser.add_argument("--members", type=int, default=128, help="stocks in the batch")
    parser.add_argument(
        "--singles", type=int, default=12, help="of those, how many to fit otherwise"
    )
    parser.add_argument("--no-tmb", action="store_true", help="leave out the peer")
    parser.add_argument("--folder", type=Path, help="keep the files, and the compiled template")
    options = parser.parse_args()
    options.devices = devices()
    print(hardware())
    for part in (stocks, surveys):
        if options.only in (None, part.__name__):
            with tempfile.TemporaryDirectory() as scratch:
                folder = (options.folder or Path(scratch)).resolve()
                folder.mkdir(parents=True, exist_ok=True)
                print(part(folder, options), flush=True)


if __name__ == "__main__":
    main()

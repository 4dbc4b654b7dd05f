"""Fit published Stock Synthesis assessments from their control files, penalized and by Laplace.

Each fit is a whole command, with errors, reference points, the forecast and the report. It is kept
in --keep, and one that is there already is not run again, so a long run can be resumed.
"""

import json
import re
import shutil
import signal
from csv import DictReader
from dataclasses import asdict
from pathlib import Path
from typing import Any

from _harness import TORCHASSESS, hardware, make_parser, markdown_table, measure

COSTS = ("CPU s", "Peak GB", "Checks")
HEADERS = {
    "penalized": ("Model", "Objective less theirs", "Biomass", "Its SE", "SE of OFL", *COSTS),
    "laplace": ("Model", "σR", "Depletion", "First OFL", "Other SDs", *COSTS),
}
OUT_OF_TIME = (-signal.SIGXCPU, -signal.SIGKILL)


def copy_to_start_from_control_file(source: Path, folder: Path) -> None:
    """The .par file stays, as it tells the release, but starter.ss no longer asks for it."""
    shutil.copytree(source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    lines = (folder / "starter.ss").read_text(errors="replace").splitlines()
    third = [number for number, line in enumerate(lines) if line.partition("#")[0].strip()][2]
    lines[third] = "0"
    (folder / "starter.ss").write_text("\n".join(lines))


def run(source: Path, method: str, keep: Path, limit: int) -> dict[str, Any]:
    """Return what a fit cost, running it unless that is known."""
    cost, inputs = keep / source.name / f"{method}.json", keep / source.name / "inputs"
    if not cost.exists():
        copy_to_start_from_control_file(source, inputs)
        command = [
            *TORCHASSESS,
            "assess",
            inputs,
            "--method",
            method,
            "--out",
            cost.with_suffix(""),
        ]
        found = measure(["prlimit", f"--cpu={limit}", *command], accept=(0, 2, 3, *OUT_OF_TIME))
        cost.write_text(json.dumps(asdict(found)))
    return json.loads(cost.read_text())


def read(folder: Path, name: str) -> list[dict[str, str]]:
    """The rows of one of a fit's tables, if it has it."""
    path = folder / f"{name}.csv"
    return list(DictReader(path.read_text().splitlines())) if path.exists() else []


def worst(rows: list[dict[str, str]], column: str, theirs: dict[str, float], stem: str) -> str:
    """The largest relative difference over the years that both have."""
    pairs = [(row[column], theirs.get(stem + row["year"])) for row in rows]
    gaps = [abs(float(ours) / other - 1) for ours, other in pairs if ours and other]
    return f"{max(gaps):.2%}" if gaps else "–"


def penalized_cells(out: Path, expected: dict[str, Any]) -> list[str]:
    """How the fit differs from the published one."""
    gap = json.loads((out / "fit.json").read_text())["nll"] - expected["objective"]
    gap = min(gap, gap - expected.get("objective_constant", 0), key=abs)
    series, errors = read(out, "timeseries"), expected.get("se") or {}
    return [
        f"{gap:+.3f}",
        worst(series, "spawning_biomass", expected["spawning_biomass"], ""),
        worst(series, "spawning_biomass_se", errors, "SSB_"),
        worst(read(out, "forecast"), "ofl_se", errors, "OFLCatch_"),
    ]


def laplace_cells(out: Path, expected: dict[str, Any], source: Path) -> list[str]:
    """Each result as published, and as it is now."""
    estimates = {row["name"]: float(row["estimate"]) for row in read(out, "parameters")}
    last, forecast = read(out, "timeseries")[-1], read(out, "forecast")
    depletion = expected["spawning_biomass"][last["year"]] / expected["derived"]["SSB_Virgin"]
    # σR comes before the regime and the autocorrelation, unless either varies.
    curve = re.findall(r"# SR_?parm\[\d+\]:\s+(\S+)", next(source.glob("*.par")).read_text())
    sigma = float(curve[3 if len(curve) > 5 and float(curve[3]) > 0 else 2])
    ofl = "–"
    if forecast:
        published = expected["derived"].get(f"OFLCatch_{forecast[0]['year']}", float("nan"))
        ofl = f"{published:,.0f} → {float(forecast[0]['ofl']):,.0f}"
    return [
        f"{sigma:.2f} → {estimates.get('recruitment.sigma', sigma):.2f}",
        f"{depletion:.3f} → {float(last['depletion']):.3f}",
        ofl,
        str(sum(name.endswith(".deviations.sd") for name in estimates)),
    ]


def row_of(source: Path, method: str, keep: Path, limit: int) -> list[str]:
    """One row of a method's table."""
    cost, out = run(source, method, keep, limit), keep / source.name / method
    expected, cells = json.loads((source / "expected.json").read_text()), ["–"] * 4
    if (out / "fit.json").exists():
        penalized = method == "penalized"
        cells = (
            penalized_cells(out, expected) if penalized else laplace_cells(out, expected, source)
        )
    verdict = {0: "passed", 2: "refused", 3: "failed"}.get(cost["status"], "stopped")
    costs = [f"{cost['cpu_seconds']:.0f}", f"{cost['peak_gb']:.2f}", verdict]
    return [f"`{source.name}`", *cells, *costs]


def main() -> None:
    """Run the models that are named, or all."""
    parser = make_parser(__doc__)
    parser.add_argument("models", nargs="*", help="under reference/ss3-published (default: all)")
    parser.add_argument("--keep", type=Path, required=True, help="a folder for the fits")
    parser.add_argument("--method", choices=list(HEADERS), help="default: both")
    parser.add_argument("--limit", type=int, default=1200, help="CPU seconds for one fit")
    arguments = parser.parse_args()
    root = arguments.shared / "reference" / "ss3-published"
    names = arguments.models or sorted(path.name for path in root.iterdir() if path.is_dir())
    for method in [arguments.method] if arguments.method else HEADERS:
        rows = []
        for name in names:
            rows.append(row_of(root / name, method, arguments.keep, arguments.limit))
            print(method, *rows[-1], flush=True)
        print(markdown_table(HEADERS[method], sorted(rows)))
    print(hardware())


if __name__ == "__main__":
    main()

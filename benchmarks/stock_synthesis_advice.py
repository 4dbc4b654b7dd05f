"""Compare reference points, forecasts and the .par file with Stock Synthesis's, at its estimates.

For each model it gives the largest relative difference in each group of results, and then every
result that differs by more than 0.5%.
"""

import json
import re
import tempfile
import time
import warnings
from pathlib import Path

from _harness import make_parser, markdown_table

import torchassess as ta

GROUPS = {
    "Reference points": r".*_(unfished|Btgt|F01|SPR|MSY)",
    "OFL": r"OFLCatch_\d+",
    "Catch": r"ForeCatch(ret)?_\d+",
    "Spawning biomass": r"SSB_\d+",
    "F, SPR, depletion": r"(F|SPRratio|Bratio)_\d+",
}
TOLERANCE = 0.005


def first_numbers(path: Path) -> dict[str, float]:
    """Each label of an ``ss_summary.sso``, with its value."""
    rows = re.findall(r"(?m)^(\S+) (-?[\d.]+(?:e[-+]\d+)?)\b", path.read_text())
    return {label: float(value) for label, value in rows}


def par_numbers(path: Path) -> list[float]:
    """The numbers of a ``.par`` file, between the dummy parameter and the checksum."""
    return [float(word) for word in re.sub("#.*", "", path.read_text()).split()][1:-1]


def compare(folder: Path) -> tuple[list[str], dict[str, float]]:
    """Return a row of the table, and the differences that are beyond the tolerance."""
    if (folder / "expected.json").exists():
        theirs = json.loads((folder / "expected.json").read_text())["derived"]
    else:
        theirs = first_numbers(folder / "ss_summary.sso")
    par, started = next(folder.glob("*.par")), time.process_time()
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        ta.Assessment.from_file(folder, use_estimates=True).evaluate().save(out)
        ours, written = first_numbers(Path(out, "ss_summary.sso")), par_numbers(Path(out, par.name))
    gaps = {
        label: ours.get(label.replace("Fstd", "annF"), 0) / value - 1
        for label, value in theirs.items()
        if value and any(re.fullmatch(pattern, label) for pattern in GROUPS.values())
    }
    cells = []
    for pattern in GROUPS.values():
        sizes = [abs(gap) for label, gap in gaps.items() if re.fullmatch(pattern, label)]
        cells.append(f"{max(sizes):.3%}" if sizes else "–")
    given = par_numbers(par)
    same = len(given) == len(written) and all(
        abs(one - other) <= 1e-6 * (1 + abs(one)) for one, other in zip(given, written, strict=True)
    )
    cells += ["same" if same else "differs", f"{time.process_time() - started:.1f}"]
    beyond = {label: round(gap, 4) for label, gap in gaps.items() if abs(gap) > TOLERANCE}
    return [f"`{folder.name}`", *cells], beyond


def main() -> None:
    """Run the models that are named, or all."""
    parser = make_parser(__doc__)
    parser.add_argument("models", nargs="*", help="under reference/ss3 or ss3-published")
    arguments = parser.parse_args()
    rows = []
    for starter in sorted(arguments.shared.glob("reference/ss3*/*/starter.ss")):
        if not arguments.models or starter.parent.name in arguments.models:
            row, beyond = compare(starter.parent)
            print(*row, beyond or "", flush=True)
            rows.append(row)
    print(markdown_table(("Model", *GROUPS, "`.par`", "CPU s"), rows))


if __name__ == "__main__":
    main()

"""Evaluate small random folders by Stock Synthesis and by torchassess, and compare the results.

Each seed crosses the options of structure, biology, selectivity, data and forecast. A folder is
"equal" if the objective agrees to 0.02, spawning biomass and recruitment to 0.1%, and reference
points, catches and ratios to 0.5%. One that differs is "noted" if a note of ours names a mistake
of Stock Synthesis's in it. Use the default build: the optimised one reads memory that it has not
cleared when fish move.
"""

import re
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from _harness import find_peer, make_parser
from _random_ss3 import FORECAST_YEARS, LAST, RandomFolder
from stock_synthesis_advice import GROUPS, TOLERANCE, first_numbers

import torchassess as ta

STOCK = r"(SSB|Recr)_\d+"
COLLAPSED = 0.04


def evaluate(executable: Path, folder: Path) -> dict[str, float]:
    """Stock Synthesis's results at the starting values; none if it stops."""
    summary = folder / "ss_summary.sso"
    summary.unlink(missing_ok=True)
    command = [str(executable), "-nox", "-nohess", "-maxfn", "0", "-phase", "50"]
    subprocess.run(command, cwd=folder, capture_output=True, input=b"", check=False)
    return first_numbers(summary) if summary.exists() else {}


def start_from_random_deviations(folder: Path, seed: int) -> None:
    """Put them in the .par file, and have starter.ss read it."""
    par, starter, draws = (
        next(folder.glob("*.par")),
        folder / "starter.ss",
        np.random.default_rng(seed),
    )
    lines = par.read_text().split("\n")
    has_main = any(re.match(r"# recdev\d", label) for label in lines)
    for number, label in enumerate(lines):
        if re.match("# (recdev|parm_dev|Fcast_rec)", label):
            values = draws.normal(0, 0.3, len(lines[number + 1].split()))
            values -= values.mean() if "recdev1" in label else 0
            if "Fcast" in label:
                values[-FORECAST_YEARS if has_main else 0 :] = 0
            lines[number + 1] = " ".join(map(str, values))
    par.write_text("\n".join(lines))
    starter.write_text(starter.read_text().replace("0 #_init_values_src", "1"))


def differences(ours: dict[str, float], theirs: dict[str, float]) -> dict[str, float]:
    """The largest difference that is beyond its tolerance, in each group of results."""
    gap, found = ours["TOTAL_LogL"] - theirs["TOTAL_LogL"], {}
    if not abs(gap) <= max(0.02, 1e-5 * abs(theirs["TOTAL_LogL"])):
        found["objective"] = gap
    for pattern in (STOCK, *GROUPS.values()):
        shared = (label for label in ours if theirs.get(label) and re.fullmatch(pattern, label))
        gaps = {label: ours[label] / theirs[label] - 1 for label in shared}
        if pattern == STOCK:
            gaps = {label: gap for label, gap in gaps.items() if int(label[-4:]) <= LAST}
        worst = max(gaps, key=lambda label: abs(gaps[label]), default=None)
        if worst and not abs(gaps[worst]) <= (0.001 if pattern == STOCK else TOLERANCE):
            found[worst] = gaps[worst]
    return found


def compare(executable: Path, options: RandomFolder, folder: Path) -> tuple[str, object]:
    """Return the verdict, and what lies behind it."""
    options.write(folder)
    if theirs := evaluate(executable, folder):
        start_from_random_deviations(folder, options.seed)
        theirs = evaluate(executable, folder)
    if "TOTAL_LogL" not in theirs or theirs[f"SSB_{LAST}"] < COLLAPSED * theirs["SSB_Virgin"]:
        return "skipped", "Stock Synthesis stops, or the stock collapses"
    try:
        fit = ta.Assessment.from_file(folder, use_estimates=True).evaluate()
    except ta.InputError as error:
        return "refused", re.findall(r"(?m)^  - (.*)", str(error)) or error
    fit.save(folder / "ours")
    if not (found := differences(first_numbers(folder / "ours" / "ss_summary.sso"), theirs)):
        return "equal", ""
    noted = any("results differ from its own" in note for note in fit.notes)
    return "noted" if noted else "differs", (found, options.chosen)


def main() -> None:
    """Run a range of seeds."""
    parser = make_parser(__doc__, peer="ss3")
    parser.add_argument("--release", type=int, default=25, help="the executable's: 21 for 3.30.21")
    parser.add_argument("--seeds", type=int, nargs=2, default=(1, 50), metavar=("FIRST", "LAST"))
    parser.add_argument("--plain", nargs="*", default=(), help="options to leave at their first")
    arguments = parser.parse_args()
    executable, verdicts = find_peer(arguments.ss3), Counter[str]()
    for seed in range(arguments.seeds[0], arguments.seeds[1] + 1):
        options = RandomFolder(seed, arguments.plain, arguments.release)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            verdict, reason = compare(executable, options, Path(folder))
        verdicts[verdict] += 1
        print(seed, verdict, reason, flush=True)
    print(dict(verdicts))


if __name__ == "__main__":
    main()

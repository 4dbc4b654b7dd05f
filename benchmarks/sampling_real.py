"""``torchassess sample`` on real data.

``hake`` and ``pcod`` are fully Bayesian runs, with their cost and diagnostics. The name of one of
sdmTMB's cases samples its random effects only, and shows how far each fast estimator is from HMC.
"""

from __future__ import annotations

import json
import os
import tempfile
from pathlib import Path

import pandas as pd
from _harness import TORCHASSESS, Measurement, hardware, make_parser, markdown_table, measure
from _surveys import reference_case

FULL_BAYES = {"hake": (), "pcod": ("--chains", 4, "--warmup", 150, "--draws", 1400)}
RANDOM_ONLY = ("--random-only", "--warmup", 30, "--draws", 100)
ESTIMATORS = ("plugin", "epsilon", "quadrature")


def fit(shared: Path, name: str, folder: Path) -> None:
    if name == "hake":
        hake = shared / "reference" / "ss3" / "Hake_2018"
        measure([*TORCHASSESS, "assess", hake, "--out", folder / "out"])
    else:
        case = reference_case(shared, "pcod_delta_gamma" if name == "pcod" else name)
        case.write(folder)
        measure(case.command(folder))


def full_bayes_row(folder: Path, cost: Measurement) -> dict[str, object]:
    run = json.loads((folder / "sample.json").read_text())
    return {
        "Chains × draws": f"{run['chains']} × {run['draws']}",
        "Wall s": f"{cost.wall_seconds:.0f}",
        "CPU s": f"{cost.cpu_seconds:.0f}",
        "Peak GB": f"{cost.peak_gb:.2f}",
        "Largest R-hat": f"{run['max_r_hat']:.4f}",
        "Least bulk ESS": f"{run['min_ess_bulk']:.0f}",
        "Least tail ESS": f"{run['min_ess_tail']:.0f}",
        "Divergences": run["divergences"],
    }


def estimators_row(folder: Path) -> dict[str, object]:
    """Each estimator as a share of the posterior mean: the mean over years, and the range."""
    table = pd.read_csv(folder / "comparison.csv").query("quantity == 'index' and hmc > 0")
    shares = {name: table[name] / table["hmc"] for name in ESTIMATORS}
    row = {k: f"{v.mean():.3f} ({v.min():.2f}–{v.max():.2f})" for k, v in shares.items()}
    return row | {
        "Largest MC error": f"{(table['mc_se'] / table['hmc']).max():.1%}",
        "Divergences": json.loads((folder / "sample.json").read_text())["divergences"],
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("runs", nargs="+")
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    parser.add_argument("--all-cores", action="store_true", help="do not pin sampling to one")
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.runs:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(arguments.keep or temporary) / name
            folder.mkdir(parents=True, exist_ok=True)
            fit(arguments.shared, name, folder)
            posterior = folder / "posterior"
            command = [*TORCHASSESS, "sample", folder / "out", "--out", posterior]
            cores = (os.cpu_count() or 1) if arguments.all_cores else 1
            cost = measure(
                [*command, *FULL_BAYES.get(name, RANDOM_ONLY)], accept=(0, 3), cores=cores
            )
            is_full = name in FULL_BAYES
            row = full_bayes_row(posterior, cost) if is_full else estimators_row(posterior)
            print(markdown_table(["Run", *row], [[name, *row.values()]]), flush=True)


if __name__ == "__main__":
    main()

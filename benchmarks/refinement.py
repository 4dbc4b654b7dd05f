"""The assessment's fast corrections at σR = 1.4, as shares of the posterior means by HMC.

The means by HMC are saved in ``--keep``, and a later run uses them again.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from _harness import make_parser, markdown_table

import torchassess as ta
from torchassess.studies.thorson_kristensen import _stock as paper

SIGMA = 1.4
SERIES = {"spawning_biomass": "Biomass", "recruitment": "Recruitment", "fishing_mortality": "F"}


def example() -> ta.Assessment:
    """The example's data, with nine year classes from before its first year."""
    with tempfile.TemporaryDirectory() as folder:
        ta.write_example(folder)
        stock = ta.Assessment.from_file(Path(folder, "stock.toml"))
    early = {"first_year": 1986, "last_year": 1994}
    changes = {"recruitment.sigma": SIGMA, "recruitment.early_deviations": early}
    return stock.edit(changes | {"recruitment.log_r0.value": 11.5})


def simulated(seed: int) -> ta.Assessment:
    unseen = {"recruitment.deviations.values": (), "recruitment.early_deviations.values": ()}
    return example().simulate(seed=seed).edit(unseen)


def of_paper(seed: int, configuration: str) -> ta.Assessment:
    with mock.patch.object(paper, "SIGMA_R", SIGMA):
        truth = paper.draw_stock(np.random.default_rng(seed))
    return ta.Assessment(paper.as_assessed(truth, configuration))


CASES = {
    # The method was built on the first four.
    "example": lambda _: example(),
    "simulated-1": lambda _: simulated(1),
    "full-data-1": lambda _: of_paper(1, "full data"),
    "no-index-2": lambda _: of_paper(2, "CCSRA"),
    "simulated-11": lambda _: simulated(11),
    "full-data-12": lambda _: of_paper(12, "full data"),
    "no-index-13": lambda _: of_paper(13, "CCSRA"),
    "catch-curve-14": lambda _: of_paper(14, "catch curve"),
    "no-ages-15": lambda _: of_paper(15, "SRA"),
    "hake": lambda shared: ta.Assessment.from_file(shared / "reference" / "ss3" / "Hake_2018"),
}


def compare(case: str, options: argparse.Namespace) -> list[str]:
    stock, started = CASES[case](options.shared), time.process_time()
    fit = stock.fit(ta.assessment.Laplace(estimate_sigma=False))
    seconds, series = time.process_time() - started, fit.timeseries()
    if not fit.converged:
        return [f"`{case}`", "not converged"]
    if not (path := options.keep / f"{case}.csv").exists():
        posterior = fit.sample(random_only=True, chains=32, draws=options.draws, warmup=40)
        posterior.summary().to_csv(path, index=False)
    sampled, row, errors = pd.read_csv(path), [f"`{case}`"], []
    for name in SERIES:
        exact = sampled[sampled["quantity"] == name].reset_index().query("mean > 0")
        shares = (series[column] / exact["mean"] for column in (name, f"{name}_refined"))
        row += [f"{share.min():.2f}–{share.max():.2f}" for share in shares]
        errors.append(f"{(exact['mc_se'] / exact['mean']).max():.1%}")
    warned = any(finding.name == "epsilon" for finding in fit.check().findings)
    return [*row, ", ".join(errors), "yes" if warned else "no", f"{seconds:.0f}"]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--draws", type=int, default=200, help="of each of 32 chains")
    parser.add_argument("--keep", type=Path, required=True, help="a folder for the results")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ta.FitWarning)
    options.keep.mkdir(parents=True, exist_ok=True)
    header = [each for name in SERIES.values() for each in (f"{name}: epsilon", "refined")]
    header = ["Case", *header, "Largest errors of HMC", "Warned", "CPU s of the fit"]
    print(markdown_table(header, [compare(case, options) for case in options.cases]))


if __name__ == "__main__":
    main()

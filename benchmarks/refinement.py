"""The assessment's fast corrections at σR = 1.4, as shares of the posterior means by HMC.

python benchmarks/refinement.py [--draws N] [CASE...]
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from _harness import markdown_table

import torchassess as ta
from torchassess.studies.thorson_kristensen import _stock as paper

SIGMA = 1.4
SERIES = ("spawning_biomass", "recruitment")


def example() -> ta.Assessment:
    """The example's data, with nine year classes from before its first year."""
    with tempfile.TemporaryDirectory() as folder:
        ta.write_example(folder)
        stock = ta.Assessment.from_file(Path(folder, "stock.toml"))
    early = {"first_year": 1986, "last_year": 1994}
    changes = {"recruitment.sigma": SIGMA, "recruitment.early_deviations": early}
    return stock.edit(changes | {"recruitment.log_r0.value": 11.5})


def simulated() -> ta.Assessment:
    unseen = {"recruitment.deviations.values": (), "recruitment.early_deviations.values": ()}
    return example().simulate(seed=1).edit(unseen)


def of_paper(seed: int, configuration: str) -> ta.Assessment:
    with mock.patch.object(paper, "SIGMA_R", SIGMA):
        truth = paper.draw_stock(np.random.default_rng(seed))
    return ta.Assessment(paper.as_assessed(truth, configuration))


CASES = {
    "example": example,
    "simulated": simulated,
    "full-data": lambda: of_paper(1, "full data"),
    "no-index": lambda: of_paper(2, "CCSRA"),
}


def compare(case: str, draws: int) -> list[str]:
    fit = CASES[case]().fit()
    started = time.process_time()
    series = fit.timeseries(refine=True)
    seconds = time.process_time() - started
    sampled = fit.sample(random_only=True, chains=32, draws=draws, warmup=60).summary()
    row = [case]
    for name in SERIES:
        exact = sampled.loc[sampled["quantity"] == name, "mean"].to_numpy()
        shares = (series[column] / exact for column in (name, f"{name}_refined"))
        row += [f"{share.min():.2f}–{share.max():.2f}" for share in shares]
    return [*row, f"{seconds:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--draws", type=int, default=400)
    given = parser.parse_args()
    header = ["Case", "Biomass, epsilon", "refined", "Recruitment, epsilon", "refined", "CPU s"]
    print(markdown_table(header, [compare(case, given.draws) for case in given.cases]))

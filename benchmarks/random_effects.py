"""Random survival, natural mortality and selectivity: intervals' coverage, and a large fit's time.

python benchmarks/random_effects.py coverage [REPLICATES] [PART ...]
python benchmarks/random_effects.py large
"""

import sys
import time

import numpy as np
import pandas as pd
import torch
from _random_stocks import PARTS, TRUTH, disguised, truth

from torchassess.assessment import Population
from torchassess.batch import fit_assessments

AT_A_TIME, FIRST_SEED, Z = 10, 1000, 1.96
# Each is large enough to estimate its part's parameters; docs/random-effects.md says why.
DESIGNS = {"survival": {}, "mortality": {"aged": 4000}, "selectivity": {"years": 40}}


def outcomes(part, stock, fit):
    """Rows of a quantity, its estimate over its truth, and the share of intervals that cover."""
    summary = fit.summary().set_index("name")
    for row in fit.age_deviation_parameters().itertuples():
        name = row.name.rpartition(".")[2]
        yield name, row.estimate / TRUTH[name], row.lower < TRUTH[name] < row.upper
    with torch.no_grad():
        module = Population(stock.model)
        true, drawn = module.derived(), module.age_deviations(module.run())[PARTS[part]]
    rows = summary[summary.index.str.startswith(f"{PARTS[part]}[")]
    inside = (rows["estimate"] - drawn.flatten().numpy(force=True)).abs() < Z * rows["se"]
    yield "deviations", np.nan, inside.mean()
    series = fit.timeseries(refine=False)
    for name in ("spawning_biomass", "recruitment", "fishing_mortality"):
        values = true[name].numpy(force=True)
        inside = (series[f"{name}_lower"] < values) & (values < series[f"{name}_upper"])
        yield name, (series[name] / values).mean(), inside.mean()


def coverage(part, replicates):
    """Print the results so far after each batch. Fits that do not converge are counted apart."""
    design, rows, good, started = truth(part, **DESIGNS[part]), [], 0, time.process_time()
    for first in range(0, replicates, AT_A_TIME):
        seeds = range(first, min(first + AT_A_TIME, replicates))
        stocks = [design.simulate(seed=FIRST_SEED + seed) for seed in seeds]
        fits = fit_assessments([disguised(stock, part) for stock in stocks])
        for member in np.flatnonzero(fits.table["converged"]):
            rows += outcomes(part, stocks[member], fits[member])
            good += 1
        table = pd.DataFrame(rows, columns=["quantity", "ratio", "coverage"])
        seconds = time.process_time() - started
        print(f"\n{part}: {good} of {seeds.stop} converged, {seconds:.0f} CPU-seconds")
        print(table.astype({"coverage": float}).groupby("quantity").mean().round(3), flush=True)


def large():
    """Sixty years and twenty ages of random survival, with errors and bias corrections."""
    stock = disguised(truth("survival", years=60, ages=20).simulate(seed=1), "survival")
    started = time.process_time()
    fit = stock.fit()
    fit.timeseries()
    print(f"{time.process_time() - started:.0f} CPU-seconds. {fit.check()}")
    print(fit.summary().head(6))


if __name__ == "__main__":
    if sys.argv[1:2] == ["large"]:
        large()
    else:
        for each in sys.argv[3:] or PARTS:
            coverage(each, int(sys.argv[2]) if sys.argv[2:] else 100)

"""The processes that batched_fits.py times. Each works in its current folder.

Usage: python _batched_fitter.py write|batch|singles|surveys COUNT [DEVICE [YEARS HAULS KNOTS]]
"""

import json
import sys
import time
from pathlib import Path

from torchassess.cli._process import prepare_process

prepare_process()  # As a command does.

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

import torchassess as ta  # noqa: E402
from torchassess import batch as batched  # noqa: E402


def write(count: int) -> None:
    from _tmb_stock import write_stock

    for number in range(count):
        write_stock(Path("stocks", str(number)), 20, 10, seed=number)


def read(count: int) -> list[ta.Assessment]:
    return [ta.Assessment.from_file(f"stocks/{number}/stock.toml") for number in range(count)]


def batch(count: int, device: str) -> None:
    fits = batched.fit_assessments(read(count), device=device)
    fits.table.to_csv("batch.csv")
    fits.summary().to_csv("parameters.csv")
    fits.timeseries().to_csv("timeseries.csv")


def singles(count: int, device: str) -> list[float]:
    """Wall and CPU seconds a fit, without start-up, reading or writing."""
    stocks, objectives = read(count), []
    stocks[0].evaluate(device=device)
    wall, cpu = time.perf_counter(), time.process_time()
    for stock in stocks:
        fit = stock.fit(device=device)
        fit.summary(), fit.timeseries()
        objectives.append(fit.nll)
    seconds = [(time.perf_counter() - wall) / count, (time.process_time() - cpu) / count]
    pd.DataFrame({"nll": objectives}).to_csv("singles.csv")
    return seconds


def surveys(count: int, device: str, *sizes: str) -> list[float]:
    """Seconds a fit in a batch and singly, and the largest difference between their objectives."""
    (years, hauls, knots), rng = map(int, sizes), np.random.default_rng(0)
    year, points = np.arange(years).repeat(hauls), rng.uniform(0, 100, (years * hauls, 2))
    table = pd.DataFrame({"year": 2001 + year, "X": points[:, 0], "Y": points[:, 1]})

    def field() -> np.ndarray:
        """A lasting and a yearly pattern, each a sum of waves."""
        waves = np.cos(points @ rng.normal(0, 0.05, (2, 60)) + rng.uniform(0, 2 * np.pi, 60))
        weights = rng.normal(0, 0.13, (years + 1, 60))
        return (waves * (weights[year] + weights[-1])).sum(axis=1)

    models: list[ta.IndexModel] = []
    for _ in range(count):
        met = rng.logistic(size=len(year)) < 0.3 + 1.5 * field()
        catches = table.assign(catch=met * rng.gamma(2, np.exp(field())))
        mesh = {"mesh": models[0].mesh} if models else {"knots": knots}
        models.append(ta.IndexModel("catch ~ 0 + factor(year)", catches, device=device, **mesh))
    clock = time.process_time if device == "cpu" else time.perf_counter
    models[0].fit()  # Neither way pays for what loads on first use.
    started = clock()
    together = batched.fit_indices(models).table["nll"]
    between = clock()
    alone = [model.fit().nll for model in models]
    return [(between - started) / count, (clock() - between) / count, max(abs(together - alone))]


if __name__ == "__main__":
    task = {each.__name__: each for each in (write, batch, singles, surveys)}[sys.argv[1]]
    Path("seconds.json").write_text(json.dumps(task(int(sys.argv[2]), *sys.argv[3:])))

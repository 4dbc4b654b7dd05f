"""A self-test of an assessment: simulate from it, fit each data set, and set both side by side."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from torchassess.api import Assessment, MethodLike
from torchassess.assessment import SERIES, Parameter, Population, Series, estimables
from torchassess.batch._assessments import fit_assessments

# Only this many fits are held at once.
_AT_A_TIME = 512


def replicate_seed(seed: int, replicate: int) -> int:
    """The seed of one replicate, whichever others are run with it."""
    return int(np.random.SeedSequence([seed, replicate]).generate_state(1)[0])


def simulate_and_fit(
    truth: Assessment,
    replicates: range,
    *,
    seed: int,
    method: MethodLike | None,
    errors: bool,
    device: str | None,
    progress: Callable[[str], None],
) -> dict[str, pd.DataFrame]:
    """The tables ``fits``, ``parameters`` and ``timeseries``, by replicate."""
    tables: dict[str, list[pd.DataFrame]] = {"fits": [], "parameters": [], "timeseries": []}
    parts = estimables(truth.model)
    given = {name: part.value for name, part in parts.items() if isinstance(part, Parameter)}
    # The fits start from the given deviations, and never see the true ones.
    unseen = {f"{name}.values": p.values for name, p in parts.items() if isinstance(p, Series)}
    for start in range(0, len(replicates), _AT_A_TIME):
        progress(f"Fitted {start} of {len(replicates)} replicates")
        numbers = replicates[start : start + _AT_A_TIME]
        stocks = [truth.simulate(seed=replicate_seed(seed, number)) for number in numbers]
        fits = fit_assessments(
            [stock.edit(unseen) for stock in stocks], method, errors=errors, device=device
        )
        parameters, series = fits.summary(), fits.timeseries()
        if len(series):
            parameters["true"] = parameters["name"].map(given)
            true = pd.concat(itertools.starmap(_true_series, enumerate(stocks)))
            series = series.merge(true, on=["member", "year"])
        for name, table in zip(tables, (fits.table, parameters, series), strict=True):
            table.insert(0, "replicate", table.pop("member") + numbers[0])
            tables[name].append(table)
    return {name: pd.concat(pieces, ignore_index=True) for name, pieces in tables.items()}


@torch.no_grad()
def _true_series(member: int, stock: Assessment) -> pd.DataFrame:
    derived = Population(stock.model).derived()
    columns = {f"{name}_true": derived[name].numpy(force=True) for name in SERIES}
    return pd.DataFrame({"member": member, "year": stock.model.years, **columns})

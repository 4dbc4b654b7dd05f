"""A self-test of an assessment: simulate from it, fit each data set, and set both side by side."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchassess.api import MethodLike, StateSpaceAssessment, require_laplace, with_states
from torchassess.assessment import SERIES, Parameter, Population, Series, StateSpace, estimables
from torchassess.batch._assessments import fit_assessments

# Only this many fits are held at once.
_AT_A_TIME = 512


def replicate_seed(seed: int, replicate: int) -> int:
    """The seed of one replicate, whichever others are run with it."""
    return int(np.random.SeedSequence([seed, replicate]).generate_state(1)[0])


def simulate_and_fit(
    truth: Any,
    replicates: range,
    *,
    seed: int,
    method: MethodLike | None,
    deviations: bool | None = None,
    errors: bool,
    device: str | None,
    progress: Callable[[str], None],
) -> dict[str, pd.DataFrame]:
    """The tables ``fits``, ``parameters`` and ``timeseries``, by replicate.

    By default a state-space model keeps its states, as a new walk in F soon leaves its data behind.
    """
    if isinstance(truth, StateSpaceAssessment):
        require_laplace(method)
        truth, deviations = with_states(truth, device), bool(deviations)
    redraw = deviations is not False
    tables: dict[str, list[pd.DataFrame]] = {"fits": [], "parameters": [], "timeseries": []}
    parts = estimables(truth.model)
    given = {name: part.value for name, part in parts.items() if isinstance(part, Parameter)}
    # The fits start from the given deviations, and never see the true ones.
    unseen = {f"{name}.values": p.values for name, p in parts.items() if isinstance(p, Series)}
    for start in range(0, len(replicates), _AT_A_TIME):
        progress(f"Fitted {start} of {len(replicates)} replicates")
        numbers = replicates[start : start + _AT_A_TIME]
        stocks = [
            truth.simulate(seed=replicate_seed(seed, number), deviations=redraw)
            for number in numbers
        ]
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
def _true_series(member: int, stock: Any) -> pd.DataFrame:
    module: Any = StateSpace if isinstance(stock, StateSpaceAssessment) else Population
    derived = module(stock.model).derived()
    columns = {
        f"{name}_true": derived[name].numpy(force=True) for name in SERIES if name in derived
    }
    return pd.DataFrame({"member": member, "year": stock.model.years, **columns})

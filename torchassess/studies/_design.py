"""Pieces from which the studies build their stocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchassess.assessment import Population, StockModel, simulate

Table = dict[str, Any]


def estimated(value: float, lower: float | None = None, upper: float | None = None) -> Table:
    """A parameter to estimate, from `value`."""
    return {"value": value, "lower": lower, "upper": upper}


def catch_design(years: Sequence[int]) -> Table:
    """A table of catches for the simulator to fill."""
    return {"year": list(years), "catch": [1.0] * len(years)}


def index_design(years: Sequence[int], sd: float, *, month: float | None = None) -> Table:
    """A table of an index for the simulator to fill; with no `month` it follows the catch."""
    count = len(years)
    months = None if month is None else [month] * count
    return {"year": list(years), "value": [1.0] * count, "sd": [sd] * count, "month": months}


def age_design(years: Sequence[int], size: int, bins: int) -> Table:
    """A table of ages for the simulator to fill."""
    count = len(years)
    return {"year": list(years), "sample_size": [size] * count, "values": [[1.0] * bins] * count}


def of_fishery(changes: Table) -> Table:
    """Changes to the fleet named "fishery", as changes to its model."""
    return {f"fleets.fishery.{name}": value for name, value in changes.items()}


def observe(truth: StockModel, random: np.random.Generator) -> StockModel:
    """The stock, with data drawn from it."""
    return simulate(truth, seed=int(random.integers(2**63)), deviations=False)


@torch.no_grad()
def history(model: StockModel) -> dict[str, np.ndarray]:
    """The derived quantities at the model's values."""
    return {name: values.numpy() for name, values in Population(model).derived().items()}

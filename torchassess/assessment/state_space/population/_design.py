"""All observations as one table, which says how each is predicted and how it errs.

A row's expected logarithm is  sign × θ[offset] + exp(θ[power]) × (x[source] − time × Z[cell]),
for the vector θ of parameters. x holds log N, log catch, each by year and age, then log spawning
biomass by year, then the logs of the `Sums`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchassess.assessment.state_space.parts._correlation import IndependentAges
from torchassess.assessment.state_space.parts._fleets import (
    AtAgeFleet,
    CatchAtAge,
    SurveyAtAge,
    TotalIndex,
)
from torchassess.assessment.state_space.parts._groups import group_of, holds
from torchassess.assessment.state_space.parts._stock import (
    Floats,
    StateSpaceModel,
)
from torchassess.assessment.state_space.population._slots import ZERO, Slots

#: The columns that are positions in θ.
SLOTS = ("offset", "power", "sd", "link", "extra_sd")
_DEFAULTS = dict.fromkeys(SLOTS, ZERO) | {"sign": 1.0, "time": 0.0, "cell": 0, "shared_sd": 0.0}


@dataclass
class Sums:
    """Sums over the ages of one year, Σ weight × N × exp(−time × Z)."""

    year: list[int] = field(default_factory=list)
    time: list[float] = field(default_factory=list)
    weight: list[Floats] = field(default_factory=list)


class ObservationPlan:
    """The observations of a model.

    An index whose errors are correlated between years, by R, has two errors: an independent one
    with the share λ of the variance, and a random effect with covariance R − λI. Integrating that
    out gives R exactly, and the states of different years stay apart in the Hessian.

    Attributes
    ----------
    rows
        By fleet, year and age. ``log_value`` is NaN where it is missing; such a row is here only
        if the density of the others needs it. The log SD is θ[sd] + ``log_sd_shift``, and
        ``shared_sd`` multiplies the row's random effect, if it has one.
    shared_covariance
        That of those random effects.
    """

    def __init__(self, model: StateSpaceModel, slots: Slots) -> None:
        self._model, self._slots = model, slots
        self._width, self._cells = len(model.ages), len(model.ages) * len(model.years)
        self.sums, self.shared_covariance = Sums(), np.zeros((0, 0))
        frames = []
        for name, fleet in model.fleets.items():
            path = f"fleets.{name}"
            own = self._total(path, fleet) if fleet.kind == "index" else self._at_age(path, fleet)
            frames.append(pd.DataFrame({"fleet": name, **_DEFAULTS, **own}))
        self.rows = pd.concat(frames, ignore_index=True)

    def _at_age(self, path: str, fleet: AtAgeFleet) -> dict[str, Any]:
        model, slots, data = self._model, self._slots, fleet.data
        ages, values = model.ages_of(fleet), np.array(data.values)
        year, age = np.meshgrid(data.year, ages, indexing="ij")
        cell = (year - model.first_year) * self._width + age - model.first_age
        weights, variances = (np.array(one or 0 * values) for one in (data.weights, data.variances))
        links = slots.of(f"{path}.variance_link", fleet.variance_link, ages)
        columns = {
            "year": year,
            "age": age.astype(float),
            "log_value": np.log(np.where(values > 0, values, np.nan)),
            "link": np.where(weights + variances > 0, ZERO, links),
            **_spread(slots.of(f"{path}.log_sd", fleet.log_sd, ages), weights, np.sqrt(variances)),
        }
        if isinstance(fleet, CatchAtAge):
            groups = [group_of(fleet.log_scale, one) or "" for one in data.year]
            scales = [
                slots.of(f"{path}.log_scale.{g}", fleet.log_scale.get(g), ages) for g in groups
            ]
            columns |= {"source": self._cells + cell, "offset": np.array(scales), "sign": -1.0}
        else:
            assert isinstance(fleet, SurveyAtAge)
            columns |= self._survey(path, fleet, cell)
        needed = (values > 0) | (columns["link"] != ZERO)
        if not isinstance(fleet.correlation, IndependentAges):
            needed |= needed.any(1, keepdims=True)
        return {key: np.broadcast_to(one, cell.shape)[needed] for key, one in columns.items()}

    def _survey(self, path: str, fleet: SurveyAtAge, cell: np.ndarray) -> dict[str, Any]:
        ages = self._model.ages_of(fleet)
        source, time = cell.copy(), np.full(cell.shape, fleet.time)
        if fleet.plus_group and ages[-1] < self._model.last_age:
            older = np.array(self._model.ages) >= ages[-1]
            weights = np.tile(older * 1.0, (len(self._model.years), 1))
            source[:, -1], time[:, -1] = self._add_sums(fleet.data.year, fleet.time, weights), 0.0
        return {
            "source": source,
            "cell": cell,
            "time": time,
            "offset": self._slots.of(f"{path}.log_q", fleet.log_q, ages),
            "power": self._slots.of(f"{path}.log_power", fleet.log_power, ages),
        }

    def _total(self, path: str, fleet: TotalIndex) -> dict[str, Any]:
        model, slots, data = self._model, self._slots, fleet.data
        seen = np.array(data.value) > 0
        year = np.array(data.year)[seen]
        if fleet.measure == "spawning":
            source = 2 * self._cells + year - model.first_year
        else:
            weights = model.by_year(model.biology.weight if fleet.measure == "biomass" else None, 1)
            counted = [holds(fleet.ages, age) for age in model.ages]
            source = self._add_sums(year.tolist(), fleet.time, weights * counted)
        weight, sd = (np.array(one or 0.0 * seen)[seen] for one in (data.weight, data.sd))
        columns = {
            "year": year,
            "age": np.nan,
            "log_value": np.log(np.array(data.value)[seen]),
            "source": source,
            "offset": slots[f"{path}.log_q"],
            "power": slots[f"{path}.log_power"],
            "extra_sd": np.where(sd > 0, slots[f"{path}.log_extra_sd"], ZERO),
        }
        if data.correlation is not None:
            from scipy.linalg import block_diag  # Slow to import, and seldom needed.

            share = np.linalg.eigvalsh(data.correlation)[0] / 2
            rest = np.array(data.correlation) - share * np.eye(len(year))
            self.shared_covariance = block_diag(self.shared_covariance, rest)
            columns["shared_sd"], sd = sd, sd * np.sqrt(share)
        return columns | _spread(slots[f"{path}.log_sd"], weight, sd)

    def _add_sums(self, years: Sequence[int], time: float, weights: Floats) -> np.ndarray:
        """Add a sum for each of the years, and return their positions in x."""
        rows = [year - self._model.first_year for year in years]
        first = 2 * self._cells + len(weights) + len(self.sums.year)
        self.sums.year += rows
        self.sums.time += [time] * len(rows)
        self.sums.weight += list(weights[rows])
        return first + np.arange(len(rows))


def _spread(slots: Any, weight: Floats, sd: Floats) -> dict[str, Any]:
    """A known SD comes before a weight; zero is neither."""
    factor = np.where(sd > 0, sd, np.where(weight > 0, weight, 1.0) ** -0.5)
    return {"sd": np.where(sd > 0, ZERO, slots), "log_sd_shift": np.log(factor)}

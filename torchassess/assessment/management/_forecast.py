"""Projections under a chosen F, catch or control rule, with errors."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.management._reference import Levels, Outlook
from torchassess.assessment.parts._base import NonNegative, Part, Positive
from torchassess.assessment.population._outlook import Harvest, Projection
from torchassess.assessment.population._population import Population
from torchassess.inference import identity, pull_back_rows

MAX_YEARS = 200

PlannedCatch = float | Sequence[float]


class ControlRule(Part):
    """Scales F down from `buffer` at a depletion of `threshold` to zero at `limit`.

    With `ramp` "f" it is F that falls in a straight line. With "catch" it is nearly the catch, as
    in the 40:10 rule.
    """

    threshold: Positive = 0.4
    limit: NonNegative = 0.1
    buffer: Positive = 1.0
    ramp: Literal["f", "catch"] = "f"

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.limit >= self.threshold:
            raise ValueError("limit must be below threshold")
        return self

    def multiplier(self, depletion: Tensor) -> Tensor:
        share = (depletion - self.limit) / (self.threshold - self.limit)
        if self.ramp == "catch":
            share = share * self.threshold / depletion
        return self.buffer * share.clamp(0, 1)


class Plan(Part):
    """The fishing of a forecast: `catch` by fishery in the first years, and then `f`."""

    years: Annotated[int, Field(ge=1, le=MAX_YEARS)]
    f: NonNegative | Literal["recent", "msy", "spr", "target"]
    catch: dict[str, tuple[NonNegative, ...]]
    rule: ControlRule | None


def catches_by_fleet(
    catch: PlannedCatch | Mapping[str, PlannedCatch] | None, fisheries: list[str], years: int
) -> dict[str, list[float]]:
    """Each fishery's catch in each of the first years. A single number holds for all years."""
    if catch is None:
        return {}
    if not isinstance(catch, Mapping):
        if len(fisheries) != 1:
            raise InputError(f"Give the catch by fishery, for any of {listed(fisheries)}.")
        catch = {fisheries[0]: catch}
    found = {}
    for name, amounts in catch.items():
        if name not in fisheries:
            raise InputError(f"{quoted(name)} is not among the fisheries, {listed(fisheries)}.")
        found[name] = np.repeat(amounts, 1 if np.ndim(amounts) else max(years, 0)).tolist()
        if len(found[name]) > years:
            raise InputError(f"{quoted(name)} has more catches than the {years} years forecast.")
    return found


def forecast_table(
    estimate: Estimate, levels: Levels, plan: Plan, *, errors: bool
) -> tuple[pd.DataFrame, str]:
    """One row a year, and a warning if a catch cannot be taken.

    Errors join those of the estimates and of the recruitment to come.
    """
    if isinstance(plan.f, str) and plan.f != "recent" and plan.f not in levels:
        raise InputError(f"This stock has no F for {plan.f!r}. Choose another target, or a number.")
    table = estimate.delta(
        lambda module: _project(module, levels, plan), errors=errors, correct=True
    )
    variance = estimate.apply(lambda module: _recruitment_variance(module, levels, plan))
    table["se"] = np.sqrt(table["se"] ** 2 + variance)
    last = estimate.model.last_year
    columns = {"year": np.arange(last + 1, last + 1 + plan.years)}
    for name in table.index.unique("quantity"):
        columns[name] = table.loc[name, "estimate"].to_numpy()
        columns[f"{name}_se"] = table.loc[name, "se"].to_numpy()
    return pd.DataFrame(columns), _shortfalls(estimate, levels, plan)


def _shortfalls(estimate: Estimate, levels: Levels, plan: Plan) -> str:
    """A catch that drives F near its maximum is not all taken."""
    if not plan.catch:
        return ""
    model = estimate.model
    f = estimate.apply(lambda module: _path(module, levels, plan)[1].f).numpy(force=True)
    limited = (f > 0.9 * model.removals.maximum).any(1)
    return " ".join(
        f"The stock cannot give the catch of {quoted(name)} in {listed(years)}."
        for column, name in enumerate(model.fisheries)
        if (
            years := [
                model.last_year + 1 + row
                for row in range(len(plan.catch.get(name, ())))
                if limited[row, column]
            ]
        )
    )


def _path(
    module: Population, levels: Levels, plan: Plan, shifts: Tensor | None = None
) -> tuple[Outlook, Projection]:
    outlook = Outlook(module, levels.basis)
    level: Tensor | float = outlook.recent_f
    if plan.f != "recent":
        level = levels.level(outlook, plan.f) if isinstance(plan.f, str) else plan.f
    unfished = outlook.run.drivers.unfished[0]
    fisheries = list(module.specification.fisheries)
    # A year's catch is spread over the seasons as its fleet's F is.
    weights = outlook.pattern.detach() + 1e-300
    spread = weights / weights.sum(0)

    def harvest(year: int, spawning: Tensor) -> Harvest:
        f = level * outlook.pattern
        if plan.rule is not None:
            f = f * plan.rule.multiplier(spawning / unfished)
        f = f + outlook.held
        given = [plan.catch.get(name, ())[year : year + 1] for name in fisheries]
        amounts = f.new_tensor([sum(one) for one in given])
        catch = torch.where(spread > 1e-9, amounts * spread, 0.0)
        return Harvest(f * f.new_tensor([not one for one in given]), catch)

    return outlook, module.project(
        outlook.run, outlook.conditions, years=plan.years, rule=harvest, log_multipliers=shifts
    )


def _project(
    module: Population, levels: Levels, plan: Plan, shifts: Tensor | None = None
) -> dict[str, Tensor]:
    outlook, path = _path(module, levels, plan, shifts)
    return {
        "spawning_biomass": path.spawning,
        "recruitment": path.recruits,
        "depletion": path.spawning / outlook.run.drivers.unfished[0],
        "total_biomass": path.biomass,
        "fishing_mortality": outlook.level(path.f),
        "catch": path.retained.sum(-1),
        "dead_catch": path.dead.sum(-1),
    }


@torch.enable_grad()
def _recruitment_variance(module: Population, levels: Levels, plan: Plan) -> np.ndarray:
    """The variance of each projected value from future deviations, to first order."""
    values, part = module.resolver(), module.named_model.recruitment
    sigma = values(part.sigma).detach()
    shifts = sigma.new_zeros(plan.years).requires_grad_()
    flat = torch.cat(list(_project(module, levels, plan, shifts).values()))
    slopes = pull_back_rows(flat, shifts, identity(len(flat), flat)).numpy(force=True)
    rho = 0.0 if part.autocorrelation is None else float(values(part.autocorrelation))
    lags = np.abs(np.subtract.outer(range(plan.years), range(plan.years)))
    return float(sigma) ** 2 * ((slopes @ rho**lags) * slopes).sum(1)

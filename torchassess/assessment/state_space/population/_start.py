"""Where a fit starts when its model has no states: a cohort analysis of the catches."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._tree import edit
from torchassess.assessment.state_space.parts._stock import (
    Floats,
    StateSpaceModel,
    spelled_out,
)
from torchassess.assessment.state_space.population._module import StateSpace
from torchassess.assessment.state_space.population._slots import setting_of

_FIRST_F, _F_RANGE, _ROUNDS, _RECENT_YEARS = 0.3, (1e-4, 1.5), 3, 5


def started(model: StateSpaceModel) -> StateSpaceModel:
    """The model with every parameter written in, and with states.

    States that are found here come with the catchabilities and level of recruitment that suit them.
    """
    model, fresh = spelled_out(model), model.states is None
    if fresh:
        numbers, f = _cohort_analysis(model)
        model = edit(model, {"states": {"year": model.years, "numbers": numbers, "f": f}})
    has_shape = any(isinstance(part, Parameter) for _, part in model.recruitment.curve)
    if has_shape and model.recruitment.reference_biomass is None:
        model, fresh = (
            edit(model, {"recruitment.reference_biomass": _typical_spawning(model)}),
            True,
        )
    return centred(model) if fresh else model


@torch.no_grad()
def centred(model: StateSpaceModel, prefix: str = "") -> StateSpaceModel:
    """Move each free log q and level of recruitment, of those so named, to its mean misfit."""
    module = StateSpace(model)
    rows, dynamics = module.design.rows, module.dynamics
    misfit = (rows["log_value"] - module.expected().numpy()).groupby(rows["offset"]).mean()
    recruits = module.recruitment_errors().numpy()
    misfit = pd.concat([misfit, pd.Series(recruits).groupby(dynamics.level_slots.numpy()).mean()])
    changes: dict[str, Any] = {}
    for name in module.free:
        slot = module.slots[name]
        if (
            name.startswith(prefix)
            and setting_of(name) in ("log_q", "log_level")
            and slot in misfit
        ):
            value = module.slots.parts[name].value + np.mean(misfit.loc[slot])
            changes[f"{name}.value"] = float(np.clip(value, *module.slots.limits(name)))
    return edit(model, changes)


def _typical_spawning(model: StateSpaceModel) -> float:
    assert model.states is not None
    mature = model.by_year(model.biology.maturity) * model.by_year(model.biology.weight)
    return float(f"{np.median((mature * model.states.numbers).sum(1)):.2g}")


def _cohort_analysis(model: StateSpaceModel) -> tuple[Floats, Floats]:
    """N and F, (years, ages), back from the last year and the oldest ages by Pope's approximation.

    Each round takes the F of those edges from the years and ages beside them in the round before.
    """
    catch, mortality = _filled_catches(model), model.by_year(model.biology.natural_mortality)
    ages, groups = model.ages, model.fishing_groups
    fished = np.isin(ages, np.concatenate(groups))
    inner = len(ages) - 1 - model.plus_group
    f, numbers = np.full(catch.shape, _FIRST_F), np.empty(catch.shape)
    for _ in range(_ROUNDS):
        numbers[:] = catch * (f + mortality) / (f * -np.expm1(-f - mortality))
        for year in reversed(range(len(catch) - 1)):
            left, m = numbers[year + 1, 1 : inner + 1], mortality[year, :inner]
            numbers[year, :inner] = left * np.exp(m) + (fished * catch[year])[:inner] * np.exp(
                m / 2
            )
            f[year, :inner] = np.log(numbers[year, :inner] / left) - m
        f = np.where(fished, f.clip(*_F_RANGE), _FIRST_F)
        f[:, inner:] = _smoothed(f[:, max(inner - 2, 0) : max(inner, 1)].mean(1, keepdims=True))
        f[-1] = f[-1 - _RECENT_YEARS : -1].mean(0)
    f = _smoothed(f) * fished
    for group in groups:
        columns = np.isin(ages, group)
        f[:, columns] = f[:, columns].mean(1, keepdims=True)
    return numbers, f


def _smoothed(rates: Floats) -> Floats:
    """The geometric mean of each year and its neighbours."""
    logs = np.pad(np.log(rates), [(1, 1), (0, 0)], mode="edge")
    return np.exp((logs[:-2] + logs[1:-1] + logs[2:]) / 3)


def _filled_catches(model: StateSpaceModel) -> Floats:
    """Catches (years, ages), with gaps filled from other years or, failing that, other ages."""
    fleet = model.catches
    given = pd.DataFrame(fleet.data.values, fleet.data.year, model.ages_of(fleet))
    logs = np.log(given.where(given > 0)).reindex(index=model.years, columns=model.ages)
    logs = logs.interpolate(limit_direction="both").T.interpolate(limit_direction="both").T
    return np.exp(logs.to_numpy())

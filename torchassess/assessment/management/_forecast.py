"""A forecast as a table, with errors."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.assessment._intervals import lognormal_interval
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.management._advice import Adviser, Surprises
from torchassess.assessment.management._closure import closure_notes
from torchassess.assessment.management._plan import ForecastPlan
from torchassess.assessment.management._reference import Levels, Outlook
from torchassess.assessment.management._reporting import Reporter, Reporting
from torchassess.assessment.population._arrays import join_years
from torchassess.assessment.population._drift import ongoing
from torchassess.assessment.population._outlook import spawning_ratios
from torchassess.assessment.population._population import Population
from torchassess.inference import identity, push_forward_rows


class _Forecast(NamedTuple):
    levels: Levels
    plan: ForecastPlan
    reporting: Reporting | None

    def quantities(self, module: Population) -> dict[str, Tensor]:
        return self.along(Outlook(module, self.levels.basis))

    def along(self, outlook: Outlook, surprises: Surprises | None = None) -> dict[str, Tensor]:
        ofl, outcome, conditions = Adviser(outlook, self.levels, self.plan).path(surprises)
        counts, retained = outcome.counts, outcome.retained.sum(-1)
        dead = counts.catch["dead", "biomass"].sum(1)
        found = {
            "spawning_biomass": outcome.spawning,
            "recruitment": outcome.recruits,
            "depletion": outcome.spawning / outlook.run.drivers.unfished[0],
            "total_biomass": counts.biomass.sum(-1),
            "fishing_mortality": outlook.level(counts.f),
            "catch": dead @ outlook.counted if self.plan.counts == "dead" else retained,
            "dead_catch": dead.sum(-1),
            "retained_catch": retained,
            "ofl": ofl,
        }
        if self.reporting is None:
            return found
        schedule = join_years([given.schedule for given in conditions])
        ratios = spawning_ratios(outlook.module.dynamics, schedule, counts.f)
        reporter = Reporter(outlook, self.levels, self.reporting)
        return found | reporter.series(counts, ratios, outcome.spawning)

    @torch.enable_grad()
    def future_variance(self, module: Population, *, integrated: bool = False) -> np.ndarray:
        """The variance of each value from deviations and catches to come, to first order."""
        with torch.no_grad():
            outlook = Outlook(module, self.levels.basis)
        years, like, effects = self.plan.years, module.dynamics.fisheries.catch, ongoing(module)
        sizes = [years * len(effect.spread) for effect in effects.values()]
        covariance = np.diag(
            np.repeat([0, self.plan.implementation_sd**2, 1], [years, years, sum(sizes)])
        )
        if self.plan.recruitment.random or integrated:
            covariance[:years, :years] = _recruitment_covariance(module, years)
        source = like.new_zeros(len(covariance)).requires_grad_()
        recruitment, catch, *scores = source.split([years, years, *sizes])
        at_age = {
            name: effect.surprises(own.view(years, -1), module.resolver())
            for (name, effect), own in zip(effects.items(), scores, strict=True)
        }
        found = self.along(outlook, Surprises(recruitment, catch, at_age))
        flat = torch.cat(list(found.values()))
        slopes = push_forward_rows(flat, source, identity(len(source), like)).numpy(force=True)
        return ((covariance @ slopes) * slopes).sum(0)

    def shortfalls(self, module: Population) -> list[str]:
        """Fishing that the plan asks for, and that a limit on F prevents."""
        model, plan = module.specification, self.plan
        first = model.last_year + 1
        given = {(one.fleet, one.year) for one in plan.fixed if one.catch}
        given |= {(name, first + k) for name, row in plan.catch.items() for k in range(len(row))}
        adviser = Adviser(Outlook(module, self.levels.basis), self.levels, plan)
        held = f"The forecast's F, summed over fleets and seasons, is held down to {plan.most_f}."
        if not given:
            return [held] * adviser.held_down
        limited = (adviser.path().outcome.counts.f > 0.9 * model.removals.maximum).any(1).T.tolist()
        return [held] * adviser.held_down + [
            f"The stock cannot give the catch of {quoted(name)} in {listed(years)}."
            for name, hits in zip(model.fisheries, limited, strict=True)
            if (years := [y for y, hit in enumerate(hits, first) if hit and (name, y) in given])
        ]


def forecast_table(
    estimate: Estimate,
    levels: Levels,
    plan: ForecastPlan,
    reporting: Reporting | None,
    *,
    errors: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """One row a year, and what its user should be warned of.

    Errors join those of the estimates and of what is to come. The estimates are means, so an
    interval is about a median that is lower by half of the variance that was averaged over.
    """
    if missing := sorted(target for target in plan.targets() if target not in levels):
        raise InputError(
            f"This stock has no F for {missing[0]!r}. Choose another target, or a number."
        )
    forecast = _Forecast(levels, plan, reporting)
    table = estimate.delta(forecast.quantities, errors=errors, correct=True)
    value, past = table["estimate"], table["se"] ** 2
    integrated = bool(estimate.fit.model.random)
    variance = partial(forecast.future_variance, integrated=integrated)
    future = estimate.apply(variance) if errors else np.nan
    error, averaged = np.sqrt(past + future), future + past * integrated
    median = value / (1 + averaged / (2 * value.where(value > 0, np.inf) ** 2))
    first, names = estimate.model.last_year + 1, table.index.unique("quantity")
    columns = {"year": np.arange(first, first + plan.years)}
    for name in names:
        columns |= {name: value[name].to_numpy(), f"{name}_se": error[name].to_numpy()}
    for name in names:
        ends = lognormal_interval(value[name], error[name], median[name])
        columns |= dict(zip((f"{name}_lower", f"{name}_upper"), ends, strict=True))
    warnings = estimate.apply(forecast.shortfalls) + closure_notes(estimate, levels.basis, plan)
    if ended := [one for one in estimate.module.age_effects if one not in ongoing(estimate.module)]:
        warnings.append(
            f"The forecast has no {listed(ended)}, which end before {first - 1}. If they go on in "
            "truth, its errors are too small: set their last_year to the model's."
        )
    return pd.DataFrame(columns), warnings


def catch_option_table(estimate: Estimate, levels: Levels) -> pd.DataFrame:
    """For no fishing, recent F and each target's: next year's catch, and the stock it leaves."""
    rates = {"zero": 0.0, "recent": "recent"} | {
        t: t for t in ("spr", "target", "msy") if t in levels
    }
    years = {"fishing_mortality": 0, "catch": 0, "spawning_biomass": 1, "depletion": 1}

    def outcomes(module: Population) -> dict[str, Tensor]:
        outlook = Outlook(module, levels.basis)
        plans = (ForecastPlan.model_validate({"years": 2, "f": f}) for f in rates.values())
        paths = [_Forecast(levels, plan, None).along(outlook) for plan in plans]
        return {name: torch.stack([p[name][year] for p in paths]) for name, year in years.items()}

    found = estimate.delta(outcomes, errors=False, correct=True)["estimate"]
    return pd.DataFrame({"option": list(rates), **{name: found[name].to_numpy() for name in years}})


def _recruitment_covariance(module: Population, years: int) -> np.ndarray:
    """That of the deviations to come, given the last one that the model has."""
    values, model = module.resolver(), module.named_model
    part, known = model.recruitment, module.deviation_years
    rho = 0.0 if part.autocorrelation is None else float(values(part.autocorrelation))
    ahead = np.arange(1, years + 1)
    carried = rho ** (ahead + model.last_year - known[-1]) if known else np.zeros(years)
    correlation = rho ** np.abs(np.subtract.outer(ahead, ahead))
    return float(values(part.sigma)) ** 2 * (correlation - np.outer(carried, carried))

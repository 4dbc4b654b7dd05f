"""Sets each year's catch by a plan, and runs the stock on under it.

A year is fished up to three times. The plan's F gives the overfishing limit, and the spawning
biomass that the control rule sees. The rule's F and any given catches come second. Where a buffer,
a cap or an allocation then changes those catches, F is found from the changed ones.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchassess.assessment.management._plan import ForecastPlan, Source
from torchassess.assessment.management._reference import Levels, Outlook
from torchassess.assessment.population._drift import Logs, at_mean_rates, carried_on, deviating
from torchassess.assessment.population._outlook import Reference, Traits, combine, traits_over
from torchassess.assessment.population._projection import (
    Cohort,
    Continuation,
    Future,
    Harvest,
    Outcome,
    joined,
)

_SHARPNESS_OF_LIMIT = 30.0


class Path(NamedTuple):
    """A forecast: each year's overfishing limit, what came about, and under what conditions."""

    ofl: Tensor
    outcome: Outcome
    conditions: list[Reference]


class Surprises(NamedTuple):
    """Shifts in the logs of each year's recruitment, catch taken, and multipliers at age."""

    recruitment: Tensor
    catch: Tensor
    at_age: Logs


class Adviser:
    """One plan, at the parameter values of an outlook."""

    def __init__(self, outlook: Outlook, levels: Levels, plan: ForecastPlan) -> None:
        self._outlook, self._levels, self._plan = outlook, levels, plan
        self._model, self._run = outlook.module.named_model, outlook.run
        self._names = list(self._model.fisheries)
        self._f, self._pattern = self._fishing()
        #: Whether the plan's limit on F lowers it.
        self.held_down = False
        if plan.most_f is not None:
            beyond = torch.sigmoid(_SHARPNESS_OF_LIMIT * (self._f.sum() - plan.most_f))
            self.held_down = bool(self._f.sum() > plan.most_f)
            self._f = torch.lerp(self._f, plan.most_f * self._pattern / self._pattern.sum(), beyond)
        self._anchor, self._threshold = self._rule_scale()
        self._sources = self._source_of_each()
        mean = at_mean_rates(outlook.module.dynamics, self._run)
        self._traits: dict[Source, Traits] = {
            span: traits_over(outlook.module.dynamics, mean, span)
            for span in set(self._sources)
            if isinstance(span, tuple)
        }

    def path(self, surprises: Surprises | None = None) -> Path:
        """The forecast, as it is expected or with these surprises."""
        plan, module, known = self._plan, self._outlook.module, self._known_deviations()
        deviations = known if surprises is None else known + surprises.recruitment
        at_age = {} if surprises is None else surprises.at_age
        seen, unseen = (at_age, {}) if plan.feedback else ({}, at_age)
        foreseen = deviations if plan.feedback else 0 * known.detach()
        planned, cohorts = self._set_catches(foreseen, seen)
        late = not plan.feedback and (deviations.requires_grad or bool(deviations.any()))
        if not (late or (surprises is not None and plan.implementation_sd)):
            return planned
        future, outcomes = module.future(self._run), []
        quotas = planned.outcome.counts.catch[plan.quotas.counts, plan.quotas.measure]
        for year, (given, cohort) in enumerate(zip(planned.conditions, cohorts, strict=True)):
            cohort = cohort._replace(level=cohort.level + deviations[year] * (not plan.feedback))
            error = 1.0 if surprises is None else surprises.catch[year].exp()
            given = planned.conditions[year] = deviating(module.dynamics, given, unseen, year)
            harvest = Harvest(planned.outcome.counts.f[year], quotas[year] * error)
            outcomes.append(self._take(future, given, cohort, harvest))
            future.accept(given, outcomes[-1])
        return planned._replace(outcome=joined(outcomes))

    def _set_catches(self, deviations: Tensor, surprises: Logs) -> tuple[Path, list[Cohort]]:
        module, plan = self._outlook.module, self._plan
        continued = None
        if "continued" in self._sources:
            last_spread = self._outlook.last_spread
            continued = Continuation(
                *module.extended(plan.years), self._run, last_spread=last_spread
            )
        future, carried = module.future(self._run), carried_on(module, self._run, plan.years)
        logs = {name: own + surprises.get(name, 0) for name, own in carried.items()}
        limits, outcomes, conditions, cohorts = [], [], list[Reference](), []
        for year in range(plan.years):
            if continued:
                self._traits["continued"] = continued.traits(year)
            if continued or not year:
                traits = (self._traits[source] for source in self._sources)
                mean = combine(module.dynamics.fisheries, *traits)
            given = deviating(module.dynamics, mean, logs, year)
            regime = continued.regime[year] if continued and self._sources[0] == "continued" else 0
            cohort = self._cohort(deviations[year], regime)
            limit, outcome = self._year(future, year, given, cohort)
            future.accept(given, outcome)
            if continued:
                continued.record(year, outcome)
            limits.append(limit.counts.catch["dead", "biomass"].sum(1) @ self._outlook.counted)
            outcomes.append(outcome)
            conditions.append(given)
            cohorts.append(cohort)
        return Path(torch.cat(limits), joined(outcomes), conditions), cohorts

    def _year(
        self, future: Future, year: int, given: Reference, cohort: Cohort
    ) -> tuple[Outcome, Outcome]:
        """The year at the overfishing limit, and as the plan fishes it."""
        rule, held, f = self._plan.rule, self._outlook.held, self._f
        limit = outcome = future.attempt(given, cohort, lambda _: Harvest(f + held))
        buffer = 1.0 if rule is None else rule.buffer_in(year)
        if rule is not None:
            f = f * rule.multiplier(limit.spawning[0] / self._anchor, self._threshold, self._anchor)
            f, buffer = (f * buffer, 1.0) if rule.buffer_on == "f" else (f, buffer)
        fixed = self._fixed(year, f + held, given)
        if fixed is not None or rule is not None:
            counted, harvest = fixed or (given, Harvest(f + held))
            outcome = future.attempt(counted, cohort, lambda _: harvest)
        quotas = self._plan.quotas
        catch = outcome.counts.catch[quotas.counts, quotas.measure][0]
        scale = self._allocated(year, catch.sum(0), 1 + (buffer - 1) * self._outlook.steered)
        if (scale != 1).any():
            changed = Harvest(outcome.counts.f[0] * scale, catch * scale)
            outcome = self._take(future, given, cohort, changed)
        return limit, outcome

    def _take(self, future: Future, given: Reference, cohort: Cohort, harvest: Harvest) -> Outcome:
        """Fish for catches that are counted as the quotas are."""
        quotas = self._plan.quotas
        counted = _counting(given, given.takes[quotas.counts, quotas.measure])
        return future.attempt(counted, cohort, lambda _: harvest)

    def _fixed(self, year: int, f: Tensor, given: Reference) -> tuple[Reference, Harvest] | None:
        """The year's fishing with any given catches and rates in it, and how those are counted."""
        plan, model = self._plan, self._model
        rows = [one for one in plan.fixed if one.year == model.last_year + 1 + year]
        yearly = {name: amounts[year] for name, amounts in plan.catch.items() if amounts[year:]}
        if not rows and not yearly:
            return None
        free, rate, catch = torch.ones_like(f), torch.zeros_like(f), torch.zeros_like(f)
        dead = torch.full_like(f, plan.counts == "dead")
        # A year's catch is spread over the seasons as its fleet's F is.
        weights = self._pattern.detach() + 1e-300
        spread = weights / weights.sum(0)
        for name, amount in yearly.items():
            column = self._names.index(name)
            free[:, column] = 0
            catch[:, column] = amount * spread[:, column] * (spread[:, column] > 1e-9)
        for one in rows:
            place = (one.season - 1, self._names.index(one.fleet))
            free[place], rate[place], catch[place] = 0, one.f or 0, one.catch or 0
            dead[place] = (one.counts or plan.counts) == "dead"
        measures = [fleet.catches and fleet.catches.measure for fleet in model.fisheries.values()]
        takes = [
            given.takes["dead", measure or "biomass"][:, :, column]
            for column, measure in enumerate(measures)
        ]
        killed = torch.stack(torch.broadcast_tensors(*takes), 2)
        landed = torch.where(dead[..., None, None] > 0, killed, given.schedule.landed)
        return _counting(given, landed), Harvest(f * free + rate, catch)

    def _allocated(self, year: int, catch: Tensor, scale: Tensor) -> Tensor:
        """`scale` (F,), which multiplies each fishery's `catch`, after caps and allocations."""
        quotas, year = self._plan.quotas, self._model.last_year + 1 + year
        if year < (quotas.first_year or year):
            return scale

        def members(names: tuple[str, ...]) -> Tensor:
            return catch.new_tensor([name in names for name in self._names])

        for cap in quotas.caps:
            inside = members(cap.fleets)
            scale = scale / (inside * ((catch * scale) @ inside) / cap.most).clamp(min=1)
        begun = [one for one in quotas.allocations if one.first_year <= year]
        if not begun:
            return scale
        latest = max(reversed(begun), key=lambda one: one.first_year)
        groups = torch.stack([members(group) for group in latest.groups])
        taken = groups @ (catch * scale)
        due = taken.sum() * catch.new_tensor(latest.shares) / sum(latest.shares)
        return scale * (1 + (due / torch.where(taken > 0, taken, 1.0) - 1) @ groups)

    def _fishing(self) -> tuple[Tensor, Tensor]:
        """The steered fisheries' F (S, F) at the overfishing limit, and that of a level of one."""
        outlook, plan = self._outlook, self._plan
        recent, pattern = outlook.fishing(*plan.fishing_under(outlook.basis))
        if plan.f == "recent":
            f = recent * pattern
        elif isinstance(plan.f, str):  # A target's F keeps its plain sum, however it is shared.
            level = self._levels.level(outlook, plan.f)
            f = level * outlook.pattern.sum() * pattern / pattern.sum()
        else:
            f = plan.f * pattern
        return f, pattern

    def _rule_scale(self) -> tuple[Tensor, Tensor | float]:
        """The spawning biomass that the control rule calls one, and its threshold."""
        outlook, rule = self._outlook, self._plan.rule
        anchors = {"first_year": self._run.drivers.unfished[0]}
        if rule is None:
            return anchors["first_year"], 1.0
        anchors["unfished"] = outlook.unfished.spawning
        if "msy" in (rule.relative_to, rule.threshold):
            anchors["msy"] = outlook.at(self._levels.level(outlook, "msy")).spawning
        anchor, threshold = anchors[rule.relative_to], rule.threshold
        return anchor, anchors[threshold] / anchor if isinstance(threshold, str) else threshold

    def _source_of_each(self) -> list[Source]:
        """Where biology, selectivity, distribution and natural mortality come from."""
        plan, basis, last = self._plan, self._outlook.basis, (self._model.last_year,) * 2
        biology = plan.biology_years or basis.biology_years or last
        return [
            biology,
            plan.selectivity_years or basis.selectivity_years or last,
            plan.distribution_years or plan.biology_years or basis.distribution_years or biology,
            plan.mortality_years or biology,
        ]

    def _cohort(self, deviation: Tensor, regime: Tensor | float) -> Cohort:
        recruitment, level = self._plan.recruitment, self._run.drivers.log_r0[-1]
        if isinstance(recruitment.level, tuple):
            first, last = (year - self._model.first_year for year in recruitment.level)
            level = self._run.recruits[first : last + 1].mean().log()
        on_curve = recruitment.level == "curve"
        multiplier = level.new_tensor(recruitment.multiplier)
        return Cohort(level + multiplier.log() + regime * on_curve + deviation, on_curve)

    def _known_deviations(self) -> Tensor:
        """The shift in log mean recruitment that is given, or that the last deviation d carries.

        After k years the mean of exp(deviation − σ²/2) is exp(ρᵏ d − ρ²ᵏ b σ²/2), where b is the
        share of d's variance that its estimate has, which is its bias adjustment. The "adjusted"
        penalty goes with the convention that years to come have no adjustment.
        """
        plan, part, values = self._plan, self._model.recruitment, self._run.values
        given = (*plan.recruitment.deviations, *[0.0] * plan.years)[: plan.years]
        shifts, years = self._run.recruits.new_tensor(given), self._outlook.module.deviation_years
        if part.autocorrelation is None or not years:
            return shifts
        lags = self._model.last_year - years[-1] + plan.years
        carried = values(part.autocorrelation).expand(lags).cumprod(0)[-plan.years :]
        share = part.bias_adjustment.at(years[-1]) * (part.penalty != "adjusted")
        adjustment = 0.5 * share * (carried * values(part.sigma)).square()
        return shifts + carried * self._run.deviations[-1] - adjustment


def _counting(given: Reference, take: Tensor) -> Reference:
    """The same conditions, in which a catch that is to be met is counted by `take`."""
    return given._replace(schedule=given.schedule._replace(landed=take))

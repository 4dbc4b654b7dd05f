"""The settings of a forecast."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import Field, model_validator
from torch import Tensor

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.assessment.management._basis import (
    FleetShares,
    ReferenceBasis,
    Span,
    Target,
    require_fisheries,
    require_shares,
    require_years,
)
from torchassess.assessment.parts._base import (
    ONE_OR_MORE,
    Fraction,
    NonNegative,
    Ordinal,
    Part,
    Positive,
)
from torchassess.assessment.parts._stock import StockModel

MAX_YEARS = 200

PlannedCatch = float | Sequence[float]
Counts = Literal["retained", "dead"]
Source = Span | Literal["continued"]


class ControlRule(Part):
    """Scales F down from `buffer` at a depletion of `threshold` to zero at `limit`.

    Attributes
    ----------
    threshold
        A depletion, or "msy" for that at MSY.
    buffer
        One number, or one for each of the first years, of which the last then holds.
    ramp
        With "f" it is F that falls in a straight line. With "catch" it is nearly the catch, as in
        the 40:10 rule.
    buffer_on
        With "catch", the buffer multiplies the catch, given or not, in place of F.
    floor
        The share of F that is left at `limit`, and that falls to zero with the stock.
    closure
        There is no fishing below this depletion.
    relative_to
        Depletion is spawning biomass over its unfished value in the "first_year", its "unfished"
        value under the reference points' conditions, or its value at "msy".
    joins
        Round the two corners as Stock Synthesis does, by logistics of this slope in spawning
        biomass itself. Just above `threshold` that allows more than the full F.
    """

    threshold: Positive | Literal["msy"] = 0.4
    limit: NonNegative = 0.1
    buffer: Positive | Annotated[tuple[NonNegative, ...], Field(min_length=1)] = 1.0
    ramp: Literal["f", "catch"] = "f"
    buffer_on: Literal["f", "catch"] = "f"
    floor: Fraction = 0.0
    closure: NonNegative = 0.0
    relative_to: Literal["first_year", "unfished", "msy"] = "first_year"
    joins: Positive | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not isinstance(self.threshold, str) and self.limit >= self.threshold:
            raise ValueError("limit must be below threshold")
        threshold = 0.0 if isinstance(self.threshold, str) else self.threshold
        buffers = self.buffer if isinstance(self.buffer, tuple) else (self.buffer,)
        if max(threshold, self.limit, self.closure, *buffers) >= 5:
            raise ValueError("threshold, limit, closure and buffer are shares: write 40% as 0.4")
        return self

    def buffer_in(self, ahead: int) -> float:
        """The buffer of a year of the forecast, counted from zero."""
        buffers = self.buffer if isinstance(self.buffer, tuple) else (self.buffer,)
        return buffers[min(ahead, len(buffers) - 1)]

    def multiplier(
        self, depletion: Tensor, threshold: Tensor | float, anchor: Tensor | float = 1.0
    ) -> Tensor:
        """The share of F that is allowed, before the buffer. `anchor` is a depletion of one."""
        share = (depletion - self.limit) / (threshold - self.limit)
        if self.ramp == "catch":
            share = share * threshold / depletion
        least = self.floor * (depletion / max(self.limit, 1e-12)).clamp(max=1)
        if self.joins is None:
            allowed = least + (1 - self.floor) * share.clamp(0, 1)
        else:
            on_ramp, past = (
                (self.joins * anchor * (depletion - corner)).sigmoid()
                for corner in (self.limit, threshold)
            )
            ramped = least.lerp(self.floor + (1 - self.floor) * share, on_ramp)
            allowed = (ramped + (1 - ramped) * past).clamp(min=0)
        return allowed * (depletion >= self.closure)


class FixedFishing(Part):
    """One fishery's `catch`, in its own measure, or its `f`, in one season of the forecast.

    `counts` is by default the plan's.
    """

    fleet: str
    year: int
    season: Ordinal = 1
    catch: NonNegative | None = None
    f: NonNegative | None = None
    counts: Counts | None = None

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if (self.catch is None) == (self.f is None):
            raise ValueError("give either 'catch' or 'f'")
        return self


class Cap(Part):
    """The most that some fisheries may catch together in a year."""

    fleets: Annotated[tuple[str, ...], ONE_OR_MORE]
    most: Positive


class Allocation(Part):
    """From `first_year` on, groups of fisheries take these relative `shares` of their catch."""

    first_year: int
    groups: tuple[tuple[str, ...], ...]
    shares: tuple[NonNegative, ...]

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if len(self.shares) != len(self.groups) or not any(self.shares):
            raise ValueError("give one share for each group, not all zero")
        return self


class Quotas(Part):
    """How the catches that are set are counted and, from `first_year` on, capped and allocated."""

    counts: Counts = "dead"
    measure: Literal["biomass", "numbers"] = "biomass"
    first_year: int | None = None
    caps: Annotated[tuple[Cap, ...], ONE_OR_MORE] = ()
    allocations: Annotated[tuple[Allocation, ...], ONE_OR_MORE] = ()


class FutureRecruitment(Part):
    """Recruitment is `multiplier` times the "curve", its "unfished" level, or some years' mean.

    `deviations` shift its logarithm in the first years. Unless it is `random`, the errors of a
    penalized fit leave out its variation.
    """

    level: Literal["curve", "unfished"] | tuple[int, int] = "curve"
    multiplier: Positive = 1.0
    deviations: tuple[float, ...] = ()
    random: bool = True


class ForecastPlan(Part):
    """The fishing of a forecast, and what it assumes.

    Attributes
    ----------
    f, rule
        The fishing mortality that gives the overfishing limit, and what lowers it for the catch.
    most_f
        A limit on `f`, as the plain sum of F over fisheries and seasons.
    catch, fixed
        In place of those: each fishery's catch in the first years, and any one season's fishing.
    counts
        Whether a catch, as given and as forecast, is "retained" or "dead".
    biology_years, selectivity_years, fishing_years, fleet_shares
        By default as for the reference points. Biology and selectivity may also be "continued" as
        their parameters and tables have them in the years to come.
    mortality_years, distribution_years
        For natural mortality, and for the recruits' shares and movement, if not `biology_years`.
    feedback
        Whether each year's catch is set knowing the recruitment so far. If not, all are set
        beforehand for recruitment without deviations. That moves their variance to the stock.
    implementation_sd
        The SD of the logarithm of the catch taken over the catch set.
    """

    years: Annotated[int, Field(ge=1, le=MAX_YEARS)] = 10
    f: NonNegative | Literal["recent"] | Target = "recent"
    most_f: Positive | None = None
    rule: ControlRule | None = None
    catch: dict[str, tuple[NonNegative, ...]] = Field(default_factory=dict)
    fixed: Annotated[tuple[FixedFishing, ...], ONE_OR_MORE] = ()
    counts: Counts = "retained"
    quotas: Quotas = Field(default_factory=Quotas)
    recruitment: FutureRecruitment = Field(default_factory=FutureRecruitment)
    biology_years: Source = None
    selectivity_years: Source = None
    mortality_years: Source = None
    distribution_years: Source = None
    fishing_years: Span = None
    fleet_shares: FleetShares = None
    feedback: bool = True
    implementation_sd: NonNegative = 0.0

    def fishing_under(self, basis: ReferenceBasis) -> tuple[Span, FleetShares]:
        """The years of recent F, and any shares that replace theirs."""
        shares = self.fleet_shares or (None if self.fishing_years else basis.fleet_shares)
        return self.fishing_years or basis.fishing_years, shares

    def targets(self) -> set[str]:
        """The reference points that it refers to."""
        named = (self.f, self.rule and self.rule.threshold, self.rule and self.rule.relative_to)
        return {name for name in get_args(Target) if name in named}

    def require_fit_to(self, model: StockModel) -> None:
        """Refuse years, seasons and fisheries that the model and its forecast do not have."""
        if not model.fisheries:
            raise InputError("A forecast needs a fishery, and the model has none.")
        spans = {name: span for name, span in self if name.endswith("_years")}
        require_years(model, "forecast", spans | {"recruitment.level": self.recruitment.level})
        require_shares(model, "forecast", self.fleet_shares)
        catches_by_fleet(self.catch, list(model.fisheries), self.years)
        groups = [cap.fleets for cap in self.quotas.caps]
        groups += [group for one in self.quotas.allocations for group in one.groups]
        require_fisheries(model, "forecast.quotas", [name for group in groups for name in group])
        require_fisheries(model, "forecast.fixed", [one.fleet for one in self.fixed])
        first, last, seen = model.last_year + 1, model.last_year + self.years, set()
        for one in self.fixed:
            place = f"forecast.fixed for {quoted(one.fleet)} in {one.year}, season {one.season},"
            if not (first <= one.year <= last and one.season <= len(model.seasons)):
                raise InputError(
                    f"{place} is outside the forecast, which has {len(model.seasons)} season(s) "
                    f"in each of {first}–{last}."
                )
            if place in seen or one.year - first < len(self.catch.get(one.fleet, ())):
                raise InputError(f"{place} is given twice. Keep one.")
            seen.add(place)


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

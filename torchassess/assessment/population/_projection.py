"""The stock after its last year, one year at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchassess.assessment.population._arrays import map_tensors, split_years
from torchassess.assessment.population._changing_growth import ChangingGrowth
from torchassess.assessment.population._dynamics import Dynamics, Run
from torchassess.assessment.population._equilibrium import spawning_by_area
from torchassess.assessment.population._harvest import Seasons
from torchassess.assessment.population._outlook import Reference, Tally, Traits, averaged, tally
from torchassess.assessment.population._recruits import Drivers
from torchassess.assessment.population._timeline import History
from torchassess.assessment.population._values import Resolver
from torchassess.assessment.population._year_loop import GivenConditions, Orders, Start


class Harvest(NamedTuple):
    """One projected year's fishing, (S, F). A catch above zero, in its own measure, overrides F."""

    f: Tensor | None = None
    catch: Tensor | None = None


class Cohort(NamedTuple):
    """A projected year's recruits: exp(`level`), times the curve's R / R0 if `follows_curve`."""

    level: Tensor
    follows_curve: bool = True


class Outcome(NamedTuple):
    """Projected years. Every tensor has a year axis."""

    spawning: Tensor
    recruits: Tensor
    seasons: Seasons
    counts: Tally

    @property
    def retained(self) -> Tensor:
        """The biomass that each fishery keeps, (Y, F)."""
        return self.counts.catch["retained", "biomass"].sum(1)


def joined(years: list[Outcome]) -> Outcome:
    """Return the years as one outcome."""
    return map_tensors(lambda *each: torch.cat(each), *years)


class Future:
    """The stock at the start of a year to come. A year may be attempted in several ways."""

    def __init__(self, dynamics: Dynamics, run: Run, order: int) -> None:
        self._loop, lag = dynamics.year_loop(order), dynamics.recruits.lag
        self._drivers = Drivers._make(each[-1:] for each in run.drivers)
        self._parents = [run.initial_spawning] * lag + list(run.spawning.sum(-1))
        self._start = self._loop.next_start(
            map_tensors(lambda each: each[-1], run.seasons),
            map_tensors(lambda each: each[-1:], run.schedule),
            run.recruits[-1],
            self._parents,
        )

    def attempt(
        self, given: Reference, cohort: Cohort, rule: Callable[[Tensor], Harvest]
    ) -> Outcome:
        """Return the year as `rule` would fish it, given the spawning output on 1 January."""
        fisheries = self._loop.fisheries
        zero = torch.zeros_like(fisheries.catch[0])

        def orders(_: int, spawning: Tensor) -> Orders:
            f, catch = (zero if each is None else each + zero for each in rule(spawning))
            solved = catch.detach() > 0
            return Orders(f * ~solved, catch, np.array(solved.tolist()))

        def run(start: Start) -> History:
            drivers = self._drivers._replace(level=cohort.level[None])
            follows = np.array([cohort.follows_curve])
            return self._loop.run(
                GivenConditions([given.schedule]), start, drivers, follows, orders, given.survival
            )

        year = run(self._start)
        if (unborn := self._loop.arrivals.unborn) is not None:
            # Recruits that spawn in their own year count, as they do in the equilibria.
            own = spawning_by_area(
                year.seasons, given.schedule.output * unborn, self._loop.spawning
            )
            year = run(self._start._replace(added_spawning=own[0]))
        counts = tally(fisheries, year.seasons, given)
        return Outcome(year.spawning.sum(-1), year.recruits, year.seasons, counts)

    def accept(self, given: Reference, outcome: Outcome) -> None:
        """Move on to the next year."""
        seasons = map_tensors(lambda each: each[0], outcome.seasons)
        self._parents.append(outcome.spawning[0])
        recruits = outcome.recruits[0]
        self._start = self._loop.next_start(seasons, given.schedule, recruits, self._parents)


class Continuation:
    """The traits of the years to come, as the model's own parameters and tables give them.

    Parameters
    ----------
    longer, values
        From `Population.extended`.
    last_spread
        Use `Life.body_with_last_spread`.
    """

    def __init__(self, longer: Dynamics, values: Resolver, run: Run, *, last_spread: bool) -> None:
        schedule, body, gears = longer.steady(values)
        if last_spread:
            body = longer.life.body_with_last_spread(values)
            schedule = schedule._replace(output=body.output)
        fisheries, self._past = longer.fisheries, len(run.recruits)
        self._traits = Traits(schedule, body, {name: gears[name] for name in fisheries.fleets})
        self._growth = None
        if longer.life.lengths.first_change is not None:
            selective = longer.model.size_selective_survival
            self._growth = ChangingGrowth(
                longer.life, fisheries, values, gears, (schedule, body), selective
            )
            for year, seasons in enumerate(split_years(run.seasons, self._past)):
                self._growth.schedule(year)
                self._growth.record(year, map_tensors(lambda each: each[0], seasons))
        regime = longer.model.recruitment.regime
        shift = run.recruits.new_zeros(()) if regime is None else values(regime)
        #: The shift in log recruitment in each year to come.
        self.regime = shift.expand(len(longer.model.years))[self._past :]

    def traits(self, ahead: int) -> Traits:
        """Return those of a year, counted from zero. Earlier ones must have been recorded."""
        year = self._past + ahead
        traits = averaged(self._traits, slice(year, year + 1))
        if self._growth is None:
            return traits
        return traits._replace(schedule=self._growth.schedule(year), body=self._growth.body(year))

    def record(self, ahead: int, outcome: Outcome) -> None:
        """Take note of a year that has passed, since lengths may depend on it."""
        if self._growth is not None:
            seasons = map_tensors(lambda each: each[0], outcome.seasons)
            self._growth.record(self._past + ahead, seasons)

"""From parameters to the stock's history."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchassess.assessment.parts._movement import Migration
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._age_effects import age_effect
from torchassess.assessment.population._arrays import spawning_moment, split_years
from torchassess.assessment.population._arrivals import Arrivals
from torchassess.assessment.population._changing_growth import ChangingGrowth
from torchassess.assessment.population._equilibrium import per_recruit, spawning_by_area
from torchassess.assessment.population._gear import Gear, Gears
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons
from torchassess.assessment.population._jacobian import Forcing
from torchassess.assessment.population._known_numbers import KnownNumbers
from torchassess.assessment.population._life import Body, Life
from torchassess.assessment.population._recruits import Drivers, Recruits
from torchassess.assessment.population._sex_changes import SexChanges
from torchassess.assessment.population._space import Space
from torchassess.assessment.population._timeline import History, Timeline
from torchassess.assessment.population._values import Resolver, Store
from torchassess.assessment.population._year_loop import (
    Conditions,
    GivenConditions,
    Orders,
    Start,
    YearLoop,
)

# The timeline solves for every F at once, at a cost that grows with the cube of their number.
_MOST_UNKNOWNS = 1000


class Run(NamedTuple):
    """The model at one set of parameter values."""

    values: Resolver
    schedule: Schedule
    body: Body
    gears: dict[str, Gear]
    drivers: Drivers
    initial: Seasons  # the equilibrium before the first year, without its deviations
    initial_spawning: Tensor
    seasons: Seasons
    recruits: Tensor  # (Y,)
    spawning: Tensor  # (Y, P)
    deviations: Tensor  # of recruitment, in the years that have one


class Dynamics(nn.Module):
    """Joins biology, fishing, recruitment and space.

    With `states`, the numbers stored for the survival deviations are log(N / R0).
    """

    def __init__(self, model: StockModel, store: Store, *, states: bool = False) -> None:
        super().__init__()
        self.model = model
        self.life = Life(model, store)
        self.gears = Gears(model, store)
        self.space = Space(model)
        self.fisheries = Fisheries(model)
        self.recruits = Recruits(model)
        self.arrivals = Arrivals(model)
        self.sex_changes = SexChanges(model)
        self.survival = age_effect(model.survival_deviations, model)
        self.mortality = age_effect(model.mortality_deviations, model)
        self.states = states
        self.hybrid_steps: int | None = getattr(model.removals, "hybrid_steps", None)
        self.spawning = spawning_moment(model)
        self.lag = isinstance(model.movement, Migration) and model.movement.equilibrium_lag
        self.timeline: Timeline | None = None
        large = self.fisheries.solved.sum() > _MOST_UNKNOWNS
        stepwise = model.movement or model.sex_change or self.hybrid_steps or large
        #: Whether something other than random survival calls for the year loop.
        self.stepwise = bool(stepwise) or self.life.lengths.first_change is not None
        if states:
            self.timeline = KnownNumbers(model, self.fisheries, self.recruits, self.arrivals)
        elif not self.stepwise and self.survival is None:
            self.timeline = Timeline(model, self.fisheries, self.recruits, self.arrivals)

    def forward(self, values: Resolver, order: int, year_by_year: bool = False) -> Run:
        """Run the model, with derivatives exact up to `order`."""
        schedule, body, gears = self.steady(values)
        initial, forcing = self._start(values, schedule)
        if self.mortality is not None:  # The equilibria before the first year have the mean rates.
            natural = schedule.natural * self.mortality(values)[:, None, None]
            schedule = schedule._replace(natural=natural)
        if self.states:
            forcing = forcing._replace(numbers=self._known_numbers(values, forcing))
        if self.timeline is not None and (self.states or not year_by_year):
            history = self.timeline(schedule, forcing, order)
        elif self.life.lengths.first_change is None:
            given = GivenConditions(split_years(schedule, len(self.model.years)))
            history = self._loop(given, forcing, values, order)
        else:
            selective = self.model.size_selective_survival
            steady = (schedule, body)
            growth = ChangingGrowth(self.life, self.fisheries, values, gears, steady, selective)
            history = self._loop(growth, forcing, values, order)
            schedule, body = growth.outcome()
        parents = self.recruits.parents(history.spawning.sum(-1), forcing.spawning)
        deviations = self.recruits.deviations(values, parents, forcing.drivers)
        start = (forcing.drivers, initial, forcing.spawning)
        seasons, recruits, spawning = history
        return Run(values, schedule, body, gears, *start, seasons, recruits, spawning, deviations)

    def steady(self, values: Resolver) -> tuple[Schedule, Body, dict[str, Gear]]:
        """Return each year's conditions, for fish that always grow as in the first year."""
        body, gears = self.life.steady_body(values), self.gears(values)
        schedule = Schedule(
            self.life.natural_mortality(values),
            self.fisheries.per_fish(gears, body, "dead", "numbers"),
            self.fisheries.per_fish(gears, body, "retained"),
            body.output,
            *self.space(values),
            *self.sex_changes(values),
        )
        return schedule, body, gears

    def per_recruit(self, schedule: Schedule, f: Tensor | None) -> tuple[Seasons, Tensor]:
        """Return the equilibrium per recruit under `f` (S, F), and its spawning output."""
        seasons = per_recruit(self.fisheries, self.arrivals, schedule, f, self.lag)
        return seasons, spawning_by_area(seasons, schedule.output[0], self.spawning).sum()

    def year_loop(self, order: int) -> YearLoop:
        """Return the stepper for this stock."""
        return YearLoop(self.fisheries, self.recruits, self.arrivals, self.spawning, order)

    def _start(self, values: Resolver, schedule: Schedule) -> tuple[Seasons, Forcing]:
        model, fisheries = self.model, self.fisheries
        initial, spawning = self.per_recruit(schedule, None)
        drivers, log_multipliers = self.recruits.drivers(values, spawning)
        recruits = drivers.log_r0[0].exp()
        if (f := fisheries.initial_f(values)) is not None:
            unfished = spawning
            initial, spawning = self.per_recruit(schedule, f)
            if model.initial.on_curve:
                relative = model.recruitment.curve.equilibrium(
                    spawning / unfished, drivers.shape[0]
                )
                recruits = recruits * relative.clamp(min=1e-8)
        if (shift := model.initial.shift(values)) is not None:
            recruits = recruits * shift.exp()
        initial = initial._replace(numbers=recruits * initial.numbers)
        fishing = (fisheries.known_f(values), fisheries.targets(values))
        start = self._first_year(schedule, initial, recruits, log_multipliers.exp())
        return initial, Forcing(drivers, *start, recruits * spawning, *fishing)

    def _first_year(
        self, schedule: Schedule, initial: Seasons, recruits: Tensor, multipliers: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the numbers, the waiting recruits and the added spawning of `Forcing`.

        Early deviations shape only the fish that have settled by 1 January.
        """
        arrivals, numbers = self.arrivals, initial.numbers[0] * multipliers
        waiting, added = recruits * schedule.shares[0], None
        if not arrivals.prompt:
            waiting = waiting * (1 + arrivals.entry[0] @ (multipliers - 1))
        if arrivals.unborn is not None:
            season = self.spawning.season
            unborn = (initial.numbers[season] if season else numbers) * arrivals.unborn
            added = (unborn * schedule.output[0]).sum((-2, -1))
        return numbers, waiting, added

    def _known_numbers(self, values: Resolver, forcing: Forcing) -> Tensor:
        assert self.survival is not None
        later = values.stored(self.survival.part) + forcing.drivers.log_r0[1:, None]
        return torch.cat([forcing.numbers[0, :, 1:], later.exp()])

    def _loop(
        self, conditions: Conditions, forcing: Forcing, values: Resolver, order: int
    ) -> History:
        known = torch.zeros_like(forcing.catch) if forcing.known_f is None else forcing.known_f
        years = zip(known.unbind(), forcing.catch.unbind(), self.fisheries.solved, strict=True)
        orders = [Orders._make(year) for year in years]
        parents = [forcing.spawning] * self.recruits.lag
        loop = self.year_loop(order)._replace(hybrid_steps=self.hybrid_steps)
        return loop.run(
            conditions,
            Start(forcing.numbers, parents, forcing.waiting, forcing.added_spawning),
            forcing.drivers,
            self.recruits.solved,
            lambda year, _: orders[year],
            None if self.survival is None else self.survival(values),
        )

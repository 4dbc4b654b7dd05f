"""The dynamics one season after another.

This plain form simulates and projects. It also fits the stocks that the whole-timeline form
cannot: those whose fish move or change sex, or whose lengths depend on earlier years.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchassess.assessment.parts._fishing import Baranov
from torchassess.assessment.population._arrays import Moment, map_tensors, stack, stack_years
from torchassess.assessment.population._arrivals import Arrivals
from torchassess.assessment.population._harvest import Fisheries, Schedule, Season, Seasons
from torchassess.assessment.population._hybrid import hybrid_f
from torchassess.assessment.population._implicit import attach, solve
from torchassess.assessment.population._recruits import Drivers, Recruits
from torchassess.assessment.population._timeline import History


class Orders(NamedTuple):
    """One year's fishing: F (S, F), and the catches to be met where `solved` is true."""

    f: Tensor
    catch: Tensor
    solved: np.ndarray


class Conditions(Protocol):
    """Supplies each year's schedule, which may depend on what happened before."""

    def schedule(self, year: int) -> Schedule:
        """Return the year's schedule, with a year axis of length one."""

    def record(self, year: int, seasons: Seasons) -> None:
        """Take note of the year that has passed."""


class GivenConditions(NamedTuple):
    """Schedules that are known beforehand."""

    schedules: list[Schedule]

    def schedule(self, year: int) -> Schedule:
        """Return the year's schedule."""
        return self.schedules[year]

    def record(self, year: int, seasons: Seasons) -> None:
        """Do nothing: no year affects a later schedule."""


class Start(NamedTuple):
    """The stock on 1 January."""

    numbers: Tensor  # (P, G, A); the age at which fish settle, and any below it, is ignored
    parents: list[Tensor]  # the spawning output of as many years before as the age of a recruit
    waiting: Tensor  # (P, G), last year's recruits, of which some may be yet to settle
    added_spawning: Tensor | None = None  # (P,), to the first year's


class YearLoop(NamedTuple):
    """Steps a stock through the years, with derivatives exact up to `order`."""

    fisheries: Fisheries
    recruits: Recruits
    arrivals: Arrivals
    spawning: Moment
    order: int
    hybrid_steps: int | None = None

    def run(
        self,
        conditions: Conditions,
        start: Start,
        drivers: Drivers,
        follows_curve: np.ndarray,
        orders: Callable[[int, Tensor], Orders],
        survival: Tensor | None = None,
    ) -> History:
        """Return the history.

        `orders` is given the year and the spawning output of the fish alive on 1 January.
        `survival` (Y, A) multiplies those fish.
        """
        years, born, spawning, parents = [], [], [], list(start.parents)
        start = start._replace(numbers=start.numbers * self.arrivals.older)
        for year, fields in enumerate(zip(*(each.unbind() for each in drivers), strict=True)):
            schedule, driver = conditions.schedule(year), Drivers._make(fields)
            if survival is not None:
                start = start._replace(numbers=start.numbers * survival[year])
            known = None if follows_curve[year] else driver.level
            if known is None and self.recruits.lag:
                known = self.recruits.log_recruits(parents[year], driver)
            seasons, recruits, output = self._year(
                start, schedule, driver, known, partial(orders, year)
            )
            conditions.record(year, seasons)
            years.append(seasons)
            born.append(recruits)
            spawning.append(output)
            parents.append(output.sum())
            start = self.next_start(seasons, schedule, recruits, parents)
        return History(stack_years(years), torch.stack(born), torch.stack(spawning))

    def next_start(
        self, seasons: Seasons, schedule: Schedule, recruits: Tensor, spawning: list[Tensor]
    ) -> Start:
        """Return what a year leaves to the next, given the `spawning` of all years so far."""
        parents = spawning[len(spawning) - self.recruits.lag :]
        return Start(self.next_year(seasons, schedule), parents, recruits * schedule.shares[0])

    def next_year(self, seasons: Seasons, schedule: Schedule) -> Tensor:
        """Return the numbers (P, G, A) on the next 1 January, with no recruits yet."""
        survivors = _changed(seasons.numbers[-1] * torch.exp(-seasons.total[-1]), schedule, -1)
        young, plus = survivors.split([survivors.shape[-1] - 1, 1], -1)
        return _moved(pad(young, (1, 0)) + pad(plus, (young.shape[-1], 0)), schedule, -1)

    def _year(
        self,
        start: Start,
        schedule: Schedule,
        driver: Drivers,
        log_recruits: Tensor | None,
        orders: Callable[[Tensor], Orders],
    ) -> tuple[Seasons, Tensor, Tensor]:
        """Return the seasons, recruits and spawning output (P,).

        Without `log_recruits`, recruitment follows from this year's spawning.
        """
        arrivals, moment, seasons = self.arrivals, self.spawning, list[Seasons]()
        output = arrivals.parents(schedule.output[0])

        def spawned(numbers: Tensor) -> Tensor:
            own = (numbers * output).sum((-2, -1))
            return own if start.added_spawning is None else own + start.added_spawning

        def recruits(numbers: Tensor) -> Tensor:
            if log_recruits is not None:
                return log_recruits.exp()
            return self.recruits.log_recruits(spawned(numbers).sum(), driver).exp()

        numbers = self._settled(start.numbers, start.waiting, schedule, 0, 1)
        fishing = orders((numbers * output).sum())
        born = None if log_recruits is None else recruits(numbers)
        for index in range(len(self.fisheries.span)):
            if seasons:
                survivors = _changed(numbers * torch.exp(-seasons[-1].total), schedule, index - 1)
                numbers = _moved(survivors, schedule, index - 1)
                numbers = self._settled(numbers, start.waiting, schedule, index, 1)
            if born is None and index == moment.season and not moment.elapsed:
                born = recruits(numbers)
            if born is not None and index in arrivals.seasons[0]:
                numbers = self._settled(numbers, born * schedule.shares[0], schedule, index, 0)
            seasons.append(self._season(numbers, schedule, index, fishing))
            if index == moment.season:
                share = torch.exp(-moment.elapsed * seasons[-1].total) if moment.elapsed else None
                spawners = numbers if share is None else numbers * share
                born = recruits(spawners) if born is None else born
        assert born is not None
        return map_tensors(lambda *each: stack(each, 0), *seasons), born, spawned(spawners)

    def _settled(
        self, numbers: Tensor, recruits: Tensor, schedule: Schedule, season: int, delay: int
    ) -> Tensor:
        """Add those of `recruits` (P, G) that settle in this season, after this delay."""
        arrivals = self.arrivals
        if season not in arrivals.seasons[delay]:
            return numbers
        if not arrivals.prompt:
            due = arrivals.delayed if delay else 1 - arrivals.delayed
            recruits = recruits * (due * arrivals.raising(schedule.natural)[0])
        return numbers + recruits[..., None] * arrivals.entry[season]

    def _season(self, numbers: Tensor, schedule: Schedule, index: int, orders: Orders) -> Seasons:
        fisheries, span = self.fisheries, self.fisheries.span[index]
        natural, dead, f = schedule.natural[0, index], schedule.dead[0, index], orders.f[index]
        if orders.solved[index].any():
            season = Season(numbers, natural, dead, schedule.landed[0, index], span, f)
            if self.hybrid_steps is None:
                f = self._f_from_catch(season, orders.catch[index], orders.solved[index])
            else:
                f = hybrid_f(fisheries, season, orders.catch[index], self.hybrid_steps)
        total, exposure = fisheries.removals.mortality(fisheries.fished(f, dead), natural, span)
        return Seasons(numbers, total, exposure, f)

    def _f_from_catch(self, season: Season, catch: Tensor, solved: np.ndarray) -> Tensor:
        """Return F (F,), with that of the `solved` fisheries set to yield their catch."""
        fisheries, removals = self.fisheries, self.fisheries.removals
        mask = torch.as_tensor(solved, device=catch.device)
        log_catch = torch.where(mask, catch, 1.0).log()

        def respond(f: Tensor, season: Season) -> tuple[Tensor, Tensor, Tensor]:
            fished = fisheries.fished(f, season.dead)
            total, exposure = removals.mortality(fished, season.natural, season.span)
            exposed = season.numbers * exposure
            return fisheries.available(exposed, season.landed) + 1e-30, total, exposed

        def image(x: Tensor) -> Tensor:
            available, _, _ = respond(season.known_f + mask * x.exp(), season)
            return fisheries.limited(log_catch - available.log())

        if not isinstance(removals, Baranov):  # what a unit of F takes does not depend on F
            exposed = season.numbers * torch.exp(-0.5 * season.natural * season.span)
            available = fisheries.available(exposed, season.landed) + 1e-30
            return season.known_f + mask * fisheries.limited(log_catch - available.log()).exp()

        plain, target = map_tensors(Tensor.detach, (season, log_catch))
        together = fisheries.area[:, None] == fisheries.area

        def linearize(x: Tensor) -> tuple[Tensor, Tensor]:
            own = mask * x.exp()
            available, total, exposed = respond(plain.known_f + own, plain)
            thinning = fisheries.in_own_area(exposed * removals.exposure_slope(total, plain.span))
            slope = (thinning * plain.landed).flatten(1) @ plain.dead.flatten(1).T
            wanted = target - available.log()
            factor = -fisheries.limit_slope(wanted) / available
            return fisheries.limited(wanted), factor[:, None] * slope * own * together

        with torch.no_grad():
            start = fisheries.limited(target - respond(plain.known_f, plain)[0].log())
            x, inverse = solve(linearize, start, self.order)
        return season.known_f + mask * attach(image, x, inverse, self.order).exp()


def _changed(numbers: Tensor, schedule: Schedule, season: int) -> Tensor:
    if schedule.sex_change is None:
        return numbers
    return (numbers[:, :, None] * schedule.sex_change[0, season].permute(1, 2, 0)).sum(1)


def _moved(numbers: Tensor, schedule: Schedule, season: int) -> Tensor:
    if schedule.movement is None:
        return numbers
    return (numbers[:, None] * schedule.movement[0, season].permute(2, 3, 0, 1)).sum(0)

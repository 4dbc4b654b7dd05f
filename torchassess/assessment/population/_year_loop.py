"""The dynamics one season after another.

This plain form simulates and projects. It also fits the stocks that the whole-timeline form
cannot: those whose fish move, or whose lengths depend on earlier years.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchassess.assessment.parts._fishing import Baranov
from torchassess.assessment.population._arrays import Moment, map_tensors
from torchassess.assessment.population._equilibrium import spawning_by_area
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons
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


class _Season(NamedTuple):
    numbers: Tensor  # (P, G, A)
    natural: Tensor  # (G, A)
    dead: Tensor  # (F, G, A)
    landed: Tensor  # (F, G, A)
    span: Tensor
    known_f: Tensor  # (F,)


class YearLoop(NamedTuple):
    """Steps a stock through the years, with derivatives exact up to `order`."""

    fisheries: Fisheries
    recruits: Recruits
    spawning: Moment
    order: int

    def run(
        self,
        conditions: Conditions,
        numbers: Tensor,
        parents: list[Tensor],
        drivers: Drivers,
        follows_curve: np.ndarray,
        orders: Callable[[int, Tensor], Orders],
    ) -> History:
        """Return the history that starts from `numbers` (P, G, A), whose first age is replaced.

        `parents` is the spawning output of as many years before as the age of a recruit.
        `orders` is given the year and the spawning output of the fish alive on 1 January.
        """
        years, born, spawning, parents = [], [], [], list(parents)
        numbers = pad(numbers[..., 1:], (1, 0))
        for year, fields in enumerate(zip(*(each.unbind() for each in drivers), strict=True)):
            schedule, driver = conditions.schedule(year), Drivers._make(fields)
            output = schedule.output[0]
            standing = (numbers * output).sum()
            log_recruits = driver.level
            if follows_curve[year]:
                source = parents[year] if self.recruits.lag else standing
                log_recruits = self.recruits.log_recruits(source, driver)
            born.append(log_recruits.exp())
            first_age = born[-1] * schedule.shares[0, ..., None]
            numbers = numbers + pad(first_age, (0, numbers.shape[-1] - 1))
            seasons = self._year(numbers, schedule, orders(year, standing))
            numbers = self.next_year(seasons, schedule)
            conditions.record(year, seasons)
            years.append(seasons)
            spawning.append(spawning_by_area(seasons, output, self.spawning))
            parents.append(spawning[-1].sum())
        stacked = map_tensors(lambda *each: torch.stack(each), *years)
        return History(stacked, torch.stack(born), torch.stack(spawning))

    def next_year(self, seasons: Seasons, schedule: Schedule) -> Tensor:
        """Return the numbers (P, G, A) on the next 1 January, with no recruits yet."""
        survivors = seasons.numbers[-1] * torch.exp(-seasons.total[-1])
        young, plus = survivors.split([survivors.shape[-1] - 1, 1], -1)
        return _moved(pad(young, (1, 0)) + pad(plus, (young.shape[-1], 0)), schedule, -1)

    def _year(self, numbers: Tensor, schedule: Schedule, orders: Orders) -> Seasons:
        fisheries, seasons = self.fisheries, list[Seasons]()
        for index, span in enumerate(fisheries.span):
            if seasons:
                numbers = _moved(numbers * torch.exp(-seasons[-1].total), schedule, index - 1)
            natural, dead, f = schedule.natural[0, index], schedule.dead[0, index], orders.f[index]
            if orders.solved[index].any():
                season = _Season(numbers, natural, dead, schedule.landed[0, index], span, f)
                f = self._f_from_catch(season, orders.catch[index], orders.solved[index])
            total, exposure = fisheries.removals.mortality(fisheries.fished(f, dead), natural, span)
            seasons.append(Seasons(numbers, total, exposure, f))
        return map_tensors(lambda *each: torch.stack(each), *seasons)

    def _f_from_catch(self, season: _Season, catch: Tensor, solved: np.ndarray) -> Tensor:
        """Return F (F,), with that of the `solved` fisheries set to yield their catch."""
        fisheries, removals = self.fisheries, self.fisheries.removals
        mask = torch.as_tensor(solved, device=catch.device)
        log_catch = torch.where(mask, catch, 1.0).log()

        def respond(f: Tensor, season: _Season) -> tuple[Tensor, Tensor, Tensor]:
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


def _moved(numbers: Tensor, schedule: Schedule, season: int) -> Tensor:
    if schedule.movement is None:
        return numbers
    return (numbers[:, None] * schedule.movement[0, season].permute(2, 3, 0, 1)).sum(0)

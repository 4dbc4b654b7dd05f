"""The Jacobian of one pass over the timeline, in x = (log recruitment, log F).

Spawning output and the catch per unit of F are sums over cohorts of w × N. If cohorts are followed
into the plus group, log N = log recruits − Σ earlier mortality. So the derivative of such a sum in
a cohort's log recruitment is that cohort's w × N, and in an earlier log F it is minus the inner
product of w × N with the mortality that this F causes in each cohort.

C is the number of cohorts, A − 1 + Y, and n the number of F that are found from the catch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._fishing import Baranov
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import before, register, spawning_moment
from torchassess.assessment.population._arrivals import Arrivals
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons
from torchassess.assessment.population._recruits import Drivers, Recruits


class Forcing(NamedTuple):
    """What the dynamics start from and are driven by."""

    drivers: Drivers
    numbers: Tensor  # (P, G, A) on 1 January of the first year; settling ages are replaced
    waiting: Tensor  # (P, G), the recruits of the year before
    added_spawning: Tensor | None  # (P,), to the first year's
    spawning: Tensor  # in the years before
    known_f: Tensor | None  # (Y, S, F)
    catch: Tensor  # (Y, S, F), where F is found from it


class Image(NamedTuple):
    """The result of a pass, T(x), and the steps on the way that its Jacobian needs."""

    x: Tensor
    parents: Tensor  # (Y,), the spawning output behind each year's recruits
    available: Tensor  # (n,), the catch per unit of F
    wanted: Tensor  # (n,), log F before its limit


class _Fixed(NamedTuple):
    """What stays the same from one Newton step to the next."""

    schedule: Schedule
    drivers: Drivers
    dead: Tensor  # (n, G, A)
    landed: Tensor  # (n, G, A)
    dead_by_cohort: Tensor  # (n, G, C)
    output_by_cohort: Tensor  # (Y, 1, G, C)


class Jacobian(nn.Module):
    """Gives ∂T/∂x in closed form."""

    recruit_rows: Tensor
    f_rows: Tensor
    f_time: Tensor
    f_place: Tensor
    cohort_age: Tensor
    born: Tensor
    cohort_of_year: Tensor
    earlier: Tensor
    together: Tensor
    before_spawning: Tensor

    def __init__(
        self, model: StockModel, fisheries: Fisheries, recruits: Recruits, arrivals: Arrivals
    ) -> None:
        super().__init__()
        self.parts = (fisheries, recruits, arrivals)
        self.moment = spawning_moment(model)
        years, seasons, fleets = fisheries.solved.shape
        self.spawning_times = slice(self.moment.season, None, seasons)
        ages, f_rows = len(model.ages), np.flatnonzero(fisheries.solved)
        time, area = f_rows // fleets, fisheries.area.numpy()[f_rows % fleets]
        age = np.subtract.outer(np.arange(years).repeat(seasons), np.arange(1 - ages, years))
        same_area = area[:, None] == area
        wait = (np.arange(years) * seasons + self.moment.season)[:, None, None] - time
        felt = (wait > 0) + (wait == 0) * float(self.moment.elapsed or 0)
        register(
            self,
            recruit_rows=np.flatnonzero(recruits.solved),
            f_rows=f_rows,
            f_time=time,
            f_place=time * model.areas + area,
            cohort_age=age.clip(0, ages - 1),
            cohort_of_year=ages - 1 + np.flatnonzero(recruits.solved) + arrivals.shift[:, None],
            born=(age >= 0).astype(float),
            earlier=(same_area & (time[:, None] > time)).astype(float),
            together=(same_area & (time[:, None] == time)).astype(float),
            before_spawning=(np.arange(model.areas)[:, None] == area) * felt,
        )

    def forward(
        self, schedule: Schedule, forcing: Forcing
    ) -> Callable[[Seasons, Tensor, Image], Tensor]:
        """Return the Jacobian as a function of a pass's seasons, entrants (P, G, C) and image."""
        years, arrivals = len(forcing.catch), self.parts[2]
        schedule = schedule._replace(output=arrivals.parents(schedule.output))
        if not arrivals.prompt:
            present = arrivals.present
            schedule = schedule._replace(
                dead=schedule.dead * present[:, None],
                landed=schedule.landed * present[:, None],
                output=schedule.output * present[self.moment.season],
            )
        dead, landed = (
            each.expand(years, -1, -1, -1, -1).flatten(0, 2).index_select(0, self.f_rows)
            for each in (schedule.dead, schedule.landed)
        )
        output = schedule.output[:, None].expand(years, -1, -1, -1)
        by_cohort = self._by_cohort(dead, self.f_time), self._by_cohort(output, self.spawning_times)
        fixed = _Fixed(schedule, forcing.drivers, dead, landed, *by_cohort)
        return lambda *arguments: self._matrix(fixed, *arguments)

    def _by_cohort(self, by_age: Tensor, times: Tensor | slice) -> Tensor:
        """Turn (times, …, A) into (times, …, C), with zero for the cohorts yet to come."""
        shape = (len(by_age), *(1,) * (by_age.dim() - 2), self.born.shape[1])
        age = self.cohort_age[times].view(shape).expand(*by_age.shape[:-1], -1)
        return by_age.gather(-1, age) * self.born[times].view(shape)

    def _met(self, by_area: Tensor) -> Tensor:
        """Turn (Y, S, P, G, X) into (n, G, X): what each F meets, in its season and area."""
        return by_area.flatten(0, -3).index_select(0, self.f_place)

    def _matrix(self, fixed: _Fixed, seasons: Seasons, entrants: Tensor, image: Image) -> Tensor:
        fisheries, recruits, arrivals = self.parts
        felt = seasons.total if arrivals.prompt else seasons.total * arrivals.present[:, None]
        total = self._by_cohort(felt.flatten(0, 1), slice(None))
        alive = entrants * torch.exp(-before(total, 0))  # (Y × S, P, G, C)
        f = seasons.f.flatten().index_select(0, self.f_rows)
        if isinstance(fisheries.removals, Baranov):
            span = fisheries.span.flatten()[self.f_time % len(fisheries.span)]
            caused = fixed.dead_by_cohort * (f * span)[:, None, None]
        else:
            slope = fisheries.removals.total_slope(fisheries.fished(seasons.f, fixed.schedule.dead))
            caused = self._by_cohort(f[:, None, None] * fixed.dead * self._met(slope), self.f_time)
        caused, blocks = caused.flatten(1).T, []
        if len(self.recruit_rows):
            sums = fixed.output_by_cohort * alive[self.spawning_times]
            if self.moment.elapsed:
                sums = sums * torch.exp(-self.moment.elapsed * total[self.spawning_times])
            by_f = ((sums.flatten(2) @ caused) * self.before_spawning).sum(1)
            block = self._columns(sums.sum(1), by_f)
            block = pad(block, (0, 0, recruits.lag, 0))[: len(block)] if recruits.lag else block
            block = block * recruits.slope(image.parents, fixed.drivers)[:, None]
            blocks.append(block if recruits.solved.all() else block[self.recruit_rows])
        if len(f):
            taken = fixed.landed * self._met(seasons.exposure)
            sums = self._by_cohort(taken, self.f_time) * self._met(alive)
            by_f = (sums.flatten(1) @ caused) * self.earlier
            if isinstance(fisheries.removals, Baranov):  # F also thins the stock within its season
                slope = fisheries.removals.exposure_slope(seasons.total, fisheries.span)
                thinning = (taken * self._met(slope * seasons.numbers)).flatten(1)
                by_f = by_f - (thinning @ fixed.dead.flatten(1).T) * (self.together * f)
            factor = -fisheries.limit_slope(image.wanted) / (image.available + 1e-30)
            blocks.append(self._columns(sums, by_f) * factor[:, None])
        return torch.cat(blocks)

    def _columns(self, by_cohort: Tensor, lost_to_f: Tensor) -> Tensor:
        """Join the derivatives in the unknown recruitments, from (rows, G, C), and in log F."""
        _, recruits, arrivals = self.parts
        if arrivals.shift.any():
            cohorts = self.cohort_of_year.expand(len(by_cohort), -1, -1)
            by_year = pad(by_cohort, (0, 1)).gather(-1, cohorts).sum(1)
        else:
            by_year = by_cohort.sum(1)[:, recruits.earlier :]
            by_year = by_year if recruits.solved.all() else by_year[:, self.recruit_rows]
        return torch.cat([by_year, -lost_to_f], 1)

"""The dynamics of all years at once, for a stock whose fish neither move nor change their growth.

Given recruitment and F, numbers at age are cumulative sums along cohorts. But recruitment follows
from earlier spawning, and F from the catch. So x = (log recruitment, log F) solves x = T(x), where
one evaluation of T is one pass over the whole timeline.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._fishing import Baranov
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import before, map_tensors, moment_of, register
from torchassess.assessment.population._equilibrium import spawning_by_area
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons
from torchassess.assessment.population._implicit import attach, solve
from torchassess.assessment.population._recruits import Drivers, Recruits


class Forcing(NamedTuple):
    """What the dynamics start from and are driven by."""

    drivers: Drivers
    numbers: Tensor  # (P, G, A) on 1 January of the first year; the first age is replaced
    spawning: Tensor  # in the years before
    known_f: Tensor | None  # (Y, S, F)
    catch: Tensor  # (Y, S, F), where F is found from it


class History(NamedTuple):
    """The stock in every year."""

    seasons: Seasons
    recruits: Tensor  # (Y,)
    spawning: Tensor  # (Y, P)


class _Image(NamedTuple):
    """T(x), and the steps on the way that its Jacobian needs."""

    x: Tensor
    parents: Tensor
    available: Tensor
    wanted: Tensor  # log F before its limit


class Timeline(nn.Module):
    """Finds the history that is consistent with the recruitment curve and the catches."""

    recruit_rows: Tensor
    recruit_position: Tensor
    f_rows: Tensor
    f_position: Tensor
    f_time: Tensor
    f_area: Tensor
    younger: Tensor
    cohort_age: Tensor
    born: Tensor
    earlier: Tensor
    together: Tensor
    before_spawning: Tensor

    def __init__(self, model: StockModel, fisheries: Fisheries, recruits: Recruits) -> None:
        super().__init__()
        self.parts = (fisheries, recruits)
        self.moment = moment_of(model, model.spawning_month)
        years, seasons, fleets = fisheries.solved.shape
        ages = len(model._ages)
        f_rows, recruit_rows = np.flatnonzero(fisheries.solved), np.flatnonzero(recruits.solved)
        self.counts = [len(recruit_rows), len(f_rows)]
        time, area = f_rows // fleets, fisheries.area.numpy()[f_rows % fleets]
        age = np.subtract.outer(np.arange(years).repeat(seasons), np.arange(1 - ages, years))
        same_area = area[:, None] == area
        wait = (np.arange(years) * seasons + self.moment.season)[:, None, None] - time
        in_area = np.arange(model.areas)[:, None] == area
        register(
            self,
            recruit_rows=recruit_rows,
            recruit_position=recruits.solved.cumsum() * recruits.solved,
            f_rows=f_rows,
            f_position=fisheries.solved.cumsum().reshape(years, seasons, -1) * fisheries.solved,
            f_time=time,
            f_area=area,
            younger=-np.tri(ages, k=-1),
            cohort_age=age.clip(0, ages - 1),
            born=(age >= 0).astype(float),
            earlier=(same_area & (time[:, None] > time)).astype(float),
            together=(same_area & (time[:, None] == time)).astype(float),
            before_spawning=in_area * ((wait > 0) + (wait == 0) * float(self.moment.elapsed or 0)),
        )

    def forward(self, schedule: Schedule, forcing: Forcing, order: int) -> History:
        """Return the history, with derivatives exact up to `order`."""
        x = forcing.catch.new_zeros(0)
        if any(self.counts):
            with torch.no_grad():
                plain = map_tensors(Tensor.detach, (schedule, forcing))
                x, inverse = solve(lambda x: self._linearize(x, *plain), self._start(*plain))

            def image(x: Tensor) -> Tensor:
                return self._image(self._history(x, schedule, forcing), schedule, forcing).x

            x = attach(image, x, inverse, order)
        return self._history(x, schedule, forcing)

    def _start(self, schedule: Schedule, forcing: Forcing) -> Tensor:
        """Return the recruitment and F that a stock untouched by the catches would imply."""
        level = forcing.drivers.level[self.recruit_rows]
        x = pad(level, (0, self.counts[1]), value=-30.0)
        return self._image(self._history(x, schedule, forcing), schedule, forcing).x

    def _history(self, x: Tensor, schedule: Schedule, forcing: Forcing) -> History:
        fisheries, recruits = self.parts
        solved_recruits, solved_f = x.exp().split(self.counts)
        if recruits.solved.all():
            born = solved_recruits
        else:
            born = forcing.drivers.level.exp()
            if self.counts[0]:
                spread = pad(solved_recruits, (1, 0))[self.recruit_position]
                born = torch.where(recruits.follows_curve, spread, born)
        f = forcing.known_f
        if f is None or self.counts[1]:
            spread = pad(solved_f, (1, 0))[self.f_position]
            f = spread if f is None else f + spread
        fished = fisheries.fished(f, schedule.dead)
        natural = schedule.natural[:, :, None]
        total, exposure = fisheries.removals._mortality(fished, natural, fisheries.span)
        numbers = self._numbers(self._entrants(born, schedule, forcing), total)
        seasons = Seasons(numbers, total, exposure, f)
        return History(seasons, born, spawning_by_area(seasons, schedule.output, self.moment))

    def _entrants(self, recruits: Tensor, schedule: Schedule, forcing: Forcing) -> Tensor:
        """Return each cohort's numbers when first seen, oldest first: (P, G, A − 1 + Y)."""
        older = forcing.numbers[..., 1:].flip(-1)
        return torch.cat([older, recruits * schedule.shares.movedim(0, -1)], -1)

    def _numbers(self, entrants: Tensor, total: Tensor) -> Tensor:
        """Return the numbers (Y, S, P, G, A) at the start of each season."""
        seasonal = total.shape[1] > 1
        annual = (total.sum(1) if seasonal else total.squeeze(1)).movedim(0, -1)  # (P, G, A, Y)
        ages, cohorts = annual.shape[-2], entrants.shape[-1]
        # Reading rows that are one longer than they were written shifts row a left by a places,
        # which puts each cohort in a column of its own.
        flat = pad(annual, (ages - 1, 0, 0, 1)).flatten(-2)[..., : ages * (cohorts + 1)]
        log_survival = self.younger @ flat.unflatten(-1, (ages, cohorts + 1))
        alive = pad(entrants, (0, 1))[..., None, :] * log_survival.exp()
        alive = alive.flatten(-2)[..., : ages * cohorts].unflatten(-1, (ages, cohorts))
        young, joining = alive[..., ages - 1 :].split([ages - 1, 1], -2)
        # The plus group is a linear recurrence. Centring its summed mortality averts overflow.
        summed = before(annual[..., -1:, :], -1)
        discount = (summed - 0.5 * summed[..., -1:].detach()).exp()
        plus = (joining * discount).cumsum(-1) / discount
        numbers = torch.cat([young, plus], -2).movedim(-1, 0).unsqueeze(1)
        return numbers * torch.exp(-before(total, 1)) if seasonal else numbers

    def _image(self, history: History, schedule: Schedule, forcing: Forcing) -> _Image:
        fisheries, recruits = self.parts
        parents = log_recruits = available = wanted = log_f = forcing.catch.new_zeros(0)
        if self.counts[0]:
            parents = recruits.parents(history.spawning.sum(-1), forcing.spawning)
            log_recruits = forcing.drivers.level + recruits.log_relative(parents, forcing.drivers)
            if not recruits.solved.all():
                log_recruits = log_recruits[self.recruit_rows]
        if self.counts[1]:
            exposed = history.seasons.numbers * history.seasons.exposure
            available = fisheries.available(exposed, schedule.landed).flatten()[self.f_rows]
            wanted = forcing.catch.flatten()[self.f_rows].log() - (available + 1e-30).log()
            log_f = fisheries.limited(wanted)
        return _Image(torch.cat([log_recruits, log_f]), parents, available, wanted)

    def _by_cohort(self, by_age: Tensor, times: Tensor | slice) -> Tensor:
        """Turn (times, …, A) into (times, …, cohorts), with zero for cohorts yet to come."""
        shape = (len(by_age), *(1,) * (by_age.dim() - 2), self.born.shape[1])
        age = self.cohort_age[times].view(shape).expand(*by_age.shape[:-1], -1)
        return by_age.gather(-1, age) * self.born[times].view(shape)

    def _linearize(self, x: Tensor, schedule: Schedule, forcing: Forcing) -> tuple[Tensor, Tensor]:
        """Return T(x) and ∂T/∂x.

        Spawning output and the catch per unit F are sums over cohorts of w × N. Following cohorts
        into the plus group, log N = log recruits − Σ earlier mortality. So the derivative of such
        a sum in a cohort's log recruitment is that cohort's w × N, and in an earlier log F it is
        minus the inner product of w × N with the mortality that this F causes in each cohort.
        """
        fisheries, recruits = self.parts
        history = self._history(x, schedule, forcing)
        image = self._image(history, schedule, forcing)
        numbers, total, exposure, f = history.seasons
        years, seasons = f.shape[:2]

        def at_own_time(by_area: Tensor) -> Tensor:
            return by_area.expand_as(total).flatten(0, 1)[self.f_time, self.f_area]

        def of_own_fleet(by_fleet: Tensor) -> Tensor:
            return by_fleet.expand(years, -1, -1, -1, -1).flatten(0, 2)[self.f_rows]

        lost = before(self._by_cohort(total.flatten(0, 1), slice(None)), 0)
        alive = self._entrants(history.recruits, schedule, forcing) * torch.exp(-lost)
        pressure = f.flatten()[self.f_rows, None, None] * of_own_fleet(schedule.dead)
        slope = fisheries.removals._total_slope(fisheries.fished(f, schedule.dead), fisheries.span)
        caused = self._by_cohort(pressure * at_own_time(slope), self.f_time).flatten(1)
        columns = self.recruit_rows + recruits.earlier
        blocks = []
        if self.counts[0]:
            times = slice(self.moment.season, None, seasons)
            output = schedule.output[:, None].expand_as(total[:, 0])
            if self.moment.elapsed:
                output = output * torch.exp(-self.moment.elapsed * total[:, self.moment.season])
            sums = self._by_cohort(output, times) * alive[times]  # (Y, P, G, cohorts)
            by_f = -((sums.flatten(2) @ caused.T) * self.before_spawning).sum(1)
            block = torch.cat([sums.sum((1, 2))[:, columns], by_f], 1)
            block = pad(block, (0, 0, recruits.lag, 0))[:years]
            block = block * recruits.slope(image.parents, forcing.drivers)[:, None]
            blocks.append(block[self.recruit_rows])
        if self.counts[1]:
            taken = of_own_fleet(schedule.landed) * at_own_time(exposure)
            sums = self._by_cohort(taken, self.f_time) * alive[self.f_time, self.f_area]
            by_f = -(sums.flatten(1) @ caused.T) * self.earlier
            if isinstance(fisheries.removals, Baranov):  # F also thins the stock within its season
                thinning = fisheries.removals._exposure_slope(total, fisheries.span) * numbers
                own = (taken * at_own_time(thinning)).flatten(1) @ pressure.flatten(1).T
                by_f = by_f + own * self.together
            factor = -fisheries.limit_slope(image.wanted) / (image.available + 1e-30)
            blocks.append(torch.cat([sums.sum(1)[:, columns], by_f], 1) * factor[:, None])
        return image.x, torch.cat(blocks)

"""The dynamics of all years at once, for a stock whose fish keep their area, sex and growth.

Given recruitment and F, numbers at age are cumulative sums along cohorts. But recruitment follows
from earlier spawning, and F from the catch. So x = (log recruitment, log F) solves x = T(x), where
one evaluation of T is one pass over the whole timeline.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import (
    before,
    map_tensors,
    register,
    spawning_moment,
)
from torchassess.assessment.population._arrivals import Arrivals
from torchassess.assessment.population._equilibrium import spawning_by_area
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons
from torchassess.assessment.population._implicit import Memory, attach, solve
from torchassess.assessment.population._jacobian import Forcing, Image, Jacobian
from torchassess.assessment.population._recruits import Recruits


class History(NamedTuple):
    """The stock in every year."""

    seasons: Seasons
    recruits: Tensor  # (Y,)
    spawning: Tensor  # (Y, P)


class Timeline(nn.Module):
    """Finds the history that is consistent with the recruitment curve and the catches."""

    recruit_rows: Tensor
    recruit_position: Tensor
    f_rows: Tensor
    f_position: Tensor
    younger: Tensor

    def __init__(
        self, model: StockModel, fisheries: Fisheries, recruits: Recruits, arrivals: Arrivals
    ) -> None:
        super().__init__()
        self.parts = (fisheries, recruits, arrivals)
        self.moment = spawning_moment(model)
        years, seasons, _ = fisheries.solved.shape
        ages = len(model.ages)
        f_rows, recruit_rows = np.flatnonzero(fisheries.solved), np.flatnonzero(recruits.solved)
        self.counts = [len(recruit_rows), len(f_rows)]
        self.jacobian, self._memory = Jacobian(model, fisheries, recruits, arrivals), Memory()
        register(
            self,
            recruit_rows=recruit_rows,
            recruit_position=recruits.solved.cumsum() * recruits.solved,
            f_rows=f_rows,
            f_position=fisheries.solved.cumsum().reshape(years, seasons, -1) * fisheries.solved,
            younger=-np.tri(ages, k=-1),
        )

    def forward(self, schedule: Schedule, forcing: Forcing, order: int) -> History:
        """Return the history, with derivatives exact up to `order`."""
        x = forcing.catch.new_zeros(0)
        if any(self.counts):
            plain = map_tensors(Tensor.detach, (schedule, forcing))
            x, inverse = self._solve(*plain, order=order)

            def image(x: Tensor) -> Tensor:
                return self._image(self._history(x, schedule, forcing), schedule, forcing).x

            x = attach(image, x, inverse, order)
        return self._history(x, schedule, forcing)

    @torch.no_grad()
    def _solve(self, schedule: Schedule, forcing: Forcing, *, order: int) -> tuple[Tensor, Tensor]:
        """Return the solution and J⁻¹, starting from what an unfished stock would imply."""
        slope = self.jacobian(schedule, forcing)

        def linearize(x: Tensor) -> tuple[Tensor, Tensor]:
            history = self._history(x, schedule, forcing)
            image = self._image(history, schedule, forcing)
            entrants = self._entrants(history.recruits, schedule, forcing)
            return image.x, slope(history.seasons, entrants, image)

        unfished = pad(forcing.drivers.level[self.recruit_rows], (0, self.counts[1]), value=-30.0)
        start = self._image(self._history(unfished, schedule, forcing), schedule, forcing).x
        return solve(linearize, start, order, self._memory)

    def _history(self, x: Tensor, schedule: Schedule, forcing: Forcing) -> History:
        fisheries, recruits, arrivals = self.parts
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
        total, exposure = fisheries.removals.mortality(fished, natural, fisheries.span)
        entrants = self._entrants(born, schedule, forcing)
        if arrivals.prompt:
            numbers = self._numbers(entrants, total)
        else:
            present = arrivals.present[:, None]
            numbers = self._numbers(entrants, total * present) * present
        seasons = Seasons(numbers, total, exposure, f)
        spawning = spawning_by_area(seasons, arrivals.parents(schedule.output), self.moment)
        if forcing.added_spawning is not None:
            spawning = spawning + pad(forcing.added_spawning[None], (0, 0, 0, len(born) - 1))
        return History(seasons, born, spawning)

    def _entrants(self, recruits: Tensor, schedule: Schedule, forcing: Forcing) -> Tensor:
        born = recruits * schedule.shares.movedim(0, -1)
        return self.parts[2].entrants(born, schedule.natural, forcing.numbers, forcing.waiting)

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

    def _image(self, history: History, schedule: Schedule, forcing: Forcing) -> Image:
        fisheries, recruits, _ = self.parts
        parents = log_recruits = available = wanted = log_f = forcing.catch.new_zeros(0)
        if self.counts[0]:
            parents = recruits.parents(history.spawning.sum(-1), forcing.spawning)
            log_recruits = recruits.log_recruits(parents, forcing.drivers)
            if not recruits.solved.all():
                log_recruits = log_recruits[self.recruit_rows]
        if self.counts[1]:
            exposed = history.seasons.numbers * history.seasons.exposure
            available = fisheries.available(exposed, schedule.landed).flatten()[self.f_rows]
            wanted = forcing.catch.flatten()[self.f_rows].log() - (available + 1e-30).log()
            log_f = fisheries.limited(wanted)
        return Image(torch.cat([log_recruits, log_f]), parents, available, wanted)

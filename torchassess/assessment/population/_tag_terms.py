"""The recaptures expected of tagged fish, their likelihood, and their simulator.

R is the number of releases, and T that of the seasons for which the earliest is followed.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tags import Tagging
from torchassess.assessment.population._arrays import before, register
from torchassess.assessment.population._equilibrium import by_age_left
from torchassess.assessment.population._samples import Scene
from torchassess.inference import standard_gamma


class TagTerms(nn.Module):
    """A negative binomial for each period's recaptures, and a multinomial among fisheries."""

    year: Tensor
    season: Tensor
    age: Tensor
    period: Tensor
    into_periods: Tensor
    eligible: Tensor
    released: Tensor
    observed: Tensor
    emphasis: Tensor

    def __init__(self, model: StockModel, part: Tagging) -> None:
        super().__init__()
        self.part, self.fisheries = part, list(model.fisheries)
        self.fleets, self.first_year = len(model.fleets), model.first_year
        self.seasons, releases = len(model.seasons), part.releases
        self.starts = np.array([self._time(each.year, each.season) for each in releases])
        self.end = len(model.years) * self.seasons
        time = self.starts[:, None] + np.arange(self.end - self.starts.min())
        followed, time = time < self.end, time.clip(max=self.end - 1)
        year = time // self.seasons
        age = np.array([[each.age - model.first_age] for each in releases]) + year - year[:, :1]
        period = np.arange(time.shape[1]).clip(max=part.last_period)
        eligible = np.zeros((len(releases), model.areas, len(model.groups)))
        for row, each in enumerate(releases):
            sexes = [each.sex in ("both", group.biology.sex) for group in model.groups]
            eligible[row, each.area - 1] = sexes
        fitted = np.arange(part.mixing_periods, part.last_period + 1)
        register(
            self,
            year=year,
            season=time % self.seasons,
            age=age.clip(max=len(model.ages) - 1),
            period=1.0 * period,
            into_periods=1.0 * (followed[:, None] & (period == fitted[:, None])),
            eligible=eligible,
            released=[each.count for each in releases],
            observed=self._observed()[:, part.mixing_periods :],
            emphasis=np.array([[each.total_emphasis, each.fleet_emphasis] for each in releases]).T,
        )

    def _time(self, year: int, season: int) -> int:
        return (year - self.first_year) * self.seasons + season - 1

    def _observed(self) -> np.ndarray:
        part, data = self.part, self.part.data
        rows = {each.group: row for row, each in enumerate(part.releases)}
        counts = np.zeros((len(rows), part.last_period + 1, len(self.fisheries)))
        columns = (data.group, data.year, data.column("season", 1), data.fishery, data.recaptured)
        for group, year, season, fishery, count in zip(*columns, strict=True):
            period = min(self._time(year, season) - self.starts[rows[group]], part.last_period)
            counts[rows[group], period, self.fisheries.index(fishery)] += count
        return counts

    def _met(self, by_age: Tensor) -> Tensor:
        """Turn (Y, S, …, A) into what each release meets, (R, T, …)."""
        year = self.year if len(by_age) > 1 else torch.zeros_like(self.year)
        return by_age.movedim(-1, 2)[year, self.season, self.age]

    def _shares(self, scene: Scene, logits: list[Parameter | None], default: float) -> Tensor:
        given = self.period.new_full((), default)
        return torch.stack(
            [given if each is None else scene.values(each).sigmoid() for each in logits]
        )

    def _alive(self, scene: Scene, total: Tensor) -> Tensor:
        """Return the tags (R, T, P, G) at the start of each season, under mortality `total`."""
        schedule, releases = scene.run.schedule, self.part.releases
        kept = 1 - self._shares(scene, [each.initial_loss_logit for each in releases], 0)
        untagged = (
            self._met(scene.run.seasons.numbers)[:, 0] * self.eligible + 1e-100 * self.eligible
        )
        alive = untagged * (self.released * kept / untagged.sum((1, 2)))[:, None, None]
        if schedule.movement is None and schedule.steady_sex_change is None:
            return alive[:, None] * torch.exp(-before(total, 1))
        changes = moves = None
        if schedule.steady_sex_change is not None:
            changes = self._met(schedule.steady_sex_change.movedim(2, -1)).unbind(1)
        if schedule.movement is not None:
            movement = schedule.movement if scene.dynamics.lag else by_age_left(schedule.movement)
            moves = self._met(movement.movedim(3, -1)).unbind(1)
        seasons = []
        for step, survival in enumerate(torch.exp(-total).unbind(1)):
            seasons.append(alive)
            alive = alive * survival if changes is None else (alive * survival) @ changes[step]
            if moves is not None:
                alive = (alive.mT[..., None] * moves[step]).sum(2).mT
        return torch.stack(seasons, 1)

    def expected(self, scene: Scene) -> Tensor:
        """Return the recaptures reported, (R, fitted periods, F)."""
        part, run, fisheries = self.part, scene.run, scene.dynamics.fisheries
        loss = self._shares(scene, [each.chronic_loss_logit for each in part.releases], 0)
        total, exposure = fisheries.removals.mortality(
            self._met(fisheries.fished(run.seasons.f, run.schedule.dead)),
            self._met(run.schedule.natural)[:, :, None] + loss[:, None, None, None],
            fisheries.span[self.season, 0],
        )
        exposed = fisheries.in_own_area((self._alive(scene, total) * exposure)[..., None])[..., 0]
        retained = self._met(fisheries.per_fish(run.gears, run.body, "retained", "numbers"))
        caught = run.seasons.f[self.year, self.season] * (exposed * retained).sum(-1)
        reporting = [part.reporting.get(name) for name in self.fisheries]
        share = self._shares(scene, [each.logit if each else None for each in reporting], 1)
        none = share.new_zeros(())
        decay = torch.stack([scene.values(each.decay) if each else none for each in reporting])
        return (
            self.into_periods @ (caught * share * (self.period[:, None] * decay).exp()) + part.added
        )

    def _totals(self, scene: Scene, expected: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the size of each period's negative binomial."""
        mean = expected.sum(-1) + self.part.added * (self.fleets - len(self.fisheries))
        ratio = torch.stack([scene.values(each.overdispersion) for each in self.part.releases])
        return mean, mean / (ratio[:, None] - 1)

    def forward(self, scene: Scene) -> dict[str, Tensor]:
        """Return the two likelihood components, with their emphasis."""
        expected, count = self.expected(scene), self.observed.sum(-1)
        mean, size = self._totals(scene, expected)
        ways = (count + size).lgamma() - size.lgamma() - (count + 1).lgamma()
        totals = size * torch.log1p(mean / size) + count * torch.log1p(size / mean) - ways
        fleets = -(self.observed * (expected / mean[..., None]).log()).sum(-1)
        return {
            "tag_fleets": self.emphasis[1] @ fleets.sum(-1),
            "tag_totals": self.emphasis[0] @ totals.sum(-1),
        }

    def recaptures(self, scene: Scene) -> dict[str, np.ndarray]:
        """Return, for each release and fitted period, when it begins and its total's mean and SD.

        ``row`` counts the releases, and ``bin`` the seasons since.
        """
        mean, size = self._totals(scene, self.expected(scene))
        row, period = np.indices(mean.shape)
        period += self.part.mixing_periods
        time, sd = self.starts[row] + period, (mean + mean.square() / size).sqrt()
        totals = {"observed": self.observed.sum(-1), "expected": mean, "sd": sd}
        columns = {
            "year": self.first_year + time // self.seasons,
            "season": time % self.seasons + 1,
            "row": row,
            "bin": period,
            **{name: each.numpy(force=True) for name, each in totals.items()},
        }
        return {name: column[time < self.end] for name, column in columns.items()}

    def simulate(self, scene: Scene, generator: torch.Generator) -> dict[str, Any]:
        """Draw a new table of the recaptures in the periods that are fitted."""
        expected = self.expected(scene)
        _, size = self._totals(scene, expected)
        # Poisson counts whose means share one gamma factor have that total and that split.
        factor = standard_gamma(size, generator) / size
        counts = torch.poisson(expected * factor[..., None], generator).cpu().numpy()
        release, period, fishery = np.indices(counts.shape).reshape(3, -1)
        time = self.starts[release] + self.part.mixing_periods + period
        kept = (time < self.end) & (counts.ravel() > 0)
        kept[0] |= not kept.any()
        return {
            "group": [self.part.releases[row].group for row in release[kept]],
            "year": self.first_year + time[kept] // self.seasons,
            "season": time[kept] % self.seasons + 1,
            "fishery": [self.fisheries[column] for column in fishery[kept]],
            "recaptured": counts.ravel()[kept],
        }

"""Lengths that depend on the years before: growth that changes, and size-selective survival."""

import torch
from torch import Tensor

from torchassess.assessment.population._arrays import join_years, split_years
from torchassess.assessment.population._gear import Gear
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons
from torchassess.assessment.population._life import Body, Life
from torchassess.assessment.population._values import Resolver


class ChangingGrowth:
    """The conditions of a year loop, which it works out from the lengths that it carries.

    Under size-selective survival a cohort's length is its unfished length times its `potential`,
    the product of all the ratios of the survivors' mean length to the mean length before. That
    is eq 49 of Methot (2000).
    """

    def __init__(
        self,
        life: Life,
        fisheries: Fisheries,
        values: Resolver,
        gears: dict[str, Gear],
        steady: tuple[Schedule, Body],
        selective: bool,
    ) -> None:
        self._life, self._fisheries, self._values = life, fisheries, values
        years = len(fisheries.catch)
        self._schedules = split_years(steady[0], years)
        self._bodies = split_years(steady[1], years)
        self._gears = split_years({name: gears[name] for name in fisheries.fleets}, years)
        self._curves = split_years(life.curves(values), years)
        self._sizes = [group.first_year(values) for group in life.lengths.groups]
        self._start = self._end = [each.start for each in self._sizes]
        self._means = [each.mean for each in self._sizes]
        self._potential = torch.ones_like(torch.stack(self._start)) if selective else None
        self._first = life.lengths.first_change or 0
        self._last_season: Tensor | None = None

    def schedule(self, year: int) -> Schedule:
        """Return the year's schedule, with a year axis of length one."""
        if year < self._first:
            return self._schedules[year]
        lengths, fisheries = self._life.lengths, self._fisheries
        grown = [
            group.later_year(self._values, year, start)
            for group, start in zip(lengths.groups, self._start, strict=True)
        ]
        means, self._end = [each[0] for each in grown], [each[1] for each in grown]
        if self._potential is not None:
            means = [mean * each for mean, each in zip(means, self._potential, strict=True)]
        self._means = means
        body = self._life.body(self._curves[year], lengths.key(means, self._sizes))
        self._bodies[year] = body
        self._schedules[year] = self._schedules[year]._replace(
            dead=fisheries.per_fish(self._gears[year], body, "dead", "numbers"),
            landed=fisheries.per_fish(self._gears[year], body, "retained"),
            output=body.output,
        )
        return self._schedules[year]

    def body(self, year: int) -> Body:
        """Return the body of a year whose schedule has been asked for."""
        return self._bodies[year]

    def record(self, year: int, seasons: Seasons) -> None:
        """Carry the lengths into the next year."""
        earlier, self._last_season = self._last_season, seasons.numbers[-1]
        if year < self._first:
            return
        joining = self._joining(seasons, earlier)
        self._start = [
            group.next_start(start, end, share)
            for group, start, end, share in zip(
                self._life.lengths.groups, self._start, self._end, joining, strict=True
            )
        ]
        self._sizes = [
            group.next_sizes(mean, sizes, share)
            for group, mean, sizes, share in zip(
                self._life.lengths.groups, self._means, self._sizes, joining, strict=True
            )
        ]
        if self._potential is not None:
            ended = self._potential * self._survivors_ratio(year, seasons)
            plus = torch.lerp(ended[:, -1:], ended[:, -2:-1], joining)
            self._potential = torch.cat([torch.ones_like(plus), ended[:, :-2], plus], -1)

    def _joining(self, seasons: Seasons, earlier: Tensor | None) -> Tensor:
        """Return the newcomers' share (G, 1) of the plus group. `earlier` is a season ago."""
        ways = [group.growth.mix_plus_group for group in self._life.lengths.groups]
        numbers = seasons.numbers[0]
        latest = numbers if earlier is None or len(seasons.numbers) == 1 else earlier

        def share(way: bool | str) -> Tensor:
            oldest = (latest[0] if way == "first_area" else numbers.sum(0))[:, -2:] + 1e-9
            oldest = torch.ones_like(oldest) if way == "evenly" else oldest
            return oldest[:, :1] / oldest.sum(-1, keepdim=True)

        shares = {way: share(way) for way in dict.fromkeys(ways)}
        if len(shares) == 1:
            return shares[ways[0]]
        return torch.stack([shares[way][group] for group, way in enumerate(ways)])

    def _survivors_ratio(self, year: int, seasons: Seasons) -> Tensor:
        """Return the mean length of a year's survivors over the mean length before, (G, A)."""
        fisheries, key = self._fisheries, self._bodies[year].key
        assert key is not None
        key = key[0, :, key.shape[2] // 2]  # (S, G, A, L)
        dead = []
        for gear in self._gears[year].values():
            age, length = gear.shares["dead"]
            share = age[0, ..., None] * (1 if length is None else length[0, :, None])
            dead.append(share.expand(key.shape[1:]).flatten(-2))
        fished = fisheries.fished(seasons.f, torch.stack(dead))  # (S, P, G, A × L)
        total, _ = fisheries.removals.mortality(fished, torch.ones_like(fished), fisheries.span)
        survival = torch.exp(-total).unflatten(-1, key.shape[-2:])
        survivors = key * ((seasons.numbers[..., None] + 1e-30) * survival).sum(1)
        midpoints = self._life.lengths.midpoints
        return ((survivors @ midpoints) / survivors.sum(-1) / (key @ midpoints)).prod(0)

    def outcome(self) -> tuple[Schedule, Body]:
        """Return the schedule and body of all years."""
        return join_years(self._schedules), join_years(self._bodies)

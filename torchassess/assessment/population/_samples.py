"""The fish from which each row of data was drawn."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchassess.assessment.parts._observations import SampleTable
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import Moment, moment_of, register, stack
from torchassess.assessment.population._dynamics import Dynamics, Run
from torchassess.assessment.population._gear import per_fish
from torchassess.assessment.population._row_tables import RowTables


class DataFit(NamedTuple):
    """One set of data beside what the model expects of it.

    Attributes
    ----------
    year, season
        Of each row; seasons count from one.
    observed, expected
        Shape (R,), or (R, columns) for compositions and size at age. Compositions are proportions
        as the likelihood sees them, females' bins before males' in a model with two sexes.
    terms
        The negative log likelihood of each row, before `emphasis`.
    sd, scale
        The error's SD, of the logarithm if `scale` is "log". For an index with centre "mean",
        `expected` is the mean.
    sample_size, used, bins
        For compositions: the size used by the likelihood, the columns that count in each row, and
        each column's lower edge.
    """

    component: str
    fleet: str
    year: tuple[int, ...]
    season: tuple[int, ...]
    observed: Tensor
    expected: Tensor
    terms: Tensor
    emphasis: float
    sd: Tensor | None = None
    scale: str | None = None
    sample_size: Tensor | None = None
    used: Tensor | None = None
    bins: tuple[float, ...] = ()
    log_q: Tensor | None = None

    @property
    def effective_sample_size(self) -> Tensor:
        """Each composition's sample size as its residuals imply it (Methot 2000, eq 37)."""
        variance = (self.expected * (1 - self.expected)).sum(-1)
        return variance / (self.observed - self.expected).square().sum(-1)


class Scene:
    """A run as the data see it. It keeps what several sets of data have in common."""

    def __init__(self, dynamics: Dynamics, run: Run) -> None:
        self.dynamics, self.run, self.values = dynamics, run, run.values
        self._present: dict[tuple[int, Moment], Tensor] = {}
        self._pieces: dict[int, Sequence[Tensor]] = {}

    @cached_property
    def exposed(self) -> Tensor:
        """The fish (Y, S, P, G, A) that one unit of F takes, if fully selected."""
        return self.dynamics.fisheries.exposed(self.run.seasons, self.run.schedule.dead)

    @cached_property
    def landings(self) -> Tensor:
        """Each fishery's retained catch (Y, S, F), in its own measure."""
        available = self.dynamics.fisheries.available(self.exposed, self.run.schedule.landed)
        return self.run.seasons.f * available

    def fishery(self, fleet: str) -> int:
        """Return a fleet's place among the fisheries."""
        return list(self.dynamics.fisheries.fleets).index(fleet)

    def caught(self, fleet: str, partition: str, measure: str) -> Tensor:
        """Return a part of one fishery's catch, (Y, S)."""
        taken = per_fish(self.run.gears[fleet], self.run.body, partition, measure)
        exposed = self.exposed[:, :, self.dynamics.model.fleets[fleet].area - 1]
        return self.run.seasons.f[..., self.fishery(fleet)] * (exposed * taken).sum((-2, -1))

    def _piece(self, whole: Tensor, first: int, second: int) -> Tensor:
        """Return `whole[:, first, second]`. One split is far cheaper to differentiate than many."""
        if whole.shape[1:3] == (1, 1):
            return whole.squeeze((1, 2))
        if id(whole) not in self._pieces:
            self._pieces[id(whole)] = whole.flatten(1, 2).unbind(1)
        return self._pieces[id(whole)][first * whole.shape[2] + second]

    def present(self, area: int, moment: Moment) -> Tensor:
        """Return the fish (Y, G, A) that a sample meets."""
        if (area, moment) not in self._present:
            seasons, place = self.run.seasons, (moment.season, area)
            if moment.elapsed is None:
                share = self._piece(seasons.exposure, *place)
            else:
                share = torch.exp(-moment.elapsed * self._piece(seasons.total, *place))
            if not (arrivals := self.dynamics.arrivals).prompt:
                share = share * arrivals.sampled[moment.season, moment.step]
            self._present[area, moment] = self._piece(seasons.numbers, *place) * share
        return self._present[area, moment]

    def key(self, season: int, step: int) -> Tensor:
        """Return the age-length key (Y, G, A, L) at a step of growth."""
        assert self.run.body.key is not None
        return self._piece(self.run.body.key, season, step)


class RowPicker(nn.Module):
    """Picks out the year, time and partition of each row of a table."""

    year: Tensor
    moment: Tensor
    partition: Tensor
    sex_of_group: Tensor
    weighed_as: Tensor | None

    def __init__(self, model: StockModel, fleet: str, table: SampleTable, partition: str) -> None:
        super().__init__()
        self.fleet, self.area = fleet, model.fleets[fleet].area - 1
        months = table.column("month", None if table.season else model.fleets[fleet].month)
        times = zip(months, table.column("season", 1), strict=True)
        moments = [moment_of(model, month, season) for month, season in times]
        partitions = getattr(table, "partition", None) or (partition,) * len(table)
        self.moments, self.partitions = (
            list(dict.fromkeys(moments)),
            list(dict.fromkeys(partitions)),
        )
        self.years, self.seasons = table.year, tuple(each.season + 1 for each in moments)
        self.sexes = model.sexes
        sexes = [int(group.biology.sex == "male") for group in model.groups]
        weighed_as = None
        if model.sampled_weights == "first_pattern":
            kinds = [(group.biology.pattern, group.biology.sex) for group in model.groups]
            weighed_as = [kinds.index((1, sex)) for _, sex in kinds]
        self.groups_are_sexes = sexes == list(range(self.sexes))
        year = [each - model.first_year for each in table.year]
        # Samples of different times may share the key of one step of growth.
        steps = [(each.season, each.step) for each in moments]
        self.steps = list(dict.fromkeys(steps))
        if model.length_bins:
            self.through_keys = RowTables([self.steps.index(each) for each in steps], year)
        register(
            self,
            year=year,
            moment=[self.moments.index(each) for each in moments],
            partition=[self.partitions.index(each) for each in partitions],
            sex_of_group=sexes,
            weighed_as=weighed_as,
        )

    def rows(self, options: Sequence[Tensor], which: Tensor | None = None) -> Tensor:
        """Pick each row's year from its own option; one row stands for all if they are alike."""
        if all(option is options[0] for option in options):
            return options[0] if len(options[0]) == 1 else options[0].index_select(0, self.year)
        stacked = stack(options, 0)
        return stacked[which, self.year] if stacked.shape[1] > 1 else stacked[which, 0]

    def by_sex(self, by_group: Tensor) -> Tensor:
        """Sum (R, G, X) over growth patterns, to (R, sexes, X)."""
        if self.groups_are_sexes:
            return by_group
        empty = by_group.new_zeros((len(by_group), self.sexes, by_group.shape[-1]))
        return empty.index_add(1, self.sex_of_group, by_group)

    def forward(self, scene: Scene) -> "Sample":
        """Return the fish behind each row."""
        return Sample(self, scene)


class Sample:
    """The selected fish behind each row: `numbers` (R, G, A), to be thinned by `length`."""

    def __init__(self, sampler: RowPicker, scene: Scene) -> None:
        self._sampler, self._scene = sampler, scene
        self._gear = scene.run.gears[sampler.fleet]
        shares = [self._gear.shares[name] for name in sampler.partitions]
        present = [scene.present(sampler.area, moment) for moment in sampler.moments]
        selected = sampler.rows([share.age for share in shares], sampler.partition)
        self.numbers = sampler.rows(present, sampler.moment) * selected
        self.length: Tensor | None = None
        if given := [share.length for share in shares if share.length is not None]:
            options = [
                torch.ones_like(given[0]) if each.length is None else each.length for each in shares
            ]
            self.length = sampler.rows(options, sampler.partition)

    @cached_property
    def _keys(self) -> Tensor:
        return stack([self._scene.key(*step) for step in self._sampler.steps], 0)

    def at_age(self, factor: Tensor | None = None) -> Tensor:
        """Sum over lengths, each fish counting as `factor` (R, G, L); the result is (R, G, A)."""
        if self.length is not None:
            factor = self.length if factor is None else factor * self.length
        if factor is None:
            return self.numbers
        return self.numbers * self._sampler.through_keys(factor, self._keys.mT)

    def at_length(self) -> Tensor:
        """Sum over ages, to (R, G, L)."""
        numbers = self._sampler.through_keys(self.numbers, self._keys)
        return numbers if self.length is None else numbers * self.length

    def size(self, measure: str) -> Tensor:
        """Return the "length" or "weight" of each length bin, (R, G, L)."""
        if measure == "length":
            return self._scene.dynamics.life.lengths.midpoints[None, None]
        sampler, weight = self._sampler, self._scene.run.body.weight_at_length
        assert weight is not None
        if sampler.weighed_as is not None:
            weight = weight.index_select(2, sampler.weighed_as)
        seasons = weight.unbind(1)
        options = [seasons[min(each.season, len(seasons) - 1)] for each in sampler.moments]
        return sampler.rows(options, sampler.moment)

    def total(self, measure: str) -> Tensor:
        """Return the "numbers", "biomass" or summed "length" of each row's fish, (R,)."""
        return self.by_group(measure).sum(-1)

    def by_group(self, measure: str) -> Tensor:
        """Return each group's part of `total`, (R, G)."""
        sampler, body, given = self._sampler, self._scene.run.body, self._gear.weight
        if measure == "numbers":
            amount = self.at_age()
        elif measure == "length":
            amount = self.at_age(self.size("length"))
        elif given is None and body.weight_at_length is not None:
            amount = self.at_age(self.size("weight"))
        else:
            weight = body.weight if given is None else given[:, :, None]
            last = weight.shape[2] - 1
            options = [weight[:, each.season, min(each.step, last)] for each in sampler.moments]
            amount = self.at_age() * sampler.rows(options, sampler.moment)
        return amount.sum(-1)

"""The fisheries: what is known of their F, and what a season of it does to the stock."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from torchassess.assessment.parts._fishing import (
    SHARPNESS,
    ConstantF,
    EstimatedF,
    FromCatch,
    FromEffort,
    Pope,
    SeasonTable,
)
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._structure import Fleet
from torchassess.assessment.population._arrays import register, season_spans, stack
from torchassess.assessment.population._gear import Gear, per_fish
from torchassess.assessment.population._life import Body
from torchassess.assessment.population._values import Resolver


class Schedule(NamedTuple):
    """All that acts on one fish, year by year."""

    natural: Tensor  # (Y, S, G, A), per year
    dead: Tensor  # (Y, S, F, G, A), fish killed per unit of F
    landed: Tensor  # (Y, S, F, G, A), catch kept per unit of F, in the catch's own measure
    output: Tensor  # (Y, G, A), spawning output
    shares: Tensor  # (Y, P, G), of the recruits
    movement: Tensor | None  # (Y, S, G, A, from, to)
    sex_change: Tensor | None  # (Y, S, A, from, to), over groups
    steady_sex_change: Tensor | None  # likewise, in equilibria and for tagged fish


class Season(NamedTuple):
    """What one season's F is found from."""

    numbers: Tensor  # (P, G, A)
    natural: Tensor  # (G, A)
    dead: Tensor  # (F, G, A)
    landed: Tensor  # (F, G, A)
    span: Tensor
    known_f: Tensor  # (F,)


class Seasons(NamedTuple):
    """The stock in each season. Leading axes are (Y, S), or (S,) within one year."""

    numbers: Tensor  # (…, P, G, A), at its start
    total: Tensor  # (…, P, G, A), mortality over the season
    exposure: Tensor  # (…, P, G, A), catch per selected fish and unit of F
    f: Tensor  # (…, F)


def on_calendar(table: SeasonTable, column: tuple[float, ...], model: StockModel) -> np.ndarray:
    """Spread a column over years and seasons, with zero where it has no row."""
    grid = np.zeros((len(model.years), len(model.seasons)))
    for (year, season), value in zip(table.times, column, strict=True):
        grid[year - model.first_year, season - 1] = value
    return grid


class Fisheries(nn.Module):
    """The fleets that remove fish. A model with none is given one that never fishes."""

    span: Tensor
    area: Tensor
    in_area: Tensor  # (P, F)
    effort: Tensor
    position: Tensor
    catch: Tensor

    def __init__(self, model: StockModel) -> None:
        super().__init__()
        self.fleets, self.removals, self.areas = model.fisheries, model.removals, model.areas
        area = [fleet.area - 1 for fleet in self.fleets.values()] or [0]
        self.one_per_area = area == list(range(model.areas))
        shape = (len(area), len(model.years), len(model.seasons))
        effort, catch, position = np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=np.int64)
        for number, fleet in enumerate(self.fleets.values()):
            fishing = fleet.f_source
            for count, (year, season) in enumerate(model.fished_times(fleet), 1):
                position[number, year - model.first_year, season - 1] = count
            if isinstance(fishing, FromEffort):
                effort[number] = on_calendar(fishing.data, fishing.data.effort, model)
            elif isinstance(fishing, ConstantF):
                effort[number] = position[number] > 0
            elif isinstance(fishing, FromCatch) and fleet.catches is not None:
                catch[number] = on_calendar(fleet.catches.data, fleet.catches.data.catch, model)
        catch = np.ascontiguousarray(np.moveaxis(catch, 0, -1))
        #: Marks (Y, S, F) where F has to be found from the catch.
        self.solved = catch > 0
        spans = season_spans(model).reshape(-1, 1, 1, 1)
        register(self, span=spans, area=area, effort=effort, position=position, catch=catch)
        register(self, in_area=np.equal.outer(range(model.areas), area).astype(float))

    def known_f(self, values: Resolver) -> Tensor | None:
        """Return F (Y, S, F) where it does not come from the catch, or None if it always does."""
        fleets = self.fleets.values()
        if fleets and all(isinstance(fleet.f_source, FromCatch) for fleet in fleets):
            return None
        known = [self._known_f(number, fleet, values) for number, fleet in enumerate(fleets)]
        return stack(known or [self.effort[0]], -1)

    def _known_f(self, number: int, fleet: Fleet, values: Resolver) -> Tensor:
        fishing, effort = fleet.fishing, self.effort[number]
        if isinstance(fishing, EstimatedF):
            return pad(values.stored(fishing).exp(), (1, 0))[self.position[number]]
        if isinstance(fishing, FromEffort):
            return values(fishing.log_q, 2).exp() * effort
        return values(fishing.f, 2) * effort if isinstance(fishing, ConstantF) else effort

    def targets(self, values: Resolver) -> Tensor:
        """Return the true catches (Y, S, F) from which F is found; zero elsewhere."""
        given = [fleet.catches and fleet.catches.multiplier for fleet in self.fleets.values()]
        if not any(given):
            return self.catch
        one = self.catch.new_ones(())
        return self.catch / stack([values(each, 2) if each else one for each in given], -1)

    def initial_f(self, values: Resolver) -> Tensor | None:
        """Return F (S, F) before the first year, or None if the stock was unfished."""
        if not any(fleet.initial for fleet in self.fleets.values()):
            return None
        grid = [[self.catch.new_zeros(())] * len(self.fleets) for _ in self.span]
        for number, fleet in enumerate(self.fleets.values()):
            for each in fleet.initial:
                grid[each.season - 1][number] = values.in_year(each.f, 0)
        return torch.stack([torch.stack(row) for row in grid])

    def per_fish(
        self, gears: dict[str, Gear], body: Body, partition: str, measure: str | None = None
    ) -> Tensor:
        """Return what each fishery takes (Y, S, F, G, A), by default in its catch's measure."""
        taken = []
        for name, fleet in self.fleets.items():
            own = "biomass" if fleet.catches is None else fleet.catches.measure
            taken.append(per_fish(gears[name], body, partition, measure or own))
        result = stack(taken or [torch.ones_like(body.weight[:1, :, 0])], 2)
        return result.expand(-1, len(self.span), -1, body.weight.shape[-2], -1)

    def fished(self, f: Tensor, dead: Tensor) -> Tensor:
        """Sum F (…, F) times selectivity (…, F, G, A) over the fisheries of each area."""
        if self._is_steady(dead, f.shape[:-1]):
            return torch.einsum("yspf,sfga->yspga", f[:, :, None] * self.in_area, dead[0])
        each = f[..., None, None] * dead
        if self.one_per_area:
            return each
        if self.areas == 1:
            return each.sum(-3, keepdim=True)
        empty = each.new_zeros((*each.shape[:-3], self.areas, *each.shape[-2:]))
        return empty.index_add(-3, self.area, each)

    def in_own_area(self, by_area: Tensor) -> Tensor:
        """Turn (…, P, G, A) into what each fishery meets, which broadcasts to (…, F, G, A)."""
        if self.one_per_area or self.areas == 1:
            return by_area
        return by_area.index_select(-3, self.area)

    def available(self, exposed: Tensor, per_fish: Tensor) -> Tensor:
        """Return each fishery's catch per unit of F, (…, F)."""
        if self._is_steady(per_fish, exposed.shape[:-3]):
            return (torch.einsum("yspga,sfga->yspf", exposed, per_fish[0]) * self.in_area).sum(2)
        return (self.in_own_area(exposed) * per_fish).sum((-2, -1))

    def _is_steady(self, per_fish: Tensor, times: torch.Size) -> bool:
        """Whether one table of many fisheries serves all years, so that a matrix product pays."""
        shared = per_fish.dim() == 5 and len(times) == 2 and len(per_fish) == 1 < times[0]
        return shared and len(self.area) > 2 * self.areas

    def exposed(self, seasons: Seasons, dead: Tensor) -> Tensor:
        """Return the fish (…, P, G, A) that one unit of F really takes, if fully selected."""
        exposed = seasons.numbers * seasons.exposure
        if isinstance(self.removals, Pope):
            return exposed * self.removals.allowed(self.fished(seasons.f, dead))
        return exposed

    def limited(self, log_f: Tensor) -> Tensor:
        """Hold log F smoothly under its maximum."""
        return log_f - softplus(log_f - math.log(self.removals.maximum), SHARPNESS, 40)

    def limit_slope(self, log_f: Tensor) -> Tensor:
        """Return the derivative of `limited`."""
        return torch.sigmoid(SHARPNESS * (math.log(self.removals.maximum) - log_f))

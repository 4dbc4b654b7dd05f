"""Mean length at age through the year, and the age-length key."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._growth import (
    NO_LENGTH,
    DecayingPlusGroup,
    Growth,
    GrowthShape,
    LinearPlusGroup,
)
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._smooth import bin_shares, step
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._structure import Timing
from torchassess.assessment.population._arrays import register, season_spans, stack
from torchassess.assessment.population._values import Resolver, Store


class Sizes(NamedTuple):
    """One group's lengths in the first year."""

    start: Tensor  # (A,), on 1 January
    mean: Tensor  # (S, K, A)
    spread: Tensor  # (S, K, A), in the growth curve's own measure
    extra_variance: Tensor | None  # (A,), of the plus group
    plus_sd: Tensor | None = None  # (S, K, 1), once it is carried from year to year


def _if_positive(value: Tensor) -> Tensor:
    """Return a smooth step from zero to one, within about 0.02 of zero."""
    return step(value, 200)


class GroupGrowth(nn.Module):
    """The growth of one group.

    The youngest, anchored, ages follow the year's curve from its young reference length. Older
    ones grow on from their length on 1 January, so they remember the growth of earlier years.
    """

    ages: Tensor
    exact_age: Tensor
    base_age: Tensor
    start_age: Tensor
    end_age: Tensor
    elapsed: Tensor
    anchored: Tensor
    ramp: Tensor

    def __init__(self, growth: Growth, timing: Timing, model: StockModel) -> None:
        super().__init__()
        self.growth, self.last_age = growth, model.last_age
        self.carries_spread = getattr(growth.plus_group, "widen", None) == "yearly"
        self.smallest = model.length_bins[0] if model.length_bins else 0.0
        ages, spans = np.array(model.ages, dtype=float), season_spans(model)[:, None, None]
        starts = spans.cumsum(0) - spans
        # Ages run from settlement, and stand still until then.
        offset = (timing.month - 1) / 12 + timing.age - ages[0]
        into = spans * np.arange(model.growth_steps)[:, None] / model.growth_steps
        exact = np.maximum(ages - offset + starts + into, ages[0])
        base = np.maximum(
            ages - offset + starts, max(growth.young_age, ages[0] if offset else -np.inf)
        )
        past = np.append(exact[-1, -1, :-2] > growth.young_age, [True, True])
        ramp = (exact - ages[0]) / max(growth.young_age - ages[0], 1e-9)
        register(
            self,
            ages=ages,
            exact_age=exact,
            base_age=base,
            start_age=exact[0, 0],
            end_age=np.maximum(ages + 1 - offset, ages[0]),
            elapsed=np.maximum(exact - base, 0),
            anchored=np.arange(len(ages)) <= max(int(past.argmax()), growth.anchored_ages - 1),
            ramp=np.where(exact < growth.young_age, ramp, 1.0),
        )

    def shape(self, values: Resolver, year: int) -> GrowthShape:
        """Return the curve of one year."""
        return self.growth.shape(lambda parameter: values.in_year(parameter, year))

    def first_year(self, values: Resolver) -> Sizes:
        """Return the lengths of a stock that has always grown as in the first year."""
        growth, shape = self.growth, self.shape(values, 0)
        young = values.in_year(growth.young_length, 0)
        grown = (self.start_age - growth.young_age).clamp(min=0)
        start = shape.grow(young, growth.young_age, grown)
        extra = None
        if growth.plus_group is not None:
            plus, variance = self._plus_group(shape, start[-1])
            start = torch.cat([start[:-1], plus[None]])
            if isinstance(growth.plus_group, DecayingPlusGroup) and growth.plus_group.widen:
                extra = pad(variance[None], (len(start) - 1, 0))
        mean, _ = self._through_year(shape, young, start)
        return Sizes(start, mean, self._spread(values, mean), extra)

    def later_year(self, values: Resolver, year: int, start: Tensor) -> tuple[Tensor, Tensor]:
        """Return a year's mean lengths (S, K, A) and those at its end (A,)."""
        shape = self.shape(values, year)
        birth_year = (year - (self.ages - self.ages[0]).long()).clamp(min=0)
        young = values.in_year(self.growth.young_length, birth_year)
        mean, base = self._through_year(shape, young, start)
        if self.growth.follows_year:
            young = values.in_year(self.growth.young_length, year)
            grown, base = self._through_year(shape, young, start)
            mean = torch.where(self.exact_age > self.growth.young_age, grown, mean)
        base_age = self.base_age[-1, 0]
        end = shape.grow(base[-1, 0], base_age, (self.end_age - base_age).clamp(min=0))
        if self.growth.follows_year:
            return mean, end
        gain = mean - start
        mean = torch.where(self.anchored, mean, start + gain * _if_positive(gain))
        carried = start + (end - start) * _if_positive(shape.asymptote - start)
        return mean, torch.where(self.anchored, end, carried)

    def next_start(self, start: Tensor, end: Tensor, joining: Tensor) -> Tensor:
        """Age the lengths by a year; `joining` is the newcomers' share of the plus group."""
        plus = start[-1:]
        if self.growth.mix_plus_group:
            plus = torch.lerp(plus, end[-1:], _if_positive(end[-1:] - start[-2:-1]))
            plus = torch.lerp(plus, end[-2:-1], joining)
        return torch.cat([start[:1], end[:-2], plus])

    def _through_year(
        self, shape: GrowthShape, young: Tensor, start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the mean lengths (S, K, A), and those from which each season starts (S, 1, A)."""
        young_age = self.growth.young_age
        origin = torch.where(self.anchored, young, start)
        origin_age = torch.where(self.anchored, young_age, self.start_age)
        base = shape.grow(origin, origin_age, self.base_age - origin_age)
        mean = shape.grow_within_season(base, self.base_age, self.elapsed)
        return self.smallest + (mean - self.smallest) * self.ramp, base

    def _plus_group(self, shape: GrowthShape, length: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of the mean lengths of the ages that the group holds."""
        rule, last = self.growth.plus_group, self.last_age
        if isinstance(rule, LinearPlusGroup):
            beyond = torch.arange(last + 1).to(self.ages)
            lengths = length + beyond / last * (shape.asymptote - length)
            weights = torch.softmax(-0.2 * beyond, 0)
        else:
            assert rule is not None
            beyond = torch.arange(2 * last + 1).to(self.ages)
            lengths = shape.grow(length, float(last), beyond)
            weights = torch.softmax(-rule.rate * beyond, 0)
        mean = weights @ lengths
        return mean, weights @ (lengths - mean).square()

    def _spread(self, values: Resolver, mean: Tensor) -> Tensor:
        growth, age = self.growth, self.exact_age
        old_age = min(growth.old_age or self.last_age, self.last_age)
        if growth.spread.linear_in == "age":
            position = ((age - growth.young_age) / (old_age - growth.young_age)).clamp(0, 1)
        else:
            young, old = (values.in_year(p, 0) for p in (growth.young_length, growth.old_length))
            position = (mean - young) / (old - young) * (age >= growth.young_age)
            position = torch.where(age >= old_age, 1.0, position)
        low = values(growth.spread.young)
        return low + (values(growth.spread.old) - low) * position

    def next_sizes(self, mean: Tensor, sizes: Sizes, joining: Tensor) -> Sizes:
        """Mix the plus group's SD with its newcomers', if the model asks for that."""
        if not self.carries_spread:
            return sizes
        sd = self._sd(mean, sizes)
        return sizes._replace(plus_sd=torch.lerp(sd[..., -1:], sd[..., -2:-1], joining))

    def _sd(self, mean: Tensor, sizes: Sizes) -> Tensor:
        spread = self.growth.spread
        sd = (sizes.spread * mean if spread.measure == "cv" else sizes.spread) + spread.added
        if sizes.plus_sd is not None:
            return torch.cat([sd[..., :-1], sizes.plus_sd], -1)
        if sizes.extra_variance is not None:
            scale = mean.square() if spread.measure == "log_sd" else 1.0
            sd = (sd.square() + sizes.extra_variance / scale).sqrt()
        return sd

    def standardize(self, edges: Tensor, mean: Tensor, sizes: Sizes) -> Tensor:
        """Return the normal scores (S, K, A, edges) of bin edges, for lengths of this mean."""
        sd = self._sd(mean, sizes)
        if self.growth.spread.measure == "log_sd":
            edges, mean = edges.log(), mean.clamp(min=NO_LENGTH).log() - 0.5 * sd.square()
        sd = sd.masked_fill(sd.detach().abs() < NO_LENGTH**2, NO_LENGTH**2)
        return (edges - mean[..., None]) * sd.reciprocal()[..., None]


class Lengths(nn.Module):
    """The growth of every group that has a growth curve."""

    inner_edges: Tensor
    midpoints: Tensor

    def __init__(self, model: StockModel, store: Store) -> None:
        super().__init__()
        self.groups = [
            GroupGrowth(biology.growth, timing, model)
            for biology, timing in model.groups
            if biology.growth is not None
        ]
        growths = [group.growth for group in self.groups]
        self._registered = nn.ModuleList(self.groups)
        self.binned = bool(model.length_bins)
        edges = length_edges(model)
        register(self, inner_edges=edges[1:-1], midpoints=(edges[1:] + edges[:-1]) / 2)
        changes = [
            year - model.first_year
            for part in store.reached(tuple(growths))
            if isinstance(part, Parameter)
            for year in _change_years(part, model.first_year)
            if year <= model.last_year
        ]
        carried = model.size_selective_survival or any(g.carries_spread for g in self.groups)
        #: The first year, counted from zero, whose lengths depend on the years before.
        self.first_change = 0 if carried else min(changes, default=None)

    def key(self, means: list[Tensor], sizes: list[Sizes]) -> Tensor:
        """Return the share of each age in each length bin, (1, S, K, G, A, L)."""
        scores = [
            group.standardize(self.inner_edges, mean, each)
            for group, mean, each in zip(self.groups, means, sizes, strict=True)
        ]
        return bin_shares(stack(scores, 2))[None]


def length_edges(model: StockModel) -> np.ndarray:
    """Return the L + 1 edges of the length bins. The last bin is as wide as the one before."""
    bins = model.length_bins
    return np.array([*bins, 2 * bins[-1] - bins[-2]] if bins else [0.0])


def _change_years(parameter: Parameter, first_year: int) -> list[int]:
    """Return the years in which a parameter may first differ from its first value."""
    years = [year for each in parameter.blocks for year in (each.first_year, each.last_year + 1)]
    years += [
        year + lag for each in parameter.covariates for year in each.data.year for lag in (0, 1)
    ]
    if parameter.deviations is not None:
        years += [parameter.deviations.first_year, parameter.deviations.first_year + 1]
    if parameter.trend is not None:
        years.append(max(parameter.trend.first_year, first_year) + 1)
    return [year for year in years if year > first_year]

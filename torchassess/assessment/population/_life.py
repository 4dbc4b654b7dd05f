"""Weight, spawning output and natural mortality at age."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.parts._biology import (
    AtAge,
    ConstantMortality,
    Fecundity,
    LogisticMaturity,
    MaturityAtLength,
    MortalityByAge,
    WeightAtLength,
)
from torchassess.assessment.parts._growth import NO_LENGTH
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._structure import Group, Timing
from torchassess.assessment.population._arrays import (
    at_age,
    moment_of,
    padded,
    register,
    season_spans,
    spawning_moment,
    stack,
)
from torchassess.assessment.population._lengths import GroupGrowth, Lengths
from torchassess.assessment.population._values import Resolver, Store


class BodyCurves(NamedTuple):
    """What is known of weight and spawning output before the age-length key is."""

    weight: Tensor | None  # (Y, S, K or 1, G, A)
    weight_at_length: Tensor | None  # (Y, S or 1, G, L)
    output: Tensor  # (Y, G, A)
    output_at_length: Tensor | None  # (Y, G, L), which multiplies `output`


class Body(NamedTuple):
    """The size and spawning output of one fish."""

    weight: Tensor  # (Y, S, K or 1, G, A)
    weight_at_length: Tensor | None  # (Y, S or 1, G, L)
    output: Tensor  # (Y, G, A)
    key: Tensor | None  # (Y, S, K, G, A, L)


def over_lengths(key: Tensor, at_length: Tensor) -> Tensor:
    """Average a function of length (Y, G, L) over a key (Y, …, G, A, L)."""
    return torch.einsum("y...gal,ygl->y...ga", key, at_length)


def by_season(key: Tensor, at_length: Tensor) -> Tensor:
    """Average a function of length (Y, S or 1, G, L) over a key (Y, S, …, G, A, L)."""
    if at_length.shape[1] == 1:
        return over_lengths(key, at_length.squeeze(1))
    return torch.einsum("ys...gal,ysgl->ys...ga", key, at_length)


def _youngest(model: StockModel) -> int:
    """Return the least age at which fish may spawn."""
    return 0 if model.recruitment.age_zero_spawns else 1


def _interpolation(mortality: MortalityByAge, timing: Timing, model: StockModel) -> np.ndarray:
    """Return the weight (rates, S × A) of each given rate in each season and age."""
    ages, spans, units = np.array(model.ages), season_spans(model), np.eye(len(mortality.rates))
    since = (spans.cumsum() - spans - (timing.month - 1) / 12)[:, None]
    if mortality.from_birthday:
        since = since + (np.arange(len(spans)) < moment_of(model, timing.month).season)[:, None]
        slopes = np.diff(units, append=units[:, -1:])
        return (units[:, None] + since * slopes[:, None]).reshape(len(units), -1)
    exact = ages + since * (mortality.ages is not None)
    return np.array([np.interp(exact, mortality.ages or ages, unit).ravel() for unit in units])


class _Group(nn.Module):
    """One sex of one growth pattern, with one time of settlement."""

    ages: Tensor
    spawns: Tensor
    weights: Tensor
    maturity: Tensor
    fecundity: Tensor
    interpolation: Tensor

    def __init__(self, group: Group, model: StockModel, growth: GroupGrowth | None) -> None:
        super().__init__()
        biology = group.biology
        self.biology, self.growth = biology, growth
        self.spawning = spawning_moment(model)
        self.one_sex, self.seasons = model.sexes == 1, len(model.seasons)
        ages = np.array(model.ages, dtype=float)
        spawns = (ages >= max(biology.first_mature_age, _youngest(model))) * float(
            biology.sex != "male"
        )
        register(self, ages=ages, spawns=spawns[None])
        if isinstance(biology.weight, AtAge):
            register(self, weights=at_age(biology.weight, model, biology.sex)[:, :, None])
        for name in ("maturity", "fecundity"):
            if isinstance(table := getattr(biology, name), AtAge):
                given = at_age(table, model, biology.sex, [self.spawning.season + 1])
                register(self, **{name: given[:, 0]})
        if isinstance(biology.maturity, MaturityAtLength):
            register(self, maturity=[biology.maturity.values])
        if isinstance(mortality := biology.natural_mortality, MortalityByAge):
            register(self, interpolation=_interpolation(mortality, group.timing, model))

    def natural_mortality(self, values: Resolver) -> Tensor:
        """Return rates per year, (Y, S, A)."""
        mortality = self.biology.natural_mortality
        shape = (-1, self.seasons, len(self.ages))
        if isinstance(mortality, ConstantMortality):
            return padded(values(mortality.rate, 3), 3).expand(shape)
        if isinstance(mortality, MortalityByAge):
            rates = stack([values(rate) for rate in mortality.rates], -1)
            return (rates @ self.interpolation).reshape(shape)
        assert self.growth is not None
        mean, curve = self.growth.first_year(values).mean, self.growth.shape(values, 0)
        middle = mean[:, mean.shape[1] // 2].clamp(min=NO_LENGTH)
        loss = torch.log1p(curve.asymptote * torch.expm1(curve.rate) / middle)
        reference = loss[0, mortality.reference_age - self.growth.last_age - 1]
        return values(mortality.rate, 3) * (loss / reference)[None]

    def curves(self, values: Resolver, midpoints: Tensor | None) -> BodyCurves:
        """Return this group's curves, without the group axis."""
        biology, (season, step, _) = self.biology, self.spawning
        length = None if midpoints is None else midpoints[None]
        weight = weight_at_length = None
        if length is None and self.growth is not None:
            mean = self.growth.first_year(values).mean[None]
            length = mean[:, season, step]
        if not isinstance(biology.weight, WeightAtLength):
            weight = self.weights
        elif midpoints is None:
            weight = biology.weight.evaluate(mean, values)
        else:
            weight_at_length = biology.weight.evaluate(midpoints[None, None], values)
        if weight is not None:
            spawning_weight = weight[:, season, min(step, weight.shape[2] - 1)]
        else:
            assert weight_at_length is not None
            spawning_weight = weight_at_length[:, min(season, weight_at_length.shape[1] - 1)]
        by_age, by_length = self._output(values, length, spawning_weight, weight is None)
        if midpoints is None and by_length is not None:
            by_age, by_length = by_age * by_length, None
        return BodyCurves(weight, weight_at_length, by_age, by_length)

    def mature(self, values: Resolver, length: Tensor | None) -> Tensor:
        """Return the share mature (Y, ·) by age, or at each `length` if it goes by length."""
        if not isinstance(maturity := self.biology.maturity, LogisticMaturity):
            return self.maturity
        points = length if self.biology.matures_by_length else self.ages[None]
        assert points is not None
        return maturity.evaluate(points, values)

    def _output(
        self, values: Resolver, length: Tensor | None, weight: Tensor, weight_by_length: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Return the factors of spawning output that depend on age, and on length."""
        biology, by_age = self.biology, self.spawns
        by_length = None if length is None else torch.ones_like(length)
        if biology.sex == "male":
            return by_age, by_length
        factors = []
        if biology.maturity is not None:
            factors.append((self.mature(values, length), biology.matures_by_length))
        if isinstance(biology.fecundity, Fecundity):
            eggs = biology.fecundity.evaluate(length, weight, values)
            factors.append((eggs, weight_by_length or "length" in biology.fecundity.form))
        elif biology.fecundity is not None:
            factors.append((self.fecundity, False))
        else:
            factors.append((weight, weight_by_length))
        if self.one_sex and biology.female_fraction is not None:
            factors.append((values(biology.female_fraction, 2), False))
        for factor, of_length in factors:
            if of_length:
                by_length = by_length * factor  # type: ignore[operator]
            else:
                by_age = by_age * factor
        return by_age, by_length


class Life(nn.Module):
    """The biology of all groups. What no estimated parameter touches is worked out once."""

    male_output: Tensor | None

    def __init__(self, model: StockModel, store: Store) -> None:
        super().__init__()
        self.lengths = Lengths(model, store)
        growths = iter(self.lengths.groups)
        self.groups = [
            _Group(group, model, next(growths) if group.biology.growth else None)
            for group in model.groups
        ]
        self._registered = nn.ModuleList(self.groups)
        self.spawning = spawning_moment(model)
        self.constant = False
        male_output = None
        if model.sex_change is not None and model.sex_change.male_spawning:
            males = np.array([[group.biology.sex == "male"] for group in model.groups])
            counted = males & (np.array(model.ages) >= _youngest(model))
            male_output = model.sex_change.male_spawning * counted
        register(self, male_output=male_output)
        sources = [
            part
            for each in model.biology.values()
            for part in (
                each.growth,
                each.weight,
                each.maturity,
                each.fecundity,
                each.female_fraction,
            )
        ]
        if all(part.fixed for source in sources for part in store.reached(source)):
            register(self, **self.steady_body(Resolver(store))._asdict())
            self.constant = True

    def natural_mortality(self, values: Resolver) -> Tensor:
        """Return rates per year, (Y, S, G, A)."""
        return stack([group.natural_mortality(values) for group in self.groups], -2)

    def curves(self, values: Resolver) -> BodyCurves:
        """Return the curves of all groups."""
        midpoints = self.lengths.midpoints if self.lengths.binned else None
        fields = zip(*(group.curves(values, midpoints) for group in self.groups), strict=True)
        stacked = [None if field[0] is None else stack(field, -2) for field in fields]
        return BodyCurves._make(stacked)

    def body(self, curves: BodyCurves, key: Tensor | None) -> Body:
        """Average the curves over an age-length key."""
        weight, output = curves.weight, curves.output
        if key is not None and curves.weight_at_length is not None:
            weight = by_season(key, curves.weight_at_length)
        if key is not None and curves.output_at_length is not None:
            season, step, _ = self.spawning
            output = output * over_lengths(key[:, season, step], curves.output_at_length)
        assert weight is not None
        if self.male_output is not None:
            output = output + self.male_output * weight[:, self.spawning.season, 0]
        return Body(weight, curves.weight_at_length, output, key)

    def body_with_last_spread(self, values: Resolver) -> Body:
        """Return the steady body, if all recruits had the spread of length of the last settlers."""
        groups = self.lengths.groups
        sizes = [group.first_year(values) for group in groups]
        last = {id(group.growth): each.spread for group, each in zip(groups, sizes, strict=True)}
        sizes = [
            each._replace(spread=last[id(group.growth)])
            for group, each in zip(groups, sizes, strict=True)
        ]
        return self.body(self.curves(values), self.lengths.key([x.mean for x in sizes], sizes))

    def steady_body(self, values: Resolver) -> Body:
        """Return the body of fish that grow in every year as they do in the first."""
        if self.constant:
            return Body._make(getattr(self, name) for name in Body._fields)
        key = None
        if self.lengths.binned:
            sizes = [group.first_year(values) for group in self.lengths.groups]
            key = self.lengths.key([each.mean for each in sizes], sizes)
        return self.body(self.curves(values), key)

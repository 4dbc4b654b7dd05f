"""What each fleet selects, keeps and kills."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._selectivity import Mirror
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._structure import Fleet
from torchassess.assessment.population._age_effects import AgeEffect
from torchassess.assessment.population._arrays import at_age, padded, register
from torchassess.assessment.population._lengths import length_edges
from torchassess.assessment.population._life import Body, by_season, over_lengths
from torchassess.assessment.population._values import Eras, Resolver, Store


class Share(NamedTuple):
    """The share of fish taken is `age` times `length`; a group axis may have length one."""

    age: Tensor  # (Y, G, A)
    length: Tensor | None  # (Y, G, L)


class Gear(NamedTuple):
    """One fleet's shares by partition of its catch, and the body weights given for it."""

    shares: dict[str, Share]
    weight: Tensor | None  # (Y, S, G, A)


def per_fish(gear: Gear, body: Body, partition: str, measure: str) -> Tensor:
    """Return the numbers or biomass (Y, S, G, A) taken in mid-season per fish and unit of F."""
    age, length = gear.shares[partition]
    taken = age[:, None]
    by_length = measure == "biomass" and gear.weight is None and body.weight_at_length is not None
    if length is not None:
        assert body.key is not None
        key = body.key[:, :, body.key.shape[2] // 2]
        if by_length:
            assert body.weight_at_length is not None
            return taken * by_season(key, length[:, None] * body.weight_at_length)
        taken = taken * over_lengths(key, length)
    if measure == "numbers":
        return taken
    if gear.weight is not None:
        return taken * gear.weight
    return taken * body.weight[:, :, body.weight.shape[2] // 2]


class Gears(nn.Module):
    """Evaluates the selectivity and retention of all fleets."""

    age_points: Tensor
    length_points: Tensor
    sex_of_group: Tensor
    male: Tensor

    def __init__(self, model: StockModel, store: Store) -> None:
        super().__init__()
        self.fleets = model.fleets
        sexes = [group.biology.sex for group in model.groups]
        self.groups_are_sexes = sexes == ["female", "male"]
        parts = {name: fleet.selectivity_deviations for name, fleet in model.fleets.items()}
        self.effects = {name: AgeEffect(part, model) for name, part in parts.items() if part}
        self.eras: dict[tuple[str, str], Eras] = {}
        for (name, fleet), axis in product(model.fleets.items(), ("age", "length")):
            reached = store.reached(getattr(fleet, f"{axis}_selectivity"))
            if varying := [p for p in reached if isinstance(p, Parameter) and p.varies]:
                self.eras[name, axis] = Eras(varying, model.years)
        self._registered = nn.ModuleList([*self.effects.values(), *self.eras.values()])
        edges = length_edges(model)
        register(
            self,
            age_points=np.array(model.ages, dtype=float),
            length_points=(edges[1:] + edges[:-1]) / 2,
            sex_of_group=[int(sex == "male") for sex in sexes],
            male=np.arange(model.sexes, dtype=float)[:, None],
        )
        for number, fleet in enumerate(model.fleets.values()):
            weight = None
            if fleet.weight is not None:
                weight = np.stack([at_age(fleet.weight, model, sex) for sex in sexes], 2)
            register(self, **{f"weight_{number}": weight})

    def effects_on(self, name: str) -> list[AgeEffect]:
        """Return the deviations in a fleet's selectivity: its own, and those that it mirrors."""
        curve = self.fleets[name].age_selectivity
        mirrored = self.effects_on(curve.fleet) if isinstance(curve, Mirror) else []
        return [*mirrored, self.effects[name]] if name in self.effects else mirrored

    def forward(self, values: Resolver, *, deviations: bool = True) -> dict[str, Gear]:
        """Return each fleet's gear by name, with or without its `deviations` by year and age."""
        known: dict[tuple[str, str], Tensor | None] = {}

        def selectivity(name: str, axis: str) -> Tensor | None:
            if (name, axis) not in known:
                curve = getattr(self.fleets[name], f"{axis}_selectivity")
                points = getattr(self, f"{axis}_points")
                if isinstance(curve, Mirror):
                    result = selectivity(curve.fleet, axis)
                    if curve.first is not None or curve.last is not None:
                        inside = points == points.clamp(curve.first, curve.last)
                        result = padded(inside.to(points), 3) * (1 if result is None else result)
                elif (name, axis) in self.eras:
                    by_sex = self.eras[name, axis](partial(curve.evaluate, points), values)
                    result = self._by_group(by_sex)
                else:
                    result = (
                        None if curve is None else self._by_group(curve.evaluate(points, values))
                    )
                if deviations and axis == "age" and name in self.effects:
                    result = self.effects[name](values)[:, None] * (1 if result is None else result)
                known[name, axis] = result
            return known[name, axis]

        gears = {}
        for number, (name, fleet) in enumerate(self.fleets.items()):
            age = selectivity(name, "age")
            age = torch.ones_like(self.age_points)[None, None] if age is None else age
            shares = self._partitions(fleet, Share(age, selectivity(name, "length")), values)
            gears[name] = Gear(shares, getattr(self, f"weight_{number}"))
        return gears

    def _by_group(self, by_sex: Tensor) -> Tensor:
        by_sex = padded(by_sex, 3)
        if by_sex.shape[1] == 1 or self.groups_are_sexes:
            return by_sex
        return by_sex.index_select(1, self.sex_of_group)

    def _times(self, share: Share, factor: Tensor, axis: str) -> Share:
        factor = self._by_group(factor)
        if axis == "age":
            return Share(share.age * factor, share.length)
        return Share(share.age, factor if share.length is None else share.length * factor)

    def _partitions(self, fleet: Fleet, selected: Share, values: Resolver) -> dict[str, Share]:
        shares = dict.fromkeys(("all", "retained", "dead"), selected)
        if (retention := fleet.retention) is not None:
            points = getattr(self, f"{retention.by}_points")
            kept, killed = retention.evaluate(points, self.male, values)
            for name, factor in (("retained", kept), ("discarded", 1 - kept), ("dead", killed)):
                shares[name] = self._times(selected, factor, retention.by)
        rest = shares["retained"]
        for number, curve in enumerate(fleet.market_categories, 1):
            sorted_out = curve.evaluate(self.length_points, values)
            shares[f"market_{number}"] = self._times(rest, sorted_out, "length")
            rest = shares[f"market_{number + 1}"] = self._times(rest, 1 - sorted_out, "length")
        return shares

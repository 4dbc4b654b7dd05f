"""Where recruits settle, and how fish move between areas."""

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.parts._movement import Apportionment, Migration, Route
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import padded, register, season_spans, stack
from torchassess.assessment.population._values import Resolver


class Space(nn.Module):
    """Gives the recruits' shares (Y, P, G), and the movement matrices (Y, S, G, A, from, to)."""

    ages: Tensor
    placement: Tensor
    routes: Tensor
    stay: Tensor
    last_season: Tensor

    def __init__(self, model: StockModel) -> None:
        super().__init__()
        self.movement, self.settlements = model.movement, model.recruitment.settlements
        self.groups = [group.biology for group in model.groups]
        self.females = {each.pattern: each for each in self.groups if each.sex == "female"}
        self.two_sexes = model.sexes == 2
        kinds = [(group.biology.pattern, group.timing) for group in model.groups]
        areas = np.arange(1, model.areas + 1)[:, None]
        placement = [
            (areas == each.area) & [kind == (each.pattern, model.timing(each)) for kind in kinds]
            for each in self.settlements
        ]
        even = np.ones((1, model.areas, len(kinds))) / (model.areas * model.patterns)
        seasons = np.arange(len(model.seasons))
        register(
            self,
            ages=np.array(model.ages, dtype=float),
            placement=np.array(placement, dtype=float) if placement else even,
            stay=np.eye(model.areas),
            last_season=(seasons == seasons[-1]).reshape(-1, 1, 1, 1, 1),
        )
        if isinstance(model.movement, Migration):
            register(self, routes=[self._place(route, model) for route in model.movement.routes])

    def _place(self, route: Route, model: StockModel) -> np.ndarray:
        """Return the weight (S, G, from, to) with which a route enters the matrices."""
        weight = np.zeros((len(model.seasons), len(self.groups), model.areas, model.areas))
        span = 1.0 if route.log_odds is None else season_spans(model)[route.season - 1]
        for group, each in enumerate(self.groups):
            if route.pattern in (None, each.pattern) and route.sex in (None, each.sex):
                weight[route.season - 1, group, route.source - 1, route.destination - 1] = span
        return weight

    def forward(self, values: Resolver) -> tuple[Tensor, Tensor | None]:
        """Return the recruits' shares, and the matrices if fish move."""
        shares = self._recruit_shares(values)
        if isinstance(self.movement, Migration):
            return shares, self._migration(self.movement, values)
        if isinstance(self.movement, Apportionment):
            by_area = self._apportioned(self.movement, values)
            coming = torch.cat([by_area[1:], by_area[-1:]])[:, None, None, :, None]
            matrices = torch.where(self.last_season, coming, self.stay)
            return shares.sum(1, keepdim=True) * by_area[:, 0, :, None], matrices
        return shares, None

    def _recruit_shares(self, values: Resolver) -> Tensor:
        shares = self.placement
        if self.settlements:
            sums = [
                sum(map(values, each.added_log_weights), values(each.log_weight))
                for each in self.settlements
            ]
            weights = stack(sums, -1)
            shares = torch.tensordot(padded(weights, 2).softmax(-1), shares, 1)
        if not self.two_sexes:
            return shares
        fractions = []
        for each in self.groups:
            given = self.females[each.pattern].female_fraction
            female = shares.new_tensor(0.5) if given is None else values(given, 2)
            fractions.append(1 - female if each.sex == "male" else female)
        return shares * stack(fractions, -1)

    def _rate(self, route: Route, values: Resolver) -> Tensor:
        if (odds := route.log_odds) is not None:
            position = ((self.ages - odds.young_age) / (odds.old_age - odds.young_age)).clamp(0, 1)
            young = values(odds.young, 2)
            rate = (young + (values(odds.old, 2) - young) * position).exp()
        else:
            assert route.share is not None
            rate = route.share.evaluate(self.ages, values)
        return rate.reshape(-1, len(self.ages)) * (self.ages >= route.first_age)

    def _migration(self, movement: Migration, values: Resolver) -> Tensor:
        rates = stack([self._rate(route, values) for route in movement.routes], 1)
        moving = torch.einsum("yra,rsgpq->ysgapq", rates, self.routes)
        leaving = moving.sum(-1, keepdim=True)
        if movement.routes[0].log_odds is None:
            return moving + self.stay * (1 - leaving)
        return (moving + self.stay) / (1 + leaving)

    def _apportioned(self, movement: Apportionment, values: Resolver) -> Tensor:
        """Return each area's share of each age, (Y, A, P)."""
        rest, shares = torch.ones_like(self.ages)[None], []
        for curve in movement.shares:
            shares.append(rest * curve.evaluate(self.ages, values).reshape(-1, len(self.ages)))
            rest = rest - shares[-1]
        return stack([*shares, rest], -1)

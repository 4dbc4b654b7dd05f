"""The matrices that turn fish of one sex into the other."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import padded, register
from torchassess.assessment.population._values import Resolver


class SexChanges(nn.Module):
    """Gives matrices (Y, S, A, from, to) over groups: for the model's years, and for equilibria."""

    ages: Tensor
    flow: Tensor
    stay: Tensor
    in_season: Tensor

    def __init__(self, model: StockModel) -> None:
        super().__init__()
        self.part, groups = model.sex_change, model.groups
        if self.part is None:
            return
        kinds = [(each.biology.pattern, each.timing, each.biology.sex) for each in groups]
        stay = np.eye(len(groups))
        partners = [kinds.index((pattern, timing, self.part.to)) for pattern, timing, _ in kinds]
        seasons = np.arange(1, len(model.seasons) + 1)
        register(
            self,
            ages=np.array(model.ages, dtype=float),
            flow=stay[partners] - stay,
            stay=stay,
            in_season=1.0 * (seasons == (self.part.season or seasons))[:, None],
        )

    def forward(self, values: Resolver) -> tuple[Tensor | None, Tensor | None]:
        """Return both sets, or None twice if no fish change sex."""
        if self.part is None:
            return None, None
        shares = padded(self.part.evaluate(self.ages, values), 2)[:, None]
        steady = self._matrices(shares)
        if not self.part.lagged:
            return steady, steady
        within = pad(shares[..., :-2], (1, 1)).expand(-1, len(self.in_season) - 1, -1)
        return self._matrices(torch.cat([within, pad(shares[..., :-2], (0, 2))], 1)), steady

    def _matrices(self, shares: Tensor) -> Tensor:
        return self.stay + (shares * self.in_season)[..., None, None] * self.flow

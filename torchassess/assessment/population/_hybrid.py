"""Stock Synthesis's hybrid method: a fixed number of steps towards the F that yields a catch."""

import torch
from torch import Tensor

from torchassess.assessment.population._harvest import Fisheries, Season

_JOIN, _NEAR, _TINY = 30, 0.95, 1e-4


def hybrid_f(fisheries: Fisheries, season: Season, catch: Tensor, steps: int) -> Tensor:
    """Return F (F,) for the fisheries that have a `catch`, and the season's known F for the rest.

    It starts from Pope's approximation. Each further step scales an area's fishing mortality by
    its catch over what the last F gave, and divides each catch by what is then available.
    """
    removals, fishing = fisheries.removals, catch.detach() > 0
    together = fisheries.in_area.T

    def available(fished: Tensor) -> Tensor:
        _, exposure = removals.mortality(fished, season.natural, season.span)
        return fisheries.available(season.numbers * exposure, season.landed)

    def capped(rate: Tensor, start: float, limit: float) -> Tensor:
        under = torch.sigmoid(_JOIN * (start - rate))
        return fishing * (under * rate + (1 - under) * limit)

    middle = season.numbers * torch.exp(-0.5 * season.natural * season.span)
    share = catch / (fisheries.available(middle, season.landed) + 0.1 * catch + 1e-30)
    f = -torch.log1p(-capped(share, _NEAR, _NEAR)) / season.span.squeeze()
    for _ in range(steps - 1):
        fished = fisheries.fished(season.known_f + f, season.dead)
        scale = (catch @ together) / ((f * available(fished)) @ together + _TINY)
        wanted = catch / (available(fished * scale[:, None, None]) + _TINY)
        f = capped(wanted, _NEAR * removals.maximum, removals.maximum)
    return season.known_f + f

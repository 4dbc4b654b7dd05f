"""The history of a stock whose numbers on every 1 January are given, so each year stands alone."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._fishing import Baranov
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import register
from torchassess.assessment.population._arrivals import Arrivals
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons
from torchassess.assessment.population._jacobian import Forcing, Image
from torchassess.assessment.population._recruits import Recruits
from torchassess.assessment.population._timeline import Timeline


class KnownNumbers(Timeline):
    """For one area, season and group, with no recruitment to solve for.

    The forcing's `numbers` are (Y, A − 1): those of every year, from the second age on.
    """

    def __init__(
        self, model: StockModel, fisheries: Fisheries, recruits: Recruits, arrivals: Arrivals
    ) -> None:
        super().__init__(model, fisheries, recruits, arrivals)
        self.jacobian = _WithinYears(fisheries)  # type: ignore[assignment]

    def _entrants(self, recruits: Tensor, schedule: Schedule, forcing: Forcing) -> Tensor:
        return torch.cat([recruits[:, None], forcing.numbers], 1)

    def _numbers(self, entrants: Tensor, total: Tensor) -> Tensor:
        return entrants[:, None, None, None]


class _WithinYears(nn.Module):
    """∂T/∂x of the timeline, where an F changes only the other catches of its own year."""

    year: Tensor
    fishery: Tensor

    def __init__(self, fisheries: Fisheries) -> None:
        super().__init__()
        self.parts = (fisheries,)
        year, _, fishery = np.nonzero(fisheries.solved)
        register(self, year=year, fishery=fishery)

    def forward(self, schedule: Schedule, _: Forcing) -> Callable[[Seasons, Tensor, Image], Tensor]:
        (fisheries,) = self.parts

        def slope(seasons: Seasons, _: Tensor, image: Image) -> Tensor:
            together = (self.year[:, None] == self.year).to(image.x)
            if not isinstance(removals := fisheries.removals, Baranov):
                return 0 * together
            exposed = seasons.numbers * seasons.exposure
            thinning = exposed * removals.exposure_slope(seasons.total, fisheries.span)
            killed = seasons.f[..., None, None] * schedule.dead
            rows, columns = (
                each[self.year, 0, self.fishery, 0] for each in (thinning * schedule.landed, killed)
            )
            factor = -fisheries.limit_slope(image.wanted) / (image.available + 1e-30)
            return factor[:, None] * (rows @ columns.T) * together

        return slope


def log_survival_ratios(seasons: Seasons) -> Tensor:
    """Return the log (Y − 1, A − 1) of each year's fish over the survivors of the year before."""
    numbers, total = seasons.numbers.flatten(1), seasons.total.flatten(1)
    young, plus = (numbers * torch.exp(-total))[:-1].split([numbers.shape[1] - 1, 1], 1)
    return (numbers[1:, 1:] / (young + pad(plus, (young.shape[1] - 1, 0)))).log()

"""The multipliers, density and simulator of one set of deviations over years and ages."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._age_deviations import AgeDeviations
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import register
from torchassess.assessment.population._values import Resolver


class AgeEffect(nn.Module):
    """Deviations have shape (the part's years, its width)."""

    spread: Tensor

    def __init__(self, part: AgeDeviations, model: StockModel) -> None:
        super().__init__()
        self.part = part
        self.margins = (part.first_year - model.first_year, model.last_year - part.last_year)
        spread = 1.0 * np.equal.outer(part.ages(model.ages), model.ages)
        register(self, spread=spread if part.by_age else spread.sum(0, keepdims=True))

    def adjustment(self, values: Resolver) -> Tensor:
        """Return what is taken from each deviation, so that its multiplier has a mean of one."""
        return 0.5 * values(self.part.sd).square()

    def forward(self, values: Resolver) -> Tensor:
        """Return the multipliers (Y, A), which are one outside the part's years and ages."""
        logs = (values.stored(self.part) - self.adjustment(values)) @ self.spread
        return pad(logs, (0, 0, *self.margins)).exp()

    def _correlations(self, values: Resolver) -> list[tuple[int, Tensor]]:
        given = enumerate((self.part.year_correlation, self.part.age_correlation))
        return [(axis, values(each)) for axis, each in given if each is not None]

    def penalty(self, deviations: Tensor, values: Resolver) -> Tensor:
        """Return the negative log density. Each axis is whitened in turn."""
        sd = values(self.part.sd)
        scores, scale = deviations / sd, deviations.numel() * (sd.log() + math.log(math.tau) / 2)
        for axis, rho in self._correlations(values):
            count, rest = scores.shape[axis] - 1, 1 - rho.square()
            first, later = scores.split([1, count], axis)
            later = (later - rho * scores.narrow(axis, 0, count)) / rest.sqrt()
            scores, scale = torch.cat([first, later], axis), scale + later.numel() * rest.log() / 2
        return 0.5 * scores.square().sum() + scale

    def draw(self, values: Resolver, generator: torch.Generator) -> Tensor:
        """Draw new deviations."""
        scores = torch.empty_like(values.stored(self.part)).normal_(generator=generator)
        return self._coloured(scores, values)

    def carried(self, last: Tensor, values: Resolver, years: int) -> Tensor:
        """Return the log mean multipliers (years, A) that follow a year with these deviations.

        After k years the mean of exp(x − σ²/2) is exp(ρᵏ last − ρ²ᵏ σ²/2).
        """
        given = self.part.year_correlation
        rho = last.new_zeros(()) if given is None else values(given)
        kept = rho.expand(years, 1).cumprod(0)
        return (kept * last - kept.square() * self.adjustment(values)) @ self.spread

    def surprises(self, scores: Tensor, values: Resolver) -> Tensor:
        """Turn standard normals (years, width) into what `carried` cannot foresee, (years, A)."""
        return self._coloured(pad(scores, (0, 0, 1, 0)), values)[1:] @ self.spread

    def _coloured(self, scores: Tensor, values: Resolver) -> Tensor:
        """Give independent standard normals the deviations' SD and correlations."""
        for axis, rho in self._correlations(values):
            rows = list(scores.unbind(axis))
            for row in range(1, len(rows)):
                rows[row] = rho * rows[row - 1] + (1 - rho.square()).sqrt() * rows[row]
            scores = torch.stack(rows, axis)
        return values(self.part.sd) * scores


def age_effect(part: AgeDeviations | None, model: StockModel) -> AgeEffect | None:
    """Return the effect of a part that the model may not have."""
    return None if part is None else AgeEffect(part, model)

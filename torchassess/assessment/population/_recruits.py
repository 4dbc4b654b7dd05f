"""Recruitment in each year, the density of its deviations, and their simulator."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._recruitment import MeanRecruitment, Survival
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import log_sd_term, register, stack
from torchassess.assessment.population._values import Resolver

_CAP_STEEPNESS = 100


class Drivers(NamedTuple):
    """All that recruitment depends on but the spawning stock. Each has shape (Y,)."""

    log_r0: Tensor
    level: Tensor  # log R but for the curve; all of log R in the years that are not solved for
    shape: Tensor  # as the curve takes it; it may have a further axis
    unfished: Tensor  # spawning output S0


class Recruits(nn.Module):
    """Deviations are laid on an axis of cohorts: A − 1 before the first year, then Y."""

    position: Tensor
    cohort: Tensor
    bias: Tensor
    gain: Tensor
    applied_bias: Tensor
    direct: Tensor
    weight: Tensor
    follows_curve: Tensor

    def __init__(self, model: StockModel) -> None:
        super().__init__()
        part = self.part = model.recruitment
        self.earlier, self.lag = len(model.ages) - 1, model.first_age
        self.years = [year for run in part.runs for year in run.years]
        cohort = np.array(self.years, dtype=np.int64) - model.first_year + self.earlier
        position = np.zeros(self.earlier + len(model.years), dtype=np.int64)
        position[cohort] = 1 + np.arange(len(cohort))
        bias, direct = np.zeros(len(position)), np.zeros(len(position), dtype=bool)
        bias[cohort] = [part.bias_adjustment.at(year) for year in self.years]
        direct[cohort] = [run.direct for run in part.runs for _ in run.years]
        acts = np.ones((2, len(position)))  # how often a deviation and its adjustment do
        if (
            isinstance(part.curve, Survival)
            and part.curve.adjust_twice
            and part.penalty == "adjusted"
        ):
            late = len(part.late_deviations.years) if part.late_deviations else 0
            acts[0, cohort[len(cohort) - late :]] = acts[1, self.earlier :] = 2
        self.log_sd = log_sd_term(model)
        self.any_direct = bool(direct.any())
        #: Marks the years (Y,) whose recruitment depends on the spawning stock.
        self.solved = ~direct[self.earlier :] & (not isinstance(part.curve, MeanRecruitment))
        register(
            self,
            position=position,
            cohort=cohort,
            bias=bias,
            gain=acts[0],
            applied_bias=acts[1] * bias,
            direct=direct,
            weight=[run.emphasis for run in part.runs for _ in run.years],
            follows_curve=self.solved,
        )

    def _stored(self, values: Resolver) -> Tensor:
        runs = [values.stored(run) for run in self.part.runs]
        return torch.cat(runs) if runs else self.bias[:0]

    def _adjustment(self, values: Resolver) -> Tensor:
        return self.applied_bias * (0.5 * values(self.part.sigma).square())

    def drivers(self, values: Resolver, per_recruit: Tensor) -> tuple[Drivers, Tensor]:
        """Return the drivers, and the log multipliers (A,) of the initial numbers at age."""
        part, years = self.part, len(self.solved)
        stored = pad(self._stored(values), (1, 0))[self.position]
        offset = stored * self.gain - self._adjustment(values)
        if part.regime is not None:
            offset = offset + pad(values(part.regime).expand(years), (self.earlier, 0))
        if self.any_direct:
            offset = torch.where(self.direct, stored, offset)
        initial, later = offset.split([self.earlier, years])
        log_r0 = values(part.log_r0)
        fields = (log_r0, log_r0 + later, log_r0.exp() * per_recruit)
        log_r0, level, unfished = (each.expand(years) for each in fields)
        drivers = Drivers(log_r0, level, self._shape(values, per_recruit), unfished)
        return drivers, pad(initial.flip(0), (1, 0))

    def _shape(self, values: Resolver, per_recruit: Tensor) -> Tensor:
        curve, own, years = self.part.curve, self.part.shape, len(self.solved)
        if isinstance(curve, Survival):
            relief = values(curve.fraction) * per_recruit.log()
            return stack([relief, values(curve.power)], -1).expand(years, 2)
        return (per_recruit.new_zeros(()) if own is None else values(own)).expand(years)

    def parents(self, spawning: Tensor, initial: Tensor) -> Tensor:
        """Return the spawning output (Y,) behind each year's recruits."""
        if not self.lag:
            return spawning
        return torch.cat([initial.expand(self.lag), spawning])[: len(spawning)]

    def log_relative(self, parents: Tensor, drivers: Drivers) -> Tensor:
        """Return the curve's log(R / R0)."""
        depletion = (parents + self.part.added_spawning) / drivers.unfished
        return self.part.curve.log_relative(depletion, drivers.shape)

    def log_recruits(self, parents: Tensor, drivers: Drivers) -> Tensor:
        """Return log R in years that follow the curve."""
        free = drivers.level + self.log_relative(parents, drivers)
        if not isinstance(self.part.curve, Survival):
            return free
        offspring = parents + self.part.added_spawning
        return (offspring * _capped(free.exp() / offspring)[0]).log()

    def slope(self, parents: Tensor, drivers: Drivers) -> Tensor:
        """Return d log R / d S."""
        spawning = parents + self.part.added_spawning
        elasticity = self.part.curve.elasticity(spawning / drivers.unfished, drivers.shape)
        if isinstance(self.part.curve, Survival):
            survival = (drivers.level + self.log_relative(parents, drivers)).exp() / spawning
            elasticity = 1 + (elasticity - 1) * _capped(survival)[1]
        return elasticity / spawning

    def deviations(self, values: Resolver, parents: Tensor, drivers: Drivers) -> Tensor:
        """Return the deviation of each of `years`."""
        stored = self._stored(values)
        if not self.any_direct:
            return stored
        expected = self.log_relative(parents, drivers)
        if self.part.regime is not None:
            expected = expected + values(self.part.regime)
        expected = pad(expected, (self.earlier, 0)) - self._adjustment(values)
        own = (stored - expected[self.cohort]) / self.gain[self.cohort]
        return torch.where(self.direct[self.cohort], own, stored)

    def by_year(self, deviations: Tensor) -> Tensor:
        """Spread the deviations over the model's years, with zero where there is none."""
        return pad(deviations, (1, 0))[self.position[self.earlier :]]

    def penalties(self, values: Resolver, deviations: Tensor) -> dict[str, Tensor]:
        """Return the likelihood components of the deviations, with their emphasis."""
        part, terms = self.part, {}
        if not self.years:
            return {}
        sigma = values(part.sigma)
        if part.moments_emphasis:
            terms["recruitment_moments"] = part.moments_emphasis * _moments(deviations, sigma)
        if part.penalty == "none" or not part.emphasis:
            return terms
        innovations, scale = deviations, sigma.new_zeros(())
        if part.autocorrelation is not None:
            rho = values(part.autocorrelation)
            later = (deviations[1:] - rho * deviations[:-1]) / (1 - rho.square()).sqrt()
            innovations = torch.cat([deviations[:1], later])
            scale = 0.5 * len(later) * torch.log1p(-rho.square())
        if part.penalty == "adjusted":
            scale = self.bias.sum() * self.log_sd(sigma)
        else:
            free = len(self.years) - sum(run.sum_to_zero for run in part.runs)
            scale = scale + free * (sigma.log() + 0.5 * math.log(2 * math.pi))
        squares = self.weight * innovations.square() * (0.5 * part.emphasis / sigma.square())
        if part.late_deviations is not None:
            late = len(part.late_deviations.years)
            squares, last = squares.split([len(squares) - late, late])
            terms["late_recruitment"] = last.sum()
        return {"recruitment": squares.sum() + part.emphasis * scale, **terms}

    def draw(self, values: Resolver, generator: torch.Generator) -> Tensor:
        """Draw a deviation for each of `years`."""
        part = self.part
        rho = 0.0 if part.autocorrelation is None else float(values(part.autocorrelation))
        draws = torch.empty_like(self.weight).normal_(generator=generator)
        for year in range(1, len(draws)):
            draws[year] = rho * draws[year - 1] + math.sqrt(1 - rho**2) * draws[year]
        return values(part.sigma) * draws


def _capped(survival: Tensor) -> tuple[Tensor, Tensor]:
    """Return survival held under one as Stock Synthesis holds it, and the elasticity of that."""
    excess = survival - 1
    under = torch.sigmoid(-_CAP_STEEPNESS * excess)
    capped = survival * under + (1 - under)
    return capped, survival / capped * under * (1 - _CAP_STEEPNESS * excess * (1 - under))


def _moments(deviations: Tensor, sigma: Tensor) -> Tensor:
    """Return minus eq 39 of Methot (2000), as it is printed there."""
    count = len(deviations)
    spread = (deviations.square().mean() + 1e-12).sqrt()
    variance, sd = sigma.square() / count, sigma / count
    misfit = (spread - sigma).square() / variance + (deviations.sum() / sd).square()
    return 0.5 * misfit + variance.log() + sd.log()

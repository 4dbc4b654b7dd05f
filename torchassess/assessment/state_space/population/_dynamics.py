"""How numbers follow from last year's, for the density, the simulator and the forecast alike.

Functions take any leading axes: years in the density, and draws in a forecast.
"""

import numpy as np
from torch import Tensor, nn

from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.population._arrays import register
from torchassess.assessment.state_space.parts._processes import RecruitmentWalk
from torchassess.assessment.state_space.parts._stock import (
    StateSpaceModel,
)
from torchassess.assessment.state_space.population._slots import Slots
from torchassess.assessment.state_space.population._whitening import correlated, whitening


class StateDynamics(nn.Module):
    """The processes of a model with Y years, A ages and K groups of ages that each have an F.

    Attributes
    ----------
    mortality, weight, f_before_spawning : (Y, A)
    fecundity : (Y, A)
        Maturity times weight, times the survival from natural causes until spawning.
    f_at_age : (K, A)
        One where an age has a group's F.
    mean_f : (K,)
        Each group's share in mean F.
    parents : (Y − 1,)
        The year that spawns each year's recruits, from the second year on.
    level_slots, n_sd_slots, f_sd_slots : (Y − 1,), (A,), (K,)
        Positions in the vector of parameters.
    """

    mortality: Tensor
    weight: Tensor
    fecundity: Tensor
    f_before_spawning: Tensor
    f_at_age: Tensor
    mean_f: Tensor
    parents: Tensor
    level_slots: Tensor
    n_sd_slots: Tensor
    f_sd_slots: Tensor

    def __init__(self, model: StateSpaceModel, slots: Slots) -> None:
        super().__init__()
        biology, recruitment = model.biology, model.recruitment
        years, ages, groups = model.years, model.ages, model.fishing_groups
        mortality, weight = model.by_year(biology.natural_mortality), model.by_year(biology.weight)
        survival = np.exp(-mortality * model.by_year(biology.m_before_spawning))
        f_at_age = np.array([np.isin(ages, group) for group in groups], dtype=float)
        youngest = [group[0] for group in groups]
        older = slots.of("survival.log_sd", model.survival.log_sd, ages[1:])
        register(
            self,
            mortality=mortality,
            weight=weight,
            fecundity=model.by_year(biology.maturity) * weight * survival,
            f_before_spawning=model.by_year(biology.f_before_spawning),
            f_at_age=f_at_age,
            mean_f=f_at_age @ np.isin(ages, model.averaged_ages) / len(model.averaged_ages),
            parents=np.maximum(np.arange(1, len(years)) - model.first_age, 0),
            level_slots=slots.of("recruitment.log_level", recruitment.log_level, years[1:]),
            n_sd_slots=np.r_[slots["recruitment.log_sd"], older],
            f_sd_slots=slots.of("fishing.log_sd", model.fishing.log_sd, youngest),
        )
        self.f_whitening = whitening(
            "fishing.correlation", model.fishing.correlation, youngest, slots
        )
        self.plus_group, self.curve = model.plus_group, recruitment.curve
        self.reference_biomass = recruitment.reference_biomass
        shapes = [name for name, part in self.curve if isinstance(part, Parameter)]
        self.shape_slot = slots[f"recruitment.curve.{shapes[0]}"] if shapes else None
        self.fished_before_spawning = bool(self.f_before_spawning.any())

    def spawning(self, log_n: Tensor, f: Tensor, year: int | slice = slice(None)) -> Tensor:
        """Spawning biomass, from log N and F at age."""
        if self.fished_before_spawning:
            log_n = log_n - self.f_before_spawning[year] * f
        return (log_n.exp() * self.fecundity[year]).sum(-1)

    def survivors(self, log_n: Tensor, z: Tensor) -> list[Tensor]:
        """Next year's log N past the first age, in pieces along the ages."""
        left = log_n - z
        if not self.plus_group:
            return [left[..., :-1]]
        younger, oldest = left.split([left.shape[-1] - 2, 2], -1)
        return [younger, oldest.exp().sum(-1, keepdim=True).log()]

    def recruits(
        self, parameters: Tensor, level: Tensor, last: Tensor, spawning: Tensor | None
    ) -> Tensor:
        """The mean of log recruitment, given last year's and the parents' `spawning` biomass."""
        if isinstance(self.curve, RecruitmentWalk):
            return last
        if self.shape_slot is None:
            return level.expand_as(last)
        assert spawning is not None and self.reference_biomass is not None
        relative = spawning / self.reference_biomass
        return level + self.curve.log_relative(relative, parameters[..., self.shape_slot])

    def n_steps(self, parameters: Tensor, normals: Tensor) -> Tensor:
        """Turn standard normals (…, A) into departures of log N from its mean."""
        return normals * parameters[self.n_sd_slots].exp()

    def f_steps(self, parameters: Tensor, normals: Tensor) -> Tensor:
        """Turn standard normals (…, K) into a year's changes in log F."""
        return correlated(normals, self.f_whitening, parameters) * parameters[self.f_sd_slots].exp()

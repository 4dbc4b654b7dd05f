"""F, the spawning potential ratio (SPR) and depletion, in the units that an agency reports."""

from typing import Annotated, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchassess._errors import InputError
from torchassess.assessment.management._basis import ReferenceBasis, Target
from torchassess.assessment.management._reference import Levels, Outlook
from torchassess.assessment.parts._base import Part, Positive
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._outlook import (
    Equilibrium,
    Tally,
    combine,
    spawning_ratios,
    tally,
    traits_over,
)

_BY_AGE = ("pooled_ages", "mean_of_ages")
_DEPLETION_BASES = {
    "first_year_unfished": "its unfished value",
    "unfished": "its unfished value under the reference points' conditions",
    "msy": "its value at MSY",
    "first_year": "its value in the first year",
    "last_year": "its value in the last year",
}


class Reporting(Part):
    """The units of ``reported_f``, ``reported_spr`` and ``reported_depletion``.

    A quantity whose unit is not given is not reported.

    Attributes
    ----------
    f
        "full" is the sum of the fleets' fully selected F. "biomass" and "numbers" are the dead
        catch over the stock from `summary_age` on. "pooled_ages" is Z − M of all the fish of
        `f_ages` together, and "mean_of_ages" the mean of each age's.
    f_over, spr_over
        A target, by whose value the quantity is divided.
    spr
        The SPR as a "ratio", or its "complement", 1 − SPR.
    depletion, depletion_share
        Spawning biomass is divided by this share of this one.
    """

    summary_age: Annotated[int, Field(ge=0)] = 0
    f: Literal["full", "biomass", "numbers", "pooled_ages", "mean_of_ages"] | None = None
    f_ages: tuple[int, int] | None = None
    f_over: Target | None = None
    spr: Literal["ratio", "complement"] | None = None
    spr_over: Target | None = None
    depletion: (
        Literal["first_year_unfished", "unfished", "msy", "first_year", "last_year"] | None
    ) = None
    depletion_share: Positive = 1.0

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.f in _BY_AGE) != (self.f_ages is not None):
            raise ValueError("f_ages goes with an f of 'pooled_ages' or 'mean_of_ages'")
        for name in ("f_over", "spr_over", "depletion_share"):
            unit = name.partition("_")[0]
            if getattr(self, name) not in (None, 1) and not getattr(self, unit):
                raise ValueError(f"{name} needs '{unit}'")
        return self

    def require_fit_to(self, model: StockModel, basis: ReferenceBasis) -> None:
        """Refuse ages that the model does not have, and targets that are not found."""
        first, last = self.f_ages or (model.first_age,) * 2
        if not model.first_age <= first <= last <= model.last_age >= self.summary_age:
            raise InputError(
                "reporting.f_ages and summary_age must be, in order, among the ages "
                f"{model.first_age}–{model.last_age}."
            )
        if "f01" in {self.f_over, self.spr_over} - set(basis.targets):
            raise InputError("reporting refers to F0.1, so set reference_points.f01 = true.")
        if not model.fisheries:
            raise InputError("reporting needs a fishery, and the model has none.")

    @property
    def f_label(self) -> str:
        """What F is, before it is divided by a target's."""
        ages = "ages {}–{}".format(*self.f_ages or (0, 0))
        return {
            "full": "the sum of the fleets' fully selected F",
            "biomass": f"dead catch over the biomass of ages {self.summary_age}+",
            "numbers": f"fish killed over the number of ages {self.summary_age}+",
            "pooled_ages": f"F of {ages}, weighted by their numbers",
            "mean_of_ages": f"the mean F of {ages}",
        }[self.f or "full"]

    def labels(self, basis: ReferenceBasis) -> dict[str, str]:
        """What each reported quantity is."""
        at = {
            "msy": "MSY",
            "spr": f"an SPR of {basis.spr_target:.3g}",
            "target": f"a depletion of {basis.biomass_target:.3g}",
            "f01": "F0.1",
        }
        units = {self.f: self.f_label, "ratio": "SPR", "complement": "1 − SPR"}
        found = {
            f"reported_{name}": units[unit] + (f", over its value at {at[over]}" if over else "")
            for name, unit, over in (("f", self.f, self.f_over), ("spr", self.spr, self.spr_over))
            if unit
        }
        if self.depletion:
            share = f"{self.depletion_share:g} of " * (self.depletion_share != 1)
            base = _DEPLETION_BASES[self.depletion]
            found["reported_depletion"] = f"spawning biomass over {share}{base}"
        return found


class Reporter:
    """Puts results in the units of `reporting`, at the parameter values of an outlook.

    A ratio to a target that no fishing reaches is left out.
    """

    def __init__(self, outlook: Outlook, levels: Levels, reporting: Reporting) -> None:
        self._outlook, self._levels, self._units = outlook, levels, reporting
        self._first_age = outlook.module.named_model.first_age
        self._summary = slice(max(reporting.summary_age - self._first_age, 0), None)
        self._states: dict[str, Equilibrium] = {}

    def series(self, counts: Tally, ratios: Tensor, spawning: Tensor) -> dict[str, Tensor]:
        """The reported quantities of some years, from their SPRs and spawning biomass."""
        units, found = self._units, {"summary_biomass": counts.biomass[:, self._summary].sum(-1)}
        if units.f and self._reached(units.f_over):
            base = self._f(self._state(units.f_over).per_recruit) if units.f_over else 1.0
            found["reported_f"] = self._f(counts) / base
        if units.spr and self._reached(units.spr_over):
            base = self._spr(self._state(units.spr_over).spawning_ratio) if units.spr_over else 1.0
            found["reported_spr"] = self._spr(ratios) / base
        if units.depletion and self._reached("msy" if units.depletion == "msy" else None):
            found["reported_depletion"] = spawning / (units.depletion_share * self._base())
        return found

    def history(self) -> dict[str, Tensor]:
        """The reported quantities in each year of the model."""
        dynamics, run = self._outlook.module.dynamics, self._outlook.run
        conditions = combine(dynamics.fisheries, *[traits_over(dynamics, run)] * 4)
        counts = tally(dynamics.fisheries, run.seasons, conditions)
        ratios = spawning_ratios(dynamics, run.schedule, run.seasons.f)
        return self.series(counts, ratios, run.spawning.sum(-1))

    def points(self) -> dict[str, Tensor]:
        """The unfished summary biomass, and each target's F in the units of F."""
        biomass = self._outlook.unfished_biomass(self._summary)
        targets = filter(self._reached, self._levels.basis.targets if self._units.f else ())
        rates = {f"reported_f_{name}": self._f(self._state(name).per_recruit) for name in targets}
        return {"summary_biomass_unfished": biomass, **rates}

    def _reached(self, target: str | None) -> bool:
        return target is None or target in self._levels

    def _state(self, target: str) -> Equilibrium:
        if target not in self._states:
            self._states[target] = self._outlook.at(self._levels.level(self._outlook, target))
        return self._states[target]

    def _f(self, counts: Tally) -> Tensor:
        units = self._units
        if units.f in ("biomass", "numbers"):
            stock = counts.biomass if units.f == "biomass" else counts.numbers
            return counts.catch["dead", units.f].sum((-2, -1)) / stock[..., self._summary].sum(-1)
        if units.f_ages is None:
            return self._outlook.level(counts.f)
        ages = slice(units.f_ages[0] - self._first_age, units.f_ages[1] - self._first_age + 1)
        spared, survivors = counts.spared[..., ages], counts.survivors[..., ages]
        if units.f == "pooled_ages":
            return torch.log(spared.sum(-1) / survivors.sum(-1))
        return torch.log(spared / survivors).mean(-1)

    def _spr(self, ratio: Tensor) -> Tensor:
        return ratio if self._units.spr == "ratio" else 1 - ratio

    def _base(self) -> Tensor:
        run, base = self._outlook.run, self._units.depletion
        if base in ("first_year", "last_year"):
            return run.spawning[0 if base == "first_year" else -1].sum()
        if base == "first_year_unfished":
            return run.drivers.unfished[0]
        return (self._state("msy") if base == "msy" else self._outlook.unfished).spawning

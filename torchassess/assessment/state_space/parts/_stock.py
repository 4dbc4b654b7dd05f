"""A whole state-space model, and what follows from its parts."""

from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from torchassess._wording import listed, quoted, suggest
from torchassess.assessment.parts._base import Part, YearSpan
from torchassess.assessment.parts._biology import AtAge
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._structure import Name
from torchassess.assessment.parts._tree import edit, walk
from torchassess.assessment.state_space.parts._correlation import SpacedAges, UnstructuredAges
from torchassess.assessment.state_space.parts._fleets import (
    AnyFleet,
    AtAgeFleet,
    CatchAtAge,
    SurveyAtAge,
    TotalIndex,
)
from torchassess.assessment.state_space.parts._groups import (
    check_groups,
    group_of,
    holds,
    last_two_together,
)
from torchassess.assessment.state_space.parts._processes import (
    GivenBiology,
    RandomFishing,
    RandomRecruitment,
    RandomSurvival,
    RecruitmentWalk,
    StateData,
)

Floats = NDArray[np.float64]

MOST_YEARS, MOST_AGES, MOST_FLEETS = 300, 60, 100
_SHARES = ("maturity", "f_before_spawning", "m_before_spawning", "landed_share")
_UNUSED_SETTINGS = ("blocks", "covariates", "deviations", "soft_bounds")


class StateSpaceModel(YearSpan):
    """An assessment in which log numbers and log F at age are random effects.

    The first year's states have a flat density.

    Attributes
    ----------
    plus_group
        The last age holds all older fish too.
    mean_f_ages
        The first and last age of the mean F that is reported; by default, of the fished ages.
    fleets
        One of kind "catch", and any number of kinds "survey" and "index".
    states
        Where a fit starts, and what a fit found. Without them it starts from a cohort analysis.
    biomass_unit, numbers_unit
        Labels. Numbers times body weight must give biomass: thousands and kilograms give tonnes.
    """

    name: str = "stock"
    first_age: Annotated[int, Field(ge=0)] = 0
    last_age: int
    plus_group: bool = True
    mean_f_ages: tuple[int, int] | None = None
    biomass_unit: str = "t"
    numbers_unit: str = "thousands"
    states: StateData | None = None
    biology: GivenBiology
    recruitment: RandomRecruitment = Field(default_factory=RandomRecruitment)
    survival: RandomSurvival = Field(default_factory=RandomSurvival)
    fishing: RandomFishing = Field(default_factory=RandomFishing)
    fleets: Annotated[
        dict[Name, Annotated[AnyFleet, Field(discriminator="kind")]], Field(max_length=MOST_FLEETS)
    ]

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        _check_dimensions(self)
        parts = dict(walk(self))
        for name, part in parts.items():
            if isinstance(part, AtAge):
                _check_given(self, name, part)
            elif isinstance(part, Parameter):
                _check_parameter(name, part, parts)
        for name, fleet in self.fleets.items():
            _check_fleet(self, f"fleets.{name}", fleet)
        _check_processes(self)
        return self

    @property
    def ages(self) -> range:
        """From the first to the last."""
        return range(self.first_age, self.last_age + 1)

    @property
    def catches(self) -> CatchAtAge:
        """The one fleet of catches."""
        return next(fleet for fleet in self.fleets.values() if isinstance(fleet, CatchAtAge))

    @property
    def fishing_groups(self) -> list[list[int]]:
        """The ages that share each F."""
        groups = self.fishing.ages or last_two_together(self.ages_of(self.catches))
        return [[age for age in self.ages if holds(group, age)] for group in groups]

    @property
    def averaged_ages(self) -> range:
        """The ages of mean F."""
        fished = [age for group in self.fishing_groups for age in group]
        first, last = self.mean_f_ages or (min(fished), max(fished))
        return range(first, last + 1)

    def ages_of(self, fleet: AtAgeFleet) -> range:
        """The ages of a fleet's data."""
        first = self.first_age if fleet.first_age is None else fleet.first_age
        return range(first, first + len(fleet.data.values[0]))

    def by_year(self, table: AtAge | None, default: float = 0.0) -> Floats:
        """Given values, (years, ages)."""
        if table is None:
            return np.full((len(self.years), len(self.ages)), float(default))
        starts = np.array(table.year or self.years[:1])
        order = np.argsort(starts)
        return np.array(table.values)[
            order[np.searchsorted(starts[order], self.years, "right") - 1]
        ]


def spelled_out(model: StateSpaceModel) -> StateSpaceModel:
    """The same model, with every parameter that a default implies written in."""
    changes: dict[str, Any] = {}
    recruitment = model.recruitment
    if recruitment.log_level is None and not isinstance(recruitment.curve, RecruitmentWalk):
        changes["recruitment.log_level"] = ["all"]
    correlated: dict[str, tuple[Any, int]] = {"fishing": (model.fishing, len(model.fishing_groups))}
    for name, fleet in model.fleets.items():
        if isinstance(fleet, SurveyAtAge) and fleet.log_q is None:
            changes[f"fleets.{name}.log_q"] = last_two_together(model.ages_of(fleet))
        if isinstance(fleet, AtAgeFleet):
            correlated[f"fleets.{name}"] = (fleet, len(model.ages_of(fleet)))
    for name, (part, size) in correlated.items():
        if isinstance(part.correlation, UnstructuredAges) and not part.correlation.factor:
            changes[f"{name}.correlation.factor"] = [{"value": 0.0}] * (size * (size - 1) // 2)
    return edit(model, changes) if changes else model


def _check_dimensions(model: StateSpaceModel) -> None:
    years, ages = model.years, model.ages
    if not (3 <= len(years) <= MOST_YEARS and 2 <= len(ages) <= MOST_AGES):
        raise ValueError(
            f"a state-space model has 3 to {MOST_YEARS} years and 2 to {MOST_AGES} ages, not "
            f"{len(years)} and {len(ages)}"
        )
    if sum(isinstance(fleet, CatchAtAge) for fleet in model.fleets.values()) != 1:
        raise ValueError("exactly one of 'fleets' must be of kind 'catch'; sum the catches in it")
    if (
        model.mean_f_ages
        and not ages[0] <= model.mean_f_ages[0] <= model.mean_f_ages[1] <= ages[-1]
    ):
        raise ValueError(f"mean_f_ages must be two ages, in order, within {ages[0]}–{ages[-1]}")
    if (states := model.states) is not None:
        widths = {len(states.numbers[0]), len(states.f[0])}
        if states.year != tuple(years) or widths != {len(ages)}:
            raise ValueError("'states' must have the model's years and ages; or leave them out")


def _check_given(model: StateSpaceModel, name: str, table: AtAge) -> None:
    if table.season or table.sex:
        raise ValueError(f"{name}: a state-space model has no seasons or sexes")
    if len(table.values[0]) != len(model.ages):
        raise ValueError(f"{name}: give {len(model.ages)} values a row, one for each age")
    if table.year and min(table.year) > model.first_year:
        raise ValueError(f"{name}: the first row must not be after {model.first_year}")
    if name.rpartition(".")[2] in _SHARES and np.max(table.values) > 1 + 1e-6:
        raise ValueError(f"{name}: a share cannot be {np.max(table.values):g}, which is above 1")


def _check_parameter(name: str, part: Parameter, parts: dict[str, Part]) -> None:
    if unused := [setting for setting in _UNUSED_SETTINGS if getattr(part, setting)]:
        raise ValueError(f"{name}: a state-space model takes no {listed(unused)}")
    if part.relative_to is None:
        return
    target = parts.get(part.relative_to)
    if not isinstance(target, Parameter) or target.relative_to is not None:
        known = [key for key, one in parts.items() if isinstance(one, Parameter) and key != name]
        raise ValueError(
            f"{name}: {quoted(part.relative_to)} is not a parameter with a value of its own."
            f"{suggest(part.relative_to, known)}"
        )
    if part.value or not part.fixed or part.prior:
        raise ValueError(f"{name}: 'relative_to' shares a parameter here, so give it nothing else")


def _check_fleet(model: StateSpaceModel, name: str, fleet: AnyFleet) -> None:
    if outside := [year for year in fleet.data.year if year not in model.years]:
        raise ValueError(
            f"{name}: the data of {listed(outside)} are outside the model's years, "
            f"{model.first_year}–{model.last_year}"
        )
    if isinstance(fleet, TotalIndex):
        check_groups(f"{name}.ages", [fleet.ages], model.ages, whole=False)
        return
    ages = model.ages_of(fleet)
    if ages[0] < model.first_age or ages[-1] > model.last_age:
        raise ValueError(
            f"{name}: its ages, {ages[0]}–{ages[-1]}, are not within the model's, "
            f"{model.first_age}–{model.last_age}"
        )
    check_groups(f"{name}.log_sd", fleet.log_sd, ages, whole=True)
    for setting in ("variance_link", "log_q", "log_power"):
        check_groups(f"{name}.{setting}", getattr(fleet, setting, None) or (), ages, whole=False)
    _check_correlation(f"{name}.correlation", fleet.correlation, list(ages))
    if isinstance(fleet, CatchAtAge):
        check_groups(
            f"{name}.log_scale", fleet.log_scale, fleet.data.year, whole=False, noun="year"
        )
        for years, groups in fleet.log_scale.items():
            check_groups(f"{name}.log_scale.{years}", groups, ages, whole=False)


def _check_correlation(name: str, part: Any, ages: list[int]) -> None:
    pairs = len(ages) * (len(ages) - 1) // 2
    if isinstance(part, SpacedAges):
        check_groups(f"{name}.log_gap", part.log_gap, ages[:-1], whole=True)
    if isinstance(part, UnstructuredAges) and len(part.factor) not in (0, pairs):
        raise ValueError(f"{name}.factor: give {pairs} parameters, one for each pair of ages")


def _check_processes(model: StateSpaceModel) -> None:
    ages, fishing, recruitment = model.ages, model.fishing, model.recruitment
    check_groups("survival.log_sd", model.survival.log_sd, ages[1:], whole=True)
    if recruitment.log_level is not None:
        years = model.years[1:]
        check_groups("recruitment.log_level", recruitment.log_level, years, whole=True, noun="year")
    check_groups("fishing.ages", fishing.ages or (), ages, whole=False)
    groups = model.fishing_groups
    fished = sorted(age for group in groups for age in group)
    if len(set(fished)) < len(fished):
        raise ValueError("fishing.ages: a group is listed twice")
    if unfished := [age for age in model.ages_of(model.catches) if age not in fished]:
        raise ValueError(
            f"fishing.ages: age {listed(unfished)} has catches, but is in no group. Add it to "
            "one, or take its column out of the catches"
        )
    if not set(model.averaged_ages) & set(fished):
        raise ValueError("mean_f_ages: none of these ages is fished")
    check_groups("fishing.log_sd", fishing.log_sd, fished, whole=True)
    for group in groups:
        if len({group_of(fishing.log_sd, age) for age in group}) > 1:
            raise ValueError(f"fishing.log_sd: ages {listed(group)} share an F, and so its SD")
    _check_correlation("fishing.correlation", fishing.correlation, [own[0] for own in groups])
    needs_spawners = any(isinstance(part, Parameter) for _, part in recruitment.curve) or any(
        getattr(fleet, "measure", None) == "spawning" for fleet in model.fleets.values()
    )
    spawners = (model.by_year(model.biology.maturity) * model.by_year(model.biology.weight)).sum(1)
    if needs_spawners and not spawners.all():
        barren = listed(np.array(model.years)[spawners == 0].tolist())
        raise ValueError(f"biology: no age has both maturity and weight in {barren}")

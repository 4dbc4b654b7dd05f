"""The spatial GLMM: hauls and a specification, assembled into latent Gaussian models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchassess._errors import InputError
from torchassess.families import Term
from torchassess.index._calendar import as_years
from torchassess.index._data import Array, Geometry, Integers, Survey
from torchassess.index.formula._design import Design, parse_formula
from torchassess.index.formula._matrices import Matrices
from torchassess.index.model._coefficient_priors import CoefficientPrior, assign_priors
from torchassess.index.model._fixed_effects import (
    has_own_coefficient,
    is_always_met,
    rough_predictors,
    settle_fixed_effects,
)
from torchassess.index.model._likelihood import weighted_likelihood
from torchassess.index.model._limits import NOTHING
from torchassess.index.model._memory import require_memory_to_fit, require_memory_to_plan
from torchassess.index.model._part import PartModel
from torchassess.index.model._random_effects import Penalty, Planner, place_effects
from torchassess.index.model._specification import Part, Specification, field_count
from torchassess.inference import FixedEffect, LatentModel, Predictor, distinct


@dataclass(frozen=True, eq=False)
class Ingredients:
    """All that defines a model, with one design for each part.

    Attributes
    ----------
    full_cells
        Whether a cell in which every haul caught is taken to its limit. Fits saved in format 1
        hold a large coefficient instead.
    """

    survey: Survey
    specification: Specification
    designs: tuple[Design, ...]
    geometry: Geometry | None
    full_cells: bool = True

    def without_encounter_part(self) -> "Ingredients":
        """Return the same model with no coefficient or random effect in its first part."""
        nothing = Part(formula="~ 0", spatial="off", spatiotemporal="off")
        parts = (nothing, *self.specification.parts[1:])
        designs = (parse_formula("~ 0").bind(self.survey.covariates), *self.designs[1:])
        return replace(
            self, specification=replace(self.specification, parts=parts), designs=designs
        )


class SpatialGLMM:
    """A model that is ready to fit.

    Parameters
    ----------
    extra_years
        Years without hauls that get random effects too. They leave the likelihood as it is.

    Attributes
    ----------
    years : (steps,)
    parameters
        The fixed effects, in the order of theta.
    models
        One latent model for each of the family's terms; their random effects are independent.
    haul_predictors
        Each part's predictor at every haul, whether or not the haul informs that part.
    penalties
        The priors, which are part of the models' objectives.
    """

    def __init__(
        self, ingredients: Ingredients, device: torch.device, extra_years: Sequence[float] = ()
    ) -> None:
        if is_always_met(ingredients.survey, ingredients.specification.family):
            ingredients = ingredients.without_encounter_part()
        self.ingredients, self.device = ingredients, device
        self.survey, self.specification = ingredients.survey, ingredients.specification
        self.family, self.geometry = self.specification.family, ingredients.geometry
        self.survey_years = np.unique(self.survey.years)
        self.years = np.union1d(self.survey_years, as_years(extra_years))
        self._matrices = [
            d.matrices(self.survey.covariates, name="the hauls") for d in ingredients.designs
        ]
        self.fixed_effects = settle_fixed_effects(
            self.survey, self.family, self._matrices, full_cells=ingredients.full_cells
        )
        self._rough = rough_predictors(self.survey, self.family, self.fixed_effects)
        self._priors = assign_priors(self.specification.priors, self.family.parts, self._matrices)
        self._check_time_structure()
        if self.geometry is not None:
            vertices = len(self.geometry.mesh.vertices)
            require_memory_to_plan(self.specification, vertices, len(self.years))

        self.parameters: list[FixedEffect] = []
        self.parts: list[PartModel] = []
        self.haul_predictors: list[Predictor] = []
        self.penalties: list[Penalty] = []
        extent = float(np.hypot(*np.ptp(self.survey.points, axis=0))) or 1.0
        self._planner = Planner(
            self.parameters, self.geometry, self.years, self.survey, extent, device
        )
        self.dispersion_places = tuple(map(self._planner.add, self._dispersion_parameters()))
        is_shared = self.specification.anisotropy == "shared"
        self._shared_anisotropy = self._planner.anisotropy("") if is_shared else ()
        terms = self.family.terms(self.survey.observations())
        self.models = [self._latent_model(number, term) for number, term in enumerate(terms)]
        self.memory = require_memory_to_fit(self.models)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle the ingredients: the latent models hold closures."""
        return SpatialGLMM, (self.ingredients, self.device, self.years.tolist())

    def dispersion(self, theta: Tensor) -> list[Tensor]:
        """Return the family's dispersion parameters on their natural scale, each (..., 1)."""
        return [self.parameters[p].natural(theta[..., p, None]) for p in self.dispersion_places]

    def to_ordinary(self, theta: Tensor) -> Tensor:
        """Return what is taken from each parameter's natural value before a user sees it.

        That is zero but for a mixture. Its predictor is the log mean of all positive catches,
        so that the index needs no further factor; its coefficients are shown for ordinary ones.
        """
        shift = self.family.log_mean_over_ordinary(self.dispersion(theta))
        return torch.zeros_like(theta) if shift is None else shift * self.level_direction

    @cached_property
    def level_direction(self) -> Tensor:
        """The natural coefficients that add 1 to the last part's predictor; zero if none do."""
        last, direction = self.parts[-1], np.zeros(len(self.parameters))
        design = self._matrices[-1].fixed[np.ix_(self.survey.catch > 0, last.columns)]
        solution = np.linalg.lstsq(design * last.units, np.ones(len(design)))[0] * last.units
        if np.allclose(design @ solution, 1):
            direction[list(last.coefficients)] = solution * (np.abs(solution / last.units) > 1e-9)
        return torch.as_tensor(direction, device=self.device)

    def year_offsets(self, year: float) -> Array:
        """Return what stands in, in each part, for the coefficients of an empty or full year."""
        if year in self.fixed_effects.absent_years:
            return NOTHING * np.eye(len(self.family.parts))[0]
        if year in self.fixed_effects.certain_years:
            return np.array(self.family.certain_encounter)
        return np.zeros(len(self.family.parts))

    def haul_predictor(self, part: int, survey: Survey, matrices: Matrices) -> Predictor:
        """Return a part's predictor at any hauls of `years`, with their effort."""
        own = self.parts[part]
        corners, triangle, barycentric = self.locate(survey.points)
        steps = np.searchsorted(self.years, survey.years)
        slots, weights = own.haul_loading(matrices, steps, corners[triangle], barycentric)
        design, offset = own.fixed(matrices)
        offset += np.array([self.year_offsets(year)[part] for year in self.years.tolist()])[steps]
        if part == self.family.effort_part and self.family.reads != "trials":
            offset += np.log(survey.effort)
        return Predictor(design, own.coefficients, offset, slots, weights)

    def locate(self, points: Array) -> tuple[Integers, Integers, Array]:
        """Return the triangles' corners, each point's triangle, and its weights on the corners."""
        if self.geometry is None:
            nowhere = np.zeros(len(points), dtype=np.int64)
            return np.zeros((1, 3), dtype=np.int64), nowhere, np.zeros((len(points), 3))
        return self.geometry.mesh.triangles, *self.geometry.mesh.locate(points)

    def _prefix(self, part: int) -> str:
        return f"{self.family.parts[part]}." if len(self.family.parts) > 1 else ""

    def _dispersion_parameters(self) -> list[FixedEffect]:
        prefix = self._prefix(len(self.family.parts) - 1)
        own = self.family.parameters(self.survey.catch)
        return [replace(each, name=prefix + each.name) for each in own]

    def _check_time_structure(self) -> None:
        for part, matrices in zip(self.specification.parts, self._matrices, strict=True):
            is_yearly = (part.spatiotemporal, part.year_effect) != ("off", "off")
            if len(self.survey_years) == 1 and is_yearly:
                raise InputError(
                    f"All hauls are from {self.survey_years[0]}, so nothing can vary by year. "
                    "Turn the spatiotemporal field and the year effect off."
                )
            if part.year_effect != "off" and all(
                has_own_coefficient(matrices.fixed, self.survey.years == year)
                for year in self.survey_years
            ):
                raise InputError(
                    "The formula already has a coefficient for every year, so a random year "
                    "effect has nothing to explain. Remove one of the two."
                )

    def _latent_model(self, number: int, term: Term) -> LatentModel:
        coefficients = [self._add_coefficients(part) for part in term.parts]
        plans = [
            self._planner.plan(
                self._prefix(part),
                self.specification.parts[part],
                self._matrices[part],
                self._anisotropy(part),
            )
            for part in term.parts
        ]
        vertices = np.empty((0, 2)) if self.geometry is None else self.geometry.mesh.vertices
        effects, layout, coordinates = place_effects([e for own, _ in plans for e in own], vertices)
        placed = iter(effects)
        for row, (part, (planned, _)) in enumerate(zip(term.parts, plans, strict=True)):
            places, design = coefficients[row], self.ingredients.designs[part]
            leading = self.ingredients.designs[self.family.effort_part].formula.text
            self.parts.append(
                PartModel(
                    name=self.family.parts[part],
                    design=design,
                    model=number,
                    predictor=row,
                    columns=self.fixed_effects.columns[part],
                    limits=self.fixed_effects.limits[part],
                    units=np.array([self.parameters[place].unit for place in places]),
                    coefficients=places,
                    takes_offset=part == self.family.effort_part or design.formula.text != leading,
                    effects=tuple((each.kind, next(placed)) for each in planned),
                    yearly_groups=tuple(self._planner.yearly_groups(self._matrices[part])),
                )
            )
            self.haul_predictors.append(
                self.haul_predictor(part, self.survey, self._matrices[part])
            )
        rows = term.rows & self.fixed_effects.fitted
        penalties = [penalty for _, own in plans for penalty in own]
        penalties += [each for part in term.parts for each in self._coefficient_penalties(part)]
        self.penalties += penalties
        return LatentModel(
            effects,
            [self.haul_predictors[part].select(rows) for part in term.parts],
            weighted_likelihood(
                term,
                self.survey,
                rows,
                self.dispersion,
                self.dispersion_places,
                penalties,
                self.device,
            ),
            layout,
            coordinates,
            self._pairs_for_prediction([self.parts[part] for part in term.parts], layout.copies),
            self.device,
        )

    def _anisotropy(self, part: int) -> tuple[int, ...]:
        has_field = field_count(self.specification.parts[part], 1) > 0
        if self.specification.anisotropy == "separate" and has_field:
            return self._planner.anisotropy(self._prefix(part))
        return self._shared_anisotropy

    def _add_coefficients(self, part: int) -> tuple[int, ...]:
        matrices, kept = self._matrices[part], self.fixed_effects.columns[part]
        design = matrices.fixed[:, kept]
        units = 1 / np.abs(design).max(axis=0, initial=1e-300)
        target = self._rough[part] - matrices.offset * (part == self.family.effort_part)
        rows = np.isfinite(target)
        starts = np.linalg.lstsq(design[rows] * units, target[rows], rcond=1e-3)[0]
        names = [self._prefix(part) + matrices.names[column] for column in kept]
        return tuple(
            self._planner.add(FixedEffect(name, None, float(start), unit=float(unit)))
            for name, start, unit in zip(names, starts, units, strict=True)
        )

    def _coefficient_penalties(self, part: int) -> list[Penalty]:
        """A coefficient that went to its limit, in an empty or a full year, has no prior."""
        own = self.parts[part]
        places = dict(zip(own.columns.tolist(), own.coefficients, strict=True))

        def penalty(place: int, prior: CoefficientPrior) -> Penalty:
            unit = self.parameters[place].unit
            return Penalty(
                place,
                lambda theta: prior.density(
                    theta[..., place] * unit - self.to_ordinary(theta)[..., place]
                ),
                (unit / prior.sd) ** 2,
            )

        priors = self._priors[part].items()
        return [penalty(places[column], prior) for column, prior in priors if column in places]

    def _pairs_for_prediction(self, parts: list[PartModel], copies: int) -> Integers:
        """Return the pairs of effects that meet in some triangle in some year."""
        corners = self.locate(np.empty((0, 2)))[0]
        alike = copies > 1 and not any(part.of_kind("year") for part in parts)
        pairs = []
        for step in range(1 if alike else len(self.years)):
            slots = np.hstack([part.slots(step, corners) for part in parts])
            first, second = (slots[:, each].ravel() for each in np.triu_indices(slots.shape[1]))
            span = int(slots.max(initial=0)) + 1
            pairs.append(np.divmod(distinct(first * span + second), span))
        return np.hstack(pairs)

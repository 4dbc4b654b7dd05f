"""The population model as a PyTorch module."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.parts._age_deviations import AgeDeviations
from torchassess.assessment.parts._fishing import EstimatedF, Pope
from torchassess.assessment.parts._observations import (
    AgeCompositions,
    Discards,
    Index,
    LengthCompositions,
    MarketCompositions,
    MeanSize,
    SizeAtAge,
)
from torchassess.assessment.parts._parameters import Deviations, Estimable, Parameter, Series
from torchassess.assessment.parts._priors import edge_penalty
from torchassess.assessment.parts._recruitment import RecruitmentDeviations
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import walk, with_names, with_values
from torchassess.assessment.population import _outlook
from torchassess.assessment.population._age_effects import AgeEffect
from torchassess.assessment.population._arrays import register
from torchassess.assessment.population._ballpark import mean_f
from torchassess.assessment.population._composition_terms import (
    AgeTerm,
    LengthTerm,
    MarketTerm,
    SizeAtAgeTerm,
)
from torchassess.assessment.population._dynamics import Dynamics, Run
from torchassess.assessment.population._known_numbers import log_survival_ratios
from torchassess.assessment.population._outlook import Equilibrium, Reference, Years
from torchassess.assessment.population._projection import Cohort, Future, Harvest, Outcome, joined
from torchassess.assessment.population._samples import DataFit, Scene
from torchassess.assessment.population._tag_terms import TagTerms
from torchassess.assessment.population._value_terms import (
    CatchTerm,
    DiscardTerm,
    IndexTerm,
    InitialCatchTerm,
    MeanSizeTerm,
)
from torchassess.assessment.population._values import Resolver, Store, leaf_of
from torchassess.inference import Parameter as Declaration

_TERMS: dict[type, Any] = {
    Index: IndexTerm,
    Discards: DiscardTerm,
    MeanSize: MeanSizeTerm,
    AgeCompositions: AgeTerm,
    LengthCompositions: LengthTerm,
    MarketCompositions: MarketTerm,
    SizeAtAge: SizeAtAgeTerm,
}
_SOFT_BOUND_STRENGTH = 0.001


def _terms(model: StockModel) -> Iterator[tuple[str, Any]]:
    for name, fleet in model.fleets.items():
        if fleet.catches is not None and any(fleet.catches.data.catch):
            yield f"fleets.{name}.catches", CatchTerm(model, name, fleet.catches)
        for position, initial in enumerate(fleet.initial):
            if initial.catch is not None:
                yield f"fleets.{name}.initial.{position}", InitialCatchTerm(model, name, position)
        for place, part in walk(fleet, f"fleets.{name}"):
            if type(part) in _TERMS:
                yield place, _TERMS[type(part)](model, name, part)


class Population(nn.Module):
    """A stock model's negative log density, priors included, and what follows from it.

    Each estimated part is a torch parameter, named by the path of its numbers in the model, such
    as "recruitment.log_r0.value" or "recruitment.deviations.values". Fixed parts and all data are
    buffers. Deviations that sum to zero leave their last value out.

    Parameters
    ----------
    derivative_order
        Derivatives are exact up to this order, and wrong beyond it. Where F is found from the
        catch or recruitment from the curve, each order costs one pass of the dynamics. At order
        1, which is meant for sampling, gradients are good to about five digits.
    """

    holds_states = False
    #: The run at the present values. While it is set, it serves wherever no derivative is taken.
    known_run: Run | None = None
    _soft_limits: Tensor

    def __init__(
        self,
        model: StockModel,
        *,
        device: torch.device | str | None = None,
        derivative_order: int = 3,
    ) -> None:
        super().__init__()
        self.specification, self.derivative_order = model, derivative_order
        self.named_model = with_names(model)
        self._store = Store(self, self.named_model)
        self.dynamics = Dynamics(self.named_model, self._store, states=self.holds_states)
        effects = [each for each in self.dynamics.modules() if isinstance(each, AgeEffect)]
        self.age_effects = {each.part.dotted_name: each for each in effects}
        self.terms: dict[str, Any] = dict(_terms(self.named_model))
        self._registered = nn.ModuleList(self.terms.values())
        tagging = self.named_model.tagging
        self.tags = None if tagging is None else TagTerms(self.named_model, tagging)
        parts = self._store.parts.values()
        self._with_priors = [each for each in parts if isinstance(each, Parameter) and each.prior]
        self._soft = [each for each in parts if isinstance(each, Parameter) and each.soft_bounds]
        self._deviations = [each for each in parts if isinstance(each, Deviations)]
        limits = [[each.lower, each.upper] for each in self._soft]
        register(self, _soft_limits=np.array(limits, dtype=float))
        if device is not None:
            self.to(device)

    def resolver(self) -> Resolver:
        """Return the parameters' present values."""
        return Resolver(self._store)

    def run(self, *, year_by_year: bool = False) -> Run:
        """Return the stock's history; `year_by_year` forces the plain loop."""
        order = self.derivative_order if torch.is_grad_enabled() else 0
        if self.known_run is not None and not (torch.is_grad_enabled() or year_by_year):
            return self.known_run._replace(values=self.resolver())
        return self.dynamics(self.resolver(), order, year_by_year)

    def forward(self) -> Tensor:
        """Return the joint negative log density."""
        return torch.stack(list(self.components().values())).sum()

    def components(self, run: Run | None = None) -> dict[str, Tensor]:
        """Return the parts of the objective by name, each with its emphasis."""
        run = run or self.run()
        scene, found = Scene(self.dynamics, run), dict[str, Tensor]()
        for term in self.terms.values():
            value = run.recruits.new_zeros(())
            if term.emphasis:
                value = term.emphasis * term(scene).terms.sum()
            found[term.component] = (
                found[term.component] + value if term.component in found else value
            )
        if self.tags is not None:
            found |= self.tags(scene)
        found |= self.dynamics.recruits.penalties(run.values, run.deviations)
        for name, deviations in self.age_deviations(run).items():
            component = name.rpartition(".")[2]
            penalty = self.age_effects[name].penalty(deviations, run.values)
            found[component] = found.get(component, 0) + penalty
        return found | self._penalties(run)

    def age_deviations(self, run: Run) -> dict[str, Tensor]:
        """Return each set of deviations over years and ages, by its name in the model."""
        found = {name: run.values.stored(each.part) for name, each in self.age_effects.items()}
        if self.holds_states:
            adjustment = self.age_effects["survival_deviations"].adjustment(run.values)
            found["survival_deviations"] = log_survival_ratios(run.seasons) + adjustment
        return found

    def comparisons(self, run: Run | None = None) -> dict[str, DataFit]:
        """Return each set of data beside its expected values, by its name in the model."""
        scene = Scene(self.dynamics, run or self.run())
        return {name: term(scene) for name, term in self.terms.items()}

    def derived(self, run: Run | None = None) -> dict[str, Tensor]:
        """Return the time series (Y,), unfished spawning output, and the recruitment deviations.

        Biomass is that on 1 January. Fishing mortality is the sum over fleets of the year's fully
        selected F, or with Pope's removals of their exploitation rates.
        """
        run = run or self.run()
        spawning, f = run.spawning.sum(-1), run.seasons.f.sum(-1)
        if not isinstance(self.named_model.removals, Pope):
            f = f * self.dynamics.fisheries.span.flatten()
        biomass = run.seasons.numbers[:, 0] * run.body.weight[:, 0, :1]
        quantities = {
            "spawning_biomass": spawning,
            "recruitment": run.recruits,
            "depletion": spawning / run.drivers.unfished[0],
            "total_biomass": biomass.sum((1, 2, 3)),
            "fishing_mortality": f.sum(-1),
            "unfished_spawning_biomass": run.drivers.unfished[0],
        }
        if self.deviation_years:
            quantities["recruitment_deviation"] = run.deviations
        return quantities

    def _penalties(self, run: Run) -> dict[str, Tensor]:
        model, values, zero = self.named_model, run.values, run.recruits.new_zeros(())
        priors = [
            each.prior.penalty(values.stored(each)) for each in self._with_priors if each.prior
        ]
        derived = self.derived(run) if model.derived_priors else {}
        for each in model.derived_priors:
            year = -1 if each.year is None else each.year - model.first_year
            priors.append(each.prior.penalty(derived[each.quantity][year]))
        found = {"priors": model.prior_emphasis * torch.stack(priors).sum() if priors else zero}
        if self._soft:
            stored = torch.stack([values.stored(each) for each in self._soft])
            edges = edge_penalty(stored, *self._soft_limits.unbind(1))
            found["soft_bounds"] = _SOFT_BOUND_STRENGTH * edges.sum()
        if self._deviations:
            scores = torch.cat([values.stored(each) for each in self._deviations])
            found["parameter_deviations"] = 0.5 * model.deviation_emphasis * scores.square().sum()
        if (ballpark := model.ballpark) is not None:
            if ballpark.ages is None:
                f = self.derived(run)["fishing_mortality"][ballpark.year - model.first_year]
            else:
                f = mean_f(self.dynamics, run, ballpark)
            found["f_ballpark"] = ballpark.penalty(f)
        if model.initial.offset_emphasis and (shift := model.initial.shift(values)) is not None:
            year = -1 if model.initial.last_mortality else 0
            natural = run.schedule.natural[year, 0, 0, model.last_age // 2 - model.first_age]
            scaled = shift * (1 / natural - 0.5)
            misfit = 0.5 * (scaled / values(model.recruitment.sigma)).square()
            found["initial_recruitment"] = model.initial.offset_emphasis * misfit
        return found

    def _free(self) -> dict[str, Estimable]:
        registered = dict(self.named_parameters())
        named = {f"{name}.{leaf_of(part)}": part for name, part in self._store.parts.items()}
        return {name: part for name, part in named.items() if name in registered}

    @property
    def deviation_years(self) -> list[int]:
        """The years that have a recruitment deviation."""
        return self.dynamics.recruits.years

    @property
    def recruitment_deviation_names(self) -> tuple[str, ...]:
        """The torch parameters that hold recruitment deviations."""
        return tuple(
            n for n, part in self._free().items() if isinstance(part, RecruitmentDeviations)
        )

    @property
    def parameter_deviation_names(self) -> tuple[str, ...]:
        """The torch parameters that hold all other deviations."""
        kinds = Deviations | AgeDeviations
        return tuple(name for name, part in self._free().items() if isinstance(part, kinds))

    def phases(self) -> dict[str, int]:
        """Return the phase of each torch parameter."""
        return {name: part.phase for name, part in self._free().items()}

    def inference_parameters(self) -> dict[str, Declaration]:
        """Return each torch parameter's bounds and labels, as the inference layer takes them."""
        declared, free = {}, self._free()
        scaled = [name for name in self.recruitment_deviation_names if not free[name].direct]  # type: ignore[attr-defined]
        for name, part in free.items():
            is_sigma = name == "recruitment.sigma.value" and scaled
            declared[name] = Declaration(
                lower=-math.inf if part.lower is None else part.lower,
                upper=math.inf if part.upper is None else part.upper,
                labels=self._labels(part)[: self.get_parameter(name).numel()],
                sd_of=max(scaled, key=lambda n: self.get_parameter(n).numel())
                if is_sigma
                else None,
            )
        return declared

    def _labels(self, part: Estimable) -> list[str]:
        if isinstance(part, AgeDeviations) and part.by_age:
            ages = part.ages(self.named_model.ages)
            return [f"{part.dotted_name}[{year}, {age}]" for year in part.years for age in ages]
        if isinstance(part, Series):
            return [f"{part.dotted_name}[{year}]" for year in part.years]
        if isinstance(part, EstimatedF):
            model, stem = self.named_model, part.dotted_name.removesuffix("fishing") + "log_f"
            times = model.fished_times(model.fleets[part.dotted_name.split(".")[1]])
            seasonal = len(model.seasons) > 1
            return [f"{stem}[{y}, {s}]" if seasonal else f"{stem}[{y}]" for y, s in times]
        return [part.dotted_name]

    def current(self) -> StockModel:
        """Return the model with the parameters' present values."""
        values = self.resolver()
        present = {part.dotted_name: values.stored(part).detach() for part in self._free().values()}
        return with_values(self.specification, present)

    def extended(self, years: int) -> tuple[Dynamics, Resolver]:
        """Return the dynamics and present values of this model with more years at its end."""
        model = self.named_model
        longer = model.model_copy(update={"last_year": model.last_year + years})
        store = Store(nn.Module(), longer)
        dynamics, device = Dynamics(longer, store), self._soft_limits.device
        store.to(device).holders = self._store.holders
        return dynamics.to(device), Resolver(store)

    def reference_schedule(
        self,
        run: Run,
        *,
        biology_years: Years | None = None,
        selectivity_years: Years | None = None,
        distribution_years: Years | None = None,
    ) -> Reference:
        """Return conditions averaged from a first to a last year; by default the last year's."""
        last = (self.named_model.last_year,) * 2
        biology, selectivity, distribution = (
            _outlook.traits_over(self.dynamics, run, span or last)
            for span in (biology_years, selectivity_years, distribution_years or biology_years)
        )
        fisheries = self.dynamics.fisheries
        return _outlook.combine(fisheries, biology, selectivity, distribution, biology)

    def equilibrium(
        self, run: Run, conditions: Reference, f: Tensor, *, rescale: bool = False
    ) -> Equilibrium:
        """Return the equilibrium under `f` (S, F).

        With `rescale`, steepness refers to the unfished stock of these conditions, and not to
        that of the first year.
        """
        return _outlook.equilibrium(self.dynamics, run, conditions, f, rescale)

    def project(
        self,
        run: Run,
        conditions: Reference,
        *,
        years: int,
        rule: Callable[[int, Tensor], Harvest],
        log_multipliers: Tensor | None = None,
    ) -> Outcome:
        """Run the stock on, with recruitment from its curve times exp(`log_multipliers`).

        `rule` is given the year, counted from zero, and the spawning output of the fish alive on
        1 January.
        """
        shifts = run.recruits.new_zeros(years) if log_multipliers is None else log_multipliers
        future, outcomes = self.future(run), []
        for year, level in enumerate(run.drivers.log_r0[-1] + shifts):
            outcomes.append(future.attempt(conditions, Cohort(level), partial(rule, year)))
            future.accept(conditions, outcomes[-1])
        return joined(outcomes)

    def future(self, run: Run) -> Future:
        """Return the stock at the end of its history, ready to be run on."""
        return Future(self.dynamics, run, self.derivative_order if torch.is_grad_enabled() else 0)

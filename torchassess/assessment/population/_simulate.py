"""Simulate a stock and its data, by the plain year loop."""

from typing import Any

import torch

from torchassess._errors import FitError
from torchassess.assessment.parts._parameters import Deviations, Estimable
from torchassess.assessment.parts._recruitment import RecruitmentDeviations
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit, estimables
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._samples import Scene

_RUNS = [f"recruitment.{prefix}deviations" for prefix in ("early_", "", "late_")]


def simulate(model: StockModel, *, seed: int, deviations: bool = True) -> StockModel:
    """Return the model with new data, drawn at its parameters' values.

    The tables give the design: years, errors and sample sizes. With `deviations`, those of
    recruitment and of other parameters are drawn too, and the result holds the true values.
    Catches from which F is found stay as they are, unless the stock could not give them.
    """
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        if deviations:
            model = _with_new_deviations(model, generator)
        population = Population(model)
        run = population.run(year_by_year=True)
        for name, values in population.derived(run).items():
            if not values.isfinite().all():
                raise FitError(
                    f"The stock's {name} is not finite at the model's values, so no data can be "
                    "drawn. Evaluate the model to see why."
                )
        scene = Scene(population.dynamics, run)
        changes = {
            f"{name}.data.{column}": values
            for name, term in population.terms.items()
            if hasattr(term, "simulate")
            for column, values in term.simulate(scene, generator).items()
        }
        if population.tags is not None:
            changes["tagging.data"] = population.tags.simulate(scene, generator)
    return edit(model, changes)


def _with_new_deviations(model: StockModel, generator: torch.Generator) -> StockModel:
    changes: dict[str, Any] = {}
    parts = estimables(model)
    for name, part in parts.items():
        if isinstance(part, Deviations):
            scores = torch.randn(len(part.years), generator=generator, dtype=torch.float64)
            changes[f"{name}.values"] = _within(scores, part)
    runs = {name: parts[name] for name in _RUNS if name in parts}
    population = Population(model)
    draws = population.dynamics.recruits.draw(population.resolver(), generator)
    for name, effect in population.age_effects.items():
        changes[f"{name}.values"] = effect.draw(population.resolver(), generator)
    sizes = [len(run.years) for run in model.recruitment.runs]
    direct = {}
    for (name, run), drawn in zip(runs.items(), draws.split(sizes) if sizes else (), strict=True):
        assert isinstance(run, RecruitmentDeviations)
        drawn = _within(drawn, run)
        if run.sum_to_zero:
            drawn = drawn - drawn.mean()
            changes |= {f"{name}.lower": None, f"{name}.upper": None}
        changes |= {f"{name}.values": drawn, f"{name}.direct": False}
        if run.direct:
            direct[name] = run
    model = edit(model, changes)
    return as_direct(model, list(direct)) if direct else model


def _within(values: torch.Tensor, part: Estimable) -> torch.Tensor:
    unbounded = part.lower is None and part.upper is None
    return values if unbounded else values.clamp(part.lower, part.upper)


def as_direct(model: StockModel, names: list[str]) -> StockModel:
    """Return the same stock, with the named runs of deviations held as log(R / R0)."""
    population = Population(model)
    with torch.no_grad():
        run = population.run()
        _, initial = population.dynamics.recruits.drivers(run.values, run.initial_spawning)
    logs = torch.cat([initial[1:].flip(0), run.recruits.log() - run.drivers.log_r0])
    earliest, parts = model.first_year - len(initial) + 1, estimables(model)
    changes: dict[str, Any] = {}
    for name in names:
        part = parts[name]
        assert isinstance(part, RecruitmentDeviations)
        values = logs[part.first_year - earliest : part.last_year - earliest + 1]
        free = {"lower": None, "upper": None, "sum_to_zero": False}
        changes[name] = {**dict(part), **free, "direct": True, "values": values}
    return edit(model, changes)

"""From rough starting values to near the estimates, for a stack of one stock or of many."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from torchassess._errors import FitError
from torchassess.assessment.checks._finite import (
    describe_not_finite,
    describe_without_slope,
    not_finite,
)
from torchassess.assessment.fitting._checks import LEAST_SHARE_TAKEN
from torchassess.assessment.fitting._estimate import Context, Estimate
from torchassess.assessment.population._population import Population
from torchassess.inference import Model, Stack, minimise_joint, solution_of

_SCALE = "recruitment.log_r0.value"
_SCALE_STEP, _MOST_SCALE_STEPS = 0.5, 40
#: An early phase only has to bring its parameters near enough for the next.
ROUGH_TOLERANCE = 1.0
TOLERANCE = 1e-4
# Selectivity has long, flat valleys. A step along one costs Laplace's method a hundred times more.
_BEFORE_LAPLACE = 0.01
_PHASE_HESSIANS, _LAST_PHASE_HESSIANS = 3, 200
_FEW_PHASES = 3


def approach(stack: Stack, held: Collection[str], context: Context, *, warm: bool) -> Tensor:
    """Return each member's point from which the search for its estimates should start.

    Unless the starts are `warm`, the joint density is lowered phase by phase, with the standard
    deviations that are named in `held` left alone. The last phase is left to the search itself,
    if that minimises the very same function.
    """
    points, population = _feasible_starts(stack), stack.joints[0].module
    if warm:
        return points
    assert isinstance(population, Population)
    phase_of, held = population.phases(), {f"{name}.value" for name in held}
    names = [element.parameter for element in stack.layout.elements]
    phases = sorted({phase_of[name] for name in names if name not in held})
    differs = stack.layout.random_count or held.intersection(names)
    if len(phases) > _FEW_PHASES and not differs and _is_near(stack, points):
        return points
    for phase in phases if differs else phases[:-1]:
        free = [at for at, name in enumerate(names) if name not in held and phase_of[name] <= phase]
        is_last = phase == phases[-1]
        progress = context.reporter("Starting values" if is_last else f"Phase {phase}")
        hessians = _LAST_PHASE_HESSIANS if is_last else _PHASE_HESSIANS
        tolerance = _BEFORE_LAPLACE if is_last and stack.layout.random_count else ROUGH_TOLERANCE
        points, _ = minimise_joint(stack, points, free, tolerance, hessians, progress)
    return points


def descend_like(near: Estimate, stack: Stack, points: Tensor, context: Context) -> Tensor:
    """Minimise the joint density, on the Hessian of a similar model's fit while that lasts."""
    solution = solution_of(near.fit)
    known = {name: at for at, name in enumerate(np.array(solution.names)[solution.free])}
    shared = [at for at, name in enumerate(stack.layout.labels) if name in known]
    places = [known[stack.layout.labels[at]] for at in shared]
    if not (shared and solution.hessian_check.ok):
        return points
    hessian = np.eye(points.shape[1])
    hessian[np.ix_(shared, shared)] = solution.hessian[np.ix_(places, places)]
    progress = context.reporter("Fitting")
    return minimise_joint(
        stack, points, stack.fixed, TOLERANCE, _LAST_PHASE_HESSIANS, progress, hessian[None]
    )[0]


def _is_near(stack: Stack, points: Tensor) -> bool:
    """Whether no phase would move any member, as when a model starts from an earlier fit."""
    return bool((stack.slope(points, stack.members)[1].abs() < ROUGH_TOLERANCE).all())


def _feasible_starts(stack: Stack) -> Tensor:
    """Raise each starting R0, if it is free, until the stock can give its catches.

    The likelihood of a stock that has been fished out says little about where to go.
    """
    points, names = stack.start.clone(), [element.parameter for element in stack.layout.elements]
    if _SCALE not in names:
        return points
    column, members = names.index(_SCALE), stack.members
    for step in range(_MOST_SCALE_STEPS):
        raised = stack.start[members]
        raised[:, column] += step * _SCALE_STEP
        allowed = raised[:, column].numpy(force=True) <= stack.upper[members, column]
        raised, members = raised[allowed], members[allowed]
        if not len(members):
            break
        feasible = stack.apply(_is_feasible, raised, members, 0).numpy(force=True)
        points[members[feasible]], members = raised[feasible], members[~feasible]
    return points


def _is_feasible(population: Population) -> Tensor:
    run = population.run()
    feasible = torch.stack(list(population.components(run).values())).isfinite().all()
    for name, one in population.comparisons(run).items():
        if getattr(population.terms[name], "drives_f", False):
            feasible = feasible & (one.expected >= LEAST_SHARE_TAKEN * one.observed).all()
    return feasible


def with_cause(error: FitError, model: Model) -> FitError:
    """Return the error that names the data at fault, if there is one."""
    assert isinstance(model.module, Population)
    with torch.no_grad():
        places = "" if model.module().isfinite() else describe_not_finite(model.module)
    if places:
        return FitError(
            f"The objective is not finite at the starting values: {places}. Check those data, and "
            "start from values at which they are possible."
        )
    where = describe_without_slope(model.module)
    return not_finite(where) if where else error

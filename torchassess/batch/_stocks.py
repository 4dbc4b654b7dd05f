"""Meet many stocks' requests for a minimisation, those of one structure together."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import FitError
from torchassess.assessment import (
    _LEAST_SHARE_TAKEN,
    _MOST_SCALE_STEPS,
    _PHASE_HESSIANS,
    _PHASE_TOLERANCE,
    _SCALE,
    _SCALE_STEP,
    Context,
    Estimable,
    Estimate,
    Part,
    Population,
    Request,
    Table,
    inference_model,
    require_finite,
)
from torchassess.inference import (
    Batch,
    Model,
    Stack,
    grouped,
    minimise_joint,
    stacks,
)


@dataclass(frozen=True, eq=False)
class MemberEstimate(Estimate):
    """An estimate whose derived quantities were computed with the rest of its batch."""

    derived: pd.DataFrame | None = None

    def deviations(self, *, errors: bool = True) -> pd.DataFrame:
        years = self.module.deviation_years
        if self.derived is None or not years:
            return super().deviations(errors=errors)
        rows = self.derived.loc["recruitment_deviation"].reset_index(drop=True)
        return pd.DataFrame({"year": years, "estimate": rows["plugin"], "se": rows["plugin_se"]})


def meet(
    requests: Sequence[Request], context: Context, *, errors: bool, batch_size: int | None
) -> Iterator[dict[int, Estimate | FitError]]:
    """Yield the results of one batch after another, by their requests' positions."""
    for group in grouped(requests, lambda request: _kind(request, errors)):
        first = requests[group[0]]
        options: dict[str, Any] = {"integrate": first.integrate, "module": first.module}
        models = [
            inference_model(requests[at].model, device=context.device, **options) for at in group
        ]
        for rows, stack in stacks(models, batch_size):
            results = _fit([models[row] for row in rows], stack, first, errors or first.errors)
            yield dict(zip([group[row] for row in rows], results, strict=True))


def _kind(request: Request, errors: bool) -> Hashable:
    return replace(request, model=_settings(request.model), errors=errors or request.errors)


def _settings(node: Any) -> Any:
    """A model without the numbers that reach its module as tensors, which members may differ in."""
    if isinstance(node, Table):
        return type(node)
    if isinstance(node, Part):
        skipped = {"name", "bias_adjustment"}
        if isinstance(node, Estimable):
            skipped = {"value", "values", "lower", "upper"}
            # Soft bounds are tensors too, but a prior may be scaled by the bounds.
            skipped -= {"lower", "upper"} if getattr(node, "prior", None) else set()
        return type(node), _settings({k: v for k, v in vars(node).items() if k not in skipped})
    if isinstance(node, dict):
        return tuple((name, _settings(child)) for name, child in node.items())
    return tuple(map(_settings, node)) if isinstance(node, tuple) else node


def _fit(
    models: Sequence[Model], stack: Stack, request: Request, errors: bool
) -> list[Estimate | FitError]:
    points = _feasible_starts(stack)
    if not request.warm:
        points = _through_phases(stack, points, request)
    batch = Batch(models, stack, points, errors=errors)
    fits, tables = batch.fits, batch.derived()
    return [
        _explained(fit, model)
        if isinstance(fit, FitError)
        else MemberEstimate(fit, (), tables[row])
        for row, (model, fit) in enumerate(zip(models, fits, strict=True))
    ]


def _explained(error: FitError, model: Model) -> FitError:
    """The error that names the data at fault, if there is one."""
    assert isinstance(model.module, Population)
    try:
        require_finite(model.module)
    except FitError as better:
        return better
    return error


def _feasible_starts(stack: Stack) -> Tensor:
    """Raise each starting R0, if it is free, until the stock can give its catches."""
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
            feasible = feasible & (one.expected >= _LEAST_SHARE_TAKEN * one.observed).all()
    return feasible


def _through_phases(stack: Stack, points: Tensor, request: Request) -> Tensor:
    """Bring the parameters near their estimates, phase by phase, with the spreads held."""
    population = stack.joints[0].module
    assert isinstance(population, Population)
    phase_of, held = population.phases(), {f"{name}.value" for name in request.held}
    names = [element.parameter for element in stack.layout.elements]
    phases = sorted({phase_of[name] for name in names if name not in held})
    rough = request.integrate or bool(held.intersection(names))
    for phase in phases if rough else phases[:-1]:
        free = [at for at, name in enumerate(names) if name not in held and phase_of[name] <= phase]
        hessians = 200 if phase == phases[-1] else _PHASE_HESSIANS
        points, _ = minimise_joint(stack, points, free, _PHASE_TOLERANCE, hessians)
    return points

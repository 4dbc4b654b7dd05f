"""The last steps of a translation, which have to run the model."""

import torch

from torchassess._wording import listed
from torchassess.assessment import EstimatedF, Pope, Population, StockModel, edit
from torchassess.inference import gradient
from torchassess.io.ss3.translation._context import Context

_LATE = "recruitment.late_deviations.values"


@torch.no_grad()
def objective_at_estimates(context: Context, model: StockModel) -> float:
    """Return the objective, unless the estimates are such that it would not be comparable."""
    population = Population(model)
    run = population.run()
    if (solved := torch.from_numpy(population.dynamics.fisheries.solved)).any():
        _check_f_is_clear_of_its_limit(context, model, run.seasons.f, solved)
    return float(sum(population.components(run).values()))


def _check_f_is_clear_of_its_limit(
    context: Context, model: StockModel, f: torch.Tensor, solved: torch.Tensor
) -> None:
    """Refuse estimates at which F is held down, because the two programs do that differently."""
    maximum = model.removals.maximum
    if isinstance(model.removals, Pope):
        near = f.sum(-1, keepdim=True) > 0.85 * maximum
    else:
        pull = torch.sigmoid(30 * (f - 0.95 * maximum)) * (maximum - f)
        near = (f > 0.85 * maximum) | (pull > 1e-3 * f.clamp(min=0.05))
    for name, hit in zip(model.fisheries, (near & solved).any(1).T, strict=True):
        if years := [year for year, each in zip(model.years, hit, strict=True) if each]:
            what = f"an F of {name} near the greatest allowed, in {listed(years)}"
            context.refuse(f"{what}; raise the maximum, or make F a parameter")
    context.stop_if_refused()


@torch.no_grad()
def start_f_from_catch(context: Context, model: StockModel) -> StockModel:
    """Start F parameters where they yield the catch, as Stock Synthesis's early phases do."""
    estimated = {
        name: fleet.fishing
        for name, fleet in model.fleets.items()
        if isinstance(fleet.fishing, EstimatedF) and not fleet.fishing.fixed
        if fleet.catches is not None and fleet.catches.emphasis
    }
    if not estimated:
        return model
    solved = Population(edit(model, {f"fleets.{name}.fishing": None for name in estimated}))
    f = solved.run().seasons.f.flatten(0, 1).T
    if f.isnan().any():
        return model
    starts = {
        f"fleets.{name}.fishing.values": rates[rates > 0].log().clamp(max=estimated[name].upper)
        for name, rates in zip(model.fisheries, f, strict=True)
        if name in estimated
    }
    context.notes.append("F parameters start from the values that yield the catches.")
    return edit(model, starts)


def hold_idle_sigma(context: Context, model: StockModel) -> StockModel:
    """Fix an estimated σR that nothing depends on, which would leave the Hessian singular."""
    recruitment = model.recruitment
    sigma, late = recruitment.sigma, recruitment.late_deviations
    if sigma.fixed or sigma.prior or recruitment.deviations or recruitment.early_deviations:
        return model
    if model.initial.offset_emphasis:
        return model
    if late is not None:
        if late.fixed or any(recruitment.bias_adjustment.at(year) for year in late.years):
            return model
        population = Population(edit(model, {_LATE: ()}), derivative_order=1)
        with torch.enable_grad():
            pull = gradient(population(), population.get_parameter(_LATE))
        if pull.abs().max() > 1e-3:
            return model
    context.notes.append(f"σR is held at {sigma.value:g}, because the data say nothing of it.")
    return edit(model, {"recruitment.sigma.fixed": True})

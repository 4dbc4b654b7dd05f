"""The last steps of a translation, which have to run the model."""

import torch

from torchassess._wording import listed
from torchassess.assessment import EstimatedF, Pope, Population, StockModel, edit
from torchassess.inference import gradient
from torchassess.io.ss3.translation._context import Reading

_LATE = "recruitment.late_deviations.values"
_SAME_OBJECTIVE, _SAME_SPAWNING = 0.02, 4e-4


@torch.no_grad()
def settle_removals(context: Reading, model: StockModel) -> tuple[StockModel, float]:
    """Return the model that is Stock Synthesis's at its estimates, and its objective there.

    An F that yields the catch exactly is faster to fit. The hybrid method is kept only where it
    stops so far short of that, or is so held by its maximum, that the results differ.
    """
    population = Population(model)
    solved = torch.from_numpy(population.dynamics.fisheries.solved)
    steps = max(context.control.fishing.tuning_iterations, 1)
    if isinstance(model.removals, Pope) or not solved.any():
        run = population.run()
        _check_f_is_clear_of_its_limit(context, model, run.seasons.f, solved)
        return model, float(sum(population.components(run).values()))
    hybrid = edit(model, {"removals.hybrid_steps": steps})
    (exact, exact_spawning), (objective, spawning) = (
        _outcome(population),
        _outcome(Population(hybrid)),
    )
    if abs(objective - exact) < _SAME_OBJECTIVE and exact_spawning.allclose(
        spawning, _SAME_SPAWNING
    ):
        return model, exact
    context.notes.append(
        f"F is found by {steps} steps of the hybrid method, which here do not yield every catch."
    )
    return hybrid, objective


def _outcome(population: Population) -> tuple[float, torch.Tensor]:
    run = population.run()
    return float(sum(population.components(run).values())), run.spawning


def _check_f_is_clear_of_its_limit(
    context: Reading, model: StockModel, f: torch.Tensor, solved: torch.Tensor
) -> None:
    """Refuse estimates at which Pope's F is held down, which the two programs do differently."""
    near = f.sum(-1, keepdim=True) > 0.85 * model.removals.maximum
    for name, hit in zip(model.fisheries, (near & solved).any(1).T, strict=False):
        if years := [year for year, each in zip(model.years, hit, strict=True) if each]:
            what = f"an F of {name} near the greatest allowed, in {listed(years)}"
            context.refuse(f"{what}; raise the maximum, or make F a parameter")
    context.stop_if_refused()


@torch.no_grad()
def start_f_from_catch(context: Reading, model: StockModel) -> StockModel:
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


def hold_idle_sigma(context: Reading, model: StockModel) -> StockModel:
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

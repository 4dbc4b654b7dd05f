"""A stock with random survival, whose random effects are its log numbers at age.

A deviation changes its cohort in every later year, so the Hessian in the deviations is dense. That
in the log numbers is banded. The map between them is triangular with a unit diagonal, so the
density, the Laplace approximation and its corrections are the same.
"""

import torch

from torchassess.assessment.parts._recruitment import RecruitmentDeviations, Survival
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit, estimables
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._simulate import as_direct

_SURVIVAL = "survival_deviations"


def has_states(model: StockModel) -> bool:
    """Whether each of the stock's numbers at age, after the first year, has its own deviation."""
    part, recruitment = model.survival_deviations, model.recruitment
    if part is None or part.fixed or isinstance(recruitment.curve, Survival):
        return False
    recruited = {year for run in recruitment.runs if not run.fixed for year in run.years}
    return (
        (part.years, part.width(model.ages)) == (model.years[1:], len(model.ages) - 1)
        and recruited.issuperset(model.years)
        and model.areas == len(model.seasons) == len(model.groups) == 1
        and model.groups[0].timing == (1, model.first_age, 0)
        and not Population(model).dynamics.stepwise
    )


class StatePopulation(Population):
    """Its survival and recruitment parameters hold log(N / R0). `current` gives deviations."""

    holds_states = True

    def __init__(
        self,
        model: StockModel,
        *,
        device: torch.device | str | None = None,
        derivative_order: int = 3,
    ) -> None:
        self._runs = {
            name: part
            for name, part in estimables(model).items()
            if isinstance(part, RecruitmentDeviations) and not (part.fixed or part.direct)
        }
        states = _as_states(model, list(self._runs))
        super().__init__(states, device=device, derivative_order=derivative_order)

    def current(self) -> StockModel:
        """Return the model with the parameters' present values."""
        with torch.no_grad():
            run = self.run()
            survival = self.age_deviations(run)[_SURVIVAL].tolist()
        changes: dict[str, object] = {f"{_SURVIVAL}.values": survival}
        for name, part in self._runs.items():
            first = self.deviation_years.index(part.first_year)
            own = run.deviations[first : first + len(part.years)].tolist()
            changes |= {f"{name}.values": own, f"{name}.direct": False}
        return edit(super().current(), changes)


@torch.no_grad()
def _as_states(model: StockModel, runs: list[str]) -> StockModel:
    """Return the model with log(N / R0) in place of its survival deviations and of these runs."""
    assert model.survival_deviations is not None
    run = Population(model).run()
    numbers = run.seasons.numbers.flatten(1)[1:, 1:]
    fished_out = not run.seasons.f.max() < 0.9 * model.removals.maximum
    if fished_out and not model.survival_deviations.values:  # The equilibrium is a better start.
        numbers = run.initial.numbers.flatten()[1:].expand_as(numbers)
        model = edit(model, {f"{name}.direct": True for name in runs})
    else:
        model = as_direct(model, runs)
    states = numbers.log() - run.drivers.log_r0[1:, None]
    return edit(model, {f"{_SURVIVAL}.values": states.nan_to_num(0.0, 0.0, -50.0).tolist()})

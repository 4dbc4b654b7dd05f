"""Maximum penalized likelihood from rough starting values."""

from dataclasses import replace

import torch

from torchassess._errors import FitError
from torchassess.assessment.checks._finite import describe_not_finite
from torchassess.assessment.fitting._checks import shortfalls
from torchassess.assessment.fitting._estimate import Context, Estimate, inference_model
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._population import Population
from torchassess.inference import Model, Stack, Values, joint_of, minimise_joint

_SCALE = "recruitment.log_r0.value"
_SCALE_STEP, _MOST_SCALE_STEPS = 0.5, 40
# An early phase only has to bring its parameters near enough for the next.
_PHASE_TOLERANCE, _PHASE_HESSIANS = 1.0, 3


def minimise(
    model: StockModel,
    context: Context,
    *,
    phases: bool = True,
    rough: bool = False,
    module: type[Population] = Population,
) -> Estimate:
    """Minimise the joint density. A `rough` search is a start for another."""
    whole = inference_model(model, integrate=False, device=context.device, module=module)
    population = whole.module
    assert isinstance(population, Population)
    values: Values = feasible_start(population)
    phase_of = population.phases()
    for phase in sorted(set(phase_of.values()))[:-1] if phases else []:
        declared = {
            name: replace(one, fixed=True) if phase_of[name] > phase else one
            for name, one in whole.parameters.items()
        }
        stack = Stack([joint_of(Model(population, parameters=declared), values)])
        limits = _PHASE_TOLERANCE, _PHASE_HESSIANS, context.reporter(f"Phase {phase}")
        (end,), _ = minimise_joint(stack, stack.start, stack.fixed, *limits)
        values = stack.layout.unpack(stack.layout.to_natural(end))
    progress = context.reporter("Starting values" if rough else "Fitting")
    tolerance = _PHASE_TOLERANCE if rough else 1e-4
    return Estimate(whole.fit(start=values, tolerance=tolerance, progress=progress))


@torch.no_grad()
def feasible_start(population: Population) -> dict[str, float]:
    """Raise the starting R0, if it is free, until the stock can give its catches.

    The likelihood of a stock that has been fished out says little about where to go.
    """
    if _SCALE in population.phases():
        scale = population.get_parameter(_SCALE)
        given, upper = float(scale), population.specification.recruitment.log_r0.upper
        try:
            for step in range(_MOST_SCALE_STEPS):
                value = given + step * _SCALE_STEP
                if upper is not None and value > upper:
                    break
                scale.fill_(value)
                run = population.run()
                finite = all(term.isfinite() for term in population.components(run).values())
                if finite and not shortfalls(population.specification, population.comparisons(run)):
                    return {_SCALE: value}
        finally:
            scale.fill_(given)
    require_finite(population)
    return {}


@torch.no_grad()
def require_finite(population: Population) -> None:
    """Stop, naming the data at fault, unless the objective is finite."""
    if not population().isfinite():
        raise FitError(
            f"The objective is not finite at the starting values: {describe_not_finite(population)}"
            ". Check those data, and start from values at which they are possible."
        )

"""A method of fitting is a series of minimisations, which it asks for one at a time.

A recipe is a generator: it yields a `Request` and is sent the result. `follow` meets the requests
of one stock. `torchassess.batch` gathers those of many stocks, and meets them together.
"""

from collections.abc import Generator
from dataclasses import dataclass, field

from torchassess._errors import FitError
from torchassess.assessment.fitting._estimate import Context, Estimate, inference_model
from torchassess.assessment.fitting._search import (
    ROUGH_TOLERANCE,
    TOLERANCE,
    approach,
    descend_like,
    with_cause,
)
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._population import Population
from torchassess.inference import Stack, joint_of


@dataclass(frozen=True)
class Request:
    """One minimisation.

    Attributes
    ----------
    integrate
        Integrate the deviations out, by Laplace's method.
    warm
        The model's values are near the estimates, so its phases are skipped.
    held
        Standard deviations to hold until the rest is near: with all deviations at their start of
        zero, they would go straight to their bounds.
    errors
        The recipe needs the standard errors, whether or not the user does.
    rough
        The result only starts another search, so this one may end early.
    task
        Names the minimisation in lines of progress.
    """

    model: StockModel
    integrate: bool = False
    warm: bool = False
    held: tuple[str, ...] = ()
    errors: bool = False
    rough: bool = False
    module: type[Population] = Population
    task: str = field(default="", compare=False)


Recipe = Generator[Request, Estimate, Estimate]


def follow(recipe: Recipe, context: Context, near: Estimate | None = None) -> Estimate:
    """Meet one stock's requests in turn, and return what its recipe makes of them.

    `near` is a fit of a similar model, whose Hessian serves the requests that are warm.
    """
    request = next(recipe)
    while True:
        estimate = _meet(request, context.within(request.task) if request.task else context, near)
        try:
            request = recipe.send(estimate)
        except StopIteration as end:
            return end.value


def _meet(request: Request, context: Context, near: Estimate | None) -> Estimate:
    model = inference_model(
        request.model, integrate=request.integrate, device=context.device, module=request.module
    )
    stack = Stack([joint_of(model)])
    (point,) = points = approach(stack, request.held, context, warm=request.warm)
    if near is not None and request.warm and not request.integrate:
        (point,) = descend_like(near, stack, points, context)
    stage = "Laplace" if request.integrate else "Starting values" if request.rough else "Fitting"
    try:
        fit = model.fit(
            start=stack.layout.unpack(stack.layout.to_natural(point)),
            tolerance=ROUGH_TOLERANCE if request.rough and not request.integrate else TOLERANCE,
            progress=context.reporter(stage),
        )
    except FitError as error:
        raise with_cause(error, model) from None
    return Estimate(fit)

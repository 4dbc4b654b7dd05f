"""No result that is not a finite number passes."""

import numpy as np
import torch

from torchassess._errors import FitError
from torchassess._wording import listed, quoted
from torchassess.assessment.checks._findings import in_years
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.population._population import Population
from torchassess.inference import Check, report

_REMEDY = (
    "Look for a parameter at a value where its formula has no value or no slope, such as a "
    "length, a width or an SD of zero, and move it."
)


def describe_not_finite(population: Population) -> str:
    """Name the component, fleet and years of each term of the objective that is not finite."""
    run, places = population.run(), []
    data = population.comparisons(run).values()
    for one in data:
        if one.emphasis and not (finite := one.terms.isfinite().numpy(force=True)).all():
            years = sorted(set(np.array(one.year)[~finite].tolist())) if finite.ndim else one.year
            places.append(
                f"{one.component} of fleet {quoted(one.fleet)} in {listed(years, most=3)}"
            )
    named = {one.component for one in data}
    places += [
        name
        for name, value in population.components(run).items()
        if name not in named and not value.isfinite()
    ]
    return "; ".join(places[:6])


def describe_without_slope(population: Population) -> str:
    """Name the components whose derivatives are not finite, and the parameters concerned."""
    free = {name: one for name, one in population.named_parameters() if one.requires_grad}
    components, parameters = [], dict[str, None]()
    with torch.enable_grad():
        for name, value in population.components().items():
            if not value.requires_grad:
                continue
            slopes = torch.autograd.grad(
                value, list(free.values()), retain_graph=True, materialize_grads=True
            )
            bad = [key for key, one in zip(free, slopes, strict=True) if not one.isfinite().all()]
            components += [name] * bool(bad)
            parameters |= dict.fromkeys(key.rsplit(".", 1)[0] for key in bad)
    if not components:
        return ""
    return f"the slope of {listed(components)} in {listed(parameters, most=5)}"


def require_finite_objective(estimate: Estimate) -> None:
    """Stop unless there is an objective to report."""
    if not np.isfinite([estimate.fit.nll, estimate.fit.max_gradient]).all():
        where = estimate.apply(describe_not_finite) or describe_without_slope(
            Population(estimate.model)
        )
        raise not_finite(where or "its higher derivatives")


def not_finite(where: str) -> FitError:
    """The error for an objective that has no value, or no slope, in these places."""
    return FitError(f"The objective or its gradient is not finite, in {where}. {_REMEDY}")


def check_finite(estimate: Estimate) -> Check:
    """Fail a stock whose numbers, biomass or fishing are not finite, or are below zero."""
    years, places = np.array(estimate.model.years), []
    for name, values in estimate.plugin.items():
        bad = ~np.isfinite(values) | ((values < 0) & (name != "recruitment_deviation"))
        if bad.any():
            yearly = bad.shape == years.shape and name != "recruitment_deviation"
            places.append(f"{name} {in_years(years[bad])}" if yearly else name)
    if not places:
        return Check()
    message = f"These results are not finite, or are below zero: {'; '.join(places)}."
    remedy = f"{_REMEDY} See also whether any fish spawn, and if the stock can bear its initial F."
    return report("finite", "failure", message, remedy)

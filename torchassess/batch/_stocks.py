"""Meet many stocks' requests for a minimisation, those of one structure together."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from torchassess._errors import FitError
from torchassess.assessment import (
    Context,
    DataPart,
    Estimable,
    Estimate,
    Part,
    Request,
    approach,
    inference_model,
    with_cause,
)
from torchassess.inference import (
    Batch,
    Model,
    Stack,
    grouped,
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
    if isinstance(node, DataPart):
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
    points = approach(stack, request.held, Context(), warm=request.warm)
    batch = Batch(models, stack, points, errors=errors)
    fits, tables = batch.fits, batch.derived()
    return [
        with_cause(fit, model)
        if isinstance(fit, FitError)
        else MemberEstimate(fit, (), tables[row])
        for row, (model, fit) in enumerate(zip(models, fits, strict=True))
    ]

"""Fit many index models at once."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from torch import Tensor

from torchassess._arguments import as_count, as_number, refuse_argument
from torchassess._errors import InputError
from torchassess._progress import shows_progress
from torchassess._wording import quoted, suggest
from torchassess.api import IndexFit, IndexModel, fit_setups, model_setup
from torchassess.batch._results import Fits
from torchassess.index import SpatialGLMM


@shows_progress("Fitting")
def fit_indices(
    models: Iterable[IndexModel],
    *,
    starts: Sequence[Mapping[str, float]] | None = None,
    batch_size: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fits[IndexFit]:
    """Fit each model as `IndexModel.fit` does, on its own device.

    Models that differ only in their catches are fitted, with their errors, as one tensor program.
    Each is then checked by itself. No member's failure raises an error or a warning: look at
    ``table``.

    Parameters
    ----------
    starts
        For each model, starting values of any of its parameters, named and scaled as in
        `IndexFit.summary`. To try several starts, list one model several times.
    batch_size
        The most members in a batch. By default it follows the memory at hand.
    progress
        Called with a line of text after each fit.
    """
    if isinstance(models, Mapping) or not isinstance(models, Iterable):
        refuse_argument("models", "a list of IndexModels", models)
    if starts is not None and not all(isinstance(each, Mapping) for each in starts):
        refuse_argument("starts", "a list with a mapping of names to values for each model", starts)
    if progress is not None and not callable(progress):
        refuse_argument("progress", "a function of a line of text, such as print", progress)
    batch_size = None if batch_size is None else as_count("batch_size", batch_size)
    models = list(models)
    for model in (model for model in models if not isinstance(model, IndexModel)):
        raise InputError(f"Each member must be an IndexModel, not a {type(model).__name__}.")
    if starts is not None and len(starts) != len(models):
        raise InputError(f"There are {len(models)} models but {len(starts)} starts: give one each.")
    setups = [model_setup(model) for model in models]
    points = [_start(each.glmm, starts[at] if starts else {}) for at, each in enumerate(setups)]
    return Fits(fit_setups(setups, points, batch_size, progress))


def _start(glmm: SpatialGLMM, given: Mapping[str, float]) -> Tensor:
    names = [each.name for each in glmm.parameters]
    starts = [each.start for each in glmm.parameters]
    theta = torch.tensor(starts, dtype=torch.float64, device=glmm.device)
    for name, value in given.items():
        if name not in names:
            raise InputError(f"The model has no parameter {quoted(name)}.{suggest(name, names)}")
        parameter = glmm.parameters[names.index(name)]
        working = parameter.working(theta.new_tensor(as_number(f"The start of {name}", value)))
        if not (working.isfinite() and parameter.lower <= working <= parameter.upper):
            low, high = parameter.natural(theta.new_tensor([parameter.lower, parameter.upper]))
            raise InputError(f"{name} must start between {low:g} and {high:g}, not at {value:g}.")
        theta[names.index(name)] = working
    return theta

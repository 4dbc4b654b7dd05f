"""Many index models, of which those that differ only in their catches are searched as a batch."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchassess._errors import FitError
from torchassess.api.index._fit import IndexFit
from torchassess.api.index._fitting import checked_fit
from torchassess.api.index._setup import Setup
from torchassess.index import FittedGLMM, most_members, search_together, structure
from torchassess.inference import LatentState, batches, fit_models, grouped


def fit_setups(
    setups: Sequence[Setup],
    starts: Sequence[Tensor],
    batch_size: int | None,
    progress: Callable[[str], None] | None,
) -> list[IndexFit | FitError]:
    """Fit each model from its working values in `starts`. A failure is returned, not raised."""
    glmms = [setup.glmm for setup in setups]
    results: dict[int, IndexFit | FitError] = {}
    for group in grouped(glmms, structure):
        most = most_members(glmms[group[0]]) if batch_size is None else batch_size
        for members in batches(group, most):
            started, theta = time.perf_counter(), torch.stack([starts[at] for at in members])
            found: list[list[LatentState]] = [[]]
            if len(members) > 1:
                theta, found = search_together([glmms[at] for at in members], theta)
            share = (time.perf_counter() - started) / len(members)
            for at, point, own in zip(members, theta, found, strict=True):
                results[at] = _finish(setups[at], point, own, share)
                if progress is not None:
                    progress(f"Fitted {len(results)} of {len(setups)} index models")
    return [results[at] for at in range(len(setups))]


def _finish(
    setup: Setup, theta: Tensor, found: list[LatentState], seconds: float
) -> IndexFit | FitError:
    """The single search, which has nothing left to do unless a variance is collapsing."""
    started, glmm = time.perf_counter() - seconds, setup.glmm
    pairs = zip(glmm.parameters, theta.tolist(), strict=True)
    parameters = [replace(parameter, start=value) for parameter, value in pairs]
    try:
        estimate = fit_models(glmm.models, parameters, found=found)
        return checked_fit(setup, FittedGLMM(glmm, estimate), started)
    except FitError as error:
        return error

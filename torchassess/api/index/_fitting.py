"""From a model that is set up to its checked fit."""

import time
import warnings
from collections.abc import Callable

import numpy as np

from torchassess._arguments import refuse_argument
from torchassess._errors import FitWarning, caller_level
from torchassess.api.index._fit import IndexFit
from torchassess.api.index._setup import Setup
from torchassess.index import (
    FittedGLMM,
    check_fit,
)
from torchassess.inference import Progress
from torchassess.io import (
    FitRecord,
)


def fit_setup(setup: Setup, progress: Callable[[str], None] | None = None) -> IndexFit:
    """Fit a model, and warn if the checks fail."""
    if progress is not None and not callable(progress):
        refuse_argument("progress", "a function that takes a line of text, such as print", progress)
    started = time.perf_counter()
    fitted = FittedGLMM.fit(
        setup.glmm, lambda step: progress(progress_line(step)) if progress else None
    )
    fit = checked_fit(setup, fitted, started)
    if not fit.converged:
        warnings.warn(str(fit.check()), FitWarning, stacklevel=caller_level())
    return fit


def checked_fit(setup: Setup, fitted: FittedGLMM, started: float) -> IndexFit:
    """The estimate with its findings. `started` is the search's start by `time.perf_counter`."""
    check = check_fit(fitted) + setup.check
    inputs = {table.name: table.sha256 for table in (setup.hauls, setup.covariates) if table}
    seconds = time.perf_counter() - started
    record = FitRecord(fitted, setup.conventions, check, seconds, inputs, setup.hauls)
    return IndexFit(record, grid=setup.grid)


def progress_line(step: Progress) -> str:
    """How far a fit has come, in words."""
    line = f"{step.stage.capitalize()}: evaluation {step.evaluations}"
    if np.isfinite(step.value):
        line += f", objective {step.value:.4f}, largest gradient {step.max_gradient:.2g}"
    return line

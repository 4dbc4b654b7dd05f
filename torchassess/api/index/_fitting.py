"""From a model that is set up to its checked fit."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchassess._arguments import refuse_argument
from torchassess._errors import FitWarning, caller_level
from torchassess._progress import own_progress
from torchassess.api.index._fit import IndexFit
from torchassess.api.index._setup import Setup
from torchassess.index import (
    FittedGLMM,
    check_fit,
)
from torchassess.inference import OnStep
from torchassess.io import (
    FitRecord,
)


def fit_setup(setup: Setup, progress: Callable[[str], None] | None = None) -> IndexFit:
    """Fit a model, and warn if the checks fail."""
    if progress is not None and not callable(progress):
        refuse_argument("progress", "a function that takes a line of text, such as print", progress)
    started = time.perf_counter()
    with in_words(progress) as reporter:
        fitted = FittedGLMM.fit(setup.glmm, reporter)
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


@contextmanager
def in_words(progress: Callable[[str], None] | None) -> Iterator[OnStep]:
    """Give a search's callback. `progress` hears of its steps, and of the errors that follow."""
    if progress is None:
        yield None
        return
    count = itertools.count(1)
    with own_progress(progress):
        yield lambda step: progress(
            f"Fitting: evaluation {next(count)}, objective {step.value:.4f}, "
            f"largest gradient {step.max_gradient:.2g}"
        )

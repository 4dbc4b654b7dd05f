"""One-step-ahead residuals, for any model with random effects (Thygesen et al. 2017).

Let Lₖ be the marginal objective of the first k observations, at the estimated parameters. Then
v = Lₖ − Lₖ₋₁ is minus the log density of observation k given those before it. If that density is
normal, with SD s, and the observation lies r SDs from its mean,

    v = r² / 2 + log s + ½ log 2π,        g = ∂Lₖ/∂yₖ = r / s,

so that r² + log r² = 2 v + log g² − log 2π. That gives r from one Laplace approximation for each
observation. They are independent and standard normal if the model is right.
"""

from collections.abc import Callable

import numpy as np
import scipy  # It loads `special` on first use.
from numpy.typing import NDArray

from torchassess._errors import FitError
from torchassess.inference import Model, fit_each, solution_of

# Only this many approximations are held at once.
_AT_A_TIME = 64


def one_step_residuals(
    conditional: Callable[[int], Model],
    count: int,
    progress: Callable[[str], None] | None = None,
) -> NDArray[np.float64]:
    """The residual of each of `count` observations; NaN where the random effects have no mode.

    Parameters
    ----------
    conditional
        Gives the model of the first k observations, for k from 0 to `count`. Its one free fixed
        effect is zero, and is added to observation k, on the scale where that is about normal.
        Models of one structure are evaluated as a batch.
    """
    found = np.full((count + 1, 2), np.nan)
    for first in range(0, count + 1, _AT_A_TIME):
        if progress is not None:
            progress(f"One-step residuals: {first} of {count}")
        steps = range(first, min(first + _AT_A_TIME, count + 1))
        fits = fit_each([conditional(k) for k in steps], errors=False, at=True)
        for k, fit in zip(steps, fits, strict=True):
            if not isinstance(fit, FitError):
                found[k] = fit.nll, solution_of(fit).gradient[0]
    misfit, slope = np.diff(found[:, 0]), found[1:, 1]
    with np.errstate(divide="ignore"):
        square = scipy.special.wrightomega(2 * misfit + np.log(slope**2 / (2 * np.pi)))
    return np.sign(slope) * np.sqrt(square)

"""Where Stock Synthesis's search for MSY ends.

It takes 20 damped Newton steps in the logit of F over its limit. The damping is in tonnes, so
the steps fall short for a stock that yields little, or whose yield curve is flat, as they do
when MSY is beyond the limit.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

#: With a greater yield than this, the search ends at MSY.
SMALL_YIELD = 10_000.0
_STEPS, _GUIDED_STEPS = 20, 10


def searched_share(yields: Callable[[np.ndarray], np.ndarray], start: float) -> float:
    """Return the last share of the limit that is tried. `yields` gives those of some shares."""
    logit, weighted, weights = math.log(start / (1 - start)), 0.0, 0.0
    for step in range(1, _STEPS):
        width, pull = 0.05 * 0.95**step, 0.8**step
        tried = logit + width * np.array([-0.5, 0, 0.5])
        below, here, above = found = yields(expit(tried))
        weighted, weights = weighted + tried @ found, weights + found.sum()
        curvature = (above + below - 2 * here) / (width / 2) ** 2
        logit += (1 - pull) * (above - below) / width / math.hypot(curvature, 1)
        if step <= _GUIDED_STEPS:  # towards the mean of those tried, weighted by their yields
            logit += pull * (weighted / weights - logit)
    return float(expit(logit))

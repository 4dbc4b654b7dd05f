"""Errors for a fit in which some parameters of selectivity have no effect.

Published models often have them: the width of a limb that is narrower than one age, say. The
objective is flat there, so the Hessian is singular, though everything else is well determined.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchassess._wording import listed
from torchassess.assessment.fitting._estimate import Context, Estimate
from torchassess.assessment.fitting._methods import Method
from torchassess.assessment.parts._tree import edit
from torchassess.inference import Check, check_hessian, report, solution_of

# One number of a gear's curve. Anything else that is flat may matter to the advice, and fails.
_OF_A_GEAR = re.compile(r"fleets\.[^.]+\.(age_selectivity|length_selectivity|retention)\.[^[]*")
# The most curvature, alone or with any other parameter, of one that is flat: an error of 300.
_FLAT = 1e-5


def hold_flat(estimate: Estimate, method: Method, context: Context) -> tuple[Estimate, Check]:
    """The same fit with such parameters held and a warning, if it then has errors."""
    solution = solution_of(estimate.fit)
    if solution.hessian_check.ok or not estimate.fit.converged:
        return estimate, Check()
    names, hessian = np.array(solution.names)[solution.free], solution.hessian
    flat = np.abs(hessian).max(1) < _FLAT
    flat &= [_OF_A_GEAR.fullmatch(name) is not None for name in names]
    rest, held = hessian[np.ix_(~flat, ~flat)], names[flat].tolist()
    if not (held and check_hessian(rest, names[~flat].tolist()).ok):
        return estimate, Check()
    stretch = solution.stretch[solution.free][~flat]
    covariance = pd.DataFrame(np.linalg.inv(rest) * np.outer(stretch, stretch), *[names[~flat]] * 2)
    kept = [name for name in solution.names if name not in held]  # NaN for those on a bound.
    model = edit(estimate.model, {f"{name}.fixed": True for name in held})
    found = method.evaluate(model, context, covariance.reindex(index=kept, columns=kept))
    return replace(found, notes=estimate.notes), report(
        "hessian",
        "warning",
        f"The objective does not change with {listed(held, most=12)}. Each is held where the "
        "search left it, and the errors count it as known.",
        "Look at those curves. If one is not as it should be, start its parameters elsewhere; "
        "otherwise fix them.",
    )

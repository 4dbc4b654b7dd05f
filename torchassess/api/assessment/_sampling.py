"""Sampling the posterior of an assessment."""

from functools import partial
from typing import TYPE_CHECKING, Unpack

if TYPE_CHECKING:
    from torchassess.api.assessment._fit import AssessmentFit
    from torchassess.inference import Options, Posterior

# A stock that can barely give its catch makes a steep wall in the density, which wants short steps.
_DEFAULTS: "Options" = {"target_acceptance": 0.9}


def sample(
    fit: "AssessmentFit", *, random_only: bool = False, **options: "Unpack[Options]"
) -> "Posterior":
    """Draw from the posterior by Hamiltonian Monte Carlo.

    Parameters
    ----------
    random_only
        Sample the deviations, and hold all other parameters at their estimates.
    **options
        As for `torchassess.inference.Fit.sample`, but `target_acceptance` is 0.9 by default.
    """
    from torchassess.assessment import AssessmentTarget
    from torchassess.inference import Posterior, Sampler, check_start, fast_estimates

    sampler = Sampler(**(_DEFAULTS | options))
    target = AssessmentTarget(fit._estimate, random_only=random_only)
    estimates = partial(fast_estimates, fit._estimate.fit, None, target.derived_labels)
    findings = check_start(fit.check()) + target.findings
    return Posterior(*sampler.run(target), target.labels, estimates, findings)

"""Sampling the posterior of an assessment."""

from functools import partial

from torchassess.api.assessment._record import StockRecord
from torchassess.assessment import AssessmentTarget, check_sense
from torchassess.inference import (
    Check,
    Options,
    Posterior,
    Sampler,
    check_start,
    fast_estimates,
    solution_of,
)

# A stock that can barely give its catch makes a steep wall in the density, which wants short steps.
_DEFAULTS: Options = {"target_acceptance": 0.9}


def sample(record: StockRecord, options: Options, *, random_only: bool) -> Posterior:
    """Run the chains from a fit's estimate."""
    sampler = Sampler(**(_DEFAULTS | options))
    target = AssessmentTarget(record.estimate, random_only=random_only)
    solution = solution_of(record.estimate.fit)
    estimates = partial(fast_estimates, solution, None, target.derived_labels)
    findings = check_start(record.stored.check) + _slips(record) + target.findings
    return Posterior(*sampler.run(target), target.labels, estimates, findings)


def _slips(record: StockRecord) -> Check:
    """What is wrong with a fit's inputs is wrong with its posterior too."""
    kept = [one for one in record.stored.check.findings if one.name in ("level", "misfit")]
    return check_sense(record.estimate.model) + Check(tuple(kept))

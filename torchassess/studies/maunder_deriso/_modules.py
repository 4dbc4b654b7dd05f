"""The population model, as the full-likelihood and the Bayesian fits need it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchassess.assessment import (
    FreeRecruitment,
    FullLikelihood,
    Population,
    Run,
    StockModel,
    inference_model,
)
from torchassess.inference import (
    GRADIENT_TOLERANCE,
    Parameter,
    blocked,
    minimise_joint,
    stacks,
)

_RECRUITS = "recruitment.deviations.values"
# A year whose recruits every scenario's ages show, counted from zero.
_HELD_YEAR = 11
_LOG_RANGE, _MOST_HESSIANS = 12.0, 50


class YearByYear(Population):
    """Pope's catch needs no search in the year loop, so no stock in a batch holds up the rest."""

    def run(self, *, year_by_year: bool = True) -> Run:
        return super().run(year_by_year=True)


class UniformMean(YearByYear):
    """The prior on mean recruitment is uniform on its own scale, and not on that of its log."""

    def forward(self) -> Tensor:
        """Return the joint negative log density."""
        return super().forward() - self.resolver()(self.named_model.recruitment.log_r0)


class _SameYearHeld(YearByYear, FreeRecruitment):
    """`FreeRecruitment` holds each stock's largest recruitment, which would split a batch."""

    def inference_parameters(self) -> dict[str, Parameter]:
        declared, values = super().inference_parameters(), self.get_parameter(_RECRUITS).detach()
        held, lower = np.arange(len(values)) == _HELD_YEAR, float(values.max()) - _LOG_RANGE
        return declared | {_RECRUITS: replace(declared[_RECRUITS], fixed=held, lower=lower)}


def fit_freely(
    starts: Sequence[StockModel], record: Callable[[Population], Tensor]
) -> list[np.ndarray | None]:
    """Each stock's `record` at its full-likelihood estimate, or None if that was not reached."""
    prepared = [FullLikelihood().prepare(start)[0] for start in starts]
    models = [inference_model(each, integrate=False, module=_SameYearHeld) for each in prepared]
    found = {}
    for members, stack in stacks(models, None):
        points, _ = minimise_joint(
            stack, stack.start, stack.fixed, GRADIENT_TOLERANCE, _MOST_HESSIANS
        )
        slopes = stack.slope(points, stack.members)[1].numpy()
        left = slopes * ~blocked(points.numpy(), slopes, stack.lower, stack.upper)
        values = stack.apply(record, points, stack.members, 0).numpy()
        for at in np.flatnonzero(np.abs(left).max(1) < GRADIENT_TOLERANCE):
            found[members[at]] = values[at]
    return [found.get(member) for member in range(len(models))]

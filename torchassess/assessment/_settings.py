"""What an assessment needs beyond its model: how to fit it, and what advice to draw."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from torchassess._wording import as_keyword
from torchassess.assessment.fitting._methods import (
    FullLikelihood,
    ImportanceSampling,
    Laplace,
    Penalized,
)
from torchassess.assessment.management._basis import ReferenceBasis
from torchassess.assessment.management._plan import ForecastPlan
from torchassess.assessment.management._reporting import Reporting
from torchassess.assessment.parts._base import Part
from torchassess.assessment.parts._stock import StockModel


def _accept_name(given: Any) -> Any:
    return {"kind": as_keyword(given)} if isinstance(given, str) else given


AnyMethod = Annotated[
    Laplace | Penalized | FullLikelihood | ImportanceSampling,
    Field(discriminator="kind"),
    BeforeValidator(_accept_name),
]


class Settings(Part):
    """The entries of a model file that are not part of the stock's model.

    Attributes
    ----------
    method
        Used where a fit names none.
    provisional_sigma
        σR is held only for want of a way to estimate it, so the methods that integrate the
        deviations out estimate it all the same.
    provisional_sds
        The same for the SDs of other parameters' deviations.
    forecast
        The one that is saved with every fit.
    """

    method: AnyMethod = Field(default_factory=Laplace)
    provisional_sigma: bool = False
    provisional_sds: bool = False
    reference_points: ReferenceBasis = Field(default_factory=ReferenceBasis)
    forecast: ForecastPlan | None = None
    reporting: Reporting | None = None

    def require_fit_to(self, model: StockModel) -> None:
        """Refuse years, ages and fisheries that the model does not have."""
        self.reference_points.require_fit_to(model)
        if self.forecast is not None:
            self.forecast.require_fit_to(model)
        if self.reporting is not None:
            self.reporting.require_fit_to(model, self.reference_points)

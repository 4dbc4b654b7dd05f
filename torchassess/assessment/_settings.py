"""What an assessment needs beyond its model: how to fit it, and the basis of reference points."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from torchassess.assessment.fitting._methods import (
    FullLikelihood,
    ImportanceSampling,
    Laplace,
    Penalized,
)
from torchassess.assessment.management._reference import ReferenceBasis
from torchassess.assessment.parts._base import Part


def _accept_name(given: Any) -> Any:
    return {"kind": given} if isinstance(given, str) else given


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
    """

    method: AnyMethod = Field(default_factory=Laplace)
    provisional_sigma: bool = False
    reference_points: ReferenceBasis = Field(default_factory=ReferenceBasis)

"""Fish that change sex as they age."""

from typing import Literal

import torch
from torch import Tensor

from torchassess.assessment.parts._base import Fraction, Ordinal, Part
from torchassess.assessment.parts._parameters import Parameter, Values


class SexChange(Part):
    """At the end of a season a share of one sex becomes the other, before any fish move.

    The share is a cumulative normal of age, stretched to run from zero at age 0 to `maximum` at
    the last age.

    Attributes
    ----------
    to
        The sex that they become.
    season
        The only one in which they change; by default they do in each.
    first_age
        Younger fish do not change.
    male_spawning
        This share of the males' biomass, at the start of the spawning season, is added to
        spawning output.
    lagged
        In the model's years, though not in its equilibria, fish do not change in or on joining
        the plus group, and change within a year as if a year younger. Stock Synthesis does so.
    """

    to: Literal["male", "female"] = "male"
    inflection: Parameter
    sd: Parameter
    maximum: Parameter
    season: Ordinal | None = None
    first_age: int = 0
    male_spawning: Fraction = 0.0
    lagged: bool = False

    def evaluate(self, ages: Tensor, values: Values) -> Tensor:
        """Return the share that changes: (ages,), or (years, ages) if a parameter varies."""
        inflection, sd = values(self.inflection, 2), values(self.sd, 2) * 2**0.5
        risen = torch.erf((ages - inflection) / sd) + torch.erf(inflection / sd)
        return values(self.maximum, 2) * risen / risen[..., -1:] * (ages >= self.first_age)

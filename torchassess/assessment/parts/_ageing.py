"""Ageing error: the chance that a fish of each true age is read into each age bin."""

from typing import Annotated, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, model_validator
from torch import Tensor

from torchassess.assessment.parts._base import DataPart, NonNegative, Part, Positive
from torchassess.assessment.parts._parameters import Parameter, Values, held
from torchassess.assessment.parts._smooth import bin_shares

_Share = Annotated[float, Field(gt=0, lt=1)]
_Array = NDArray[np.float64]


def _normal_cdf(values: _Array) -> _Array:
    return torch.special.ndtr(torch.from_numpy(values)).numpy()


def _chance_off_by(years: int, sd: _Array) -> _Array:
    return _normal_cdf((years + 0.5) / sd) - _normal_cdf((years - 0.5) / sd)


def _agreement(sd: _Array) -> _Array:
    """Return the chance that two readers agree (Methot 2000, eq 31)."""
    exact, one, two = (_chance_off_by(years, sd) for years in range(3))
    return exact**2 + 2 * one**2 + 2 * two**2


class NormalAgeing(Part):
    """Read ages are normal around the truth. Give their precision in one of three ways.

    Each way takes one number, two (for the first and last age, linear between), or one an age.

    Attributes
    ----------
    sd
        The SD of the read age, in years.
    correct, agreement
        The share of readings that are right, or on which two readers agree.
    mean
        The mean read age at each true age. Unbiased is the age plus a half, the default.
    plus_group_discount
        The plus group holds older fish, less often read as young. Their numbers fall at this rate
        a year; twice natural mortality is usual. By default all are of exactly the last age.
    """

    kind: Literal["normal"] = "normal"
    sd: tuple[Positive, ...] = ()
    correct: tuple[_Share, ...] = ()
    agreement: tuple[_Share, ...] = ()
    mean: tuple[float, ...] = ()
    plus_group_discount: Annotated[float, Field(ge=0.01)] | None = None

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if sum(map(bool, (self.sd, self.correct, self.agreement))) != 1:
            raise ValueError("give exactly one of 'sd', 'correct' and 'agreement'")
        return self

    def _sd(self, ages: int) -> _Array:
        given = np.array(self.sd or self.correct or self.agreement)
        target = given if len(given) == ages else np.linspace(given[0], given[-1], ages)
        if self.sd:
            return target
        low, high = np.full(ages, 1e-3), np.full(ages, 1e3)
        for _ in range(60):  # bisection: both shares fall as the SD rises
            middle = np.sqrt(low * high)
            too_good = (_chance_off_by(0, middle) if self.correct else _agreement(middle)) > target
            low, high = np.where(too_good, middle, low), np.where(too_good, high, middle)
        return low

    def matrix(self, ages: range, bins: tuple[float, ...]) -> _Array:
        """Return chances of shape (ages, bins). The outer bins are open-ended."""
        mean, sd = np.array(self.mean or [age + 0.5 for age in ages]), self._sd(len(ages))
        edges = np.array([-np.inf, *bins[1:], np.inf])
        matrix = np.diff(_normal_cdf((edges - mean[:, None]) / sd[:, None]))
        if self.plus_group_discount is not None:
            beyond = np.arange(np.ceil(20 / self.plus_group_discount))
            older = np.diff(_normal_cdf((edges - mean[-1] - beyond[:, None]) / sd[-1]))
            matrix[-1] = np.average(older, 0, np.exp(-self.plus_group_discount * beyond))
        return matrix


class AgeingMatrix(DataPart):
    """Given chances: a row for each true age, which sums to one, and a column for each age bin."""

    kind: Literal["matrix"] = "matrix"
    values: tuple[tuple[NonNegative, ...], ...]

    @model_validator(mode="after")
    def _check_sums(self) -> Self:
        for number, row in enumerate(self.values, 1):
            if abs(sum(row) - 1) > 1e-3:
                raise ValueError(f"row {number} sums to {sum(row):.4g}, but should sum to one")
        return self

    def matrix(self, ages: range, bins: tuple[float, ...]) -> _Array:
        return np.array(self.values)


class CurvedAgeing(Part):
    """Read ages are normal, with a bias and an SD that are parameters and change with age.

    Each runs from its young value at `start_age` to its old one at the last age: in a straight
    line, or in step with 1 − exp(−rate × years) if it has a rate. Younger fish are read without
    bias, and with an SD in proportion to their age plus a half.
    """

    kind: Literal["curved"] = "curved"
    start_age: NonNegative = 0.0
    young_bias: Parameter = held(0.0)
    old_bias: Parameter = held(0.0)
    bias_rate: Parameter | None = None
    young_sd: Parameter
    old_sd: Parameter
    sd_rate: Parameter | None = None

    def evaluate(self, ages: Tensor, inner_edges: Tensor, values: Values) -> Tensor:
        """Return chances (ages, bins), or (years, ages, bins) if any parameter varies."""
        since, young = ages - self.start_age, ages < int(self.start_age)

        def curve(first: Parameter, last: Parameter, rate: Parameter | None) -> Tensor:
            steps = since if rate is None else torch.expm1(-values(rate, 2) * since)
            start = values(first, 2)
            return start + (values(last, 2) - start) * steps / steps[..., -1:]

        mean = ages + 0.5 + curve(self.young_bias, self.old_bias, self.bias_rate) * ~young
        sd = torch.where(
            young,
            values(self.young_sd, 2) * (ages + 0.5) / (self.start_age + 0.5),
            curve(self.young_sd, self.old_sd, self.sd_rate),
        )
        return bin_shares((inner_edges - mean[..., None]) / sd[..., None].clamp(min=1e-9))


AgeingError = Annotated[NormalAgeing | AgeingMatrix | CurvedAgeing, Field(discriminator="kind")]

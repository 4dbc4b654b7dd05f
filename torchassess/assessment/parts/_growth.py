"""Mean length at age, and the spread around it. Ages here may be fractional."""

from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor
from torch.nn.functional import softplus

from torchassess.assessment.parts._base import NonNegative, Ordinal, Part, Positive
from torchassess.assessment.parts._parameters import Parameter, held

#: Gives a parameter's value in the one year under consideration.
Current = Callable[[Parameter], Tensor]
#: Stands for a length or SD of zero, where that would leave a value or a derivative undefined.
NO_LENGTH = 1e-6


class Spread(Part):
    """The variability of length at age, changing linearly between the two reference ages.

    Attributes
    ----------
    young, old
        Its size at the growth curve's two reference ages; it is level outside them.
    measure
        A normal distribution's "cv" or "sd", or a lognormal's "log_sd".
    linear_in
        Whether it changes in step with mean "length" or with "age".
    added
        Added to the resulting SD.
    """

    young: Parameter = held(0.1)
    old: Parameter = held(0.1)
    measure: Literal["cv", "sd", "log_sd"] = "cv"
    linear_in: Literal["length", "age"] = "length"
    added: NonNegative = 0.0


class DecayingPlusGroup(Part):
    """The plus group starts as the mean of older ages, whose numbers fall at `rate` a year.

    With `widen`, the variance among those ages' means is added to its spread (Methot 2000,
    eqs 50–58). If that is "yearly", each later year's spread is then the mean of the group's and
    its newcomers', by their numbers (eq 59).
    """

    kind: Literal["decaying"] = "decaying"
    rate: float
    widen: bool | Literal["yearly"] = False


class LinearPlusGroup(Part):
    """The plus group of Stock Synthesis 3.24.

    Its fish reach their asymptote linearly over as many years again as the model has ages, while
    their numbers fall at 0.2 a year.
    """

    kind: Literal["linear"] = "linear"


PlusGroup = Annotated[DecayingPlusGroup | LinearPlusGroup, Field(discriminator="kind")]


class GrowthCurve(Part):
    """What the growth curves share.

    Attributes
    ----------
    young_age, old_age
        Where the mean length is `young_length` and `old_length`. With no `old_age`,
        `old_length` is the asymptote. Between the model's first age and `young_age` length rises
        linearly, from the lower edge of the first length bin or else from zero. A negative
        `young_age` with a length of zero is the curve's t₀.
    plus_group
        How the plus group's first mean length allows for its older fish. By default it does not.
    mix_plus_group
        When growth changes over time, average the plus group's length with that of the fish
        joining it, by their numbers. Otherwise it keeps its first length. Stock Synthesis's ways
        are "evenly", and "first_area": by that area's numbers in the latest last season begun.
    anchored_ages
        When growth changes over time, the ages up to the first that passes `young_age` lie on the
        year's own curve, and older ones grow on from their last length. At least so many do.
    follows_year
        When growth changes over time, fish shrink towards an asymptote that falls below their
        length, and those that pass `young_age` take that year's `young_length`, not their own.
    """

    young_length: Parameter
    old_length: Parameter
    young_age: float = 0.0
    old_age: Positive | None = None
    spread: Spread = Field(default_factory=Spread)
    plus_group: PlusGroup | None = None
    mix_plus_group: bool | Literal["evenly", "first_area"] = True
    anchored_ages: Ordinal = 1
    follows_year: bool = False

    @model_validator(mode="after")
    def _check_ages(self) -> Self:
        if self.old_age is not None and self.old_age <= self.young_age:
            raise ValueError("old_age must be above young_age")
        return self


def _raised(length: Tensor, power: Tensor) -> Tensor:
    return length.clamp(min=NO_LENGTH) ** power


class _Saturating(NamedTuple):
    """A curve on which length, raised to `power` if there is one, decays towards `limit`."""

    limit: Tensor
    rate: Tensor
    power: Tensor | None

    @property
    def asymptote(self) -> Tensor:
        return self.limit if self.power is None else self.limit ** (1 / self.power)

    def grow(self, length: Tensor, age: Tensor | float, elapsed: Tensor | float) -> Tensor:
        """Return the length reached `elapsed` years after having `length` at `age`."""
        if self.power is None:
            return self.limit + (length - self.limit) * torch.exp(-self.rate * elapsed)
        start = _raised(length, self.power)
        return (start + (start - self.limit) * torch.expm1(-self.rate * elapsed)) ** (
            1 / self.power
        )

    def grow_within_season(
        self, length: Tensor, age: Tensor | float, elapsed: Tensor | float
    ) -> Tensor:
        """Grow as between seasons."""
        return self.grow(length, age, elapsed)


class VonBertalanffy(GrowthCurve):
    """The von Bertalanffy curve with coefficient `k`, or with a `power` the Richards curve."""

    kind: Literal["von_bertalanffy"] = "von_bertalanffy"
    k: Parameter
    power: Parameter | None = None

    def shape(self, current: Current) -> _Saturating:
        young, limit, rate = current(self.young_length), current(self.old_length), current(self.k)
        power = None if self.power is None else current(self.power)
        if power is not None:
            young, limit = _raised(young, power), limit**power
        if self.old_age is not None:
            limit = young - (limit - young) / torch.expm1(-rate * (self.old_age - self.young_age))
        return _Saturating(limit, rate, power)


class _Ceasing(NamedTuple):
    """Growth at `rate` that dies away, as a logistic of this `steepness`, around age `middle`."""

    asymptote: Tensor
    rate: Tensor
    steepness: Tensor
    middle: Tensor

    def _remaining(self, age: Tensor | float) -> Tensor:
        excess = self.steepness * (self.middle - age)
        return self.rate / self.steepness * softplus(excess, threshold=40)

    def grow(self, length: Tensor, age: Tensor | float, elapsed: Tensor | float) -> Tensor:
        """Return the length reached `elapsed` years after having `length` at `age`."""
        return length + self._remaining(age) - self._remaining(age + elapsed)

    def grow_within_season(
        self, length: Tensor, age: Tensor | float, elapsed: Tensor | float
    ) -> Tensor:
        """Grow at the pace of the twelve months that follow, as Stock Synthesis does."""
        reached = age + elapsed
        return length + elapsed * (self._remaining(reached) - self._remaining(reached + 1))


class GrowthCessation(GrowthCurve):
    """Linear growth at `max_rate` from age zero, which stops near the asymptote `old_length`.

    The larger `steepness`, the more abruptly it stops.
    """

    kind: Literal["cessation"] = "cessation"
    max_rate: Parameter
    steepness: Parameter

    @model_validator(mode="after")
    def _check_no_ages(self) -> Self:
        if self.young_age or self.old_age is not None:
            raise ValueError("growth cessation takes neither young_age nor old_age")
        return self

    def shape(self, current: Current) -> _Ceasing:
        limit, rate = current(self.old_length), current(self.max_rate)
        steepness = current(self.steepness)
        span = (limit - current(self.young_length)) * steepness / rate
        return _Ceasing(limit, rate, steepness, (span + (-torch.expm1(-span)).log()) / steepness)


Growth = Annotated[VonBertalanffy | GrowthCessation, Field(discriminator="kind")]
GrowthShape = _Saturating | _Ceasing

"""How fish are removed: the catch equation, the source of each fleet's F, and discarding."""

from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchassess.assessment.parts._base import DataPart, NonNegative, Ordinal, Part, Positive
from torchassess.assessment.parts._parameters import Estimable, Parameter, Values, held

#: A rate r is held under its maximum m as r / (1 + (r / m)^k)^(1 / k), with this k. That changes
#: it by under a millionth up to 0.7 m.
SHARPNESS = 30


class Baranov(Part):
    """Fishing and natural mortality act together all season. F is a rate per year.

    An F that is found from the catch stays under `maximum`. It yields the catch exactly, unless
    `hybrid_steps` asks for so many steps of Stock Synthesis's hybrid method, which may stop short.
    """

    kind: Literal["baranov"] = "baranov"
    maximum: Positive = 4.0
    hybrid_steps: Annotated[int, Field(ge=1, le=100)] | None = None

    def mortality(self, fished: Tensor, natural: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
        """Return a season's total mortality, and its exposure: catch per fish and unit of F."""
        rate = natural + fished
        total = rate * span
        return total, -torch.expm1(-total) / rate

    def exposure_slope(self, total: Tensor, span: Tensor) -> Tensor:
        """Return the derivative of log exposure in `fished`."""
        return span * (1 / torch.expm1(total) - 1 / total)


class Pope(Part):
    """The catch is taken at once in mid-season. F is the share taken of fully selected fish.

    No fleet's share, nor the share taken of any age, passes `maximum`.
    """

    kind: Literal["pope"] = "pope"
    maximum: Annotated[float, Field(gt=0, lt=1)] = 0.9

    def allowed(self, fished: Tensor) -> Tensor:
        """Return the part of the fleets' joint demand on an age that the maximum lets through."""
        return (1 + (fished / self.maximum) ** SHARPNESS) ** (-1 / SHARPNESS)

    def mortality(self, fished: Tensor, natural: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
        """Return a season's total mortality, and its exposure: catch per fish and unit of F."""
        loss = natural * span
        total = loss - torch.log1p(-fished * self.allowed(fished))
        return total, torch.exp(-0.5 * loss).expand_as(total)

    def total_slope(self, fished: Tensor) -> Tensor:
        """Return the derivative of total mortality in `fished`."""
        allowed = self.allowed(fished)
        return allowed ** (SHARPNESS + 1) / (1 - fished * allowed)


Removals = Annotated[Baranov | Pope, Field(discriminator="kind")]


class SeasonTable(DataPart):
    """A table with at most one row for each year and season. `season` defaults to 1."""

    year: tuple[int, ...]
    season: tuple[Ordinal, ...] | None = None

    @model_validator(mode="after")
    def _check_unique(self) -> Self:
        seen = set()
        for time in self.times:
            if time in seen:
                raise ValueError(f"year {time[0]}, season {time[1]} has more than one row")
            seen.add(time)
        return self

    @property
    def times(self) -> list[tuple[int, int]]:
        return list(zip(self.year, self.column("season", 1), strict=True))


class CatchData(SeasonTable):
    """Retained catch, and optionally the SD of its logarithm."""

    catch: tuple[NonNegative, ...]
    log_sd: tuple[Positive, ...] | None = None


class Catches(Part):
    """A fleet's retained catch, with a lognormal error. A catch of zero means no fishing.

    Attributes
    ----------
    log_sd
        Used where the table has no such column.
    multiplier
        The reported catch over the true one.
    cushion
        This share of the observed catch is added to both the observed and the expected, which
        bounds the misfit of a catch that the stock cannot give. Stock Synthesis uses 0.1.
    """

    data: CatchData
    measure: Literal["biomass", "numbers"] = "biomass"
    log_sd: Positive = 0.01
    multiplier: Parameter | None = None
    cushion: NonNegative = 0.0
    emphasis: NonNegative = 1.0


class FromCatch(Part):
    """F is whatever yields the catch, which must be given for every year and season."""

    kind: Literal["from_catch"] = "from_catch"


class EstimatedF(Estimable):
    """Log F is a parameter in each year and season, except those with a catch of zero.

    `values` are those logarithms in order of time, and default to log `start`.
    """

    kind: Literal["estimated"] = "estimated"
    start: Positive = 0.1
    values: tuple[float, ...] = ()

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        self._check_within_bounds(self.values)
        return self


class EffortData(SeasonTable):
    """Fishing effort, as a rate per year."""

    effort: tuple[NonNegative, ...]


class FromEffort(Part):
    """F = exp(`log_q`) × effort, which must be given for every year and season."""

    kind: Literal["from_effort"] = "from_effort"
    data: EffortData
    log_q: Parameter


class ConstantF(Part):
    """F is one parameter, as in a catch curve. It may vary by block, covariate or deviations."""

    kind: Literal["constant"] = "constant"
    f: Parameter


Fishing = Annotated[FromCatch | EstimatedF | FromEffort | ConstantF, Field(discriminator="kind")]


class InitialFishing(Part):
    """A fleet's F in one season of the initial equilibrium, and the catch that it should give.

    That is what it has "retained", or with the discards that die what it has left "dead". The
    `multiplier` of its catches applies to this one too, if it is `multiplied`.
    """

    f: Parameter
    season: Ordinal = 1
    catch: Positive | None = None
    partition: Literal["retained", "dead"] = "retained"
    multiplied: bool = True
    log_sd: Positive = 0.01
    emphasis: NonNegative = 1.0


class LogisticShare(Part):
    """A share that rises, with logit slope 1 / `width`, to the inverse logit of `asymptote_logit`.

    Males reach the midpoint `male_offset` later. With no `asymptote_logit` it rises to one.
    """

    midpoint: Parameter
    width: Parameter
    asymptote_logit: Parameter | None = None
    male_offset: Parameter = held(0.0)

    def evaluate(self, points: Tensor, male: Tensor, values: Values) -> Tensor:
        """Return a tensor that broadcasts to (years, sexes, points); `male` is (sexes, 1)."""
        midpoint = values(self.midpoint, 3) + male * values(self.male_offset, 3)
        share = torch.sigmoid((points - midpoint) / values(self.width, 3))
        if self.asymptote_logit is None:
            return share
        return share * torch.sigmoid(values(self.asymptote_logit, 3))


class Retention(Part):
    """Which of the fish caught are kept, and how many of the rest die.

    Attributes
    ----------
    kept
        The share kept, by age or length. Without it all are discarded.
    dome
        A further share discarded among the largest fish.
    discard_mortality
        The share of discards that die.
    survival_ramp
        Multiplies the share that survives, so that small discards all die.
    """

    by: Literal["length", "age"] = "length"
    kept: LogisticShare | None = None
    dome: LogisticShare | None = None
    discard_mortality: Parameter = held(1.0)
    survival_ramp: LogisticShare | None = None

    def evaluate(self, points: Tensor, male: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """Return the shares kept and killed; each broadcasts to (years, sexes, points)."""
        arguments: tuple[Any, ...] = (points, male, values)
        kept = torch.zeros_like(points) if self.kept is None else self.kept.evaluate(*arguments)
        if self.dome is not None:
            kept = kept * (1 - self.dome.evaluate(*arguments))
        survival = 1 - values(self.discard_mortality, 3)
        if self.survival_ramp is not None:
            survival = survival * self.survival_ramp.evaluate(*arguments)
        return kept, 1 - (1 - kept) * survival

"""Recruitment: its curve, its yearly deviations and the state from which the stock starts.

A curve gives log(R / R0) from depletion d = S / S0, the elasticity d log R / d log S, and R / R0
in equilibrium from the spawning potential ratio. Each is given the value of its own parameter as
`shape`, but for `Survival`, which says what it takes.
"""

from itertools import pairwise
from typing import Annotated, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchassess.assessment.parts._base import DataPart, Month, NonNegative, Ordinal, Part
from torchassess.assessment.parts._parameters import Parameter, Series, Values, held


class BevertonHolt(Part):
    """Recruitment rises to an asymptote; at 20% of S0 it is `steepness` × R0.

    With `flat_top` it stays at R0 once the stock is above S0.
    """

    kind: Literal["beverton_holt"] = "beverton_holt"
    steepness: Parameter
    flat_top: bool = False

    def log_relative(self, depletion: Tensor, steepness: Tensor) -> Tensor:
        depletion = depletion.clamp(max=1) if self.flat_top else depletion
        return (4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion)).log()

    def elasticity(self, depletion: Tensor, steepness: Tensor) -> Tensor:
        elasticity = (1 - steepness) / (1 - steepness + (5 * steepness - 1) * depletion)
        return elasticity * (depletion <= 1) if self.flat_top else elasticity

    def equilibrium(self, ratio: Tensor, steepness: Tensor) -> Tensor:
        relative = (4 * steepness - (1 - steepness) / ratio) / (5 * steepness - 1)
        return relative.clamp(max=1) if self.flat_top else relative


class Ricker(Part):
    """R / R0 = d exp(β (1 − d)).

    Give `steepness`, the share of R0 at d = 0.2, or `beta` = 1.25 log(5 × steepness).
    """

    kind: Literal["ricker"] = "ricker"
    steepness: Parameter | None = None
    beta: Parameter | None = None

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if (self.steepness is None) == (self.beta is None):
            raise ValueError("give either 'steepness' or 'beta'")
        return self

    def _beta(self, shape: Tensor) -> Tensor:
        return shape if self.steepness is None else 1.25 * (5 * shape).log()

    def log_relative(self, depletion: Tensor, shape: Tensor) -> Tensor:
        return depletion.log() + self._beta(shape) * (1 - depletion)

    def elasticity(self, depletion: Tensor, shape: Tensor) -> Tensor:
        return 1 - self._beta(shape) * depletion

    def equilibrium(self, ratio: Tensor, shape: Tensor) -> Tensor:
        return (1 + ratio.log() / self._beta(shape)) / ratio


class Survival(Part):
    """Recruits are the offspring that survive (Taylor et al. 2013), for sharks and their like.

    Spawning output must be in numbers of offspring. Their mortality is z₀ = log(S0 / R0) in the
    unfished stock, and less by z₀ × `fraction` × (1 − d ^ `power`) at depletion d. With its
    deviation, survival is held smoothly under one.

    With `adjust_twice` and the "adjusted" penalty, the bias adjustment and the late deviations act
    twice on the model's own years, as in Stock Synthesis before 3.30.22.

    `shape` has a last axis of two: z₀ × `fraction`, and `power`.
    """

    kind: Literal["survival"] = "survival"
    fraction: Parameter
    power: Parameter = held(1.0)
    adjust_twice: bool = False

    def log_relative(self, depletion: Tensor, shape: Tensor) -> Tensor:
        """Return log(R / R0)."""
        relief, power = shape.unbind(-1)
        return depletion.log() + relief * (1 - depletion**power)

    def elasticity(self, depletion: Tensor, shape: Tensor) -> Tensor:
        """Return d log R / d log S."""
        relief, power = shape.unbind(-1)
        return 1 - relief * power * depletion**power

    def equilibrium(self, ratio: Tensor, shape: Tensor) -> Tensor:
        """Return R / R0 at a spawning potential ratio."""
        relief, power = shape.unbind(-1)
        room = 1 + ratio.log() / relief
        return (room > 0) * room.clamp(min=1e-30) ** (1 / power) / ratio


class MeanRecruitment(Part):
    """Recruitment that does not depend on the spawning stock."""

    kind: Literal["mean"] = "mean"

    def log_relative(self, depletion: Tensor, shape: Tensor) -> Tensor:
        return torch.zeros_like(depletion)

    elasticity = log_relative

    def equilibrium(self, ratio: Tensor, shape: Tensor) -> Tensor:
        return torch.ones_like(ratio)


RecruitmentCurve = Annotated[
    BevertonHolt | Ricker | Survival | MeanRecruitment, Field(discriminator="kind")
]


class RecruitmentDeviations(Series):
    """Log deviations from the curve, by the year in which the fish enter at the first age.

    Years before the model's first shape its initial age structure.

    Attributes
    ----------
    sum_to_zero
        The last deviation is minus the sum of the others.
    direct
        The estimated numbers are log(R / R0) themselves, from which the deviations follow. It is
        the same model, and is faster because recruitment need not be solved for.
    emphasis
        Multiplies the squares of these deviations in the penalty.
    """

    sum_to_zero: bool = False
    direct: bool = False
    emphasis: NonNegative = 1.0

    @model_validator(mode="after")
    def _check_constraint(self) -> Self:
        if self.sum_to_zero and (self.direct or len(self.years) < 2):
            raise ValueError("sum_to_zero needs two years or more, and cannot go with 'direct'")
        if self.sum_to_zero and abs(sum(self.values)) > 1e-6:
            raise ValueError(f"the values should sum to zero, but sum to {sum(self.values):.3g}")
        return self


class ConstantBias(Part):
    """The same share of the bias adjustment σR² / 2 in every year that has a deviation."""

    kind: Literal["constant"] = "constant"
    share: float = 1.0

    def at(self, year: int) -> float:
        return self.share


class BiasRamp(Part):
    """The ramp of Methot and Taylor (2011): zero, a rise, a plateau at `maximum`, a fall, zero."""

    kind: Literal["ramp"] = "ramp"
    rise_start: float
    rise_end: float
    fall_start: float
    fall_end: float
    maximum: float

    def at(self, year: int) -> float:
        if year <= self.rise_start:
            return 0.0
        if year <= self.rise_end:
            return self.maximum * (year - self.rise_start) / (self.rise_end - self.rise_start)
        if year <= self.fall_start:
            return self.maximum
        if year <= self.fall_end:
            return self.maximum * (self.fall_end - year) / (self.fall_end - self.fall_start)
        return 0.0


class YearlyBias(DataPart):
    """A share of the bias adjustment for each year; zero in the years left out."""

    kind: Literal["yearly"] = "yearly"
    year: tuple[int, ...]
    share: tuple[float, ...]

    def at(self, year: int) -> float:
        return self.share[self.year.index(year)] if year in self.year else 0.0


BiasAdjustment = Annotated[ConstantBias | BiasRamp | YearlyBias, Field(discriminator="kind")]


class Settlement(Part):
    """Recruits of one growth pattern that join the stock in one area, at one time of year.

    They are placed at the start of that season, in the numbers that natural mortality would thin
    to theirs by `month`. They are fished from then on, but sampled only once they have settled.
    Their growth is timed from `month`.

    Attributes
    ----------
    log_weight, added_log_weights
        Shares are in proportion to the exponential of their sum.
    age
        The model's first age, which is the default, or one more.
    delay
        Years from that of recruitment to that of settlement, 0 or 1. By default it is 1 for the
        older age, and for fish of age 0 whose `month` comes before the spawning month.
    """

    pattern: Ordinal = 1
    area: Ordinal = 1
    log_weight: Parameter = held(0.0)
    added_log_weights: tuple[Parameter, ...] = ()
    month: Month = 1.0
    age: int | None = None
    delay: Literal[0, 1] | None = None


class Recruitment(Part):
    """R = R0 × curve × exp(regime + deviation − share × σR² / 2).

    Attributes
    ----------
    log_r0
        The logarithm of unfished recruitment.
    sigma, autocorrelation
        The deviations' SD, σR, and their correlation from one year to the next.
    regime
        A shift in log recruitment, meant to vary by block or covariate.
    deviations, early_deviations, late_deviations
        Up to three runs of years, one after the other.
    bias_adjustment
        The share in the formula above. One is right when deviations are integrated out.
    penalty
        "normal" is the deviations' density. "adjusted" weights each year's log σR by its bias
        adjustment and has no constant (Methot and Taylor 2011). "none" leaves them free.
    emphasis, moments_emphasis
        Weights of the penalty, and of the second likelihood of Methot (2000, eq 39), which asks
        that the deviations have mean zero and SD σR.
    settlements
        Where and when recruits arrive. By default all patterns and areas share equally, on
        1 January.
    age_zero_spawns
        Count the spawning output of fish of age 0, as Stock Synthesis does. Recruits cannot be
        their own parents, so in the year of their birth they count only in an equilibrium, in
        the first year, which starts from one, and in a forecast, which tends to one.
    added_spawning
        Added to spawning output where it enters the curve. Stock Synthesis adds 0.1.
    """

    log_r0: Parameter
    curve: RecruitmentCurve = Field(default_factory=MeanRecruitment)
    sigma: Parameter = held(0.6)
    autocorrelation: Parameter | None = None
    regime: Parameter | None = None
    deviations: RecruitmentDeviations | None = None
    early_deviations: RecruitmentDeviations | None = None
    late_deviations: RecruitmentDeviations | None = None
    bias_adjustment: BiasAdjustment = Field(default_factory=ConstantBias)
    penalty: Literal["normal", "adjusted", "none"] = "normal"
    emphasis: NonNegative = 1.0
    moments_emphasis: NonNegative = 0.0
    settlements: tuple[Settlement, ...] = ()
    added_spawning: NonNegative = 0.0
    age_zero_spawns: bool = False

    @model_validator(mode="after")
    def _check_runs(self) -> Self:
        runs = self.runs
        for before, after in pairwise(runs):
            if after.first_year <= before.last_year:
                raise ValueError("early, main and late deviations must follow one another")
            if self.autocorrelation is not None and after.first_year > before.last_year + 1:
                raise ValueError("autocorrelated deviations cannot skip years")
        if self.sigma.relative_to is None and self.sigma.value <= 0:
            raise ValueError("sigma must be above zero")
        return self

    @property
    def runs(self) -> list[RecruitmentDeviations]:
        runs = (self.early_deviations, self.deviations, self.late_deviations)
        return [run for run in runs if run is not None]

    @property
    def shape(self) -> Parameter | None:
        """The curve's own parameter."""
        return getattr(self.curve, "steepness", None) or getattr(self.curve, "beta", None)


class InitialState(Part):
    """The equilibrium from which the stock starts, under each fleet's `initial` fishing.

    Attributes
    ----------
    on_curve
        Its recruitment is the curve's equilibrium under that fishing, and not R0.
    log_offset, slope, covariate
        Its log recruitment is shifted by `log_offset` + `slope` × `covariate`.
    offset_emphasis
        The weight of a normal penalty on that shift, with SD σR / (1 / M − ½).
    last_mortality
        That M is the last year's, as in Stock Synthesis, and not the first's.
    """

    on_curve: bool = False
    log_offset: Parameter | None = None
    slope: Parameter | None = None
    covariate: float = 0.0
    offset_emphasis: NonNegative = 0.0
    last_mortality: bool = False

    def shift(self, values: Values) -> Tensor | None:
        """Return what is added to log recruitment, or None if nothing is."""
        offset = None if self.log_offset is None else values(self.log_offset)
        if self.slope is None:
            return offset
        driven = values(self.slope) * self.covariate
        return driven if offset is None else offset + driven

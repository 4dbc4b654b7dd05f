"""The fleets of a state-space model: the catches, surveys at age, and indices of a total."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchassess.assessment.parts._base import (
    DataPart,
    Fraction,
    NonNegative,
    Part,
    require_increasing,
)
from torchassess.assessment.parts._biology import ACCEPT_LIST, AtAge
from torchassess.assessment.parts._observations import IndexData
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.state_space.parts._correlation import Correlation, IndependentAges
from torchassess.assessment.state_space.parts._groups import (
    Group,
    Groups,
    estimated,
    one_group,
    shorthand,
)

START_LOG_Q, START_LOG_SD = -5.0, -0.35

Given = Annotated[AtAge, ACCEPT_LIST]
_Block = tuple[tuple[NonNegative, ...], ...]


class NumbersData(DataPart):
    """Numbers with a row a year and a column an age. A value of zero is missing.

    Attributes
    ----------
    weights
        Each divides the variance of its value's logarithm. Zero is no weight.
    variances
        Each is the variance of its value's logarithm, which is then known. Zero is unknown.
    """

    year: tuple[int, ...]
    values: _Block
    weights: _Block | None = None
    variances: _Block | None = None

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        require_increasing("year", self.year)
        for block in (self.weights, self.variances):
            if block and len(block[0]) != len(self.values[0]):
                raise ValueError("'weights' and 'variances' must be for the same ages as 'values'")
        if not any(map(any, self.values)):
            raise ValueError("every value is missing; leave the fleet out")
        return self


class TotalData(DataPart):
    """One value a year. A value of zero is missing.

    Attributes
    ----------
    weight
        Divides the variance of the value's logarithm. Zero is no weight.
    sd
        That of the value's logarithm, which is then known. Zero is unknown.
    correlation
        That of the errors between rows, with a column for each. It needs every `sd`.
    """

    year: tuple[int, ...]
    value: tuple[NonNegative, ...]
    weight: tuple[NonNegative, ...] | None = None
    sd: tuple[NonNegative, ...] | None = None
    correlation: tuple[tuple[float, ...], ...] | None = None

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        require_increasing("year", self.year)
        if not any(self.value):
            raise ValueError("every value is missing; leave the fleet out")
        if self.correlation is not None:
            if not (self.sd and all(self.sd) and all(self.value)):
                raise ValueError("'correlation' needs a value and an 'sd' above zero in every row")
            IndexData(year=self.year, value=self.value, sd=self.sd, correlation=self.correlation)
        return self


class AtAgeFleet(Part):
    """Numbers at age whose logarithms are normal, and independent between years.

    Attributes
    ----------
    first_age
        That of the data's first column; by default the model's first.
    log_sd
        The log SD of the errors, by groups of ages.
    variance_link
        For the ages named, with v this parameter and μ the expected logarithm, the variance is
        log(1 + exp(`log_sd` + (exp(v) − 1) μ)), so that larger numbers may be more precise.
    """

    data: NumbersData
    first_age: Annotated[int, Field(ge=0)] | None = None
    log_sd: Annotated[Groups, shorthand(START_LOG_SD)] = one_group(START_LOG_SD)
    correlation: Correlation = Field(default_factory=IndependentAges)
    variance_link: Annotated[Groups, shorthand(0.0)] = Field(default_factory=dict)


class CatchAtAge(AtAgeFleet):
    """The catch in numbers, which is expected to be N (1 − exp(−Z)) F / Z.

    Attributes
    ----------
    log_scale
        By groups of years, and within each by groups of ages: the log of the true catch over the
        reported one. It is zero elsewhere.
    weight, landed_weight, discard_weight, landed_share
        Mean body weights, with zero for unknown, and the share landed by number. Only forecasts
        use them. By default all is landed, at the stock's weights.
    """

    kind: Literal["catch"] = "catch"
    log_scale: dict[Group, Annotated[Groups, shorthand(0.0)]] = Field(default_factory=dict)
    weight: Given | None = None
    landed_weight: Given | None = None
    discard_weight: Given | None = None
    landed_share: Given | None = None


class SurveyAtAge(AtAgeFleet):
    """An index at age, which is expected to be q (N exp(−`time` Z))ᵇ.

    Attributes
    ----------
    time
        When it is taken, as a share of the year.
    plus_group
        Its oldest age stands for that age and all above.
    log_q, log_power
        log q and log b, by groups of ages; zero for an age in no group. By default each age has
        its own q, but for the last two, which share one.
    """

    kind: Literal["survey"] = "survey"
    time: Fraction
    plus_group: bool = False
    log_q: Annotated[Groups | None, shorthand(START_LOG_Q)] = None
    log_power: Annotated[Groups, shorthand(0.0)] = Field(default_factory=dict)


class TotalIndex(Part):
    """An index of a sum over ages, which is expected to be q × that sum to the power b.

    Attributes
    ----------
    measure
        "spawning" is the spawning biomass. "biomass" and "numbers" are those of `ages` at `time`,
        a share of the year.
    log_q, log_power
        log q and log b. A `log_q` held at zero makes the index absolute.
    log_sd
        The log SD of the errors of rows that have no `sd`.
    log_extra_sd
        The log SD of a further, independent error in the rows that have one.
    unit
        A label for the observations.
    """

    kind: Literal["index"] = "index"
    data: TotalData
    measure: Literal["spawning", "biomass", "numbers"] = "biomass"
    ages: Group = "all"
    time: Fraction = 0.5
    log_q: Parameter = estimated(START_LOG_Q)
    log_power: Parameter | None = None
    log_sd: Parameter = estimated(START_LOG_SD)
    log_extra_sd: Parameter | None = None
    unit: str | None = None

    @model_validator(mode="after")
    def _check_ages(self) -> Self:
        if self.measure == "spawning" and self.ages != "all":
            raise ValueError("spawning biomass is of all ages; leave 'ages' out")
        return self


AnyFleet = CatchAtAge | SurveyAtAge | TotalIndex

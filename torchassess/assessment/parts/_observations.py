"""The kinds of data that a fleet may supply. Each is a table, and how to read it."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from torchassess.assessment.parts._base import (
    DataPart,
    Fraction,
    Month,
    NonNegative,
    Ordinal,
    Part,
    Positive,
    require_increasing,
)
from torchassess.assessment.parts._likelihoods import CompositionLikelihood, Error, Multinomial
from torchassess.assessment.parts._parameters import Parameter

#: Which part of the catch was sampled. The market categories divide the retained catch.
Partition = Annotated[str, Field(pattern=r"^(all|retained|discarded|market_[1-9]\d*)$")]
Sex = Literal["both", "female", "male", "split"]


class SampleTable(DataPart):
    """Rows that are each taken at one time.

    That is the row's `month`, or else the fleet's. With neither, the row describes a fishery's
    catch over the whole of its `season`.
    """

    year: tuple[int, ...]
    season: tuple[Ordinal, ...] | None = None
    month: tuple[Month, ...] | None = None

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        if self.season and self.month:
            raise ValueError("give 'season' or 'month', not both")
        return self


class DataSource(Part):
    """Data whose negative log likelihood is multiplied by `emphasis`."""

    emphasis: NonNegative = 1.0


class ValueData(SampleTable):
    """One observed value a row, and its `sd` on the scale that the error names."""

    value: tuple[float, ...]
    sd: tuple[Positive, ...]


def _check_positive(data: ValueData, error: Error, what: str) -> None:
    years = [year for year, value in zip(data.year, data.value, strict=True) if value <= 0]
    if years and error.scale != "natural":
        raise ValueError(
            f"the {what} is zero or less in {', '.join(map(str, years))}, which an error on the "
            f"'{error.scale}' scale cannot give: leave those years out, add a small constant to "
            "every year, or use an error with scale 'natural'"
        )


class IndexData(ValueData):
    """An index. `correlation`, a column for each row, is that of its errors between rows."""

    correlation: tuple[tuple[float, ...], ...] | None = None

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        if self.correlation is not None:
            matrix = np.array(self.correlation)
            if matrix.shape[0] != matrix.shape[1] or not np.allclose(matrix, matrix.T, atol=1e-6):
                raise ValueError("'correlation' must be square and symmetric")
            if not np.allclose(matrix.diagonal(), 1) or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise ValueError("'correlation' must be positive definite, with a diagonal of one")
        return self


class Index(DataSource):
    """An index of abundance or of effort. It expects q × (x + `offset`) ^ (1 + `power`).

    Attributes
    ----------
    measure
        Of x. "biomass" and "numbers" are what the fleet selects and keeps; "effort" is its F.
        "spawning" is the spawning output in the fleet's area, and "depletion" that over the
        whole stock's unfished level. "recruitment_multiplier" is exp(deviation), and
        "spawning_multiplier" that times spawning output; "recruitment_deviation" is the
        deviation itself.
    main_deviations_only
        Those measures take the early and late deviations for zero.
    log_q, q
        Give one, or neither for q to take its best value in closed form. A `log_q` of zero makes
        the index absolute.
    floating
        Add the best constant, in closed form, to a `log_q` that changes over time.
    mean_q
        Raise that closed-form log q by half the error variance.
    centre
        Whether the expected value is the "median" of a lognormal observation, or its "mean".
    extra_sd
        Added to each row's SD. The variance that this adds is independent between rows.
    added
        Added to what is measured before the logarithm is taken, unless q is in closed form.
    unit
        A label for the observations.
    """

    data: IndexData
    measure: Literal[
        "biomass",
        "numbers",
        "effort",
        "spawning",
        "depletion",
        "recruitment",
        "recruitment_multiplier",
        "spawning_multiplier",
        "recruitment_deviation",
    ] = "biomass"
    main_deviations_only: bool = False
    log_q: Parameter | None = None
    q: Parameter | None = None
    floating: bool = False
    mean_q: bool = False
    power: Parameter | None = None
    offset: Parameter | None = None
    error: Error = Field(default_factory=Error)
    centre: Literal["median", "mean"] = "median"
    extra_sd: Parameter | None = None
    added: NonNegative = 0.0
    unit: str | None = None

    @model_validator(mode="after")
    def _check_error(self) -> Self:
        _check_positive(self.data, self.error, "index")
        closed = self.floating or not (self.log_q or self.q)
        if self.log_q is not None and self.q is not None:
            raise ValueError("give 'log_q' or 'q', not both")
        if self.error.scale == "log" and (self.q or self.measure == "recruitment_deviation"):
            raise ValueError(
                "'q' and a 'recruitment_deviation' may be negative, which an error on the log "
                "scale cannot give"
            )
        if self.error.scale != "log" and (closed or self.centre == "mean"):
            raise ValueError("a closed-form q, and centre 'mean', need an error on the log scale")
        if self.data.correlation and self.error.degrees_of_freedom:
            raise ValueError("correlated errors must be normal")
        return self


class Period(Part):
    """Says that the row of `year` is a weighted mean over the same season of several `years`."""

    year: int
    years: Annotated[tuple[int, ...], Field(min_length=1)]
    weights: tuple[Positive, ...] = ()

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if self.weights and len(self.weights) != len(self.years):
            raise ValueError("give one weight for each year")
        return self

    @property
    def shares(self) -> np.ndarray:
        """Each year's weight, as a share of their sum."""
        weights = np.array(self.weights or [1.0] * len(self.years))
        return weights / weights.sum()


def _check_periods(data: SampleTable, periods: tuple[Period, ...]) -> None:
    if any(data.year.count(period.year) != 1 for period in periods):
        raise ValueError("each period's 'year' must be that of exactly one row")


class Discards(DataSource):
    """A season's discards, dead or alive: their amount, or their share of all that was caught."""

    data: ValueData
    measure: Literal["biomass", "numbers"] = "biomass"
    as_share: bool = False
    error: Error = Field(default_factory=Error)
    periods: tuple[Period, ...] = ()

    @model_validator(mode="after")
    def _check_error(self) -> Self:
        _check_positive(self.data, self.error, "discard")
        _check_periods(self.data, self.periods)
        return self


class MeanSizeData(ValueData):
    """Mean sizes, each of one `partition` of the catch (by default "all")."""

    partition: tuple[Partition, ...] | None = None


class MeanSize(DataSource):
    """The mean body weight or length of the fish sampled."""

    data: MeanSizeData
    measure: Literal["weight", "length"] = "weight"
    error: Error = Field(default_factory=lambda: Error(scale="cv"))

    @model_validator(mode="after")
    def _check_error(self) -> Self:
        _check_positive(self.data, self.error, "mean size")
        return self


class CompositionData(SampleTable):
    """Counts or proportions by bin, with the sample size that the likelihood should use.

    `sex` says whose `values` they are: "both" together (the default), "female" or "male". In a
    "split" row they are the females', and `male_values` the males', so it keeps the sex ratio.
    """

    sample_size: tuple[Positive, ...]
    sex: tuple[Sex, ...] | None = None
    partition: tuple[Partition, ...] | None = None
    values: tuple[tuple[NonNegative, ...], ...]
    male_values: tuple[tuple[NonNegative, ...], ...] | None = None

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        sexes = self.column("sex", "both")
        if "split" in sexes and self.male_values is None:
            raise ValueError("rows with sex 'split' need 'male_values'")
        if self.male_values and len(self.male_values[0]) != len(self.values[0]):
            raise ValueError("'values' and 'male_values' must have the same number of bins")
        rows = zip(self.year, sexes, self.values, self.column("male_values", ()), strict=True)
        for year, sex, values, males in rows:
            if sex != "split" and any(males):
                raise ValueError(f"a row of {year} has 'male_values', so its sex must be 'split'")
            if not any(values) and not any(males):
                raise ValueError(f"a row of {year} holds no fish; leave it out")
        return self


class AgeData(CompositionData):
    """Age compositions.

    `ageing` names each row's ageing error. `min_length` and `max_length` make a row conditional
    on length: they are the lower edges of the first and last of the model's length bins sampled.
    """

    ageing: tuple[str, ...] | None = None
    min_length: tuple[NonNegative, ...] | None = None
    max_length: tuple[NonNegative, ...] | None = None


class Compositions(DataSource):
    """What age, length and market compositions share.

    Attributes
    ----------
    sample_size_multiplier
        Multiplies every row's sample size.
    tail
        Each tail is gathered into one bin, inward until that holds more than this proportion.
    top_bins
        This many of the last bins are gathered into the one before them.
    unsexed_bins
        In split rows, the males of this many first bins are counted with the females.
    added, added_to_unused
        Added to every observed and expected proportion. With `added_to_unused` the observed ones
        are then scaled as if a row of one sex, or of both together, had the other's bins too.
    mis_sexing
        The share of fish recorded as the other sex.
    periods
        Such a row pools the fish that its years offer, so a year of more fish counts for more.
    """

    data: CompositionData
    likelihood: CompositionLikelihood = Field(default_factory=Multinomial)
    sample_size_multiplier: Positive = 1.0
    tail: Fraction | None = None
    top_bins: Annotated[int, Field(ge=0)] = 0
    unsexed_bins: Annotated[int, Field(ge=0)] = 0
    added: NonNegative = 0.0
    added_to_unused: bool = False
    mis_sexing: Parameter | None = None
    periods: tuple[Period, ...] = ()

    @model_validator(mode="after")
    def _check_pooling(self) -> Self:
        _check_periods(self.data, self.periods)
        return self


def _check_bins(bins: tuple[float, ...] | None, row: tuple[float, ...]) -> None:
    if bins is not None:
        require_increasing("bins", bins)
        if len(bins) != len(row):
            raise ValueError(f"there are {len(bins)} bins, but rows have {len(row)} values")


class AgeCompositions(Compositions):
    """Ages sampled.

    `bins` are lower edges, by default the model's ages; the first and last are open-ended.
    `ageing` names the ageing error of a table without that column; by default ages are exact.
    """

    data: AgeData
    bins: tuple[float, ...] | None = None
    ageing: str | None = None

    @model_validator(mode="after")
    def _check_width(self) -> Self:
        _check_bins(self.bins, self.data.values[0])
        return self


class LengthCompositions(Compositions):
    """Lengths sampled.

    `bins` are lower edges, by default the model's; the first and last are open-ended, but fish
    under `smallest` go unrecorded. `component` is the name that the misfit is reported under.

    Attributes
    ----------
    by, measure
        With `by` "weight", `bins` and `smallest` are body weights, and rows may hold "biomass" in
        place of "numbers". The first growth pattern's weight at length must then be constant.
    binning
        "even" spreads the fish of a model's bin evenly over it. "stepwise" is Stock Synthesis's
        way. It is the same while no bin of the model is cut twice, except that a "length_comp"
        loses the lower part of the bin that the second edge cuts.
    """

    data: CompositionData
    by: Literal["length", "weight"] = "length"
    measure: Literal["numbers", "biomass"] = "numbers"
    binning: Literal["even", "stepwise"] = "even"
    bins: tuple[float, ...] | None = None
    smallest: NonNegative = 0.0
    component: Literal["length_comp", "size_comp"] = "length_comp"

    @model_validator(mode="after")
    def _check_width(self) -> Self:
        _check_bins(self.bins, self.data.values[0])
        if self.by == "weight" and self.bins is None:
            raise ValueError("compositions by weight need 'bins'")
        if self.by == "length" and self.measure == "biomass":
            raise ValueError("rows of biomass need bins of weight: set by = 'weight'")
        return self


class MarketCompositions(Compositions):
    """The retained fish in each of the fleet's market categories, by number or by weight.

    Methot (2000, eq 68) has them by weight, which is a `measure` of "biomass".
    """

    data: CompositionData
    measure: Literal["numbers", "biomass"] = "numbers"


class SizeAtAgeData(SampleTable):
    """Mean sizes by age bin, and the `counts` of fish behind each. A count of zero is a gap."""

    sex: tuple[Literal["both", "female", "male"], ...] | None = None
    partition: tuple[Partition, ...] | None = None
    ageing: tuple[str, ...] | None = None
    values: tuple[tuple[NonNegative, ...], ...]
    counts: tuple[tuple[NonNegative, ...], ...]

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        if len(self.counts[0]) != len(self.values[0]):
            raise ValueError("'values' and 'counts' must have the same number of bins")
        return self


class SizeAtAge(DataSource):
    """Mean length or weight at read age, with the normal error that the model's spread implies.

    `bins` and `ageing` are as for age compositions.
    """

    data: SizeAtAgeData
    measure: Literal["length", "weight"] = "length"
    bins: tuple[float, ...] | None = None
    ageing: str | None = None

    @model_validator(mode="after")
    def _check_width(self) -> Self:
        _check_bins(self.bins, self.data.values[0])
        return self

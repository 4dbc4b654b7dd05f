"""Tagged fish: their release, and their recapture by the fisheries."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchassess.assessment.parts._base import DataPart, NonNegative, Ordinal, Part, Positive
from torchassess.assessment.parts._parameters import Parameter, held

Count = Annotated[int, Field(ge=0, le=1000)]


class TagRelease(Part):
    """`count` fish of one age, tagged at the start of a season.

    They are shared among growth patterns, and by default sexes, as the area's fish of that age
    are. They then die, move and change sex as untagged fish do.

    Attributes
    ----------
    group
        The number by which its recaptures are known.
    initial_loss_logit, chronic_loss_logit
        The logits of the share of tags lost at once, and of the rate a year at which the rest
        are. By default none are.
    overdispersion
        The variance over the mean of a period's recaptures, which are negative binomial.
    total_emphasis, fleet_emphasis
        Weights of that likelihood, and of the multinomial for their split among fisheries.
    """

    group: Ordinal
    year: int
    season: Ordinal = 1
    area: Ordinal = 1
    sex: Literal["both", "female", "male"] = "both"
    age: int
    count: Positive
    initial_loss_logit: Parameter | None = None
    chronic_loss_logit: Parameter | None = None
    overdispersion: Parameter = held(2.0)
    total_emphasis: NonNegative = 1.0
    fleet_emphasis: NonNegative = 1.0

    @model_validator(mode="after")
    def _check_overdispersion(self) -> Self:
        if self.overdispersion.relative_to is None and self.overdispersion.value <= 1:
            raise ValueError("overdispersion must be above one")
        return self


class TagReporting(Part):
    """The share of the tags it keeps that a fishery reports: expit(logit) × exp(decay × period)."""

    logit: Parameter
    decay: Parameter = held(0.0)


class RecaptureData(DataPart):
    """Tags that were reported. A group, time and fishery with no row had none."""

    group: tuple[Ordinal, ...]
    year: tuple[int, ...]
    season: tuple[Ordinal, ...] | None = None
    fishery: tuple[str, ...]
    recaptured: tuple[NonNegative, ...]


class Tagging(Part):
    """A tagging study. Periods count the seasons since release, from zero.

    Attributes
    ----------
    reporting
        By fishery. One that is left out reports every tag.
    mixing_periods
        Recaptures in this many first periods are not fitted.
    last_period
        Later recaptures are counted with this period's.
    added
        Added to the recaptures expected of every fleet in every period.
    """

    data: RecaptureData
    releases: Annotated[tuple[TagRelease, ...], Field(min_length=1)]
    reporting: dict[str, TagReporting] = Field(default_factory=dict)
    mixing_periods: Count = 0
    last_period: Count
    added: Positive = 1e-6

    @model_validator(mode="after")
    def _check_groups(self) -> Self:
        released = {each.group: (each.year, each.season) for each in self.releases}
        if len(released) < len(self.releases):
            raise ValueError("two releases have the same 'group'")
        if self.mixing_periods > self.last_period:
            raise ValueError("mixing_periods must not be above last_period")
        data = self.data
        for group, *time in zip(data.group, data.year, data.column("season", 1), strict=True):
            if group not in released:
                raise ValueError(f"group {group} has recaptures, but no release")
            if tuple(time) < released[group]:
                raise ValueError(f"group {group} has a recapture in {time[0]}, before its release")
        return self

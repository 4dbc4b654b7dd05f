"""The fields of a stock model and of its fleets."""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from torchassess.assessment.parts._age_deviations import AgeDeviations, SurvivalDeviations
from torchassess.assessment.parts._ageing import AgeingError
from torchassess.assessment.parts._base import (
    ONE_OR_MORE,
    Month,
    NonNegative,
    Ordinal,
    Part,
    Positive,
    YearSpan,
)
from torchassess.assessment.parts._biology import ACCEPT_LIST, AtAge, Biology
from torchassess.assessment.parts._fishing import (
    Baranov,
    Catches,
    Fishing,
    FromCatch,
    InitialFishing,
    Removals,
    Retention,
)
from torchassess.assessment.parts._movement import Movement
from torchassess.assessment.parts._observations import (
    AgeCompositions,
    Discards,
    Index,
    LengthCompositions,
    MarketCompositions,
    MeanSize,
    SizeAtAge,
)
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._priors import Ballpark, DerivedPrior
from torchassess.assessment.parts._recruitment import InitialState, Recruitment, Settlement
from torchassess.assessment.parts._selectivity import Curve, Selectivity
from torchassess.assessment.parts._sex_change import SexChange
from torchassess.assessment.parts._tags import Tagging

#: Names become steps in the dotted names of parameters.
Name = Annotated[str, Field(pattern=r"^[^.]+$")]


class Fleet(Part):
    """A fishery, or with neither `catches` nor `fishing` a survey.

    Attributes
    ----------
    month
        When its samples are taken, unless their rows say. A fishery's samples otherwise come
        from its catch over a season.
    fishing
        Where F comes from; by default from the catch.
    initial
        Its fishing before the first year.
    age_selectivity, length_selectivity
        They multiply. One that is left out selects everything.
    selectivity_deviations
        Random effects on its selectivity at age, which a fleet that mirrors it has too.
    weight
        The body weights in its catch or index. By default they follow from growth and length
        selectivity, or are the stock's given weights.
    market_categories
        Curves of length, from the smallest category on: the share that each takes of the
        retained fish that earlier ones left. One more category holds the rest.
    """

    area: Ordinal = 1
    month: Month | None = None
    catches: Catches | None = None
    fishing: Fishing | None = None
    initial: Annotated[tuple[InitialFishing, ...], ONE_OR_MORE] = ()
    age_selectivity: Selectivity | None = None
    length_selectivity: Selectivity | None = None
    selectivity_deviations: AgeDeviations | None = None
    retention: Retention | None = None
    market_categories: tuple[Curve, ...] = ()
    weight: Annotated[AtAge, ACCEPT_LIST] | None = None
    index: Index | None = None
    discards: Discards | None = None
    mean_sizes: Annotated[tuple[MeanSize, ...], ONE_OR_MORE] = ()
    ages: Annotated[tuple[AgeCompositions, ...], ONE_OR_MORE] = ()
    lengths: Annotated[tuple[LengthCompositions, ...], ONE_OR_MORE] = ()
    markets: Annotated[tuple[MarketCompositions, ...], ONE_OR_MORE] = ()
    sizes_at_age: Annotated[tuple[SizeAtAge, ...], ONE_OR_MORE] = ()

    @property
    def f_source(self) -> Fishing | None:
        return self.fishing or (None if self.catches is None else FromCatch())


def _name_single(given: Any) -> Any:
    single = isinstance(given, Biology) or (
        isinstance(given, dict) and ("weight" in given or "natural_mortality" in given)
    )
    return {"all": given} if single else given


class Timing(NamedTuple):
    """When recruits settle, with the defaults of `Settlement` filled in."""

    month: float
    age: int
    delay: int


class Group(NamedTuple):
    """The fish of one sex and growth pattern that settle at one time."""

    biology: Biology
    timing: Timing


class UncheckedStock(YearSpan):
    """A `StockModel` before its parts are checked against each other."""

    name: str = "stock"
    first_age: Annotated[int, Field(ge=0)] = 0
    last_age: int
    seasons: Annotated[tuple[Positive, ...], Field(min_length=1)] = (12.0,)
    spawning_month: Month = 1.0
    spawning_exposure: NonNegative | None = None
    areas: Ordinal = 1
    length_bins: tuple[NonNegative, ...] = ()
    growth_steps: Annotated[int, Field(ge=2, multiple_of=2)] = 2
    size_selective_survival: bool = False
    biology: Annotated[dict[Name, Biology], Field(min_length=1), BeforeValidator(_name_single)]
    sex_change: SexChange | None = None
    sampled_weights: Literal["own", "first_pattern"] = "own"
    recruitment: Recruitment
    survival_deviations: SurvivalDeviations | None = None
    mortality_deviations: AgeDeviations | None = None
    initial: InitialState = Field(default_factory=InitialState)
    movement: Movement | None = None
    removals: Removals = Field(default_factory=Baranov)
    fleets: Annotated[dict[Name, Fleet], Field(min_length=1)]
    ageing_errors: dict[str, AgeingError] = Field(default_factory=dict)
    tagging: Tagging | None = None
    derived_priors: Annotated[tuple[DerivedPrior, ...], ONE_OR_MORE] = ()
    ballpark: Ballpark | None = None
    shared: dict[Name, Parameter] = Field(default_factory=dict)
    prior_emphasis: NonNegative = 1.0
    deviation_emphasis: NonNegative = 1.0
    log_sd_emphasis: NonNegative = 1.0
    biomass_unit: str = "t"
    numbers_unit: str = "thousands"

    @property
    def ages(self) -> range:
        return range(self.first_age, self.last_age + 1)

    @property
    def sexes(self) -> int:
        return 2 if any(biology.sex == "male" for biology in self.biology.values()) else 1

    @property
    def patterns(self) -> int:
        return len(self.biology) // self.sexes

    @property
    def fisheries(self) -> dict[str, Fleet]:
        return {name: fleet for name, fleet in self.fleets.items() if fleet.f_source is not None}

    def timing(self, settlement: Settlement) -> Timing:
        """Return when a settlement's recruits arrive."""
        age = self.first_age if settlement.age is None else settlement.age
        unborn = self.first_age == 0 and settlement.month < self.spawning_month
        delay = (
            int(age > self.first_age or unborn) if settlement.delay is None else settlement.delay
        )
        return Timing(settlement.month, age, delay)

    @property
    def groups(self) -> list[Group]:
        """Each biology, once for each time at which its pattern settles."""
        settlements, groups = self.recruitment.settlements, []
        for biology in self.biology.values():
            times = [self.timing(each) for each in settlements if each.pattern == biology.pattern]
            times = times or [Timing(1.0, self.first_age, 0)]
            groups += [Group(biology, timing) for timing in dict.fromkeys(times)]
        return groups

    def fished_times(self, fleet: Fleet) -> list[tuple[int, int]]:
        """Return the years and seasons in which a fleet's catch is not known to be zero."""
        idle = set()
        if fleet.catches is not None:
            data = fleet.catches.data
            idle = {time for time, catch in zip(data.times, data.catch, strict=True) if not catch}
        seasons = range(1, len(self.seasons) + 1)
        return [(y, season) for y in self.years for season in seasons if (y, season) not in idle]

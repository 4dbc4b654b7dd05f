"""How fish pass between areas, at the end of a season."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchassess.assessment.parts._base import Ordinal, Part
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._selectivity import Curve


class LogOdds(Part):
    """The log odds of moving against staying, per year: linear between two ages, level outside."""

    young: Parameter
    old: Parameter
    young_age: float
    old_age: float

    @model_validator(mode="after")
    def _check_ages(self) -> Self:
        if self.old_age <= self.young_age:
            raise ValueError("old_age must be above young_age")
        return self


class Route(Part):
    """Fish of `first_age` or more that move from one area to another.

    Give either the `share` that moves, as a curve of age, or its `log_odds`. By default the route
    is open to every growth pattern and to both sexes.
    """

    source: Ordinal
    destination: Ordinal
    season: Ordinal = 1
    pattern: Ordinal | None = None
    sex: Literal["female", "male"] | None = None
    first_age: int = 0
    share: Curve | None = None
    log_odds: LogOdds | None = None

    @model_validator(mode="after")
    def _check_route(self) -> Self:
        if (self.share is None) == (self.log_odds is None):
            raise ValueError("give either 'share' or 'log_odds'")
        if self.source == self.destination:
            raise ValueError("source and destination must differ")
        return self


class Migration(Part):
    """Fish stay where they are unless a route moves them.

    At the end of the year they move at the age they have just reached. With `equilibrium_lag`
    they do so in equilibria at the age they have just left, as in Stock Synthesis.
    """

    kind: Literal["migration"] = "migration"
    routes: Annotated[tuple[Route, ...], Field(min_length=1)]
    equilibrium_lag: bool = False

    @model_validator(mode="after")
    def _check_one_form(self) -> Self:
        if len({route.share is None for route in self.routes}) > 1:
            raise ValueError("routes must all give 'share' or all give 'log_odds'")
        return self


class Apportionment(Part):
    """The whole stock, recruits too, is mixed and shared out by age at the start of each year.

    There is a curve for each area but the last: the share it takes of what earlier areas left.
    """

    kind: Literal["apportionment"] = "apportionment"
    shares: Annotated[tuple[Curve, ...], Field(min_length=1)]


Movement = Annotated[Migration | Apportionment, Field(discriminator="kind")]

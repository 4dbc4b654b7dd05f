"""The given biology of a state-space model, and its three random processes."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from torchassess.assessment.parts._base import DataPart, Part, Positive
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._recruitment import BevertonHolt, MeanRecruitment, Ricker
from torchassess.assessment.state_space.parts._correlation import (
    AutoregressiveAges,
    Correlation,
    accept_kind,
)
from torchassess.assessment.state_space.parts._fleets import START_LOG_SD, Given
from torchassess.assessment.state_space.parts._groups import (
    Group,
    Groups,
    estimated,
    one_group,
    shorthand,
)

_START_LOG_SD_OF_F = -0.7
_START_SHAPES = {
    "beverton_holt": {"steepness": {"value": 0.6}},
    "ricker": {"beta": {"value": 0.5}},
}


class GivenBiology(Part):
    """Values at age that are taken as known.

    Spawning biomass is Σ N × `maturity` × `weight` × exp(−`f_before_spawning` F −
    `m_before_spawning` M). Those two shares are zero by default.
    """

    natural_mortality: Given
    weight: Given
    maturity: Given
    f_before_spawning: Given | None = None
    m_before_spawning: Given | None = None


class RecruitmentWalk(Part):
    """Recruitment whose median is last year's recruitment."""

    kind: Literal["random_walk"] = "random_walk"


def _with_shape(given: Any) -> Any:
    """A curve that is only named has its shape estimated."""
    given = accept_kind(given)
    if isinstance(given, dict) and set(given) == {"kind"}:
        return given | _START_SHAPES.get(str(given["kind"]), {})
    return given


class RandomRecruitment(Part):
    """Log recruitment is normal about `log_level` + log `curve`(S / `reference_biomass`).

    S is the spawning biomass as many years before as the first age.

    Attributes
    ----------
    log_level
        By groups of years: the log of median recruitment at the reference biomass. A random walk
        has none.
    reference_biomass
        Where the curve is 1; its steepness is its height at a fifth of this. It only sets the
        meaning of the two parameters. By default a fit takes a typical spawning biomass.
    """

    curve: Annotated[
        RecruitmentWalk | MeanRecruitment | BevertonHolt | Ricker,
        Field(discriminator="kind"),
        BeforeValidator(_with_shape),
    ] = Field(default_factory=RecruitmentWalk)
    log_level: Annotated[Groups | None, shorthand(0.0)] = None
    reference_biomass: Positive | None = None
    log_sd: Parameter = estimated(START_LOG_SD)

    @model_validator(mode="after")
    def _check_curve(self) -> Self:
        shapes = [part for _, part in self.curve if isinstance(part, Parameter)]
        if isinstance(self.curve, RecruitmentWalk) and self.log_level is not None:
            raise ValueError("a random walk has no 'log_level'")
        if not shapes and self.reference_biomass is not None:
            raise ValueError("only a Beverton–Holt or Ricker curve has a 'reference_biomass'")
        given = [*shapes, *(self.log_level or {}).values()] if shapes else []
        if self.reference_biomass is None and any(one.fixed or one.prior for one in given):
            raise ValueError("a curve that is fixed or has a prior needs its 'reference_biomass'")
        return self


class RandomSurvival(Part):
    """Past the first age, log N is normal about the log of last year's survivors.

    `log_sd` is by groups of the ages that the fish reach.
    """

    log_sd: Annotated[Groups, shorthand(START_LOG_SD)] = one_group(START_LOG_SD)


class RandomFishing(Part):
    """Log F at age is a random walk, whose steps may be correlated between ages.

    Attributes
    ----------
    ages
        The groups of ages that each have one F. An age in none is not fished. By default each age
        of the catches has its own, but for the last two, which share one.
    log_sd
        That of the yearly steps, by groups of ages.
    """

    ages: Annotated[tuple[Group, ...], Field(min_length=1)] | None = None
    log_sd: Annotated[Groups, shorthand(_START_LOG_SD_OF_F)] = one_group(_START_LOG_SD_OF_F)
    correlation: Correlation = Field(default_factory=AutoregressiveAges)


class StateData(DataPart):
    """The states in each of the model's years, with a column for each of its ages.

    Ages that share an F repeat it, and an unfished age has zero.
    """

    year: tuple[int, ...]
    numbers: tuple[tuple[Positive, ...], ...]
    f: tuple[tuple[Annotated[float, Field(ge=0)], ...], ...]

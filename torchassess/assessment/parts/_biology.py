"""Natural mortality, weight, maturity and fecundity of one kind of fish."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import BeforeValidator, Field, model_validator
from torch import Tensor

from torchassess.assessment.parts._base import (
    DataPart,
    Fraction,
    NonNegative,
    Ordinal,
    Part,
    require_increasing,
)
from torchassess.assessment.parts._growth import Growth
from torchassess.assessment.parts._parameters import Parameter, Values, held, side_by_side


class AtAge(DataPart):
    """Given values at each age. A plain list stands for a table of one row.

    A row holds from its `year` until the next row's; the earliest must not be after the model's
    first year. Without a `season` or `sex` column, rows apply to all.
    """

    kind: Literal["at_age"] = "at_age"
    year: tuple[int, ...] | None = None
    season: tuple[Ordinal, ...] | None = None
    sex: tuple[Literal["female", "male"], ...] | None = None
    values: tuple[tuple[NonNegative, ...], ...]

    @model_validator(mode="after")
    def _check_unique(self) -> Self:
        keys = list(zip(*(self.column(n, None) for n in ("year", "season", "sex")), strict=True))
        if len(set(keys)) < len(keys):
            raise ValueError("two rows have the same year, season and sex")
        return self


def _list_as_table(given: Any) -> Any:
    given = given.tolist() if hasattr(given, "tolist") else given
    return {"kind": "at_age", "values": [given]} if isinstance(given, list | tuple) else given


ACCEPT_LIST = BeforeValidator(_list_as_table)


class ConstantMortality(Part):
    """One natural mortality rate for all ages. A plain number or parameter stands for this."""

    kind: Literal["constant"] = "constant"
    rate: Parameter


class MortalityByAge(Part):
    """Natural mortality at the given `ages`: linear between them and level outside.

    With no `ages` there is one rate for each of the model's ages, the same in all seasons. Fish
    that settle after 1 January reach each age on that date. With `from_birthday`, the rate moves
    from each age's towards the next with the time since then, as Stock Synthesis's type 4 does.
    """

    kind: Literal["by_age"] = "by_age"
    rates: Annotated[tuple[Parameter, ...], Field(min_length=1)]
    ages: tuple[float, ...] | None = None
    from_birthday: bool = False

    @model_validator(mode="after")
    def _check_ages(self) -> Self:
        if self.ages is not None:
            require_increasing("ages", self.ages)
            if len(self.ages) != len(self.rates):
                raise ValueError("give one rate for each of 'ages'")
        return self


class LorenzenMortality(Part):
    """Natural mortality that falls as fish grow, and equals `rate` at `reference_age`."""

    kind: Literal["lorenzen"] = "lorenzen"
    rate: Parameter
    reference_age: int


def _as_mortality(given: Any) -> Any:
    if isinstance(given, ConstantMortality | MortalityByAge | LorenzenMortality):
        return given
    if isinstance(given, dict) and "kind" in given:
        return given
    if isinstance(given, Sequence) or getattr(given, "ndim", 0) > 0:
        return {"kind": "by_age", "rates": given}
    return {"kind": "constant", "rate": given}


class WeightAtLength(Part):
    """Weight = `coefficient` × length ^ `exponent`.

    Each may be multiplied, in each season, by the exponential of its seasonal effect.
    """

    kind: Literal["at_length"] = "at_length"
    coefficient: Parameter
    exponent: Parameter = held(3.0)
    seasonal_coefficient: tuple[Parameter, ...] = ()
    seasonal_exponent: tuple[Parameter, ...] = ()

    def evaluate(self, length: Tensor, values: Values) -> Tensor:
        """Return the weight at `length`, whose first two axes are the year and the season."""
        size = length.dim()

        def seasonal(parameter: Parameter, effects: tuple[Parameter, ...]) -> Tensor:
            if not effects:
                return values(parameter, size)
            logs = side_by_side(effects, values).reshape(-1, len(effects), *(1,) * (size - 2))
            return values(parameter, size) * logs.exp()

        coefficient = seasonal(self.coefficient, self.seasonal_coefficient)
        return coefficient * length ** seasonal(self.exponent, self.seasonal_exponent)


class LogisticMaturity(Part):
    """The share mature rises with age or length: half at `midpoint`, with logit slope `slope`.

    With `negated`, a rising curve has a negative `slope`, as in Stock Synthesis.
    """

    kind: Literal["logistic"] = "logistic"
    by: Literal["age", "length"] = "age"
    midpoint: Parameter
    slope: Parameter
    negated: bool = False

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        size = points.dim()
        logit = values(self.slope, size) * (points - values(self.midpoint, size))
        return torch.sigmoid(-logit if self.negated else logit)


class MaturityAtLength(Part):
    """The share mature in each of the model's length bins."""

    kind: Literal["at_length"] = "at_length"
    values: tuple[Fraction, ...]


class Fecundity(Part):
    """Eggs of a mature female, from her length L and weight W.

    `form` is "per_weight", W (a + b W); "length_power", a L^b; "weight_power", a W^b;
    "length_linear", a + b L; or "weight_linear", a + b W. The last two stop at zero.
    """

    kind: Literal["formula"] = "formula"
    form: Literal[
        "per_weight", "length_power", "weight_power", "length_linear", "weight_linear"
    ] = "per_weight"
    a: Parameter = held(1.0)
    b: Parameter = held(0.0)

    def evaluate(self, length: Tensor | None, weight: Tensor, values: Values) -> Tensor:
        size = length if self.form.startswith("length") else weight
        assert size is not None
        a, b = values(self.a, size.dim()), values(self.b, size.dim())
        if self.form == "per_weight":
            return size * (a + b * size)
        return a * size**b if self.form.endswith("power") else (a + b * size).clamp(min=0)


class Biology(Part):
    """One sex of one growth pattern.

    Attributes
    ----------
    weight
        Body weight at the start of each season, or as a function of length.
    maturity, first_mature_age, fecundity
        Their product is a fish's spawning output. By default all fish are mature and fecundity
        is body weight. Males, and fish of age zero, add nothing unless `sex_change` or the
        recruitment says so.
    female_fraction
        The share of recruits that are female: by default a half with two sexes. With one sex it
        multiplies spawning output, and is by default one.
    """

    sex: Literal["both", "female", "male"] = "both"
    pattern: Ordinal = 1
    natural_mortality: Annotated[
        ConstantMortality | MortalityByAge | LorenzenMortality,
        Field(discriminator="kind"),
        BeforeValidator(_as_mortality),
    ]
    growth: Growth | None = None
    weight: Annotated[AtAge | WeightAtLength, Field(discriminator="kind"), ACCEPT_LIST]
    maturity: (
        Annotated[
            AtAge | LogisticMaturity | MaturityAtLength, Field(discriminator="kind"), ACCEPT_LIST
        ]
        | None
    ) = None
    first_mature_age: int = 0
    fecundity: Annotated[AtAge | Fecundity, Field(discriminator="kind"), ACCEPT_LIST] | None = None
    female_fraction: Parameter | None = None

    @model_validator(mode="after")
    def _check_growth(self) -> Self:
        by_length = {
            "weight": isinstance(self.weight, WeightAtLength),
            "maturity": self.matures_by_length,
            "fecundity": isinstance(self.fecundity, Fecundity) and "length" in self.fecundity.form,
            "natural_mortality": isinstance(self.natural_mortality, LorenzenMortality),
        }
        for name, needed in by_length.items():
            if needed and self.growth is None:
                raise ValueError(f"{name} depends on length, so 'growth' is needed")
        if by_length["natural_mortality"] and getattr(self.growth, "k", None) is None:
            raise ValueError("Lorenzen mortality needs von Bertalanffy growth")
        if self.sex == "male" and (self.maturity or self.fecundity or self.female_fraction):
            raise ValueError("maturity, fecundity and female_fraction belong to the females")
        return self

    @property
    def matures_by_length(self) -> bool:
        if isinstance(self.maturity, LogisticMaturity):
            return self.maturity.by == "length"
        return isinstance(self.maturity, MaturityAtLength)

"""A parameter, and the ways in which it may change over the years."""

from __future__ import annotations

import math
from numbers import Real
from typing import Annotated, Any, Literal, Protocol, Self

import torch
from pydantic import Field, PrivateAttr, model_validator
from torch import Tensor

from torchassess.assessment.parts._base import ONE_OR_MORE, DataPart, Ordinal, Part, YearSpan
from torchassess.assessment.parts._priors import Prior

#: "add" gives base + x, and "multiply" gives base × exp(x).
Effect = Literal["add", "multiply"]


class Estimable(Part):
    """What a fit needs to know of a number or a vector of them.

    Attributes
    ----------
    lower, upper
        Bounds on the estimate.
    fixed
        Hold at the given value.
    phase
        The first stage of a fit in which it is free.
    """

    lower: float | None = None
    upper: float | None = None
    fixed: bool = False
    phase: Ordinal = 1

    _name: str = PrivateAttr("")

    @property
    def dotted_name(self) -> str:
        """Its path in the model. Only the population model's own copy of a part knows it."""
        return self._name

    def label(self, dotted_name: str) -> None:
        """Tell a copy where in the model it stands."""
        self._name = dotted_name

    def _check_within_bounds(self, numbers: tuple[float, ...]) -> None:
        for number in () if self.fixed else numbers:
            if self.lower is not None and number < self.lower:
                raise ValueError(f"the value {number} is below the lower bound {self.lower}")
            if self.upper is not None and number > self.upper:
                raise ValueError(f"the value {number} is above the upper bound {self.upper}")


class Parameter(Estimable):
    """A number in the model. A plain number, wherever one of these is asked for, is held fixed.

    Attributes
    ----------
    value
        The starting value, or the value held.
    prior
        Counted whether or not the parameter is fixed.
    soft_bounds
        Add a slight penalty that keeps the estimate off its bounds.
    relative_to, effect
        The name of another parameter, to which this one is then an offset. With a fixed value of
        zero the two are simply equal.
    trend, blocks, covariates, deviations
        Changes over the years, applied in this order and before `relative_to`.
    """

    value: float = 0.0
    prior: Prior | None = None
    soft_bounds: bool = False
    relative_to: str | None = None
    effect: Effect = "add"
    trend: Trend | None = None
    blocks: Annotated[tuple[Block, ...], ONE_OR_MORE] = ()
    covariates: Annotated[tuple[Covariate, ...], ONE_OR_MORE] = ()
    deviations: Deviations | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_number(cls, given: Any) -> Any:
        if isinstance(given, Real) and not isinstance(given, bool):
            return {"value": float(given), "fixed": True}
        if isinstance(given, dict) and "value" not in given:
            if given.get("relative_to") is None:
                raise ValueError("a parameter needs a 'value', or 'relative_to' to copy another")
            return {"fixed": True, **given}
        return given

    @model_validator(mode="after")
    def _check_value(self) -> Self:
        self._check_within_bounds((self.value,))
        if self.soft_bounds and (self.lower is None or self.upper is None):
            raise ValueError("soft_bounds needs both 'lower' and 'upper'")
        if self.trend and self.trend.scale != "natural" and None in (self.lower, self.upper):
            raise ValueError(f"a trend of scale '{self.trend.scale}' needs 'lower' and 'upper'")
        return self

    @property
    def varies(self) -> bool:
        return bool(self.trend or self.blocks or self.covariates or self.deviations)


class Trend(YearSpan):
    """Moves a parameter along a normal CDF, from its value in `first_year` to `final` in the last.

    Attributes
    ----------
    midpoint, width
        The mean and SD of that distribution, in years.
    scale
        Of `final` and `midpoint`. With "share" they are shares of the parameter's bounds and of
        the years. With "offset" they are added to half the logits of those shares: the value's
        own, and two thirds of the years.
    """

    final: Parameter
    midpoint: Parameter
    width: Parameter
    scale: Literal["natural", "share", "offset"] = "natural"

    def follow(self, owner: Parameter, start: Tensor, years: Tensor, values: Values) -> Tensor:
        """Return the value in each of `years`, of an `owner` that starts from `start`."""
        final, midpoint = values(self.final), values(self.midpoint)
        if self.scale != "natural":
            assert owner.lower is not None and owner.upper is not None
            room = owner.upper - owner.lower
            if self.scale == "offset":
                own = torch.logit((start - owner.lower + 1e-7) / (room + 2e-7))
                final = torch.sigmoid(own + 2 * final)
                midpoint = torch.sigmoid(math.log(2) + 2 * midpoint)
            final = owner.lower + room * final
            midpoint = self.first_year + (self.last_year - self.first_year) * midpoint
        inside = years.clamp(self.first_year, self.last_year)
        first, last, reached = (
            torch.erf((year - midpoint) / values(self.width) * 0.5**0.5)
            for year in (self.first_year, self.last_year, inside)
        )
        return start + (final - start) * (reached - first) / (last - first)


class Block(YearSpan):
    """Years in which a parameter takes another value, or is offset by one."""

    value: Parameter
    effect: Literal["replace", "add", "multiply"] = "replace"


class CovariateData(DataPart):
    """A covariate by year. It has no effect in the years left out."""

    year: tuple[int, ...]
    value: tuple[float, ...]


class Covariate(Part):
    """Offsets a parameter by `slope` times a covariate."""

    data: CovariateData
    slope: Parameter
    effect: Effect = "add"


class Series(Estimable, YearSpan):
    """One number a year, estimated together. `values` default to zero."""

    values: tuple[float, ...] = ()

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if self.values and len(self.values) != len(self.years):
            raise ValueError(f"{len(self.values)} values were given for {len(self.years)} years")
        self._check_within_bounds(self.values)
        return self


class Deviations(Series):
    """Yearly offsets x = `persistence` × last year's x + `sd` × z, with z standard normal.

    `values` are the z. A persistence of 0 gives independent years and 1 a random walk. With
    `hold_last`, the parameter keeps its value of `last_year` from then on.
    """

    sd: Parameter
    persistence: Annotated[float, Field(ge=-1, le=1)] = 0.0
    effect: Effect = "add"
    hold_last: bool = False


def held(value: float) -> Any:
    """Declare a parameter field whose default is held at `value`."""
    return Field(default_factory=lambda: Parameter(value=value, fixed=True))


class Values(Protocol):
    """The current values of a model's parameters."""

    def __call__(self, parameter: Parameter, dimensions: int = 1) -> Tensor:
        """Return a scalar, or if it varies a tensor (years, 1, …) of that many dimensions."""


def side_by_side(parameters: tuple[Parameter, ...], values: Values) -> Tensor:
    """Return the parameters as (count,), or (years, 1, count) if any varies."""
    return torch.stack(torch.broadcast_tensors(*(values(each, 2) for each in parameters)), -1)

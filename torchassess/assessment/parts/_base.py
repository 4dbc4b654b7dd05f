"""What all parts share: they are immutable, validated, and hold only plain data."""

from inspect import Signature
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Ordinal = Annotated[int, Field(ge=1)]
#: 1 is the first instant of January and 7 the middle of the year.
Month = Annotated[float, Field(ge=1, lt=13)]

#: Lets a field that holds several parts be given a single one.
ONE_OR_MORE = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else (given,))


class _DeferredSignature:
    """Builds a part's class when its signature is asked for, so that `help` shows its fields."""

    def __get__(self, instance: object, owner: type[BaseModel]) -> Signature:
        if instance is not None:
            raise AttributeError("__signature__")
        owner.model_rebuild()
        return owner.__signature__


class Part(BaseModel):
    """A piece of a stock model. Unknown settings and non-finite numbers are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if not cls.__pydantic_complete__:
            cls.__signature__ = _DeferredSignature()  # type: ignore[assignment]

    @model_validator(mode="before")
    @classmethod
    def _accept_arrays(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {
            name: value.tolist() if hasattr(value, "tolist") else value
            for name, value in given.items()
        }


class DataPart(Part):
    """Rows of data, held as columns. A column of tuples is a block of adjacent columns."""

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        lengths = {name: len(column) for name, column in self if isinstance(column, tuple)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the columns differ in length: {lengths}")
        if not any(lengths.values()):
            raise ValueError("the table has no rows")
        for name in lengths:
            column = getattr(self, name)
            if isinstance(column[0], tuple) and len({len(row) for row in column}) > 1:
                raise ValueError(f"the rows of '{name}' differ in length")
        return self

    def __len__(self) -> int:
        return next(len(column) for _, column in self if isinstance(column, tuple))

    def column(self, name: str, default: Any) -> tuple[Any, ...]:
        """Return an optional column, filled with `default` if it was left out."""
        return getattr(self, name) or (default,) * len(self)


def require_increasing(name: str, numbers: tuple[float, ...]) -> None:
    """Raise unless each number is above the one before."""
    if any(after <= before for before, after in pairwise(numbers)):
        raise ValueError(f"'{name}' must increase from each number to the next")


class YearSpan(Part):
    """A part that applies from one year to another, both included."""

    first_year: int
    last_year: int

    @model_validator(mode="after")
    def _check_years(self) -> Self:
        if self.last_year < self.first_year:
            raise ValueError(f"last_year {self.last_year} is before first_year {self.first_year}")
        return self

    @property
    def years(self) -> range:
        return range(self.first_year, self.last_year + 1)

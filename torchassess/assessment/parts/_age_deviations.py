"""Random effects over years and ages: on survival, natural mortality and selectivity."""

from typing import Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from torchassess.assessment.parts._parameters import Parameter, Series

_LEAST_SD, _MOST_SD, _MOST_CORRELATION = 0.005, 5.0, 0.98


class AgeDeviations(Series):
    """A rate or number at each age is multiplied by exp(x − sd² / 2), whose mean is one.

    The x are normal. Two that lie i years and j ages apart have the correlation
    ``year_correlation**i * age_correlation**j``. All sexes, areas and seasons share them.

    Attributes
    ----------
    first_age, last_age
        The ages that deviate; by default all that can.
    by_age
        If false, those ages share one deviation a year.
    sd
        The SD of each x, whatever the correlations. By default it is estimated.
    year_correlation, age_correlation
        Left out, years or ages are independent.
    values
        The x, in a row for each year. They default to zero.
    """

    first_age: int | None = None
    last_age: int | None = None
    by_age: bool = True
    sd: Parameter = Field(
        default_factory=lambda: Parameter(value=0.2, lower=_LEAST_SD, upper=_MOST_SD)
    )
    year_correlation: Parameter | None = None
    age_correlation: Parameter | None = None
    values: tuple[tuple[float, ...], ...] = ()  # type: ignore[assignment]

    @field_validator("sd", "year_correlation", "age_correlation")
    @classmethod
    def _bounded(cls, given: Parameter | None, info: ValidationInfo) -> Any:
        """Keep an estimate where the density is defined."""
        if given is None or given.relative_to is not None:
            return given
        is_sd = info.field_name == "sd"
        numbers = [given.value, *([] if given.fixed else [given.lower, given.upper])]
        if any(x is not None and (x <= 0 if is_sd else abs(x) >= 1) for x in numbers):
            allowed = "above zero" if is_sd else "between -1 and 1, and at neither"
            raise ValueError(f"the value and its bounds must be {allowed}")
        if given.fixed or None not in numbers:
            return given
        lower, upper = (_LEAST_SD, _MOST_SD) if is_sd else (-_MOST_CORRELATION, _MOST_CORRELATION)
        bounds = {
            "lower": min(lower, given.value) if given.lower is None else given.lower,
            "upper": max(upper, given.value) if given.upper is None else given.upper,
        }
        return given.model_copy(update=bounds)

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if self.values and len(self.values) != len(self.years):
            raise ValueError(f"{len(self.values)} rows were given for {len(self.years)} years")
        if self.lower is not None or self.upper is not None:
            raise ValueError("these deviations take no bounds; bound their 'sd'")
        if self.age_correlation is not None and not self.by_age:
            raise ValueError("'age_correlation' needs by_age = true")
        return self

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Those of its density, by their settings' names."""
        return {name: part for name, part in self if isinstance(part, Parameter)}

    def ages(self, of_model: range) -> range:
        """Return the ages that deviate."""
        first = of_model[0] if self.first_age is None else self.first_age
        return range(first, (of_model[-1] if self.last_age is None else self.last_age) + 1)

    def width(self, of_model: range) -> int:
        """Return how many deviations a year has."""
        return len(self.ages(of_model)) if self.by_age else 1


class SurvivalDeviations(AgeDeviations):
    """Multiplies the survivors that reach each age on 1 January of each year.

    So they start with the model's second year and second age. The settings are those of
    `AgeDeviations`.
    """

    def ages(self, of_model: range) -> range:
        """Return the ages that deviate."""
        return super().ages(of_model[1:])

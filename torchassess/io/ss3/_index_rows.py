"""An abundance index as rows of a Stock Synthesis data file."""

from typing import Any

import numpy as np

from torchassess._abundance import AbundanceIndex
from torchassess._arguments import as_instance, as_number
from torchassess._errors import InputError
from torchassess._units import convert, parse_unit


def stock_synthesis_rows(index: Any, *, fleet: int, month: float = 7.0) -> str:
    """Return the lines for the data file's table of indices.

    Declared units become Stock Synthesis's own, tonnes or thousands of fish. That file has no place
    for the covariance between years, which is lost. A year without a positive estimate and an error
    is written as a comment.

    Parameters
    ----------
    index
        An `Index`, whose total is then written, or one of its ``series()``.
    fleet
        The survey's number in the data file, from 1.
    month
        When the survey is made: 1 is the first instant of January and 7 the middle of the year.
        Times that are fractions of a year give their own months.
    """
    if callable(getattr(type(index), "series", None)):
        index = index.series()
    as_instance("index", index, AbundanceIndex, "an Index, or one of its series()")
    months = survey_months(index.years, fleet, month)
    values, unit = np.asarray(index.estimate), "undeclared units"
    if index.units is not None:
        given = parse_unit(index.units)
        unit = {"mass": "t", "numbers": "thousands"}.get(given.kind, given.symbol)
        values = convert(values, given, unit)
    lines = [f"#_year month fleet value log_se  ({unit})"]
    errors = np.sqrt(np.diagonal(index.log_covariance))
    for year, when, value, error in zip(index.years, months, values, errors, strict=True):
        if value > 0 and error > 0:
            lines.append(f"{int(year)} {when:g} {fleet} {value:.8g} {error:.6g}")
        else:
            lines.append(f"# {year} is left out: its index is zero or has no error")
    return "\n".join(lines) + "\n"


def survey_months(years: Any, fleet: int, month: float) -> list[float]:
    """Check the fleet's number and the month, and return each time's month."""
    is_seasonal = bool(np.any(np.asarray(years) % 1))
    if is_seasonal and month != 7:
        raise InputError(
            "The index's times are fractions of a year, and give the months. Leave month out."
        )
    as_number("month", month)
    if not (isinstance(fleet, int | np.integer) and fleet >= 1 and 1 <= month < 13):
        raise InputError("The fleet is a whole number from 1, and the month from 1 to under 13.")
    return [round(1 + year % 1 * 12, 2) if is_seasonal else month for year in years]

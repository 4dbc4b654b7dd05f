"""Whether the hauls' times make sense."""

import numpy as np

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.index import Survey
from torchassess.inference import Check, report
from torchassess.io.survey._oddities import span, warn
from torchassess.io.tables._table import Table

_CALENDAR_YEARS = (1800, 2200)
_LONG_GAP = 15
_CORRECT = "Correct those years, or remove those rows."


def check_times(table: Table, name: str, survey: Survey) -> Check:
    """Refuse times that cannot be years among years, and warn of those that stand apart."""
    years, (first, last) = survey.years, _CALENDAR_YEARS
    is_year = (first <= years) & (years <= last)
    if is_year.mean() >= 0.5:
        problem = f"is far from the other years, {years[is_year].min()} to {years[is_year].max()},"
        table.refuse(~is_year, name, problem, hint=_CORRECT)
    times, counts = np.unique(years, return_counts=True)
    check = _fractions(table, name, survey, counts)
    if len(times) < 3:
        return check
    gaps = np.diff(times)
    later = years > times[gaps.argmax()]
    far = later if later.mean() < 0.5 else ~later
    is_far = gaps.max() > max(_LONG_GAP, np.ptp(years[~far]), 3 * np.median(gaps))
    # Codes such as 200112 and 200201 jump at every new year.
    if is_far and gaps.max() > 2 * np.sort(gaps)[-2]:
        return check + warn(
            "years",
            f"{table.name}: {quoted(name)} is {listed(np.unique(years[far]).tolist())} in "
            f"{table.places(far)}, far from the others, {years[~far].min()} to "
            f"{years[~far].max()}.",
            f"{_CORRECT} Write every year with four digits.",
        )
    if (thin := counts <= min(3, 0.1 * np.median(counts))).any():
        return check + warn(
            "years",
            f"{table.name}: {quoted(name)} is {listed(times[thin].tolist())} only in "
            f"{table.places(np.isin(years, times[thin]))}; other years have "
            f"{span(counts[~thin])} hauls.",
            f"If that is a slip: {_CORRECT.lower()} If not, do not rely on that year's index.",
        )
    return check


def _fractions(table: Table, name: str, survey: Survey, counts: np.ndarray) -> Check:
    calendar, times = survey.calendar, np.unique(survey.years)
    if not (times % 1).any():
        return Check()
    if np.median(counts) < 5 or not np.diff(calendar.steps(times)).all():
        raise InputError(
            f"{table.name}: {quoted(name)} has {len(times):,} different times for {len(table):,} "
            "hauls, as dates would. Each time gets an index of its own, so round them down to the "
            "year (2003), or to a step such as the quarter (2003.25)."
        )
    hundredths = set(np.rint(times % 1 * 100).tolist())
    if len(hundredths) > 1 and (hundredths <= {10, 20, 30, 40} or hundredths <= {*range(1, 13)}):
        return warn(
            "years",
            f"{table.name}: {quoted(name)} has times such as {listed(times[:3].tolist())}, which "
            "are taken as fractions of a year, but look like numbers of quarters or months.",
            "Give year + (quarter − 1)/4, or year + (month − 1)/12.",
        )
    if calendar.per_year == 1:
        return Check()
    return report(
        "years",
        "note",
        f"Time runs in steps of 1/{calendar.per_year} year. Each time has its own index, and any "
        "AR1 correlation or random walk's SD is that of one step.",
    )

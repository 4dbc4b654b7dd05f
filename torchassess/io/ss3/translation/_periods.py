"""Super-periods: one row of data that is compared with the mean of several years."""

from collections.abc import Iterator

import numpy as np

from torchassess.io.ss3.files._data import FleetLine
from torchassess.io.ss3.files._tokens import Floats, Rows
from torchassess.io.ss3.translation._context import Fields, Reading
from torchassess.io.ss3.translation._timing import SampleTimes

_SAMPLED = ("partition", "ageing_error", "length_low", "length_high")
_LEAST_WEIGHT = 1e-12


def spans(context: Reading, rows: Rows, fleet: FleetLine) -> Iterator[Rows]:
    """Yield the rows of each of a fleet's super-periods, which run between two negative months."""
    rows = rows.select(rows["fleet"] == fleet.number)
    marks = np.flatnonzero(rows["month"] < 0)
    if len(marks) % 2:
        context.refuse("a super-period that is never closed", rows.place(marks[-1]))
    for first, last in zip(marks[::2], marks[1::2], strict=False):
        yield rows.select(np.isin(np.arange(len(rows)), np.arange(first, last + 1)))


def period(span: Rows, weights: Floats) -> Fields:
    """Return a super-period. Its one used row has a weight of one, whatever `weights` says."""
    shares = np.where(span["used"], 1.0, np.maximum(weights, _LEAST_WEIGHT))
    year = int(span["year"][span["used"]][0])
    return {"year": year, "years": span["year"].tolist(), "weights": shares.tolist()}


def composition_sets(
    context: Reading, timing: SampleTimes, table: Rows, used: Rows, multiplier: float, least: float
) -> Iterator[tuple[Rows, Fields, list[Fields]]]:
    """Yield one fleet's `used` rows of a `table` in sets, each with its times and super-periods.

    An unused row's weight is its sample size times `multiplier`, or `least` if that is more.
    """
    periods: dict[int, Fields] = {}
    for span in spans(context, table, context.size.fleets[used["fleet"][0] - 1]):
        if span["used"].any() and _is_one_sample(context, timing, span):
            weights = np.maximum(span["sample_size"] * multiplier, least)
            periods[span.lines[span["used"]][0]] = period(span, weights)
    if len({each["year"] for each in periods.values()}) < len(periods):
        context.refuse("two super-periods whose used rows are of one year", used.place(0))
    pooled = np.isin(used.lines, list(periods))
    for part in (used.select(~pooled), used.select(pooled)):
        for rows, times in timing.groups(part):
            yield rows, times, [periods[line] for line in rows.lines if line in periods]


def _is_one_sample(context: Reading, timing: SampleTimes, span: Rows) -> bool:
    """Refuse a super-period unless its rows differ only in their year."""
    (_, times), *others = timing.groups(span)
    columns = [times.get("season") or times.get("month") or [1]]
    columns += [span[name].tolist() for name in _SAMPLED if name in span.columns]
    alike = not others and all(len(set(column)) == 1 for column in columns)
    if alike and span["used"].sum() == 1 and span["year"].max() <= context.size.end_year:
        return True
    what = "a super-period that lacks one used row, or whose rows differ in more than the year"
    context.refuse(what, span.place(0))
    return False

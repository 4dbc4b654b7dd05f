"""When each row of data was taken."""

from collections.abc import Iterator

import numpy as np

from torchassess.io.ss3.files._data import FleetLine
from torchassess.io.ss3.files._tokens import Rows
from torchassess.io.ss3.translation._context import Fields, Reading

# Added to a month, this makes a fishery's sample an instant instead of the whole season.
_INSTANT = 1000
_WITH_PERIODS = ("discards", "lengths", "ages")


class SampleTimes:
    """Stock Synthesis samples a fleet once a subseason, at the time of the first row it reads."""

    def __init__(self, context: Reading) -> None:
        self._context, data = context, context.data
        self._first: dict[tuple[int, int, int], float | None] = {}
        tables = (data.indices, data.discards, data.mean_weights, data.lengths, data.ages)
        for rows in (*tables, data.sizes_at_age, *(each.samples for each in data.size_frequencies)):
            for row in rows.tuples("year", "month", "fleet"):
                key, month = self._slot(*row)
                self._first.setdefault(key, month)

    def _slot(
        self, year: int, code: float, fleet: int
    ) -> tuple[tuple[int, int, int], float | None]:
        context, steps = self._context, self._context.size.subseasons
        month = abs(code) - _INSTANT * (abs(code) >= _INSTANT)
        if month >= 13:
            context.refuse(f"month {code:g} in {year}")
        ends = np.repeat(context.spans / steps, steps).cumsum()
        step = int(np.searchsorted(ends[:-1], max(1e-5, (month - 1) / 12) + 1e-9, side="right"))
        if context.size.fleets[fleet - 1].timing < 0 and abs(code) < _INSTANT:
            return (year, step // steps * steps + steps // 2, fleet), None
        return (year, step, fleet), max(month, 1.0)

    def seasons(self, rows: Rows) -> Fields:
        """Return the columns for data that describe a whole season."""
        steps = self._context.size.subseasons
        slots = [self._slot(*row)[0] for row in rows.tuples("year", "month", "fleet")]
        seasons = [step // steps + 1 for _, step, _ in slots]
        return {
            "year": rows["year"].tolist(),
            "season": seasons if self._context.size.seasons > 1 else None,
        }

    def groups(self, rows: Rows) -> Iterator[tuple[Rows, Fields]]:
        """Yield the rows of whole seasons, then those of instants, each with its time columns."""
        months = [self._first[self._slot(*row)[0]] for row in rows.tuples("year", "month", "fleet")]
        timed = np.array([month is not None for month in months], dtype=bool)
        if not timed.all():
            yield rows.select(~timed), self.seasons(rows.select(~timed))
        if timed.any():
            given = [month for month in months if month is not None]
            yield rows.select(timed), {"year": rows["year"][timed].tolist(), "month": given}


def fitted_rows(context: Reading, rows: Rows, fleet: FleetLine, what: str, emphasis: float) -> Rows:
    """Return a fleet's rows that count in the likelihood, and say what is left out."""
    own = rows.select(rows["fleet"] == fleet.number)
    used = own["used"] & (emphasis != 0)
    if used.any() and what not in _WITH_PERIODS and (own["month"] < 0).any():
        context.refuse(f"super-periods in the {what} of {fleet.name}")
    if not used.all():
        reason = "are switched off" if emphasis else "have a lambda of 0"
        context.notes.append(f"{(~used).sum()} rows of {fleet.name}'s {what} {reason}: left out.")
    return own.select(used)

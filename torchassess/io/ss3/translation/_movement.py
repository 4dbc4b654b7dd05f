"""Movement between areas."""

import numpy as np

from torchassess.io.ss3.translation._context import Fields, Reading
from torchassess.io.ss3.translation._settlement import is_delayed, season_of


def movement(context: Reading) -> Fields | None:
    """Return the migration between areas."""
    structure, rates = context.control.structure, context.control.biology.movement
    columns = ("season", "pattern", "source", "destination", "first_age", "last_age")
    routes = {}
    for row, (young, old) in zip(structure.movements.tuples(*columns), rates, strict=True):
        season, pattern, source, destination, young_age, old_age = row
        if source == destination:
            context.refuse("a movement rate from an area to itself", young.place)
        young = rates[0][0] if young.value == -9999 else young
        old = {-9999.0: rates[0][1], -9998.0: young}.get(old.value, old)
        ages = {"young_age": young_age, "old_age": max(old_age, young_age + 1e-6)}
        routes[row[:4]] = {
            **dict(zip(columns[:4], row, strict=False)),
            "first_age": _first_moving_age(context, season, pattern),
            "log_odds": {"young": young, "old": old, **ages},
        }
    if not routes:
        return None
    _check_recruits_stay(context)
    return {"kind": "migration", "routes": list(routes.values()), "equilibrium_lag": True}


def _check_recruits_stay(context: Reading) -> None:
    """Stock Synthesis places recruits as they are spawned, so they move on the eve of settling."""
    size, structure = context.size, context.control.structure
    moves = structure.movements.tuples("season", "pattern")
    for pattern, month, age in structure.settlements.tuples("pattern", "month", "age"):
        season = season_of(context, month)
        waits = is_delayed(context, month, age) or season != season_of(context, size.spawning_month)
        eve = (season - 1) % size.seasons + 1
        if waits and (eve, pattern) in moves and _first_moving_age(context, eve, pattern) <= age:
            context.refuse(
                "movement of recruits just before they settle; raise the first moving age"
            )


def _first_moving_age(context: Reading, season: int, pattern: int) -> int:
    """Fish move from the age since settlement that they reach by the season's last growth step."""
    structure = context.control.structure
    if structure.first_moving_age <= 0:
        return 0
    rows = structure.settlements.tuples("pattern", "month", "age")
    times = [time for time in structure.settlement_times if (pattern, *time) in rows] or [(1.0, 0)]
    first = season_of(context, times[0][0])
    month, age = [time for time in times if season_of(context, time[0]) == first][-1]
    reached = context.spans[:season].sum() - context.spans[season - 1] / context.size.subseasons
    return max(int(np.ceil(structure.first_moving_age + age + (month - 1) / 12 - reached)), 0)

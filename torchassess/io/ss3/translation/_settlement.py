"""When fish spawn, and where and when their recruits settle."""

import numpy as np

from torchassess.io.ss3.translation._context import Fields, Reading

_MAIN_EFFECTS, _EACH_SETTLEMENT = 2, 3


def season_of(context: Reading, month: float) -> int:
    """Return the season of a month, counted from zero."""
    return int(np.searchsorted(context.spans.cumsum()[:-1], (month - 1) / 12 + 1e-9))


def spawning(context: Reading) -> Fields:
    """Releases before 3.30.23 take the share of the season before spawning for one of a year."""
    month, spans = context.size.spawning_month, context.spans
    season = season_of(context, month)
    elapsed = ((month - 1) / 12 - spans[:season].sum()) / spans[season]
    if elapsed > 1e-4 and len(spans) > 1 and context.older_than(23):
        return {"spawning_month": month, "spawning_exposure": float(elapsed / spans[season])}
    return {"spawning_month": month}


def settles_late(context: Reading) -> bool:
    """Say whether any recruits settle other than on 1 January at age 0."""
    return context.control.structure.settlement_times != [(1, 0)]


def is_delayed(context: Reading, month: float, age: int) -> bool:
    """Say whether recruits settle in the year after that of their spawning."""
    return month < context.size.spawning_month or bool(age and not context.older_than(24))


def settlements(context: Reading) -> list[Fields]:
    """Return the settlements, or none if the model's default is the same."""
    structure, lines = context.control.structure, context.control.biology.apportionment
    rows = structure.settlements.tuples("pattern", "area", "month", "age") or [(1, 1, 1.0, 0)]
    patterns, areas, times = (
        structure.growth_patterns,
        context.size.areas,
        structure.settlement_times,
    )
    if structure.apportionment_method == _MAIN_EFFECTS and structure.has_interactions:
        context.refuse("interactions in recruitment distribution method 2")
    if len({row[0] for row in rows}) < patterns:
        context.refuse("a growth pattern with no settlement")
    if areas == len(rows) == context.size.spawning_month == 1 and not settles_late(context):
        return []
    if structure.apportionment_method not in (_MAIN_EFFECTS, _EACH_SETTLEMENT):
        rows = [(1, 1, *rows[0][2:])]
    found = {}  # one that is listed twice takes its later line
    for number, (pattern, area, month, age) in enumerate(rows):
        weights = lines[number : number + 1]
        if structure.apportionment_method == _MAIN_EFFECTS:
            places = (
                pattern - 1,
                patterns + area - 1,
                patterns + areas + times.index((month, age)),
            )
            levels = (len({row[0] for row in rows}), len({row[1] for row in rows}), len(times))
            weights = [lines[at] for at, count in zip(places, levels, strict=True) if count > 1]
        fields = {"pattern": pattern, "area": area, **_timing(context, month, age)}
        if weights and (len(rows) > 1 or areas > 1):
            fields |= {"log_weight": weights[0], "added_log_weights": weights[1:]}
        found[pattern, area, month, age] = fields
    everywhere = len({key[:2] for key in found}) == patterns * areas
    if len(structure.movements) and not everywhere:
        context.notes.append(
            "The equilibria have no young fish where none settle, as in Stock Synthesis's default "
            "build. Its optimised build may put some there, from memory that it has not cleared."
        )
    return list(found.values())


def _timing(context: Reading, month: float, age: int) -> Fields:
    if not (1 <= month < 13 and age in (0, 1)):
        context.refuse(f"settlement in month {month:g} at age {age}")
        return {}
    fields: Fields = {"month": month, "age": age or None}
    delayed = is_delayed(context, month, age)
    if age and not delayed:  # older releases put such fish in the stock in the year of spawning
        fields["delay"] = 0
    season = season_of(context, month)
    if context.control.biology.options.young_age < 0 and (season or age) and not context.empirical:
        context.refuse("a negative age at L1, with settlement after the first season or at age 1")
    _check_mortality(context, month, age, delayed=delayed)
    return fields


def _check_mortality(context: Reading, month: float, age: int, *, delayed: bool) -> None:
    """Stock Synthesis takes recruits back to their season's start by the M of their spawning."""
    season, biology = season_of(context, month), context.control.biology
    if (month - 1) / 12 - context.spans[:season].sum() < 1e-6:
        return
    kind, breaks = biology.options.mortality_type, biology.options.mortality_ages
    seasonal = kind in (2, 4) or (kind == 1 and breaks[0] < age + 2)
    varies = any(one.variation for morph in biology.morphs.values() for one in morph.mortality)
    later = season != season_of(context, context.size.spawning_month)
    if (seasonal and later) or (varies and delayed):
        context.refuse(
            f"settlement in month {month:g}, within a season whose natural mortality is not that "
            "of spawning; settle at the season's start"
        )

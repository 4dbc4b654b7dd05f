"""Tag releases and recaptures."""

import numpy as np

from torchassess.io.ss3.files._data import BYCATCH
from torchassess.io.ss3.files._parameters import ParameterLine
from torchassess.io.ss3.files._tags import COPY, Tags
from torchassess.io.ss3.translation._context import (
    TAG_FLEETS,
    TAG_TOTALS,
    Fields,
    Reading,
    safe_name,
)

_SEXES = ("both", "female", "male")


def tagging(context: Reading) -> Fields | None:
    """Return the tagging study."""
    tags, lines, size = context.data.tags, context.control.tags, context.size
    if tags is None or lines is None:
        return None
    names = [safe_name(fleet.name) for fleet in size.fleets]
    if any(fleet.kind > BYCATCH for fleet in size.fleets[: len(lines.reporting)]):
        context.refuse("tags in a model that lists a survey before a fishery")
    if context.control.biology.sex_change and tags.releases["sex"].any():
        context.refuse("tags released in one sex of a hermaphrodite")
    groups = _fitted_groups(context, tags)
    rows = tags.recaptures.select(np.isin(tags.recaptures["group"], [0, *groups]))
    if not len(rows):
        context.refuse("tag releases with no recaptures that are fitted")
    initial, chronic = _copied(context, lines.initial_loss), _copied(context, lines.chronic_loss)
    overdispersion = _copied(context, lines.overdispersion, groups)
    columns = ("year", "season", "area", "sex", "age", "count")
    given = [dict(zip(columns, row, strict=True)) for row in tags.releases.tuples(*columns)]
    releases = [
        {
            "group": group,
            **given[group - 1],
            "sex": _SEXES[given[group - 1]["sex"] * (size.sexes == 2)],
            "initial_loss_logit": initial[group],
            "chronic_loss_logit": chronic[group],
            "overdispersion": overdispersion[group],
            "total_emphasis": context.emphasis(TAG_TOTALS, group),
            "fleet_emphasis": context.emphasis(TAG_FLEETS, group),
        }
        for group in groups
    ]
    logits, decays = _copied(context, lines.reporting), _copied(context, lines.decay)
    return {
        "data": {
            **{name: rows[name].tolist() for name in ("group", "year", "season")},
            "fishery": [names[number - 1] for number in rows["fleet"]],
            "recaptured": rows["count"].tolist(),
        },
        "releases": releases,
        "reporting": {names[k - 1]: {"logit": logits[k], "decay": decays[k]} for k in logits},
        "mixing_periods": tags.mixing_periods,
        "last_period": tags.last_period,
    }


def _fitted_groups(context: Reading, tags: Tags) -> list[int]:
    """Return the groups with enough recaptures after the mixing periods."""
    seasons, rows, releases = context.size.seasons, tags.recaptures, tags.releases
    starts = releases["year"] * seasons + releases["season"]
    mixed = (
        rows["year"] * seasons + rows["season"] - starts[rows["group"] - 1] >= tags.mixing_periods
    )
    groups = [
        group
        for group in range(1, len(releases) + 1)
        if int(rows["count"][mixed & (rows["group"] == group)].sum()) >= tags.least_recaptures
    ]
    if len(groups) < len(releases):
        context.notes.append(
            f"{len(releases) - len(groups)} tag groups have too few recaptures: left out."
        )
    return groups


def _copied(
    context: Reading, lines: list[ParameterLine], numbers: list[int] | None = None
) -> dict[int, ParameterLine]:
    """Return the line that each of `numbers` uses, once the codes in the phases are followed."""
    found, line = {}, lines[0]
    for number in range(1, len(lines) + 1) if numbers is None else numbers:
        own = lines[number - 1]
        if own.phase > COPY:
            line = own
        elif 0 < COPY - own.phase <= len(lines):
            line = lines[COPY - own.phase - 1]
        elif own.phase < COPY:
            context.refuse(f"{own.label} as a copy of another kind of tag parameter", own.place)
        found[number] = line
    return found

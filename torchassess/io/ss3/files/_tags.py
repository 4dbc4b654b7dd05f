"""Tag releases and recaptures in the data file, and their parameters in the control file."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchassess.io.ss3.files._parameters import ParameterLine, ParameterReader
from torchassess.io.ss3.files._tokens import Rows, Tokens

#: A parameter with this phase takes the value of the one before; with −1000 − k, that of the k-th.
COPY = -1000
MAX_TAG_GROUPS = 2000
MAX_TAG_PERIODS = 500
_GROUP = "TG_parm"

# The lines that Stock Synthesis generates: bounds, value, and the prior's mean, SD and type.
_LOSS, _OVERDISPERSION = (-10, 10, -7, -7, 0.001, 1), (1, 10, 2, 2, 0.001, 1)
_REPORTING, _DECAY = (-10, 10, 7, 7, 0.001, 1), (-4, 0, 0, 0, 2, 6)


@dataclass(frozen=True)
class Tags:
    """The tag data. Periods are seasons since release.

    Attributes
    ----------
    releases
        ``area, year, season, sex, age, count``: row g - 1 is group g's.
    recaptures
        ``group, year, season, fleet, count``.
    """

    mixing_periods: int
    last_period: int
    least_recaptures: int
    releases: Rows
    recaptures: Rows


@dataclass(frozen=True)
class TagParameters:
    """The first three have a line for each tag group, and the others one for each fishery."""

    initial_loss: list[ParameterLine]
    chronic_loss: list[ParameterLine]
    overdispersion: list[ParameterLine]
    reporting: list[ParameterLine]
    decay: list[ParameterLine]


def read_tags(tokens: Tokens, fleets: int) -> Tags | None:
    """Read the data file's tags, if it has any."""
    form = tokens.integer("the switch for tags")
    if form <= 0:
        return None
    groups = tokens.integer("the number of tag groups", 1, MAX_TAG_GROUPS)
    events = tokens.count("the number of tag recaptures")
    mixing = tokens.count("the tags' mixing periods", MAX_TAG_PERIODS)
    last = tokens.count("the tags' last period", MAX_TAG_PERIODS)
    least = tokens.integer("a tag group's least recaptures") if form == 2 else 0
    columns = ["group", "area:i", "year:i", "season:i", "unused", "sex:i", "age:i", "count"]
    releases = tokens.table("the tag releases", columns, count=groups)
    releases.refuse((releases["sex"] < 0) | (releases["sex"] > 2), "the sex must be 0, 1 or 2")
    columns = ["group:i", "year:i", "season:i", "fleet:i", "count"]
    recaptures = tokens.table("the tag recaptures", columns, count=events)
    for name, most in (("group", groups), ("fleet", fleets)):
        outside = (recaptures[name] < 1) | (recaptures[name] > most)
        recaptures.refuse(outside, f"the {name} must be from 1 to {most}")
    return Tags(mixing, last, least, releases, recaptures)


def read_tag_parameters(
    reader: ParameterReader, tags: Tags | None, fisheries: Sequence[int]
) -> TagParameters | None:
    """Read the control file's tag parameters, or generate them where it leaves them out."""
    given = reader.tokens.integer("the switch for tag parameters") != 0
    if tags is None:
        return None
    groups = range(1, len(tags.releases) + 1)

    def lines(stem: str, numbers: Sequence[int], default: Sequence[float]) -> list[ParameterLine]:
        labels = [f"{stem}{number}" for number in numbers]
        if given:
            return [_steady_line(reader, label) for label in labels]
        low, high, value, mean, sd, kind = default
        place, phases = reader.tokens.place, [-4] + [COPY] * len(labels)
        return [
            reader.add(
                _GROUP, ParameterLine(label, low, high, value, mean, sd, int(kind), p, place)
            )
            for label, p in zip(labels, phases, strict=False)
        ]

    found = TagParameters(
        lines("TG_loss_init_", groups, _LOSS),
        lines("TG_loss_chronic_", groups, _LOSS),
        lines("TG_overdispersion_", groups, _OVERDISPERSION),
        lines("TG_report_fleet:_", fisheries, _REPORTING),
        lines("TG_rpt_decay_fleet:_", fisheries, _DECAY),
    )
    for line in found.overdispersion:
        line.low, line.value = (1.001 if each < 1 else each for each in (line.low, line.value))
    return found


def _steady_line(reader: ParameterReader, label: str) -> ParameterLine:
    """Stock Synthesis reads a tag parameter's columns for time variation, and ignores them."""
    line = reader.short(_GROUP, label)
    reader.tokens.numbers(7, f"the parameter {label}")
    return line

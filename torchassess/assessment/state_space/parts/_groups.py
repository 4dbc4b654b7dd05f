"""Parameters that groups of ages, or of years, share.

A group is named by its members: "3", "2-5", "6+", "1,3-4" or "all".
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from torchassess._wording import listed, quoted
from torchassess.assessment.parts._parameters import Parameter

_SPAN = re.compile(r"(\d{1,5})(?:-(\d{1,5})|(\+))?")


def holds(group: str, member: int) -> bool:
    """Whether an age or a year is in a group."""
    if group == "all":
        return True
    for span in group.split(","):
        match = _SPAN.fullmatch(span)
        assert match is not None
        if int(match[1]) <= member and (match[3] or member <= int(match[2] or match[1])):
            return True
    return False


def group_name(members: Iterable[int]) -> str:
    """The name of the group of these ages or years."""
    runs: list[list[int]] = []
    for member in sorted(members):
        if runs and runs[-1][1] == member - 1:
            runs[-1][1] = member
        else:
            runs.append([member, member])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def group_of(groups: Iterable[str], member: int) -> str | None:
    """The group that holds an age or a year, if one does."""
    return next((group for group in groups if holds(group, member)), None)


def check_groups(
    name: str, groups: Iterable[str], members: Sequence[int], *, whole: bool, noun: str = "age"
) -> None:
    """Raise if groups overlap or are empty or, where they must be `whole`, leave a member out."""
    held = {group: [one for one in members if holds(group, one)] for group in groups}
    if empty := [quoted(group) for group, own in held.items() if not own]:
        raise ValueError(
            f"{name}: the group {listed(empty)} holds none of the {noun}s it can apply to, "
            f"which are {group_name(members) or 'none'}"
        )
    counts = {one: sum(one in own for own in held.values()) for one in members}
    if twice := [one for one, count in counts.items() if count > 1]:
        raise ValueError(f"{name}: {noun} {listed(twice)} is in more than one group")
    if whole and (lacking := [one for one, count in counts.items() if not count]):
        raise ValueError(f"{name}: {noun} {listed(lacking)} is in no group; add it to one")


def _check_name(group: str) -> str:
    if group != "all" and not all(_SPAN.fullmatch(span) for span in group.split(",")):
        raise ValueError(
            f"name a group as in '3', '2-5', '6+', '1,3-4' or 'all', not {quoted(group)}"
        )
    return group


def _as_text(given: Any) -> Any:
    return str(given).replace(" ", "") if isinstance(given, int | str) else given


Group = Annotated[str, BeforeValidator(_as_text), AfterValidator(_check_name)]
Groups = dict[Group, Parameter]


def shorthand(start: float) -> BeforeValidator:
    """Let a list of groups stand for estimates from `start`, and one parameter for "all"."""

    def expand(given: Any) -> Any:
        if isinstance(given, list | tuple):
            names = [str(group) for group in given]
            if len(set(names)) < len(names):
                raise ValueError("a group is listed twice")
            return {name: {"value": start} for name in names}
        if isinstance(given, Mapping) and not {"value", "relative_to"} & set(given):
            return given
        return given if given is None else {"all": given}

    return BeforeValidator(expand)


def estimated(start: float) -> Any:
    """Declare a parameter field that is estimated from `start` by default."""
    return Field(default_factory=lambda: Parameter(value=start))


def one_group(start: float) -> Any:
    """Declare a field of groups that is by default one estimate for all, from `start`."""
    return Field(default_factory=lambda: {"all": Parameter(value=start)})


def last_two_together(ages: Sequence[int]) -> list[str]:
    """A group for each age, but one for the last two."""
    return [*map(str, ages[:-2]), group_name(ages[-2:])]

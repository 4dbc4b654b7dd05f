"""A survey's abundance index as one fleet of a state-space model."""

from collections.abc import Iterable
from typing import Any

from torchassess._abundance import AbundanceIndex
from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.assessment._feed import fed_series
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._tree import edit, walk
from torchassess.assessment.state_space.parts._fleets import (
    START_LOG_Q,
    CatchAtAge,
    SurveyAtAge,
    TotalIndex,
)
from torchassess.assessment.state_space.parts._groups import group_name
from torchassess.assessment.state_space.parts._stock import StateSpaceModel
from torchassess.assessment.state_space.population._start import centred, started


def feed_state_space(
    model: StateSpaceModel,
    fleet: str,
    index: AbundanceIndex,
    *,
    absolute: bool | None,
    q_prior: tuple[float, float] | None,
    years: Iterable[int] | None,
) -> tuple[StateSpaceModel, list[str]]:
    """The model with `index` as the fleet's, and notes on how it was taken.

    A survey at age gives way to an index of the total of its ages, and a new name adds a fleet.
    """
    before, path = model.fleets.get(fleet), f"fleets.{fleet}"
    if isinstance(before, CatchAtAge) or not fleet or "." in fleet:
        raise InputError(f"{quoted(fleet)} cannot take an index. Name a survey, or a new fleet.")
    present = before if isinstance(before, TotalIndex) else None
    fed = fed_series(model, fleet, present, index, absolute=absolute, q_prior=q_prior, years=years)
    if "month" in fed.columns:
        raise InputError("A state-space model takes one value a year, not an index by season.")
    settings: dict[str, Any] = {"measure": fed.measure}
    if present is not None:
        settings |= dict(present)
    elif isinstance(before, SurveyAtAge):
        ages = model.ages_of(before)
        settings["ages"] = f"{ages[0]}+" if before.plus_group else group_name(ages)
        settings["time"] = before.time
    settings |= {
        "data": fed.columns,
        "unit": fed.unit,
        "log_q": fed.log_q or {"value": START_LOG_Q},
    }
    part = TotalIndex.model_validate(settings)
    changes = {path: part} if present else {**_handed_on(model, f"{path}."), path: part}
    changed = edit(model, changes)
    if fed.log_q is None and model.states is not None:
        changed = centred(started(changed), f"{path}.")
    if present is not None:
        return changed, fed.notes
    summed = "all ages" if part.ages == "all" else f"ages {part.ages}"
    what = f"{part.measure} of {summed}, at {part.time:g} of the year"
    note = f"{quoted(fleet)} has lost its data at age, and is now an index of the {what}."
    if before is None:
        note = (
            f"{quoted(fleet)} is a new fleet, beside {listed(model.fleets)}: an index of the "
            f"{what}.{suggest(fleet, model.fleets)}"
        )
    return changed, [note, *fed.notes]


def _handed_on(model: StateSpaceModel, prefix: str) -> dict[str, Parameter]:
    """Give each parameter that a departing fleet shares with others to the first of those."""
    parts = {name: part for name, part in walk(model) if isinstance(part, Parameter)}
    heirs: dict[str, str] = {}
    changes = {}
    for name, part in parts.items():
        if (owner := part.relative_to) and owner.startswith(prefix) and not name.startswith(prefix):
            heir = heirs.setdefault(owner, name)
            changes[name] = parts[owner] if heir == name else Parameter(relative_to=heir)
    return changes

"""Turns pydantic's account of an invalid model into a message for its author."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

from torchassess._errors import InputError
from torchassess._wording import quoted, suggest
from torchassess.assessment.parts._base import Part

_MOST_PROBLEMS = 8

Path = tuple[str | int, ...]


def subclasses(kind: type[Any]) -> list[Any]:
    """Every class that derives from `kind`, at any remove."""
    children: list[Any] = kind.__subclasses__()
    return [one for child in children for one in (child, *subclasses(child))]


@contextmanager
def explained(
    subject: str, given: Any = None, locate: Callable[[Path], str] = lambda path: ""
) -> Iterator[None]:
    """Raise an `InputError` that lists the problems, in place of a validation error.

    Parameters
    ----------
    given
        The nested dicts that were validated, to tell the user's keys from pydantic's own steps.
    locate
        Gives the file and line of a path, where it knows them.
    """
    try:
        yield
    except ValidationError as error:
        problems = list(dict.fromkeys(_describe(one, given, locate) for one in error.errors()))
        lines = problems[:_MOST_PROBLEMS]
        if len(problems) > len(lines):
            lines.append(f"and {len(problems) - len(lines)} more.")
        raise InputError("\n  ".join([f"{subject} cannot be used:", *lines])) from None


def _describe(problem: Mapping[str, Any], given: Any, locate: Callable[[Path], str]) -> str:
    path, kind = _own_path(problem["loc"], given, problem["type"] == "missing"), problem["type"]
    if kind == "extra_forbidden":
        names = {name for part in subclasses(Part) for name in part.model_fields} - {path[-1]}
        text = f"this setting does not belong here.{suggest(str(path[-1]), sorted(names))}"
    elif kind == "missing":
        text = "this is required."
    elif kind == "union_tag_not_found":
        text = "say which 'kind' this is."
    elif kind == "union_tag_invalid":
        context = problem["ctx"]
        text = f"the kind {quoted(context['tag'])} is not one of {context['expected_tags']}."
    else:
        text = problem["msg"].removeprefix("Value error, ").replace("Input should", "this should")
        if kind != "value_error" and isinstance(problem["input"], str | int | float):
            text += f", not {quoted(problem['input'])}"
        is_text = isinstance(problem["input"], str) and kind != "literal_error"
        if is_text and re.fullmatch(r"[-+.e\d]+", problem["input"]):
            text = f"write the number {problem['input']} without quotes"
        text = text.rstrip(".") + "."
    place = locate(path)
    name = ".".join(map(str, path)) + (f" ({place})" if place else "")
    return f"{name}: {text}" if name else text


def _own_path(location: Path, given: Any, missing: bool) -> Path:
    """Drop the steps that name a union's member, or the list that a single item was put in."""
    if given is None:
        return location
    path: list[str | int] = []
    for position, step in enumerate(location, start=1):
        in_list = isinstance(given, list | tuple) and isinstance(step, int) and step < len(given)
        if in_list or (isinstance(given, dict) and step in given):
            path.append(step)
            given = given[step]
        elif missing and position == len(location):
            path.append(step)
    return tuple(path)

"""A model file's keywords, in the spelling that the parts take."""

import functools
from typing import Any, Literal, get_args, get_origin

from torchassess._wording import as_keyword
from torchassess.assessment import Part, subclasses
from torchassess.io._toml import MAX_DEPTH

# Their entries are the user's own words: the names of a table's columns, and its labels.
_VERBATIM = ("columns", "where")


def _literals(annotation: Any) -> set[str]:
    if get_origin(annotation) is Literal:
        return {word for word in get_args(annotation) if isinstance(word, str)}
    return {word for inner in get_args(annotation) for word in _literals(inner)}


@functools.cache
def _keywords() -> dict[str, set[str]]:
    """By a setting's name, the keywords that it takes in any part."""
    found: dict[str, set[str]] = {}
    for part in subclasses(Part):
        for name, field in part.model_fields.items():
            found.setdefault(name, set()).update(_literals(field.annotation))
    return found | {"method": found["kind"]}


def with_keywords(node: Any, name: str = "", depth: int = 0) -> Any:
    """The same document, with "Beverton-Holt" and the like as keywords. Other text is kept."""
    if depth > MAX_DEPTH or name in _VERBATIM:
        return node
    if isinstance(node, dict):
        return {key: with_keywords(value, key, depth + 1) for key, value in node.items()}
    if isinstance(node, list):
        return [with_keywords(item, name, depth + 1) for item in node]
    if isinstance(node, str) and (word := as_keyword(node)) in _keywords().get(name, ()):
        return word
    return node

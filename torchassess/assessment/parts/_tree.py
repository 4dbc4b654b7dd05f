"""Walk and edit a model. A part's name is its dotted path, such as "recruitment.curve.steepness".

Items of a list are numbered from zero: "fleets.trawl.ages.0.emphasis".
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from torchassess._errors import InputError
from torchassess._wording import suggest
from torchassess.assessment.parts._base import DataPart, Part
from torchassess.assessment.parts._parameters import Estimable

P = TypeVar("P", bound=Part)


def _children(node: Any) -> list[tuple[str, Any]]:
    if isinstance(node, dict):
        return list(node.items())
    if isinstance(node, Part):
        return list(vars(node).items())
    if isinstance(node, tuple) and node and isinstance(node[0], Part):
        return [(str(position), child) for position, child in enumerate(node)]
    return []


def _join(name: str, step: str) -> str:
    return f"{name}.{step}" if name else step


def _rebuild(node: Any, children: dict[str, Any]) -> Any:
    if isinstance(node, Part):
        return type(node)(**children)
    return children if isinstance(node, dict) else tuple(children.values())


def walk(node: Any, name: str = "") -> Iterator[tuple[str, Part]]:
    """Yield every part within `node` with its name, parents first."""
    if isinstance(node, Part):
        yield name, node
    for step, child in _children(node):
        yield from walk(child, _join(name, step))


def estimables(model: Part) -> dict[str, Estimable]:
    """Return every parameter and vector of parameters by name, fixed or not."""
    return {name: part for name, part in walk(model) if isinstance(part, Estimable)}


def rewrite(node: Any, change: Callable[[str, Part], Any], name: str = "") -> Any:
    """Replace every part, children first, by `change(name, part)`, and validate what changed.

    None removes a part from a list.
    """
    before = dict(_children(node))
    after = {step: rewrite(child, change, _join(name, step)) for step, child in before.items()}
    if any(after[step] is not child for step, child in before.items()):
        if isinstance(node, tuple):
            after = {step: child for step, child in after.items() if child is not None}
        node = _rebuild(node, after)
    return change(name, node) if isinstance(node, Part) else node


def edit(model: P, changes: Mapping[str, Any]) -> P:
    """Return a validated copy with new values for the named parts or settings."""
    return _edit(model, dict(changes), "")


def _edit(node: Any, changes: dict[str, Any], name: str) -> Any:
    children = dict(_children(node))
    nested: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        step, _, rest = path.partition(".")
        if step not in children and (rest or not isinstance(node, dict)):
            hint = suggest(step, list(children))
            raise InputError(f"The model has no '{_join(name, step)}'.{hint}")
        if rest:
            nested.setdefault(step, {})[rest] = value
        else:
            children[step] = value
    for step, inner in nested.items():
        children[step] = _edit(children[step], inner, _join(name, step))
    return _rebuild(node, children)


def with_values(model: P, values: Mapping[str, Any]) -> P:
    """Return a copy with new values, numbers or sequences, for the named parameters."""
    changes = {}
    for name, value in values.items():
        plain = value.tolist() if hasattr(value, "tolist") else value
        changes[f"{name}.values" if isinstance(plain, list | tuple) else f"{name}.value"] = plain
    return edit(model, changes)


def with_names(node: Any, name: str = "") -> Any:
    """Return a copy in which each parameter is an object of its own that knows its name."""
    children = _children(node)
    if isinstance(node, DataPart) or not children:
        return node
    named = {step: with_names(child, _join(name, step)) for step, child in children}
    if not isinstance(node, Part):
        return _rebuild(node, named)
    copy = node.model_copy(update=named)
    if isinstance(copy, Estimable):
        copy.label(name)
    return copy


def select_rows(table: DataPart, keep: list[int]) -> Any:
    """Return the table with only the rows at these positions, or None if there are none."""
    if not keep:
        return None
    columns = {
        name: tuple(column[row] for row in keep) if isinstance(column, tuple) else column
        for name, column in table
    }
    if columns.get("correlation"):
        columns["correlation"] = [[row[each] for each in keep] for row in columns["correlation"]]
    return type(table)(**columns)

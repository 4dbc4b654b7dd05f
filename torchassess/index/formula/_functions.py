"""The functions and operators that a formula may use, and the checks of their arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.index.formula._syntax import Node

MAX_DEGREE = 20
MAX_BASIS_SIZE = 100

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "as.numeric": np.asarray,
    "cos": np.cos,
    "exp": np.exp,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
FACTORS = ("factor", "as.factor", "as.character", "relevel")
CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0}

# Every function takes one expression, and then these constants, shown with their defaults.
_OPTIONS: dict[str, dict[str, Any]] = {
    **{name: {} for name in (*ELEMENTWISE, *FACTORS, "I", "offset")},
    "log": {"base": np.e},
    "poly": {"degree": 1, "raw": False},
    "relevel": {"ref": None},
    "s": {"k": 10, "bs": "tp"},
    "scale": {"center": True, "scale": True},
}
# These make whole terms or several columns, so nothing can be computed from them.
_OUTERMOST = ("offset", "poly", "s")
_TRUTH = {"TRUE": True, "T": True, "FALSE": False, "F": False}


def columns_in(node: Node) -> list[str]:
    """The columns that an expression reads. Refuses whatever is not on the allowed list."""
    if node.kind == "name":
        if node.text == ".":
            raise InputError("A formula cannot use '.' for all columns. Name each of them.")
        return [] if node.value in CONSTANTS else [node.value]
    children = node.children
    if node.kind == "call":
        options(node)
        children = children[:1]
    elif node.kind in ("binary", "prefix") and node.value not in (*OPERATORS, "!"):
        raise InputError(f"{quoted(node.value)} cannot be used in {quoted(node.text)}.")
    for child in children:
        if child.is_call(*_OUTERMOST):
            raise InputError(f"{child.value}() must be a term itself, not in {quoted(node.text)}.")
    return [column for child in children for column in columns_in(child)]


def options(call: Node) -> dict[str, Any]:
    """The values of a call's arguments after the first."""
    function, where = call.value, quoted(call.text)
    if function not in _OPTIONS:
        raise InputError(
            f"The function {quoted(function)} cannot be used in a formula."
            f"{suggest(function, _OPTIONS)} The functions are "
            f"{listed(sorted(_OPTIONS), most=len(_OPTIONS))}. Otherwise add a column to the tables."
        )
    if not call.children or call.keywords[0] not in (None, "x"):
        raise InputError(f"{where} needs a column as its first argument.")
    values = dict(_OPTIONS[function])
    given = list(zip(call.keywords[1:], call.children[1:], strict=True))
    unnamed = [name for name in values if name not in call.keywords and function != "s"]
    for keyword, argument in given:
        name = keyword or (unnamed.pop(0) if unnamed else None)
        if name is None or name not in values or (keyword and call.keywords.count(keyword) > 1):
            usage = ", ".join(["x", *(f"{option} = …" for option in values)])
            raise InputError(
                f"The argument {quoted(keyword or argument.text)} in {where} is not supported. "
                f"The form is {function}({usage})."
            )
        values[name] = _constant(argument, where)
    for name, value in values.items():
        if problem := _problem(name, value):
            raise InputError(f"In {where}, {name} must be {problem}.")
    return values


def _constant(node: Node, where: str) -> float | bool | str:
    if node.kind == "prefix" and node.value == "-" and node.children[0].kind == "number":
        return -float(node.children[0].value)
    if node.kind == "number":
        return float(node.value)
    if node.kind == "string":
        return node.value
    if node.kind == "name" and node.value in _TRUTH:
        return _TRUTH[node.value]
    raise InputError(f"In {where}, {quoted(node.text)} must be a number, TRUE, FALSE or 'text'.")


def _problem(option: str, value: Any) -> str | None:
    """What an option's value should have been, if it is wrong."""
    is_number = type(value) in (int, float) and np.isfinite(value)
    is_truth = isinstance(value, bool)
    valid, wanted = {
        "base": (is_number and value > 0 and value != 1, "a positive number other than 1"),
        "degree": (
            is_number and value in range(1, MAX_DEGREE + 1),
            f"a whole number from 1 to {MAX_DEGREE}",
        ),
        "raw": (is_truth, "TRUE or FALSE"),
        "ref": (isinstance(value, str), "a level in quotes, as in ref = 'north'"),
        "k": (
            is_number and value in range(3, MAX_BASIS_SIZE + 1),
            f"a whole number from 3 to {MAX_BASIS_SIZE}",
        ),
        "bs": (value == "tp", "'tp', because only thin-plate splines are supported"),
        "center": (is_truth or is_number, "TRUE, FALSE or a number"),
        "scale": (is_truth or (is_number and value > 0), "TRUE, FALSE or a positive number"),
    }[option]
    return None if valid else wanted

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
    **{name: {} for name in (*ELEMENTWISE, *FACTORS, "I", "offset", "varying")},
    "log": {"base": np.e},
    "poly": {"degree": 1, "raw": False},
    "relevel": {"ref": None},
    "s": {"k": None, "bs": "tp", "by": None, "lower": None, "upper": None},
    "scale": {"center": True, "scale": True},
}
# These make whole terms or several columns, so nothing can be computed from them.
_OUTERMOST = ("offset", "poly", "s", "varying")
_TRUTH = {"TRUE": True, "T": True, "FALSE": False, "F": False}


def columns_in(node: Node) -> list[str]:
    """The columns that an expression reads. Refuses whatever is not on the allowed list."""
    if node.kind == "name":
        if node.text == ".":
            raise InputError("A formula cannot use '.' for all columns. Name each of them.")
        return [] if node.value in CONSTANTS else [node.value]
    children = node.children
    if node.kind == "call":
        by = options(node).get("by")
        children = (*arguments(node), *([by] if by else []))
    elif node.kind in ("binary", "prefix") and node.value not in (*OPERATORS, "!"):
        raise InputError(f"{quoted(node.value)} cannot be used in {quoted(node.text)}.")
    for child in children:
        if child.is_call(*_OUTERMOST):
            raise InputError(f"{child.value}() must be a term itself, not in {quoted(node.text)}.")
    return [column for child in children for column in columns_in(child)]


def arguments(call: Node) -> tuple[Node, ...]:
    """The expressions that a function is applied to: one, or for a smooth up to two."""
    return call.children[: 2 if call.value == "s" and call.keywords[1:2] == (None,) else 1]


def options(call: Node) -> dict[str, Any]:
    """The values of a call's other arguments. They are constants, but for a smooth's `by`."""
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
    given = list(zip(call.keywords, call.children, strict=True))[len(arguments(call)) :]
    unnamed = [name for name in values if name not in call.keywords and function != "s"]
    for keyword, argument in given:
        name = keyword or (unnamed.pop(0) if unnamed else None)
        if name is None or name not in values or (keyword and call.keywords.count(keyword) > 1):
            usage = ", ".join(["x", *(f"{option} = …" for option in values)])
            raise InputError(
                f"The argument {quoted(keyword or argument.text)} in {where} is not supported. "
                f"The form is {function}({usage})."
            )
        values[name] = argument if name == "by" else _constant(argument, where)
    for name, value in values.items():
        if problem := _problem(name, value):
            raise InputError(f"In {where}, {name} must be {problem}.")
    return _completed_smooth(call, values) if function == "s" else values


def _completed_smooth(call: Node, given: dict[str, Any]) -> dict[str, Any]:
    """Check a smooth's options together, and give `k` mgcv's default."""
    where, is_surface, is_cyclic = quoted(call.text), len(arguments(call)) > 1, given["bs"] == "cc"
    size, ends = int(given["k"] or (30 if is_surface else 10)), (given["lower"], given["upper"])
    if not all(columns_in(node) for node in (*arguments(call), given["by"]) if node):
        raise InputError(f"In {where}, name each option, as in s(depth, k = 5, by = region).")
    if is_cyclic and is_surface:
        raise InputError(f"In {where}, a cyclic smooth takes one column.")
    if (is_cyclic or is_surface) and size < 4:
        raise InputError(f"In {where}, k must be 4 or more.")
    if ends != (None, None) and (not is_cyclic or None in ends or ends[0] >= ends[1]):
        raise InputError(
            f"In {where}, lower and upper are the two ends of a cyclic smooth, as in "
            "s(day, bs = 'cc', lower = 0, upper = 365)."
        )
    return given | {"k": size}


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
            value is None or (is_number and value in range(3, MAX_BASIS_SIZE + 1)),
            f"a whole number from 3 to {MAX_BASIS_SIZE}",
        ),
        "bs": (value in ("tp", "cc"), "'tp' for a thin-plate spline, or 'cc' for a cyclic one"),
        "by": (True, ""),
        "lower": (value is None or is_number, "a number"),
        "upper": (value is None or is_number, "a number"),
        "center": (is_truth or is_number, "TRUE, FALSE or a number"),
        "scale": (is_truth or (is_number and value > 0), "TRUE, FALSE or a positive number"),
    }[option]
    return None if valid else wanted

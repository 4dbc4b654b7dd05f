"""Arguments of public calls, as users type them. Each function names the argument it refuses."""

import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess._wording import quoted

T = TypeVar("T")


def refuse_argument(name: str, wanted: str, value: object) -> NoReturn:
    """Say what an argument must be, and what it was."""
    if isinstance(value, str):
        given = quoted(value)
    elif isinstance(value, type):
        given = f"the class {value.__name__}"
    elif value is None or isinstance(value, Real | list | tuple | dict):
        given = quoted(value)[1:-1]
    else:
        given = f"a value of type {type(value).__name__}"
    raise InputError(f"{name} must be {wanted}, not {given}.")


def as_instance(name: str, value: object, kind: type[T], wanted: str) -> T:
    """A value of this class; `wanted` describes one."""
    return value if isinstance(value, kind) else refuse_argument(name, wanted, value)


def as_column(name: str, value: object) -> str:
    """The name of a column."""
    return as_instance(name, value, str, "the name of one column, as text")


def as_number(name: str, value: Any, wanted: str = "a number") -> float:
    """A finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        refuse_argument(name, wanted, value)
    return float(value)


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, which may be written as 30.0."""
    wanted = f"a whole number from {least}"
    if as_number(name, value, wanted) % 1 or value < least:
        refuse_argument(name, wanted, value)
    return int(value)


def as_seed(value: Any) -> Any:
    """A seed for `numpy.random.default_rng`."""
    try:
        np.random.default_rng(value)
    except (TypeError, ValueError):
        return as_count("seed", value, least=0)
    return value


def as_level(value: Any) -> float:
    """A confidence level."""
    wanted = "a number between 0 and 1, such as 0.95"
    if not 0 < as_number("level", value, wanted) < 1:
        refuse_argument("level", wanted, value)
    return float(value)


def as_numbers(name: str, values: Any) -> NDArray[np.float64]:
    """One number or several."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    try:
        numbers = np.array(list(values) if several else [values], dtype=np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
        refuse_argument(name, "a number, or a list or range of numbers", values)
    return numbers


def as_switch(name: str, value: object) -> bool:
    """True or False. Text is refused, since ``"no"`` would count as true."""
    if not isinstance(value, bool | np.bool_ | int | None):
        refuse_argument(name, "True or False", value)
    return bool(value)


def as_progress(value: Any) -> Any:
    """A function to call with news of a fit, or None. True stands for `print`."""
    if not (callable(value) or isinstance(value, bool | None)):
        refuse_argument("progress", "a function, such as print", value)
    return print if value is True else value or None


def as_path(name: str, value: Any) -> Path:
    """The path of a file or a folder, with ``~`` spelled out."""
    if not isinstance(value, str | os.PathLike):
        refuse_argument(name, "a path", value)
    return Path(value).expanduser()

"""Computes a formula's expressions on a table, by walking their trees."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess._wording import listed, places, quoted, suggest
from torchassess.index.formula import _bases as bases
from torchassess.index.formula._bases import Floats
from torchassess.index.formula._functions import (
    CONSTANTS,
    ELEMENTWISE,
    FACTORS,
    OPERATORS,
    columns_in,
    options,
)
from torchassess.index.formula._syntax import Node

_LOGICAL = ["FALSE", "TRUE"]


@dataclass(frozen=True)
class Categorical:
    """For each row, the position of its level among `levels`."""

    codes: NDArray[np.intp]
    levels: list[str]

    def labels(self) -> NDArray[np.object_]:
        """Each row's level."""
        return np.array(self.levels, dtype=object)[self.codes]

    def recoded(self, levels: list[str]) -> "Categorical":
        """The same rows under other levels; -1 where a row's level is not among them."""
        position = {level: code for code, level in enumerate(levels)}
        # A file that has "01" beside "2a" gives text, and one that has only "01" gives 1.
        for code, level in enumerate(levels):
            if level.isdecimal():
                position.setdefault(level.lstrip("0") or "0", code)
        codes = np.array([position.get(level, -1) for level in self.levels], dtype=np.intp)
        return Categorical(codes[self.codes], levels)


class Evaluator:
    """Gives the values of expressions on one table.

    `learnt` holds what depends on the hauls (levels, centres, bases), under each expression's
    text. It is filled in if `learning`, and only read otherwise.
    """

    def __init__(
        self, frame: pd.DataFrame, learnt: dict[str, Any], *, learning: bool, name: str
    ) -> None:
        self.frame, self.learnt, self.learning, self.name = frame, learnt, learning, name

    def variable(self, node: Node) -> Categorical | Floats:
        """A factor with the hauls' levels, or finite numbers of shape (n, columns)."""
        if node.is_call("poly"):
            return self._polynomials(node)
        if self.learning and _is_categorical(value := self._value(node)):
            self._refuse_mistyped_numbers(node, value)
            self.learnt[f"levels of {node.text}"] = _as_factor(value).levels
        levels = self.learnt.get(f"levels of {node.text}")
        if levels is None:
            return self.numbers(node)[:, None]
        return self.with_levels(self.factor(node), levels, node.text)

    def factor(self, node: Node) -> Categorical:
        """An expression as a factor with the levels that this table has."""
        value = self._value(node)
        if not _is_categorical(value):
            value = self.numbers(node)
        return _as_factor(value)

    def with_levels(self, factor: Categorical, levels: list[str], label: str) -> Categorical:
        """Recode to the hauls' levels, refusing any other."""
        recoded = factor.recoded(levels)
        unseen = recoded.codes < 0
        if unseen.any():
            found = list(dict.fromkeys(factor.labels()[unseen]))
            hint = "" if found[0][:1].isdigit() else suggest(found[0], levels)
            raise InputError(
                f"In {self.name}, {label} is {listed([quoted(level) for level in found])} "
                f"({self._places(unseen)}), which no fitted haul has.{hint} The hauls have "
                f"{listed([quoted(level) for level in levels], most=12)}. Give those rows one of "
                "these, or remove them."
            )
        return recoded

    def numbers(self, node: Node) -> Floats:
        """An expression as finite numbers, of shape (n,)."""
        value = self._value(node)
        if isinstance(value, Categorical):
            parsed = _parsed_levels(value)[value.codes]
            if np.isnan(parsed).any():
                example = quoted(value.labels()[np.isnan(parsed)][0])
                self._refuse(np.isnan(parsed), node, f"is not a number ({example})")
            value = parsed
        values = np.broadcast_to(value, len(self.frame)).astype(np.float64)
        self._refuse(~np.isfinite(values), node, "is infinite or undefined")
        return values

    def require_distinct(self, x: Floats, count: int, node: Node, remedy: str) -> None:
        """Refuse to learn from fewer than `count` distinct rows of `x`."""
        if self.learning and (found := len(np.unique(x, axis=0))) < count:
            raise InputError(
                f"{node.text} needs {count} distinct values, and {self.name} has {found}. {remedy}"
            )

    def remember(self, key: str, learn: Callable[[], Any]) -> Any:
        """What was learnt from the hauls under `key`."""
        if self.learning and key not in self.learnt:
            self.learnt[key] = learn()
        return self.learnt[key]

    def _value(self, node: Node) -> Any:
        """A Factor, or an array of floats or booleans that may be of shape ()."""
        if node.kind == "name":
            return CONSTANTS[node.value] if node.value in CONSTANTS else self._column(node)
        if node.kind == "number":
            return float(node.value)
        if node.kind == "string":
            return Categorical(np.zeros(len(self.frame), dtype=np.intp), [node.value])
        if node.kind == "brackets" or node.is_call("I", "offset"):
            return self._value(node.children[0])
        with np.errstate(all="ignore"):
            return self._call(node) if node.kind == "call" else self._operation(node)

    def _operation(self, node: Node) -> Any:
        if node.is_binary("==", "!=") and any(child.kind == "string" for child in node.children):
            return OPERATORS[node.value](*(self.factor(child).labels() for child in node.children))
        operands = [self.numbers(child) for child in node.children]
        if node.value == "!":
            return operands[0] == 0
        return OPERATORS[node.value](*([0.0] * (node.kind == "prefix") + operands))

    def _call(self, node: Node) -> Any:
        given = options(node)
        if node.value in FACTORS:
            factor = self.factor(node.children[0])
            if node.value != "relevel" or not self.learning:
                return factor
            if given["ref"] not in factor.levels:
                raise InputError(
                    f"In {node.text}, no haul has that level.{suggest(given['ref'], factor.levels)}"
                )
            return factor.recoded(sorted(factor.levels, key=lambda level: level != given["ref"]))
        x = self.numbers(node.children[0])
        if node.value == "log":
            return np.log(x) / np.log(given["base"])
        if node.value == "scale":
            if given["scale"] is True:
                self.require_distinct(x, 2, node, "Remove the term.")
            centre, spread = self.remember(node.text, lambda: _learn_scale(x, **given))
            return (x - centre) / spread
        return ELEMENTWISE[node.value](x)

    def _polynomials(self, node: Node) -> Floats:
        x, given = self.numbers(node.children[0]), options(node)
        degree = int(given["degree"])
        if given["raw"]:
            return x[:, None] ** np.arange(1, degree + 1)
        self.require_distinct(x, degree + 1, node, "Lower the degree.")
        record = self.remember(node.text, lambda: bases.learn_polynomials(x, degree))
        return bases.polynomials(x, record)

    def _column(self, node: Node) -> Any:
        if node.value not in self.frame.columns:
            raise InputError(
                f"The formula uses {quoted(node.value)}, which is not a column of {self.name}."
                f"{suggest(node.value, map(str, self.frame.columns))}"
            )
        column = self.frame[node.value]
        self._refuse(column.isna().to_numpy(), node, "is missing")
        if pd.api.types.is_bool_dtype(column):
            return column.to_numpy(dtype=bool)
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(dtype=np.float64)
        codes, distinct = pd.factorize(column)
        names = [_label(value) for value in distinct]
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = [
                _label(value) for value in column.cat.remove_unused_categories().cat.categories
            ]
        else:
            # The order of R in an English locale: by letter, and then lower case first.
            levels = sorted(set(names), key=lambda level: (level.casefold(), level.swapcase()))
        return Categorical(codes, names).recoded(levels)

    def _refuse_mistyped_numbers(self, node: Node, value: Any) -> None:
        """One word in a column of depths would turn it into a factor of hundreds of levels."""
        if node.kind != "name" or not isinstance(value, Categorical):
            return
        is_word = np.array([not re.fullmatch(r"[-+.,0-9]+", level) for level in value.levels])
        if self.frame[node.value].dtype != "category" and 0 < is_word.mean() < 0.5:
            rows = is_word[value.codes]
            raise InputError(
                f"In {self.name}, {node.text} holds numbers, but {quoted(value.labels()[rows][0])} "
                f"in {self._places(rows)}. Correct that, or write factor({node.text}) if the "
                "values are names."
            )

    def _refuse(self, mask: NDArray[np.bool_], node: Node, problem: str) -> None:
        if not mask.any():
            return
        row, inputs = int(mask.argmax()), [] if node.kind == "name" else columns_in(node)
        causes = [f"{name} is {self.frame[name].iloc[row]}" for name in dict.fromkeys(inputs)]
        where = f", where {listed(causes)}" if causes else ""
        raise InputError(
            f"In {self.name}, {node.text} {problem} in {self._places(mask)}{where}. "
            "Correct or remove those rows, or change the formula."
        )

    def _places(self, mask: NDArray[np.bool_]) -> str:
        return places(self.frame.index[mask].unique(), self.frame.index.name)


def _is_categorical(value: Any) -> bool:
    return isinstance(value, Categorical) or np.asarray(value).dtype == bool


def _as_factor(value: Any) -> Categorical:
    if isinstance(value, Categorical):
        return value
    if value.dtype == bool:
        return Categorical(value.astype(np.intp), _LOGICAL)
    distinct, codes = np.unique(value, return_inverse=True)
    names = [_label(number) for number in distinct]
    return Categorical(codes, names).recoded(list(dict.fromkeys(names)))


def _label(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return _LOGICAL[int(value)]
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return str(value)


def _parsed_levels(factor: Categorical) -> Floats:
    """Each level as a number, or NaN."""
    levels = pd.Series(factor.levels, dtype=object)
    is_number = pd.to_numeric(levels, errors="coerce").notna()
    return levels.where(is_number, "nan").to_numpy().astype(np.float64)


def _learn_scale(x: Floats, center: bool | float, scale: bool | float) -> list[float]:
    centre = float(x.mean() if center is True else center)
    if scale is True:
        return [centre, float(np.sqrt(((x - centre) ** 2).sum() / (len(x) - 1)))]
    return [centre, float(scale or 1)]

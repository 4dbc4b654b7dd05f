"""Formulas as R users type them, and the design matrices that they give.

``parse_formula`` checks the text against a list of allowed functions. ``Formula.bind`` learns
levels, centres and bases from the hauls. ``Design.matrices`` then codes the hauls, or the grid,
as R's ``model.matrix`` does with treatment contrasts.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess._wording import places, quoted
from torchassess.index.formula._bases import Floats
from torchassess.index.formula._functions import columns_in
from torchassess.index.formula._syntax import Node, parse
from torchassess.index.formula._terms import Term, Terms, expand, term_label
from torchassess.index.formula._values import Evaluator, Factor

MAX_COLUMNS = 2_000
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class RandomBlock:
    """Columns whose coefficients are independent N(0, sd²), with one sd for the block.

    Attributes
    ----------
    name : str
        The group, such as ``"vessel"``, or the smooth, such as ``"s(depth)"``.
    labels : tuple of str
        One for each of the q coefficients.
    codes : (n,) int array or None
        For an intercept, each row's level; -1 for a new level, where those are allowed.
    """

    name: str
    kind: Literal["intercept", "smooth"]
    labels: tuple[str, ...]
    codes: NDArray[np.intp] | None = None
    _basis: Floats | None = None

    @cached_property
    def matrix(self) -> Floats:
        """The dense (n, q) matrix."""
        if self._basis is not None:
            return self._basis
        return _indicators(np.asarray(self.codes), len(self.labels))


@dataclass(frozen=True)
class Crossing:
    """The factors of one fixed term, by their text, and the term's columns."""

    factors: dict[str, Factor]
    columns: range

    def name(self, codes: Iterable[int]) -> str:
        """``year 2014 with region north``, from a code for each factor."""
        pairs = zip(self.factors.items(), codes, strict=True)
        return " with ".join(
            re.sub(r"^factor\((.*)\)$", r"\1", text) + f" {factor.levels[code]}"
            for (text, factor), code in pairs
        )


@dataclass(frozen=True)
class Matrices:
    """The linear predictor is fixed @ β + offset + Σ block.matrix @ u.

    Attributes
    ----------
    fixed : (n, p) float array
    names : tuple of str
        R's names of the p columns.
    offset : (n,) float array
    random : tuple of RandomBlock
        The smooths, and then the random intercepts.
    crossings : tuple of Crossing
        One for each fixed term that has a factor.
    """

    fixed: Floats
    names: tuple[str, ...]
    offset: Floats
    random: tuple[RandomBlock, ...]
    crossings: tuple[Crossing, ...] = ()


@dataclass(frozen=True)
class Formula:
    """A formula that has been checked. `response` is None for one such as ``~ depth``."""

    text: str
    response: str | None
    _terms: Terms = field(repr=False, compare=False)

    @property
    def prediction_variables(self) -> tuple[str, ...]:
        """The columns that are needed when the random intercepts are left out."""
        terms = self._terms
        return _columns([*terms.fixed, terms.smooths, terms.offsets])

    @property
    def random_groups(self) -> tuple[str, ...]:
        """The columns that define the groups of random intercepts."""
        return _columns(self._terms.groups)

    @property
    def variables(self) -> tuple[str, ...]:
        """All the columns on the right-hand side."""
        return tuple(dict.fromkeys(self.prediction_variables + self.random_groups))

    def bind(self, frame: pd.DataFrame, *, name: str = "the hauls") -> "Design":
        """Learn levels, centres and bases from the table that will be fitted."""
        learnt: dict[str, Any] = {}
        evaluator = Evaluator(frame, learnt, learning=True, name=name)
        matrices = _build(self._terms, evaluator, self._terms.groups, allow_new_groups=False)
        return Design(self, matrices.names, learnt)


@dataclass(frozen=True)
class Design:
    """A formula with what it learnt from the hauls, which codes any table in the same way."""

    formula: Formula
    column_names: tuple[str, ...]
    _learnt: dict[str, Any] = field(repr=False)

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of each column that is, alone, a factor among the fixed effects."""
        return {
            columns[0]: tuple(levels)
            for term in self.formula._terms.fixed
            for node in term
            if len(columns := columns_in(node)) == 1
            and (levels := self._learnt.get(f"levels of {node.text}"))
        }

    def matrices(
        self,
        frame: pd.DataFrame,
        random_intercepts: bool = True,
        *,
        allow_new_groups: bool = False,
        name: str = "the table",
    ) -> Matrices:
        """Code a table. Errors call it `name`, and give its rows by their index labels.

        With `allow_new_groups`, a row of a group that no haul had gets no random intercept.
        """
        terms = self.formula._terms
        evaluator = Evaluator(frame, self._learnt, learning=False, name=name)
        groups = terms.groups if random_intercepts else ()
        try:
            matrices = _build(terms, evaluator, groups, allow_new_groups=allow_new_groups)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise _damaged() from error
        if matrices.names != self.column_names:
            raise _damaged()
        return matrices

    def to_json(self) -> dict[str, Any]:
        """Plain lists, strings and numbers."""
        return {
            "format_version": _FORMAT_VERSION,
            "formula": self.formula.text,
            "columns": list(self.column_names),
            "learnt": self._learnt,
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Design":
        """Undo `to_json`. The formula is checked afresh."""
        try:
            version, text = document["format_version"], document["formula"]
            columns, learnt = tuple(document["columns"]), dict(document["learnt"])
        except (LookupError, TypeError, ValueError) as error:
            raise _damaged() from error
        if version != _FORMAT_VERSION:
            raise InputError(
                f"The saved formula has format version {quoted(version)}. Upgrade torchassess."
            )
        return cls(parse_formula(text), columns, learnt)


def parse_formula(text: str) -> Formula:
    """Read and check a formula such as ``catch ~ 0 + factor(year) + s(depth) + (1 | vessel)``."""
    example = "as in 'catch ~ 0 + factor(year)'"
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, {example}.")
    tree = parse(text)
    if tree.value != "~" or tree.kind not in ("binary", "prefix"):
        raise InputError(f"The formula {quoted(text)} needs a ~ after the response, {example}.")
    *left, right = tree.children
    if left and left[0].kind != "name":
        raise InputError(
            f"The response {quoted(left[0].text)} must be a column's name, {example}. The family "
            "sets the scale, and effort is given apart. An unusual name goes in `back-ticks`."
        )
    formula = Formula(text.strip(), left[0].value if left else None, expand(right))
    if formula.response in formula.variables:
        raise InputError(f"The response {quoted(formula.response)} is also right of the ~.")
    return formula


def collinear_columns(
    matrix: Floats, names: Sequence[str], *, tolerance: float = 1e-7
) -> list[tuple[str, list[str]]]:
    """Each column that is a combination of earlier ones, with those; none for a zero column."""
    norms = np.linalg.norm(matrix, axis=0)
    # The triangular factor has the same inner products between columns, and few rows.
    reduced = np.asarray(np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r"))
    basis = np.zeros((len(reduced), 0))
    kept: list[int] = []
    found = []
    for position, column in enumerate(reduced.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > tolerance:
            basis = np.column_stack([basis, rest / length])
            kept.append(position)
            continue
        weights = np.linalg.solve(basis.T @ reduced[:, kept], basis.T @ column)
        partners = [names[kept[j]] for j in np.flatnonzero(np.abs(weights) > 10 * tolerance)]
        found.append((names[position], partners))
    return found


def _columns(terms: Iterable[Term]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for term in terms for n in term for name in columns_in(n)))


def _damaged() -> InputError:
    return InputError("The saved levels and bases do not match the formula. Fit the model again.")


def _build(
    terms: Terms, evaluator: Evaluator, groups: Sequence[Term], *, allow_new_groups: bool
) -> Matrices:
    frame = evaluator.frame
    with np.errstate(all="ignore"):
        columns, names, crossings = _fixed_columns(terms, evaluator)
        blocks = []
        for node in terms.smooths:
            line, basis = evaluator.smooth(node)
            columns.append(line[:, None])
            names.append(f"{node.text}linear")
            labels = tuple(str(number + 1) for number in range(basis.shape[1]))
            blocks.append(RandomBlock(node.text, "smooth", labels, _basis=basis))
    fixed = np.hstack([np.zeros((len(frame), 0)), *columns])
    if not (finite := np.isfinite(fixed)).all():
        raise InputError(
            f"In {evaluator.name}, {names[finite.all(axis=0).argmin()]} is too large in "
            f"{places(frame.index[~finite.all(axis=1)], frame.index.name)}. Use scale()."
        )
    blocks += [_intercept_block(group, evaluator, allow_new_groups) for group in groups]
    offset = sum((evaluator.numbers(node) for node in terms.offsets), np.zeros(len(frame)))
    return Matrices(fixed, tuple(names), offset, tuple(blocks), tuple(crossings))


def _fixed_columns(
    terms: Terms, evaluator: Evaluator
) -> tuple[list[Floats], list[str], list[Crossing]]:
    crossings = []
    nodes = {node.text: node for term in terms.fixed for node in term}
    values = {text: evaluator.variable(node) for text, node in nodes.items()}
    rows = len(evaluator.frame)
    columns, names = ([np.ones((rows, 1))], ["(Intercept)"]) if terms.intercept else ([], [])
    for term, skips in zip(terms.fixed, _levels_skipped(terms, values), strict=True):
        parts = [(node, values[node.text], skip) for node, skip in zip(term, skips, strict=True)]
        part_names = [_names(*part) for part in parts]
        if len(names) + math.prod(map(len, part_names)) > MAX_COLUMNS:
            raise InputError(
                f"With {quoted(term_label(term))}, the formula has more than {MAX_COLUMNS:,} "
                "coefficients. Is a continuous column used as a factor? Many groups are better "
                "written as (1 | group)."
            )
        if not all(part_names):
            continue
        product = np.ones((rows, 1))
        for _, value, skip in parts:
            if isinstance(value, Factor):
                value = _indicators(value.codes - skip, len(value.levels) - skip)
            width = value.shape[1] * product.shape[1]
            product = (value[:, :, None] * product[:, None, :]).reshape(rows, width)
        columns.append(product)
        if factors := {node.text: each for node, each, _ in parts if isinstance(each, Factor)}:
            crossings.append(Crossing(factors, range(len(names), len(names) + product.shape[1])))
        # The first part's columns vary fastest.
        names += [":".join(chosen[::-1]) for chosen in itertools.product(*part_names[::-1])]
    return columns, names, crossings


def _levels_skipped(terms: Terms, values: Mapping[str, Factor | Floats]) -> list[list[int]]:
    """For each part of each term: 1 if a factor there loses its first level, and 0 if not.

    It loses it if the term without it is empty or lies within an earlier term. Where there is
    no intercept, the very first factor keeps all its levels.
    """
    sets = [{node.text for node in term} for term in terms.fixed]
    has_baseline = terms.intercept
    skips: list[list[int]] = []
    for position, term in enumerate(terms.fixed):
        skips.append([])
        for node in term:
            margin = sets[position] - {node.text}
            skip = not margin or any(margin <= earlier for earlier in sets[:position])
            if not has_baseline and isinstance(values[node.text], Factor):
                skip, has_baseline = False, True
            skips[-1].append(int(skip))
    return skips


def _names(node: Node, value: Factor | Floats, skip: int) -> list[str]:
    if isinstance(value, Factor):
        return [node.text + level for level in value.levels[skip:]]
    if value.shape[1] == 1:
        return [node.text]
    return [f"{node.text}{number + 1}" for number in range(value.shape[1])]


def _indicators(codes: NDArray[np.intp], count: int) -> Floats:
    return (codes[:, None] == np.arange(count)).astype(np.float64)


def _intercept_block(group: Term, evaluator: Evaluator, allow_new: bool) -> RandomBlock:
    label = term_label(group)
    factors = [evaluator.factor(node) for node in group]
    cells, codes = np.unique([factor.codes for factor in factors], axis=1, return_inverse=True)
    names = [
        ":".join(factor.levels[code] for factor, code in zip(factors, cell, strict=True))
        for cell in cells.T
    ]
    factor = Factor(codes.ravel(), names)
    levels = evaluator.remember(f"groups of {label}", lambda: names)
    factor = factor.recoded(levels) if allow_new else evaluator.with_levels(factor, levels, label)
    return RandomBlock(label, "intercept", tuple(levels), factor.codes)

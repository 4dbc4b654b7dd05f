"""Formulas as R users type them, and the design matrices that they give.

``parse_formula`` checks the text against a list of allowed functions. ``Formula.bind`` learns
levels, centres and bases from the hauls. ``Design.matrices`` then codes the hauls, or the grid,
as R's ``model.matrix`` does with treatment contrasts.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.index.formula._bases import Floats
from torchassess.index.formula._functions import columns_in, options
from torchassess.index.formula._matrices import Matrices, code
from torchassess.index.formula._smooths import Recent
from torchassess.index.formula._syntax import parse
from torchassess.index.formula._terms import Term, Terms, expand
from torchassess.index.formula._values import Evaluator

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Formula:
    """A formula that has been checked. `response` is None for one such as ``~ depth``."""

    text: str
    response: str | None
    terms: Terms = field(repr=False, compare=False)

    @property
    def prediction_variables(self) -> tuple[str, ...]:
        """The columns that are needed when the random intercepts are left out."""
        terms = self.terms
        slopes = [term for each in terms.slopes for term in each.effects.fixed]
        return _columns([*terms.fixed, terms.smooths, terms.offsets, terms.varying, *slopes])

    @property
    def effect_terms(self) -> list[tuple[str, ...]]:
        """The columns of each fixed term and each smooth."""
        smooths = [(call,) for call in self.terms.smooths]
        return [_columns([term]) for term in (*self.terms.fixed, *smooths)]

    @property
    def random_groups(self) -> tuple[str, ...]:
        """The columns that define the groups of random intercepts and slopes."""
        return _columns([*self.terms.groups, *(each.group for each in self.terms.slopes)])

    @property
    def variables(self) -> tuple[str, ...]:
        """All the columns on the right-hand side."""
        return tuple(dict.fromkeys(self.prediction_variables + self.random_groups))

    def offsets_of(self, column: str) -> list[str]:
        """The text of each offset that reads this column."""
        return [node.text for node in self.terms.offsets if column in columns_in(node)]

    def bind(self, frame: pd.DataFrame, *, name: str = "the hauls") -> "Design":
        """Learn levels, centres and bases from the table that will be fitted."""
        learnt: dict[str, Any] = {}
        evaluator = Evaluator(frame, learnt, learning=True, name=name)
        matrices = code(self.terms, evaluator, {}, groups=True, allow_new_groups=False)
        return Design(self, matrices.names, learnt)


@dataclass(frozen=True)
class Design:
    """A formula with what it learnt from the hauls, which codes any table in the same way."""

    formula: Formula
    column_names: tuple[str, ...]
    _learnt: dict[str, Any] = field(repr=False)
    _recent: Recent = field(default_factory=dict, repr=False, compare=False)

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of each column that is, alone, a factor in a fixed term or a smooth."""
        terms = self.formula.terms
        by = [(node,) for call in terms.smooths if (node := options(call)["by"])]
        return {
            columns[0]: tuple(levels)
            for term in (*terms.fixed, *by)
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
        terms = self.formula.terms
        evaluator = Evaluator(frame, self._learnt, learning=False, name=name)
        try:
            matrices = code(
                terms,
                evaluator,
                self._recent,
                groups=random_intercepts,
                allow_new_groups=allow_new_groups,
            )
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

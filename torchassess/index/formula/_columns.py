"""The columns of a formula's fixed terms, as R's ``model.matrix`` codes and names them."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.index.formula._bases import Floats
from torchassess.index.formula._syntax import Node
from torchassess.index.formula._terms import Terms, term_label
from torchassess.index.formula._values import Categorical, Evaluator

MAX_COLUMNS = 2_000


@dataclass(frozen=True)
class Crossing:
    """The factors of one fixed term, by their text, and the term's columns."""

    factors: dict[str, Categorical]
    columns: range

    def name(self, codes: Iterable[int]) -> str:
        """``year 2014 with region north``, from a code for each factor."""
        pairs = zip(self.factors.items(), codes, strict=True)
        return " with ".join(
            re.sub(r"^factor\((.*)\)$", r"\1", text) + f" {factor.levels[code]}"
            for (text, factor), code in pairs
        )


class DesignColumns(NamedTuple):
    """A matrix (n, p), with each column's name and the label of its term."""

    matrix: Floats
    names: list[str]
    terms: list[str]
    crossings: list[Crossing]


def fixed_columns(terms: Terms, evaluator: Evaluator) -> DesignColumns:
    """Code the intercept and the fixed terms."""
    crossings = []
    nodes = {node.text: node for term in terms.fixed for node in term}
    values = {text: evaluator.variable(node) for text, node in nodes.items()}
    rows = len(evaluator.frame)
    columns, names = ([np.ones((rows, 1))], ["(Intercept)"]) if terms.intercept else ([], [])
    labels = names.copy()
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
            if isinstance(value, Categorical):
                value = indicators(value.codes - skip, len(value.levels) - skip)
            width = value.shape[1] * product.shape[1]
            product = (value[:, :, None] * product[:, None, :]).reshape(rows, width)
        columns.append(product)
        if factors := {node.text: each for node, each, _ in parts if isinstance(each, Categorical)}:
            crossings.append(Crossing(factors, range(len(names), len(names) + product.shape[1])))
        # The first part's columns vary fastest.
        names += [":".join(chosen[::-1]) for chosen in itertools.product(*part_names[::-1])]
        labels += [term_label(term)] * product.shape[1]
    return DesignColumns(np.hstack([np.zeros((rows, 0)), *columns]), names, labels, crossings)


def _levels_skipped(terms: Terms, values: Mapping[str, Categorical | Floats]) -> list[list[int]]:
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
            if not has_baseline and isinstance(values[node.text], Categorical):
                skip, has_baseline = False, True
            skips[-1].append(int(skip))
    return skips


def _names(node: Node, value: Categorical | Floats, skip: int) -> list[str]:
    if isinstance(value, Categorical):
        return [node.text + level for level in value.levels[skip:]]
    if value.shape[1] == 1:
        return [node.text]
    return [f"{node.text}{number + 1}" for number in range(value.shape[1])]


def indicators(codes: NDArray[np.intp], count: int) -> Floats:
    """The (n, count) matrix with a 1 at each row's code."""
    return (codes[:, None] == np.arange(count)).astype(np.float64)

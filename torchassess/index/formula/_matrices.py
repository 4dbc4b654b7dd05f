"""A table coded by a formula: its fixed columns, and the blocks of its random effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess._wording import places
from torchassess.index.formula._bases import Floats
from torchassess.index.formula._columns import Crossing, fixed_columns, indicators
from torchassess.index.formula._smooths import Recent, curves, scaled
from torchassess.index.formula._syntax import Node
from torchassess.index.formula._terms import Slopes, Term, Terms, term_label
from torchassess.index.formula._values import Categorical, Evaluator

MAX_SLOPES = 6
MAX_VARYING = 20


@dataclass(frozen=True)
class RandomBlock:
    """What one random effect multiplies.

    =========  ======================================  ==============================
    Kind       Its coefficients                        `name`
    =========  ======================================  ==============================
    varying    One field, times the one column         ``varying(depth)``
    smooth     One for each column, with one SD        ``s(depth)``
    intercept  One for each level, with one SD         ``vessel``
    slope      For each level, one for each column     ``1 + depth | vessel``
    =========  ======================================  ==============================

    Attributes
    ----------
    labels : tuple of str
        The levels of the groups.
    codes : (n,) int array or None
        Each row's level; -1 for a new level, where those are allowed.
    columns : (n, q) float array or None
        They are of order one, whatever the covariates' units.
    sizes
        What each column of a slope or a field was divided by, under its name.
    """

    name: str
    kind: Literal["varying", "smooth", "intercept", "slope"]
    labels: tuple[str, ...] = ()
    codes: NDArray[np.intp] | None = None
    columns: Floats | None = None
    sizes: tuple[tuple[str, float], ...] = ()

    @cached_property
    def matrix(self) -> Floats:
        """The columns; for an intercept, those of its levels."""
        if self.columns is not None:
            return self.columns
        return indicators(np.asarray(self.codes), len(self.labels))


@dataclass(frozen=True)
class Matrices:
    """The linear predictor is fixed @ β + offset, plus each block's random effect.

    Attributes
    ----------
    fixed : (n, p) float array
    names, terms : tuple of str
        R's names of the p columns, and of the term that each is from.
    offset : (n,) float array
    random : tuple of RandomBlock
        The varying coefficients, the smooths, the random intercepts and the random slopes.
    crossings : tuple of Crossing
        One for each fixed term that has a factor.
    """

    fixed: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]
    offset: Floats
    random: tuple[RandomBlock, ...]
    crossings: tuple[Crossing, ...] = ()


@np.errstate(all="ignore")
def code(
    terms: Terms, evaluator: Evaluator, recent: Recent, *, groups: bool, allow_new_groups: bool
) -> Matrices:
    """Code the evaluator's table. Without `groups`, the columns after the bars are not read."""
    fixed, names, labels, crossings = fixed_columns(terms, evaluator)
    blocks = [block for call in terms.varying for block in _varying(call, evaluator)]
    for call in terms.smooths:
        for curve in curves(call, evaluator, recent):
            fixed = np.column_stack([fixed, *curve.fixed.values()])
            names += curve.fixed
            labels += [call.text] * len(curve.fixed)
            blocks.append(RandomBlock(curve.name, "smooth", columns=curve.penalized))
    if not (finite := np.isfinite(fixed)).all():
        rows = evaluator.frame.index
        raise InputError(
            f"In {evaluator.name}, {names[finite.all(axis=0).argmin()]} is too large in "
            f"{places(rows[~finite.all(axis=1)], rows.name)}. Use scale()."
        )
    for group in terms.groups if groups else ():
        levels = _levels(group, evaluator, allow_new_groups)
        blocks.append(RandomBlock(term_label(group), "intercept", *levels))
    for slopes in terms.slopes:
        levels = _levels(slopes.group, evaluator, allow_new_groups) if groups else ((), None)
        blocks.append(RandomBlock(slopes.label, "slope", *levels, *_slopes(slopes, evaluator)))
    offset = sum((evaluator.numbers(node) for node in terms.offsets), np.zeros(len(fixed)))
    return Matrices(fixed, tuple(names), tuple(labels), offset, tuple(blocks), tuple(crossings))


def _varying(call: Node, evaluator: Evaluator) -> list[RandomBlock]:
    """A number gets one field, and a factor one for each level."""
    value = evaluator.variable(call.children[0])
    if not isinstance(value, Categorical):
        columns = {call.text: value}
    elif len(value.levels) <= MAX_VARYING:
        each = indicators(value.codes, len(value.levels)).T[:, :, None]
        columns = {f"{call.text}[{level}]": x for level, x in zip(value.levels, each, strict=True)}
    else:
        raise InputError(f"{call.text} can have {MAX_VARYING} levels, not {len(value.levels):,}.")
    blocks = []
    for name, column in columns.items():
        column, size = scaled(column, name, evaluator, column[:, 0] != 0)
        blocks.append(RandomBlock(name, "varying", columns=column, sizes=((name, size),)))
    return blocks


def _slopes(slopes: Slopes, evaluator: Evaluator) -> tuple[Floats, tuple[tuple[str, float], ...]]:
    matrix, names, _, _ = fixed_columns(slopes.effects, evaluator)
    if not 0 < len(names) <= MAX_SLOPES:
        raise InputError(
            f"({slopes.label}) has {len(names):,} coefficients for each group, and can have 1 to "
            f"{MAX_SLOPES}. For the levels of a factor, write (1 | group:factor)."
        )
    pairs = zip(names, matrix.T, strict=True)
    columns, sizes = zip(*(scaled(x[:, None], n, evaluator, x != 0) for n, x in pairs), strict=True)
    return np.hstack(columns), tuple(zip(names, sizes, strict=True))


def _levels(
    group: Term, evaluator: Evaluator, allow_new: bool
) -> tuple[tuple[str, ...], NDArray[np.intp] | None]:
    label = term_label(group)
    factors = [evaluator.factor(node) for node in group]
    cells, codes = np.unique([factor.codes for factor in factors], axis=1, return_inverse=True)
    names = [
        ":".join(factor.levels[code] for factor, code in zip(factors, cell, strict=True))
        for cell in cells.T
    ]
    factor = Categorical(codes.ravel(), names)
    levels = evaluator.remember(f"groups of {label}", lambda: names)
    factor = factor.recoded(levels) if allow_new else evaluator.with_levels(factor, levels, label)
    return tuple(levels), factor.codes

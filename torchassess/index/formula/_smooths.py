"""A smooth as a mixed model: unpenalized columns, and columns with independent normal effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess.index.formula import _bases as bases
from torchassess.index.formula._bases import Floats
from torchassess.index.formula._functions import arguments, options
from torchassess.index.formula._syntax import Node
from torchassess.index.formula._values import Categorical, Evaluator

MAX_CURVES = 100

Recent = dict[str, tuple[Floats, tuple[Floats, Floats]]]
"""For each surface, the last points that it was asked about, and its columns there."""


@dataclass(frozen=True)
class Curve:
    """One smooth, or one level's copy of it. It has one SD.

    Attributes
    ----------
    fixed
        The unpenalized columns (n,), by name.
    penalized : (n, q)
    """

    name: str
    fixed: dict[str, Floats]
    penalized: Floats


def curves(call: Node, evaluator: Evaluator, recent: Recent) -> list[Curve]:
    """The curves of a call of ``s``: one, or with ``by =`` a factor, one for each level.

    Each is scaled so that its SD is its root mean square over the hauls that it applies to.
    """
    given = options(call)
    points = np.column_stack([evaluator.numbers(node) for node in arguments(call)])
    remedy = "Lower k, or use the column as a factor."
    evaluator.require_distinct(points, given["k"], call, remedy)
    record = evaluator.remember(call.text, lambda: _learn(call, points, given))
    linear, penalized = _columns(call, points, record, recent)
    names = {0: [], 1: ["linear"], 2: ["linear1", "linear2"]}[linear.shape[1]]
    fixed = dict(zip(names, linear.T, strict=True))
    if given["by"] is None:
        return [Curve(call.text, {call.text + k: v for k, v in fixed.items()}, penalized)]

    by = evaluator.variable(given["by"])
    if isinstance(by, Categorical):
        if len(by.levels) > MAX_CURVES:
            raise InputError(f"{call.text} can have {MAX_CURVES} levels, not {len(by.levels):,}.")
        factors = {f"{call.text}[{level}]": by.codes == n for n, level in enumerate(by.levels)}
    else:
        # The curve is then the coefficient of `by`, whose mean no other term holds.
        evaluator.require_distinct(by, 2, given["by"], f"Remove it from {call.text}.")
        factors, fixed = {call.text: by[:, 0]}, {"constant": np.ones(len(by)), **fixed}
        penalized = penalized + record["means"]
    return [
        Curve(
            name,
            {name + key: column * factor for key, column in fixed.items()},
            scaled(penalized * factor[:, None], name, evaluator, factor != 0)[0],
        )
        for name, factor in factors.items()
    ]


def scaled(
    columns: Floats, name: str, evaluator: Evaluator, rows: NDArray[np.bool_]
) -> tuple[Floats, float]:
    """Divide by the root mean square length of these `rows` among the hauls; return that too."""

    def learn() -> float:
        size = float(np.sqrt(np.square(columns[rows]).sum() / max(rows.sum(), 1)))
        if not 0 < size < np.inf:
            raise InputError(
                f"In {evaluator.name}, {name} is always zero, or too large. Remove the term, or "
                "use scale()."
            )
        return size

    size = evaluator.remember(f"size of {name}", learn)
    return columns / size, size


def _learn(call: Node, points: Floats, given: dict[str, Any]) -> dict[str, Any]:
    if points.shape[1] > 1:
        if np.linalg.matrix_rank(points - points.mean(axis=0)) < 2:
            raise InputError(f"The points of {call.text} lie on a line. Smooth one column alone.")
        return bases.learn_surface(points, given["k"])
    x = points[:, 0]
    if given["bs"] == "tp":
        return bases.learn_spline(x, given["k"])
    ends = [given[end] for end in ("lower", "upper") if given[end] is not None]
    if ends and not ends[0] <= x.min() <= x.max() <= ends[1]:
        raise InputError(
            f"In {call.text}, the hauls run from {x.min():g} to {x.max():g}, beyond the ends."
        )
    return bases.learn_cycle(x, given["k"], ends)


def _columns(
    call: Node, points: Floats, record: dict[str, Any], recent: Recent
) -> tuple[Floats, Floats]:
    if options(call)["bs"] == "cc":
        return points[:, :0], bases.cycle(points[:, 0], record)
    if points.shape[1] == 1:
        line, penalized = bases.spline(points[:, 0], record)
        return line[:, None], penalized
    # A surface costs cells × knots, and the same cells are coded year after year.
    known = recent.get(call.text)
    if known is None or not np.array_equal(known[0], points):
        known = recent[call.text] = points, bases.surface(points, record)
    return known[1]

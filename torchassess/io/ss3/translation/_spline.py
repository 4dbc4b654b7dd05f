"""Selectivity through knots: splines, and straight lines."""

from collections.abc import Sequence

import numpy as np

from torchassess.io.ss3.files._parameters import ParameterLine
from torchassess.io.ss3.files._selectivity import Selectivity
from torchassess.io.ss3.translation._context import Fields, Reading

SPLINES = (27, 42)
_CUT_BELOW = 10
_FLOOR = {"value": -10.0, "fixed": True}
# ADMB takes a slope this large to mean an end without curvature.
_NO_SLOPE = 0.99e30


def spline(
    context: Reading, given: Selectivity, points: Sequence[float] | np.ndarray, origin: int
) -> Fields:
    """Return the curve. Bin numbers count `points` from `origin`."""
    scaled, count = given.pattern == 42, given.special
    code, first, last, *rest = given.curve[2 * scaled :]
    if scaled and int(given.curve[0].value) in (1, 2, 11, 12):
        what = "a spline scaled from bin 1, 2, 11 or 12, which Stock Synthesis takes for its code"
        context.refuse(what, given.place)
    fields: Fields = {
        "kind": "spline",
        "knots": [_steady(context, knot) for knot in rest[:count]],
        "values": rest[count:],
        "first_slope": first if first.value <= _NO_SLOPE else None,
        "last_slope": last if last.value <= _NO_SLOPE else None,
        "cut_below": code.value >= _CUT_BELOW,
    }
    if scaled:
        fields["mean_over"] = _scaled_over(context, given, points, origin)
    return fields


def straight_lines(context: Reading, given: Selectivity) -> Fields:
    """Return size pattern 6 or 43: evenly spaced knots, and a line up to them from e⁻¹⁰."""
    scaled, points = given.pattern == 43, context.midpoints
    start, end, *values = given.curve[2 * scaled :]
    first, last = _steady(context, start), _steady(context, end)
    step = (last - first) / max(len(values) - 1, 1)
    if len(values) < 2 or step < np.diff(points).max() or first + step < points[0]:
        context.refuse("selectivity knots that are closer together than the bins", given.place)
        return {}
    knots = np.cumsum([first, *[step] * (len(values) - 1)]).tolist()
    if knots[-1] > last:  # by rounding alone, and then Stock Synthesis never takes the last value
        knots, values = knots[:-1], values[:-1]
    fields: Fields = {"kind": "spline", "straight": True, "knots": knots, "values": values}
    if points[0] < first:
        fields |= {"knots": [points[0], *knots], "values": [_FLOOR, *values]}
    return fields | {"mean_over": _scaled_over(context, given, points, 1) if scaled else None}


def _scaled_over(
    context: Reading, given: Selectivity, points: Sequence[float] | np.ndarray, origin: int
) -> list[float]:
    numbers = [int(_steady(context, one)) - origin for one in given.curve[:2]]
    low, high = np.clip(numbers, 0, len(points) - 1)
    return [float(points[low]), float(points[max(low, high)])]


def _steady(context: Reading, line: ParameterLine) -> float:
    """Return a value that has no derivative in Stock Synthesis, if nothing changes it."""
    variation = line.variation
    varies = variation is not None and bool(
        variation.block_pattern
        or variation.environment_variable
        or (variation.deviations and variation.deviations.values.any())
    )
    if line.phase >= 0 or varies:
        context.refuse(f"an estimated or varying {line.label}", line.place)
    return line.value

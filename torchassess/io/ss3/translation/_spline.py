"""Spline selectivity."""

from collections.abc import Sequence

import numpy as np

from torchassess.io.ss3.files._parameters import ParameterLine
from torchassess.io.ss3.files._selectivity import Selectivity
from torchassess.io.ss3.translation._context import Fields, Reading

SPLINES = (27, 42)
_CUT_BELOW = 10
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
        numbers = [int(_steady(context, one)) - origin for one in given.curve[:2]]
        low, high = np.clip(numbers, 0, len(points) - 1)
        fields["mean_over"] = [float(points[low]), float(points[max(low, high)])]
    return fields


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

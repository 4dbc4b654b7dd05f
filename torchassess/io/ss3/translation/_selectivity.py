"""Selectivity and retention."""

from typing import Any

import numpy as np

from torchassess.io.ss3.files._data import FleetLine
from torchassess.io.ss3.files._parameters import ParameterLine
from torchassess.io.ss3.files._selectivity import Selectivity
from torchassess.io.ss3.translation._context import Fields, Reading, safe_name
from torchassess.io.ss3.translation._parameters import Offset, is_constant
from torchassess.io.ss3.translation._spline import SPLINES, spline, straight_lines

_DOUBLE_NORMAL = ("peak", "top_logit", "log_ascending", "log_descending")
_DOGLEG = ("bend", "log_ratio_first", "log_ratio_bend", "log_ratio_last")
_SHARE = ("midpoint", "width", "asymptote_logit", "male_offset")
_DISCARD_ALL = 3
# Values at or below this are codes, not numbers.
_CODE = -999


def gear(context: Reading, fleet: FleetLine) -> Fields:
    """Return a fleet's selectivity and retention."""
    by_size = context.control.size_selectivity[fleet.number - 1]
    by_age = context.control.age_selectivity[fleet.number - 1]
    if context.empirical and (by_size.pattern or by_size.discard):
        context.refuse(f"size selectivity or retention with weights at age, in {fleet.name}")
    return {
        "length_selectivity": _with_sexes(context, by_size, _size_curve(context, by_size)),
        "age_selectivity": _with_sexes(context, by_age, _age_curve(context, by_age)),
        "retention": _retention(context, by_size, by_age),
    }


def _mirror(context: Reading, given: Selectivity) -> Fields:
    if given.male:
        context.refuse("a male option on a mirrored selectivity", given.place)
    return {"kind": "mirror", "fleet": safe_name(context.size.fleets[given.special - 1].name)}


def _setting(context: Reading, parameter: ParameterLine) -> int:
    """Return the value of a parameter line that is really a whole-number setting."""
    if not is_constant(parameter):
        context.refuse(f"an estimated or varying {parameter.label}", parameter.place)
    return int(parameter.value)


def _is_code(context: Reading, parameter: ParameterLine) -> bool:
    blocks = parameter.variation.block_parameters if parameter.variation else []
    if any(one.value <= _CODE for one in (parameter, *blocks)) and not is_constant(parameter):
        context.refuse(f"a code in the estimated or varying {parameter.label}", parameter.place)
    return parameter.value <= _CODE


def _point(context: Reading, given: Selectivity, points: Any, index: int) -> float:
    if not 0 <= index < len(points):
        context.refuse("a selectivity bin that the model does not have", given.place)
    return float(points[min(max(index, 0), len(points) - 1)])


def _size_curve(context: Reading, given: Selectivity) -> Fields | None:
    pattern, points = given.pattern, context.midpoints
    if pattern == 1:
        return {"kind": "logistic", "midpoint": given.curve[0], "width": given.curve[1]}
    if pattern == 15:
        return _mirror(context, given)
    if pattern in (5, 11):
        low, high = (_setting(context, one) for one in given.curve)
        high = high if 0 < high <= len(points) else len(points)
        window = {
            "first": _point(context, given, points, max(low, 1) - 1),
            "last": points[high - 1],
        }
        return (_mirror(context, given) if pattern == 5 else {"kind": "window"}) | window
    if pattern in (6, 43):
        return straight_lines(context, given)
    if pattern == 9:
        curve = _double_logistic(context, given)
        return curve | {"first": _point(context, given, points, max(curve["first"], 1) - 1)}
    if pattern == 25:
        return _exponential_logistic(given)
    if pattern in (2, 23, 24):
        bins, data_bins = context.length_bins, context.data.length_bins
        curve = _double_normal(context, given, points, 1)
        start = int(np.searchsorted(bins, data_bins[0])) if len(data_bins) else 0
        if 0 < start < len(bins) and given.curve[4].value >= -1000:
            curve["first"] = points[start]
        step = np.diff(context.data.population_length_bins)[len(bins) // 2 - 1]
        return curve | {"step": step, "scale_final": _scales_final(context, given)}
    if pattern in SPLINES:
        return spline(context, given, points, 1)
    if pattern:
        context.refuse(f"size selectivity pattern {pattern}", given.place)
    return None


def _scales_final(context: Reading, given: Selectivity) -> bool:
    """Pattern 2 is what pattern 24 used to be. They differ only for the sex that is scaled."""
    return given.pattern == 24 and not (given.male >= 3 and context.older_than(17))


def _age_curve(context: Reading, given: Selectivity) -> Fields | None:
    pattern, ages = given.pattern, range(context.size.max_age + 1)
    if given.minimum_age:
        context.refuse("a least selected age in the hundreds of a pattern", given.place)
    if pattern == 10:
        return {"kind": "window", "first": 1}
    if pattern == 11:
        first, last = (_setting(context, one) for one in given.curve)
        return {"kind": "window", "first": first, "last": last}
    if pattern == 12:
        return {"kind": "logistic", "midpoint": given.curve[0], "width": given.curve[1]}
    if pattern == 15:
        return _mirror(context, given)
    if pattern == 14:
        return _logits(context, given)
    if pattern == 17:
        return _random_walk(context, given)
    if pattern == 19:
        return _double_logistic(context, given)
    if pattern == 20:
        return _double_normal(context, given, ages, 0) | {"scale_final": False}
    if pattern == 26:
        return _exponential_logistic(given)
    if pattern in SPLINES:
        return spline(context, given, ages, 0)
    if pattern:
        context.refuse(f"age selectivity pattern {pattern}", given.place)
    return None


def _double_normal(context: Reading, given: Selectivity, points: Any, origin: int) -> Fields:
    """Codes count `points` from `origin`."""
    curve: Fields = {
        "kind": "double_normal",
        **dict(zip(_DOUBLE_NORMAL, given.curve, strict=False)),
    }
    initial, final = given.curve[4:]
    if not _is_code(context, initial):
        curve["initial_logit"] = initial
    elif initial.value < -1000 and (index := -1001 - int(initial.value) - origin) >= 0:
        curve["unselected_until"] = _point(context, given, points, index)
    if not _is_code(context, final):
        curve["final" if given.pattern == 23 else "final_logit"] = final
    elif final.value < -1000:
        curve["last"] = _point(context, given, points, -1000 - int(final.value) - origin)
    return curve


def _double_logistic(context: Reading, given: Selectivity) -> Fields:
    rise, rise_slope, fall, fall_slope, first, relative = given.curve
    if not (is_constant(relative, 0) or is_constant(relative, 1)):
        context.refuse(f"{relative.label} other than a fixed 0 or 1", relative.place)
    return {
        "kind": "double_logistic",
        "ascending_midpoint": rise,
        "ascending_slope": rise_slope,
        "descending_midpoint": Offset(fall, rise) if relative.value else fall,
        "descending_slope": fall_slope,
        "first": _setting(context, first),
    }


def _exponential_logistic(given: Selectivity) -> Fields:
    fields = dict(zip(("slope", "peak_share", "dome"), given.curve, strict=True))
    return {"kind": "exponential_logistic", **fields}


def _logits(context: Reading, given: Selectivity) -> Fields:
    """A code repeats the age before."""
    values = given.curve[:1]
    if _is_code(context, values[0]):
        context.refuse(f"a code in {values[0].label}, which has no age before it", given.place)
    for one in given.curve[1:]:
        values.append(values[-1] if _is_code(context, one) else one)
    return {"kind": "by_age", "values": values, "top_logit": 9.0}


def _random_walk(context: Reading, given: Selectivity) -> Fields:
    """A code repeats the change before, and leading codes of -1000 mark unselected ages."""
    changes: list[ParameterLine | None] = [None]
    for one in given.curve[1:]:
        changes.append(changes[-1] if _is_code(context, one) else one)
    moving = [age for age, one in enumerate(changes) if one and not is_constant(one, 0)] or [1]
    unselected = [one.value == -1000 for one in given.curve]
    return {
        "kind": "random_walk",
        "start_age": moving[0] - 1,
        "changes": [one or 0.0 for one in changes[moving[0] : moving[-1] + 1]],
        "first": [*unselected, False].index(False),
        "last": -given.special if given.special < 0 else None,
    }


def _with_sexes(context: Reading, given: Selectivity, curve: Fields | None) -> Fields | None:
    offsets = given.sex_offsets
    if given.male in (1, 2):
        fields = dict(zip(_DOGLEG, offsets, strict=True))
        sex = "male" if given.male == 1 else "female"
        return {"kind": "dogleg", "curve": curve or {"kind": "window"}, "sex": sex, **fields}
    if not given.male or curve is None:
        return curve
    names = ["peak", "log_ascending", "log_descending", "final_logit"]
    names = ["midpoint", "width"] if curve["kind"] == "logistic" else names
    pairs = zip(names, offsets, strict=False)
    other = curve | {name: Offset(one, curve[name]) for name, one in pairs if name in curve}
    own_sex, other_sex = ("female", "male") if given.male == 3 else ("male", "female")
    return {"kind": "by_sex", own_sex: curve, other_sex: other | {"scale": offsets[-1]}}


def _retention(context: Reading, by_size: Selectivity, by_age: Selectivity) -> Fields | None:
    if by_age.discard and (by_age.discard != _DISCARD_ALL or by_size.pattern or by_size.discard):
        context.refuse(f"retention by age (discard option {by_age.discard})", by_age.place)
    if by_size.discard < 0:
        # Only the share kept is mirrored: all of the discards die.
        source = context.control.size_selectivity[-by_size.discard - 1]
        theirs = _retention(context, source, by_age) or {}
        return {name: theirs[name] for name in ("by", "kept", "dome") if name in theirs} or None
    if _DISCARD_ALL in (by_size.discard, by_age.discard):
        return {"by": "age"}
    if by_size.discard <= 0:
        return None
    fields: Fields = {"by": "length", "kept": dict(zip(_SHARE, by_size.retention, strict=False))}
    if dome := by_size.retention[4:]:
        fields["dome"] = dict(zip(("midpoint", "width", "male_offset"), dome, strict=True))
    if by_size.discard_mortality:
        midpoint, width, level, offset = by_size.discard_mortality
        if level.value > 1:
            context.refuse(f"{level.label} above 1", level.place)
        fields["discard_mortality"] = level
        fields["survival_ramp"] = {"midpoint": midpoint, "width": width, "male_offset": offset}
    return fields

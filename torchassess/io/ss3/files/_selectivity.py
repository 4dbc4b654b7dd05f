"""The control file's selectivity, retention and composition dispersion."""

import math
from dataclasses import dataclass

from torchassess.io.ss3.files._data import MAX_BINS, Data, FleetLine
from torchassess.io.ss3.files._parameters import ParameterLine, ParameterReader
from torchassess.io.ss3.files._splines import generate_spline

_GROUP = "selparm"
_FIXED_COUNTS = {
    0: (0, 4, 10, 15, 29),
    2: (1, 5, 11, 12, 16),
    3: (25, 26),
    4: (22,),
    6: (2, 3, 9, 19, 20, 23, 24),
    8: (7, 8, 13, 18),
}
_COUNTS = {pattern: count for count, patterns in _FIXED_COUNTS.items() for pattern in patterns}
_SIZE_PATTERNS = {*_COUNTS, 6, 21, 27, 42, 43}
_AGE_PATTERNS = {*_COUNTS, 14, 17, 27, 41, 42, 44, 45}
_DOUBLE_NORMAL = ("peak", "top_logit", "ascend_se", "descend_se", "start_logit", "end_logit")
_CURVE_LABELS = {
    ("Size", 1): ["Size_inflection", "Size_95%width"],
    ("Size", 2): [f"Size_DblN_{name}" for name in _DOUBLE_NORMAL],
    ("Size", 11): ["SizeSel=1_BinLo", "SizeSel=1_BinHi"],
    ("Size", 24): [f"Size_DblN_{name}" for name in _DOUBLE_NORMAL],
    ("Age", 11): ["minage@sel=1", "maxage@sel=1"],
    ("Age", 12): ["Age_inflection", "Age_95%width"],
    ("Age", 20): [f"Age_DblN_{name}" for name in _DOUBLE_NORMAL],
}
_RETENTION = ("infl", "width", "asymptote_logit", "maleoffset")
_DOME = ("dome_infl", "dome_width", "dome_maleoffset")
_DISCARD_MORTALITY = ("infl", "width", "level_old", "male_offset")


@dataclass(frozen=True)
class _Setup:
    axis: str
    fleet: FleetLine
    pattern: int
    discard: int
    male: int
    special: int
    minimum_age: int
    place: str


@dataclass(frozen=True)
class Selectivity:
    """One fleet's selectivity by size, or by age: its setup line's codes, and its parameters.

    `minimum_age` is the hundreds digit of an age pattern, which `pattern` no longer holds.
    """

    pattern: int
    discard: int
    male: int
    special: int
    minimum_age: int
    place: str
    curve: list[ParameterLine]
    retention: list[ParameterLine]
    discard_mortality: list[ParameterLine]
    sex_offsets: list[ParameterLine]


def read_selectivity(
    reader: ParameterReader, data: Data
) -> tuple[list[Selectivity], list[Selectivity], dict[int, ParameterLine]]:
    """Return selectivity by size and by age (one a fleet), and dispersion parameters by number."""
    fleets = data.dimensions.fleets
    setups = [_read_setup(reader, axis, fleet) for axis in ("Size", "Age") for fleet in fleets]
    curves = [_read_parameters(reader, setup, data) for setup in setups]
    dispersion: dict[int, ParameterLine] = {}
    sizes = tuple(method.settings for method in data.size_frequencies)
    kinds = {"Len": data.length_settings, "Age": data.age_settings, "Sz": sizes}
    for kind, settings in kinds.items():
        for one in settings:
            if one.parameter > len(dispersion) + 1:
                reader.tokens.fail("the data file must number its dispersion parameters in order.")
            if one.parameter > len(dispersion):
                label = f"ln(DM_{'beta' if one.error == 2 else 'theta'})_{kind}_P{one.parameter}"
                (dispersion[one.parameter],) = reader.full(_GROUP, [label])
    reader.variations(_GROUP)
    _skip_autoregressive_deviations(reader)
    return curves[: len(fleets)], curves[len(fleets) :], dispersion


def _read_setup(reader: ParameterReader, axis: str, fleet: FleetLine) -> _Setup:
    tokens, what = reader.tokens, f"{fleet.name}'s {axis.lower()} selectivity"
    minimum_age, pattern = divmod(tokens.count(f"the pattern of {what}"), 100)
    if pattern not in (_SIZE_PATTERNS if axis == "Size" else _AGE_PATTERNS):
        tokens.fail(f"pattern {pattern} of {what} is not supported.")
    discard = tokens.integer(f"the discard option of {what}", 1 - fleet.number, 4)
    male = tokens.choice(f"the male option of {what}", range(5))
    special = tokens.integer(f"the special option of {what}", -MAX_BINS, MAX_BINS)
    if pattern in (5, 15) and not 0 < special < fleet.number:
        tokens.fail(f"{what} must mirror a fleet with a lower number.")
    if pattern in (27, 42) and special < 2:
        tokens.fail(f"the spline of {what} needs two knots or more.")
    minimum_age *= axis == "Age"
    return _Setup(axis, fleet, pattern, discard, male, special, minimum_age, tokens.place)


def _curve_labels(setup: _Setup, data: Data) -> list[str]:
    if named := _CURVE_LABELS.get((setup.axis, setup.pattern)):
        return named
    if setup.pattern in (27, 42):
        knots = range(1, setup.special + 1)
        names = ["ScaleBinLo", "ScaleBinHi"] * (setup.pattern == 42) + ["Code", "GradLo", "GradHi"]
        names += [f"{kind}_{knot}" for kind in ("Knot", "Val") for knot in knots]
        return [f"{setup.axis}Spline_{name}" for name in names]
    ages, sexes, special = data.dimensions.max_age + 1, data.dimensions.sexes, setup.special
    walk = abs(special) + 1 if special else ages
    counts = _COUNTS | {6: 2 + special, 14: ages, 17: walk, 21: 2 * special, 41: 2 + walk}
    counts |= {43: 4 + special}
    counts |= dict.fromkeys((44, 45), 2 + sexes + sexes * special)
    return [f"{setup.axis}Sel_P{k + 1}" for k in range(counts[setup.pattern])]


def _sex_offset_labels(reader: ParameterReader, setup: _Setup) -> list[str]:
    fleet, by_size = setup.fleet, setup.axis == "Size"
    if setup.male == 0:
        return []
    names = ["MaleDogleg", "MaleatZero", "MaleatDogleg", "MaleatMaxage"]
    if setup.male >= 3:
        sex = "Male" if setup.male == 3 else "Fem"
        if by_size and setup.pattern == 1:
            names = [f"{sex}_{name}" for name in ("Infl", "Slope", "Scale")]
        elif setup.pattern in ((2, 24) if by_size else (20,)):
            names = [f"{sex}_{name}" for name in ("Peak", "Ascend", "Descend", "Final", "Scale")]
        else:
            reader.tokens.fail(
                f"male option {setup.male} ({setup.place}) does not go with selectivity pattern "
                f"{setup.pattern}."
            )
    if by_size:
        return [f"SzSel_{name}_{fleet.name}({fleet.number})" for name in names]
    return [f"AgeSel_{fleet.number}{name}_{fleet.name}" for name in names]


def _read_parameters(reader: ParameterReader, setup: _Setup, data: Data) -> Selectivity:
    suffix, letter = f"_{setup.fleet.name}({setup.fleet.number})", "AL"[setup.axis == "Size"]
    curve = reader.full(_GROUP, (label + suffix for label in _curve_labels(setup, data)))
    names = {1: _RETENTION, 2: _RETENTION, 4: _RETENTION + _DOME}.get(setup.discard, ())
    retention = reader.full(_GROUP, (f"Retain_{letter}_{name}{suffix}" for name in names))
    names = _DISCARD_MORTALITY if setup.discard in (2, 4) else ()
    mortality = reader.full(_GROUP, (f"DiscMort_{letter}_{name}{suffix}" for name in names))
    offsets = reader.full(_GROUP, _sex_offset_labels(reader, setup))
    if setup.pattern == 11 or (setup.axis, setup.pattern) == ("Size", 5):
        for parameter in curve:  # These are bin numbers.
            parameter.fix()
    if setup.pattern == 27:
        generate_spline(curve, data, setup.fleet, by_size=setup.axis == "Size")
    if retention and retention[2].low >= 0:
        if setup.axis == "Age":
            reader.tokens.unsupported("a retention asymptote by age that is not a logit")
        _asymptote_to_logit(retention[2])
    return Selectivity(
        setup.pattern,
        setup.discard,
        setup.male,
        setup.special,
        setup.minimum_age,
        setup.place,
        curve,
        retention,
        mortality,
        offsets,
    )


def _asymptote_to_logit(asymptote: ParameterLine) -> None:
    """Stock Synthesis takes a lower bound of 0 or more to mean a proportion, and converts it."""

    def convert(value: float) -> float:
        if not asymptote.low < value < asymptote.high:
            return -10.0 if value <= asymptote.low else 10.0
        return math.log(value / (1 - value)) if value < 1 else 999.0

    asymptote.value, asymptote.prior_mean = convert(asymptote.value), convert(asymptote.prior_mean)
    asymptote.low, asymptote.high = -10.0, 10.0


def _skip_autoregressive_deviations(reader: ParameterReader) -> None:
    tokens = reader.tokens
    if tokens.layout < 3 or tokens.integer("the switch for 2D autoregressive selectivity") <= 0:
        return
    while (row := tokens.numbers(11, "the 2D autoregressive setup"))[0] >= 0:
        tokens.unsupported("semi-parametric (2D autoregressive) selectivity")
        sigmas = int(min(max(row[5], row[3]), row[4], 1e6)) - int(max(row[3], -1e6)) + 1
        for _ in range(sigmas + 2 * (row[6] == 1)):
            reader.short(_GROUP, "sigmasel")

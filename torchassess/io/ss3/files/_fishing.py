"""The control file's fishing mortality and catchability."""

from dataclasses import dataclass

import numpy as np

from torchassess.io.ss3.files._data import BYCATCH, Data, FleetLine
from torchassess.io.ss3.files._parameters import FIXED, ParameterLine, ParameterReader
from torchassess.io.ss3.files._tokens import Floats, Rows, Tokens

HYBRID_PHASE = 99
_DEPLETION_UNITS = 34
_DETAIL = ("fleet:i", "year:i", "season:i", "value", "se", "phase:i")
_LINK_LABELS = {3: ["power"], 4: ["mirror_scale"], 5: ["offset"], 6: ["offset", "power"]}


@dataclass(frozen=True)
class Fishing:
    """How fishing mortality is found.

    Attributes
    ----------
    method
        1 Pope; 2 parameters; 3 hybrid; 4 parameters or hybrid, by fleet.
    initial
        The equilibrium F, by (fleet, season).
    rates
        For methods 2 and 4, by (fleet, year, season), wherever there is a catch. Phase 99 means
        that the rate is found by the hybrid method throughout.
    catch_se : (fleets, 1 + years, seasons)
        The data file's, with the control file's replacements.
    """

    ballpark: float
    ballpark_year: int
    method: int
    maximum: float
    tuning_iterations: int
    initial: dict[tuple[int, int], ParameterLine]
    rates: dict[tuple[int, int, int], ParameterLine]
    catch_se: Floats


@dataclass(frozen=True)
class Catchability:
    """One index's link to abundance. `extra` holds the link's own parameters, such as a power."""

    link: int
    link_info: int
    bias_adjusted: bool
    floating: bool
    base: ParameterLine
    extra: list[ParameterLine]
    extra_sd: ParameterLine | None


def read_fishing(reader: ParameterReader, data: Data) -> Fishing:
    """Read from the F ballpark to the initial F parameters."""
    tokens, size = reader.tokens, data.dimensions
    ballpark, year = tokens.number("the F ballpark"), tokens.integer("the F ballpark's year")
    method = tokens.choice("the F method", range(1, 5))
    maximum = tokens.number("the greatest F")
    place = tokens.place
    starts, iterations, details = _read_method(tokens, method, len(size.fleets))
    fisheries = [fleet for fleet in size.fleets if fleet.kind <= BYCATCH]
    initial = {
        (fleet.number, season): reader.short(
            "init_F", f"InitF_seas_{season}_flt_{fleet.number}{fleet.name}"
        )
        for season in range(1, size.seasons + 1)
        for fleet in fisheries
        if data.catch[fleet.number - 1, 0, season - 1] != 0
    }
    rates = {}
    for fleet in fisheries if method in (2, 4) else []:
        value, phase = starts.get(fleet.number, (0.05, HYBRID_PHASE))
        phase = 1 if fleet.kind == BYCATCH else FIXED if phase < 0 else phase
        phase = phase if phase == FIXED or 0 < phase < HYBRID_PHASE else HYBRID_PHASE
        for row, season in np.argwhere(data.catch[fleet.number - 1, 1:] > 0).tolist():
            key = (fleet.number, size.start_year + row, season + 1)
            label = "F_fleet_{}_YR_{}_s_{}".format(*key)
            rates[key] = reader.add(
                "F_rate", ParameterLine(label, 0, maximum, value, 0, 1, 0, phase, place)
            )
    catch_se = data.catch_se.copy()
    _apply_details(details, rates, catch_se, size.start_year)
    return Fishing(ballpark, year, method, maximum, iterations, initial, rates, catch_se)


def _read_method(
    tokens: Tokens, method: int, fleets: int
) -> tuple[dict[int, tuple[float, int]], int, Rows]:
    """Return each fleet's starting F and phase, the tuning iterations, and the detailed rows."""
    starts: dict[int, tuple[float, int]] = {}
    iterations = 0
    count: int | None = 0
    if method == 2:
        start = (tokens.number("the starting F"), tokens.integer("the phase of F"))
        starts, iterations = dict.fromkeys(range(1, fleets + 1), start), 4
        count = max(tokens.integer("the number of detailed F rows"), 0)
    elif method == 4:
        while (fleet := tokens.integer("a fleet of the F list", high=fleets)) >= 0:
            starts[fleet] = (tokens.number("the starting F"), tokens.integer("the phase of F"))
        tokens.numbers(2, "the row that closes the F list")
        count = None if fleet == -9998 else 0
    if method in (3, 4):
        iterations = tokens.count("the number of F tuning iterations", 100)
    details = tokens.table("the detailed F", _DETAIL, count=count, ends=lambda fleet: fleet < 0)
    return starts, iterations, details


def _apply_details(
    details: Rows,
    rates: dict[tuple[int, int, int], ParameterLine],
    catch_se: Floats,
    start_year: int,
) -> None:
    """A negative year fills to the end. Phase and error reach every season, the value just one."""
    rows = details.tuples("fleet", "year", "season", "value", "se", "phase")
    for fleet, first, own_season, value, se, phase in rows:
        for (number, year, season), rate in rates.items():
            if number == fleet and (year == first if first > 0 else year >= -first):
                if season == own_season:
                    rate.value = float(value)
                if phase != -999:
                    rate.phase = int(phase)
                if se != -999:
                    catch_se[fleet - 1, year - start_year + 1, season - 1] = se


def read_catchability(reader: ParameterReader, data: Data) -> dict[int, Catchability]:
    """Read the setup and parameters of each fleet that has an index."""
    tokens = reader.tokens
    columns = ["fleet:i", "link:i", "link_info:i", "extra_sd:i", "bias:i", "float:i"]
    setup = tokens.table("the catchability setup", columns, ends=lambda fleet: fleet <= 0)
    with_index = set(data.indices["fleet"].tolist())
    setup.refuse(~np.isin(setup["fleet"], list(with_index)), "this fleet has no index data")
    setup.refuse(~np.isin(setup["link"], range(7)), "the link must be from 1 to 6")
    setup["link"][setup["link"] == 0] = 1  # as Stock Synthesis takes it
    rows = {fleet: row for row, fleet in enumerate(setup["fleet"].tolist())}
    if missing := with_index - set(rows):
        tokens.fail(f"fleet {min(missing)} has an index, and needs a row of catchability setup.")
    found = {
        fleet.number: _read_one(reader, data, fleet, setup, rows[fleet.number])
        for fleet in data.dimensions.fleets
        if fleet.number in rows
    }
    reader.variations("Q_parm")
    return found


def _read_one(
    reader: ParameterReader, data: Data, fleet: FleetLine, setup: Rows, row: int
) -> Catchability:
    codes = setup.tuples("link", "link_info", "extra_sd", "bias", "float")
    link, info, has_extra_sd, bias, floating = codes[row]
    normal = data.index_settings["error"][fleet.number - 1] == -1
    names = ["Q_base" if normal else "LnQ_base", *(f"Q_{n}" for n in _LINK_LABELS.get(link, []))]
    names += ["Q_extraSD"] * (has_extra_sd > 0)
    base, *extra = reader.full("Q_parm", (f"{n}_{fleet.name}({fleet.number})" for n in names))
    for parameter in extra:
        parameter.variation = None  # Stock Synthesis varies only the base.
    depletion = data.index_settings["units"][fleet.number - 1] == _DEPLETION_UNITS
    if floating == 1 or depletion:
        base.phase = min(base.phase, FIXED)
    extra_sd = extra.pop() if has_extra_sd > 0 else None
    floats = bool(floating == 1 and not depletion)
    return Catchability(link, info, bias > 0, floats, base, extra, extra_sd)

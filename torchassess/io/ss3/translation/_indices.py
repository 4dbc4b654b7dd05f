"""Indices, discards and mean body sizes."""

import numpy as np

from torchassess.io.ss3.files._data import BYCATCH, FleetLine
from torchassess.io.ss3.files._fishing import Catchability
from torchassess.io.ss3.files._tokens import Rows
from torchassess.io.ss3.translation._context import DISCARD, INDEX, MEAN_SIZE, Fields, Reading
from torchassess.io.ss3.translation._fishing import catch_measure
from torchassess.io.ss3.translation._parameters import Offset
from torchassess.io.ss3.translation._periods import period, spans
from torchassess.io.ss3.translation._settlement import season_of
from torchassess.io.ss3.translation._timing import SampleTimes, fitted_rows

PARTITIONS = ("all", "discarded", "retained")
_MEASURES = {
    0: "numbers",
    1: "biomass",
    2: "effort",
    30: "spawning",
    31: "recruitment_multiplier",
    32: "spawning_multiplier",
    33: "recruitment",
    34: "depletion",
    36: "recruitment_deviation",
}
_LINK_FIELDS = {3: ("power",), 5: ("offset",), 6: ("offset", "power")}
# Before the spawning season, Stock Synthesis compares these with the year before.
_OF_SPAWNING = (30, 32, 33, 34)
_OF_DEVIATIONS = (31, 32, 36)
_NORMAL = -1
_LEAST_SD = 0.001


def index(context: Reading, timing: SampleTimes, fleet: FleetLine) -> Fields | None:
    """Return a fleet's index."""
    emphasis, setup = context.emphasis(INDEX, fleet), context.control.catchability.get(fleet.number)
    rows = fitted_rows(context, context.data.indices, fleet, "indices", emphasis)
    if setup is None:
        return None
    units, error = context.data.index_settings.tuples("units", "error")[fleet.number - 1]
    derived = setup.floating or setup.link in (2, 4)
    counted = setup.base.phase > 0 or context.files.starter.priors_on_fixed_parameters
    if derived and counted and setup.base.prior_type > 0:
        context.refuse(f"a prior on the floating or mirrored {setup.base.label}")
    if not len(rows):
        return None
    if units not in _MEASURES or error < _NORMAL:
        context.refuse(f"index units {units} with error type {error}, in {fleet.name}")
    times = [timing.seasons(rows)] if units > 1 else [each for _, each in timing.groups(rows)]
    spawning_season = season_of(context, context.size.spawning_month) + 1
    if units in _OF_SPAWNING and min(times[0]["season"] or [1]) < spawning_season:
        context.refuse(f"an index of {fleet.name} in units {units}, before the spawning season")
    if units in _OF_DEVIATIONS and context.control.recruitment.deviation_type > 2:
        context.refuse(f"an index of {fleet.name} in units {units}, with deviations from R0")
    if len(times) > 1:
        context.refuse(f"an index of {fleet.name} that mixes instants and whole seasons")
    sd = rows["se"] + context.adjustment(1, fleet)
    values = {"value": rows["value"].tolist(), "sd": np.where(sd > 0, sd, _LEAST_SD).tolist()}
    return {
        "data": times[0] | values,
        "measure": _MEASURES.get(units),
        "main_deviations_only": units in _OF_DEVIATIONS and _sees_only_main(context, rows),
        **_catchability(context, setup, error),
        "error": {
            "scale": "natural" if error == _NORMAL else "log",
            "degrees_of_freedom": error if error > 1 else None,
        },
        "centre": "mean" if error == 1 else "median",
        "extra_sd": setup.extra_sd,
        "added": 0.0 if error == _NORMAL else 1e-6,
        "emphasis": emphasis,
    }


def _sees_only_main(context: Reading, rows: Rows) -> bool:
    """Before 3.30.22 an index takes the early and late recruitment deviations for zero."""
    inside = np.isin(rows["year"], context.control.recruitment.main.years)
    return not inside.all() and context.older_than(22)


def _catchability(context: Reading, setup: Catchability, error: int) -> Fields:
    base, link = setup.base, setup.link
    if setup.floating and (link != 1 or error in (_NORMAL, 1)):
        context.refuse(f"a floating catchability with link {link}, error type {error}", base.place)
    if setup.floating and base.variation and context.older_than(13):  # later ones ignore it
        return {"log_q": base, "floating": True, "mean_q": setup.bias_adjusted}
    if setup.floating:
        return {"mean_q": setup.bias_adjusted}
    name = "q" if error == _NORMAL else "log_q"
    if link in (2, 4):
        other = context.control.catchability.get(setup.link_info)
        if other is None or other.floating or other.link in (2, 4) or other.base.variation:
            context.refuse("a mirror of a floating, mirrored or varying catchability", base.place)
            return {}
        return {name: other.base if link == 2 else Offset(setup.extra[0], other.base)}
    return {name: base, **dict(zip(_LINK_FIELDS.get(link, ()), setup.extra, strict=True))}


def discards(context: Reading, timing: SampleTimes, fleet: FleetLine) -> Fields | None:
    """Return a fleet's discards."""
    emphasis, data = context.emphasis(DISCARD, fleet), context.data
    rows = fitted_rows(context, data.discards, fleet, "discards", emphasis)
    settings = {row[0]: row[1:] for row in data.discard_settings.tuples("fleet", "units", "error")}
    if not len(rows):
        return None
    units, error = settings.get(fleet.number, (0, 0))
    if units not in (1, 2, 3) or error < -2 or fleet.kind > BYCATCH:
        context.refuse(f"discard units {units} with error type {error}, in {fleet.name}")
    times, periods = timing.seasons(rows), _periods(context, timing, fleet)
    catch = data.catch[fleet.number - 1, 1:, :]
    seasons = np.array(times["season"] or 1) - 1
    if (catch[rows["year"] - context.size.start_year, seasons] == 0).any():
        context.refuse(f"discards of {fleet.name} in a season with no catch")
    sd = np.where(rows["se"] > 0, rows["se"], _LEAST_SD) * (rows["value"] if error >= 0 else 1)
    sd = np.maximum(sd + context.adjustment(2, fleet), _LEAST_SD)
    return {
        "data": times | {"value": rows["value"].tolist(), "sd": sd.tolist()},
        "measure": "numbers" if units == 3 else catch_measure(fleet),
        "as_share": units == 2,
        "error": {
            "scale": "log" if error == -2 else "natural",
            "degrees_of_freedom": error if error >= 1 else None,
        },
        "periods": periods,
        "emphasis": emphasis,
    }


def _periods(context: Reading, timing: SampleTimes, fleet: FleetLine) -> list[Fields]:
    """The errors of a super-period's unused rows are their weights."""
    periods = []
    for part in spans(context, context.data.discards, fleet):
        seasons, years = timing.seasons(part)["season"] or [1], part["year"]
        inside = years.max() <= context.size.end_year and len(set(seasons)) == 1
        catch = context.data.catch[fleet.number - 1, 1:, seasons[0] - 1]
        if (
            part["used"].sum() != 1
            or not inside
            or not catch[years - context.size.start_year].all()
        ):
            what = "a discard super-period that lacks one used row, one season or a catch each year"
            context.refuse(what, part.place(0))
            continue
        periods.append(period(part, part["se"]))
    return periods


def mean_sizes(context: Reading, timing: SampleTimes, fleet: FleetLine) -> list[Fields]:
    """Return a fleet's mean lengths and mean body weights."""
    emphasis, found = context.emphasis(MEAN_SIZE, fleet), []
    used = fitted_rows(context, context.data.mean_weights, fleet, "mean sizes", emphasis)
    if context.empirical and len(used):
        context.refuse(f"mean body size data with weights at age, in {fleet.name}")
    error = {"scale": "cv", "degrees_of_freedom": context.data.mean_weight_degrees_of_freedom}
    for measure in ("length", "weight"):
        for rows, times in timing.groups(used.select((used["type"] == 2) == (measure == "weight"))):
            cv = rows["cv"] + context.adjustment(3, fleet)
            data = {
                "value": rows["value"].tolist(),
                "sd": np.where(cv > 0, cv, _LEAST_SD).tolist(),
                "partition": [PARTITIONS[code] for code in rows["partition"]],
            }
            found.append(
                {"data": times | data, "measure": measure, "error": error, "emphasis": emphasis}
            )
    return found

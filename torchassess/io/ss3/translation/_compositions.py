"""Age, length and size compositions, mean size at age, and ageing error."""

import numpy as np

from torchassess.io.ss3.files._data import CompositionSettings, FleetLine, SizeFrequency
from torchassess.io.ss3.files._tokens import Floats, Rows
from torchassess.io.ss3.translation._context import (
    AGES,
    LENGTHS,
    SIZE_AT_AGE,
    SIZE_FREQUENCY,
    Fields,
    Reading,
)
from torchassess.io.ss3.translation._indices import PARTITIONS
from torchassess.io.ss3.translation._parameters import is_constant
from torchassess.io.ss3.translation._periods import composition_sets
from torchassess.io.ss3.translation._timing import SampleTimes, fitted_rows

_SEXES = ("both", "female", "male", "split")
_MALE, _SPLIT = 2, 3
_POUNDS, _INCHES = 2, 4
_SCALE_UNITS = {_POUNDS: 0.4536, _INCHES: 2.54}


def _table(context: Reading, rows: Rows) -> Fields:
    """Return the columns that all compositions have, but for time and sample size."""
    codes, halves = rows["sex"], np.split(rows["values"], context.size.sexes, axis=1)
    columns: Fields = {"values": np.where(codes[:, None] == _MALE, halves[-1], halves[0]).tolist()}
    if rows["partition"].any():
        columns["partition"] = [PARTITIONS[code] for code in rows["partition"]]
    if context.size.sexes == 2:
        columns["sex"] = [_SEXES[code] for code in codes]
        if (codes == _SPLIT).any():
            columns["male_values"] = (halves[1] * (codes[:, None] == _SPLIT)).tolist()
    elif (codes == _MALE).any():
        context.refuse("a composition of males in a model with one sex", rows.place(0))
    return columns


def _compositions(
    context: Reading, rows: Rows, settings: CompositionSettings, multiplier: float, least: float
) -> Fields:
    likelihood: Fields = {"kind": "multinomial"}
    if settings.error:
        if (log_theta := context.control.dispersion.get(settings.parameter)) is None:
            context.refuse("a Dirichlet-multinomial error with no parameter", rows.place(0))
        elif log_theta.variation is not None:
            context.refuse(f"time variation in {log_theta.label}", log_theta.place)
        likelihood = {
            "kind": "dirichlet_multinomial",
            "log_theta": log_theta,
            "linear": settings.error == 1,
            "entropy_constant": context.older_than(17),
        }
    scale = multiplier if multiplier > 0 else 1.0
    sizes = np.maximum(rows["sample_size"] * (multiplier > 0), least / scale)
    return {
        "data": _table(context, rows) | {"sample_size": sizes.tolist()},
        "likelihood": likelihood,
        "sample_size_multiplier": scale,
        "tail": settings.tail_compression if settings.tail_compression >= 0 else None,
        "top_bins": max(settings.compress_bins, 0),
        "unsexed_bins": min(
            max(settings.combine_sexes_to_bin, 0), rows["values"].shape[1] // context.size.sexes
        ),
        "added": settings.added_constant,
    }


def _binning(context: Reading, bins: Floats) -> Fields:
    """Stock Synthesis has its own way with a population bin that a data bin's edge cuts."""
    aligned = np.isclose(bins[1:, None], context.length_bins).any(axis=1).all()
    return {"bins": bins.tolist(), "binning": "even" if aligned else "stepwise"}


def _size_bins(context: Reading, method: SizeFrequency) -> Fields:
    bins = method.bins * _SCALE_UNITS.get(method.scale, 1.0)
    fields = _binning(context, bins)
    if method.scale <= _POUNDS:
        measure = "biomass" if method.units == 1 else "numbers"
        fields |= {"by": "weight", "measure": measure, "binning": "stepwise"}
        effects = context.control.biology.seasonal_effects
        morphs = context.control.biology.morphs.items()
        steady = all(is_constant(one) for (_, p), morph in morphs if p == 1 for one in morph.weight)
        if context.empirical or not steady or any("WL" in name for name in effects):
            context.refuse("size frequencies by weight without a constant, fixed weight at length")
    elif method.units == 1:
        context.refuse("size frequencies of biomass in bins of length")
    # What is omitted stops one population bin short of the first size bin.
    below = context.length_bins[context.length_bins < bins[0]]
    smallest = bins[0] if fields["binning"] == "stepwise" else below.max(initial=0)
    return fields | {"smallest": float(smallest) * method.omit_small, "component": "size_comp"}


def lengths(context: Reading, timing: SampleTimes, fleet: FleetLine) -> list[Fields]:
    """Return a fleet's length compositions and generalized size frequencies."""
    data, emphasis, found = context.data, context.emphasis(LENGTHS, fleet), []
    if len(used := fitted_rows(context, data.lengths, fleet, "lengths", emphasis)):
        settings, multiplier = data.length_settings[fleet.number - 1], context.adjustment(4, fleet)
        least = (
            0.0 if settings.error and not context.older_than(17) else settings.minimum_sample_size
        )
        sets = composition_sets(context, timing, data.lengths, used, multiplier, least)
        for rows, times, periods in sets:
            fields = _compositions(context, rows, settings, multiplier, least)
            fields["data"] |= times
            fields |= {"periods": periods, "emphasis": emphasis}
            found.append(fields | _binning(context, data.length_bins))
    for number, method in enumerate(data.size_frequencies, 1):
        emphasis = context.emphasis(SIZE_FREQUENCY, fleet, number)
        used = fitted_rows(context, method.samples, fleet, "size frequencies", emphasis)
        for rows, times in timing.groups(used):
            fields = _compositions(context, rows, method.settings, context.adjustment(7, fleet), 0)
            fields["data"] |= times
            fields["added_to_unused"] = context.size.sexes == 2
            found.append(fields | _size_bins(context, method) | {"emphasis": emphasis})
    return found


def ages(context: Reading, timing: SampleTimes, fleet: FleetLine) -> list[Fields]:
    """Return a fleet's age compositions."""
    data, emphasis, found = context.data, context.emphasis(AGES, fleet), []
    if not len(used := fitted_rows(context, data.ages, fleet, "ages", emphasis)):
        return []
    settings, multiplier = data.age_settings[fleet.number - 1], context.adjustment(5, fleet)
    least = settings.minimum_sample_size
    # The weights in a super-period of ages are taken before the sample sizes are adjusted.
    for rows, times, periods in composition_sets(context, timing, data.ages, used, 1.0, 0.0):
        fields = _compositions(context, rows, settings, multiplier, least)
        fields["data"] |= times | _length_ranges(context, rows)
        fields["data"]["ageing"] = [str(number) for number in rows["ageing_error"]]
        fields |= {"bins": data.age_bins.tolist(), "periods": periods, "emphasis": emphasis}
        found.append(fields)
    return found


def _length_ranges(context: Reading, rows: Rows) -> Fields:
    """Ranges are numbers of population bins (method 1), of data bins (2), or lengths (3)."""
    method, bins = context.data.length_range_method, context.length_bins
    low, high = rows["length_low"], rows["length_high"]
    if method == 3:
        low = np.where(low <= 0, bins[0], low)
        high = np.where((high <= 0) | (high > bins[-1]), bins[-1], high)
    else:
        edges = bins if method == 1 else context.data.length_bins
        if not len(edges) or low.max() > len(edges):
            context.refuse("a length range of age data that names no bin", rows.place(0))
            return {}
        low = edges[np.maximum(low, 1).astype(int) - 1]
        high = edges[np.where((high < 1) | (high > len(edges)), len(edges), high).astype(int) - 1]
    if (low == bins[0]).all() and (high == bins[-1]).all():
        return {}
    return {"min_length": low.tolist(), "max_length": high.tolist()}


def sizes_at_age(context: Reading, timing: SampleTimes, fleet: FleetLine) -> list[Fields]:
    """Return a fleet's mean lengths and weights at age, with a row for each sex."""
    emphasis, sexes, found = context.emphasis(SIZE_AT_AGE, fleet), context.size.sexes, []
    used = fitted_rows(context, context.data.sizes_at_age, fleet, "sizes at age", emphasis)
    if context.empirical and (used["ageing_error"] < 0).any():
        context.refuse(f"mean weight at age data with weights at age, in {fleet.name}")
    if (used["ageing_error"] == 0).any():
        context.refuse(f"mean sizes at age with ageing error 0, in {fleet.name}")
    for measure, sign in (("length", 1), ("weight", -1)):
        for rows, times in timing.groups(used.select(used["ageing_error"] * sign > 0)):
            means, counts = (
                half.reshape(len(rows) * sexes, -1) for half in np.split(rows["values"], 2, 1)
            )
            present = (means > 0) & (counts > 0)
            columns = {
                **times,
                "partition": [PARTITIONS[code] for code in rows["partition"]],
                "ageing": [str(abs(number)) for number in rows["ageing_error"]],
            }
            data = {
                name: each and np.repeat(each, sexes).tolist() for name, each in columns.items()
            }
            data["sex"] = ["female", "male"] * len(rows) if sexes == 2 else None
            data["values"] = (means * present).tolist()
            data["counts"] = (counts * present * context.adjustment(6, fleet)).tolist()
            bins = context.data.age_bins.tolist()
            found.append({"data": data, "measure": measure, "bins": bins, "emphasis": emphasis})
    return found


def ageing_errors(context: Reading, fleets: Fields) -> Fields:
    """Return the ageing errors that the fleets' data use."""
    sets = [each for fleet in fleets.values() for each in (*fleet["ages"], *fleet["sizes_at_age"])]
    found = {}
    for number in sorted({int(label) for each in sets for label in each["data"]["ageing"]}):
        mean, sd = context.data.ageing_error[number - 1]
        if sd[0] < 0:
            found[str(number)] = _curved_ageing(context)
            continue
        mean = np.where(mean <= -1, np.arange(len(mean)) + 0.5, mean)
        found[str(number)] = {
            "kind": "normal",
            "mean": mean.tolist(),
            "sd": np.maximum(sd, 1e-9).tolist(),
        }
    return found


def _curved_ageing(context: Reading) -> Fields:
    """A rate that starts at zero stands for a straight line, whatever happens to it later."""
    start, *lines = context.control.biology.ageing_error
    if not is_constant(start):
        context.refuse(f"an estimated or varying {start.label}", start.place)
    names = ("young_bias", "old_bias", "bias_rate", "young_sd", "old_sd", "sd_rate")
    fields = {
        name: line
        for name, line in zip(names, lines, strict=True)
        if line.value or not name.endswith("rate")
    }
    return {"kind": "curved", "start_age": start.value, **fields}

"""The data file: dimensions, fleets, catches and observations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchassess.io.ss3.files._tags import Tags, read_tags
from torchassess.io.ss3.files._tokens import Floats, Rows, Tokens

MAX_YEARS = 1000
MAX_SEASONS = 12
MAX_AGE = 200
MAX_AREAS = 50
MAX_FLEETS = 200
MAX_BINS = 1000

FISHERY, BYCATCH, SURVEY, PREDATOR = 1, 2, 3, 4
_DEFAULT_CATCH_SE = 0.01
_WHEN = ("year:i", "month", "fleet:i")
_SAMPLE = (*_WHEN, "sex:i", "partition:i")


@dataclass(frozen=True)
class FleetLine:
    """A fishery or survey. `timing` is -1 (over the season) or 1 (at each observation's month)."""

    number: int
    name: str
    kind: int
    timing: int
    area: int
    catch_units: int
    has_catch_multiplier: bool
    place: str


@dataclass(frozen=True)
class Dimensions:
    """The model's extent. `last_fitted_year` is `end_year` less the retrospective offset."""

    start_year: int
    end_year: int
    last_fitted_year: int
    season_months: Floats
    subseasons: int
    spawning_month: float
    sexes: int
    spawning_biomass_counts_females_only: bool
    max_age: int
    areas: int
    fleets: tuple[FleetLine, ...]

    @property
    def seasons(self) -> int:
        """The number of seasons in a year."""
        return len(self.season_months)


@dataclass(frozen=True)
class CompositionSettings:
    """One fleet's treatment of compositions. `parameter` numbers its dispersion parameter."""

    tail_compression: float
    added_constant: float
    combine_sexes_to_bin: int
    compress_bins: int
    error: int
    parameter: int
    minimum_sample_size: float


@dataclass(frozen=True)
class SizeFrequency:
    """One method of generalized size frequencies.

    `units`: 1 biomass, 2 numbers. `scale` of `bins`: 1 kg, 2 lb, 3 cm, 4 inches. `omit_small`:
    fish below the first bin are left out, not added to it. `samples` are as `Data.lengths`.
    """

    units: int
    scale: int
    bins: Floats
    omit_small: bool
    settings: CompositionSettings
    samples: Rows


@dataclass(frozen=True)
class Data:
    """The content of a data file.

    Every table of observations has ``year``, ``month``, ``fleet`` (positive) and ``used`` (false
    for a negative fleet or a year after the retrospective's). Rows before the first year are gone.
    A negative month opens or closes a super-period.

    Attributes
    ----------
    catch, catch_se : (fleets, 1 + years, seasons)
        Row 0 of the years is the initial equilibrium.
    index_settings
        ``units, error``: row f - 1 is fleet f's.
    indices, discards
        ``value, se``.
    discard_settings
        ``fleet, units, error``.
    mean_weights
        ``partition, type, value, cv``.
    population_length_bins, length_bins, age_bins
        Lower edges, as in the file.
    length_settings, age_settings
        One a fleet; empty where the file has no such data.
    lengths
        ``sex, partition, sample_size, values`` (n, sexes × bins), females first.
    ageing_error : (definitions, 2, ages)
        Mean and standard deviation of the age read.
    ages
        As `lengths`, with ``ageing_error, length_low, length_high``.
    sizes_at_age
        ``sex, partition, ageing_error, values`` (n, 2 × sexes × bins): means, then counts.
    environment
        ``year, variable, value``.
    """

    dimensions: Dimensions
    bycatch_settings: Rows
    catch: Floats
    catch_se: Floats
    index_settings: Rows
    indices: Rows
    discard_settings: Rows
    discards: Rows
    mean_weight_degrees_of_freedom: float
    mean_weights: Rows
    population_length_bins: Floats
    length_bins: Floats
    length_settings: tuple[CompositionSettings, ...]
    lengths: Rows
    age_bins: Floats
    ageing_error: Floats
    age_settings: tuple[CompositionSettings, ...]
    length_range_method: int
    ages: Rows
    sizes_at_age: Rows
    environment: Rows
    size_frequencies: tuple[SizeFrequency, ...]
    tags: Tags | None


def read_data(tokens: Tokens, retrospective_offset: int) -> Data:
    """Parse a data file."""
    size = _read_dimensions(tokens, retrospective_offset)
    fleets = len(size.fleets)
    bycatch = tokens.table(
        "the bycatch settings",
        ["fleet:i", "in_msy:i", "f_method:i", "first", "last", "unused"],
        count=sum(fleet.kind == BYCATCH for fleet in size.fleets),
    )
    catch, catch_se = _read_catch(tokens, size)
    columns = ["fleet:i", "units:i", "error:i", *["report:i"] * (tokens.layout >= 2)]
    index_settings = tokens.table("the index units", columns, count=fleets)
    indices = _observations(tokens, size, "the indices", [*_WHEN, "value", "se"])
    discard_settings = tokens.table(
        "the discard units",
        ["fleet:i", "units:i", "error:i"],
        count=tokens.count("the number of fleets with discards", fleets),
    )
    _check_fleets(discard_settings, discard_settings["fleet"], size)
    discards = _observations(
        tokens, size, "the discards", [*_WHEN, "value", "se"], present=len(discard_settings) > 0
    )
    discards.columns["used"] &= discards["value"] >= 0

    freedom, weights = _read_mean_weights(tokens, size)
    population_bins, length_bins, length_settings, lengths = _read_lengths(tokens, size)
    age_bins, ageing_error, age_settings, range_method, ages = _read_ages(tokens, size)
    sizes_at_age = _observations(
        tokens,
        size,
        "the mean sizes at age",
        [*_SAMPLE, "ageing_error:i", "ignored"],
        2 * size.sexes * len(age_bins),
        present=tokens.integer("the switch for mean size at age") > 0,
    )
    sizes_at_age.refuse(
        abs(sizes_at_age["ageing_error"]) > len(ageing_error), "no such ageing error definition"
    )
    variables = tokens.count("the number of environmental variables", 99)
    environment = tokens.table(
        "the environmental data", ["year:i", "variable:i", "value"], count=None if variables else 0
    )
    environment.refuse(
        (environment["variable"] < 1) | (environment["variable"] > variables),
        f"the environmental variable must be from 1 to {variables}",
    )
    size_frequencies = _read_size_frequencies(tokens, size)
    tags = read_tags(tokens, fleets)
    _skip_morph_compositions(tokens)
    tokens.integer("the switch for selectivity data")
    tokens.end_marker()
    return Data(
        size,
        bycatch,
        catch,
        catch_se,
        index_settings,
        indices,
        discard_settings,
        discards,
        freedom,
        weights,
        population_bins,
        length_bins,
        length_settings,
        lengths,
        age_bins,
        ageing_error,
        age_settings,
        range_method,
        ages,
        sizes_at_age,
        environment,
        size_frequencies,
        tags,
    )


def _read_dimensions(tokens: Tokens, retrospective_offset: int) -> Dimensions:
    start = tokens.integer("the first year", 0, 9000)
    end = tokens.integer("the last year", start, start + MAX_YEARS - 1)
    months = tokens.numbers(tokens.integer("the number of seasons", 1, MAX_SEASONS), "the seasons")
    if (months <= 0).any():
        tokens.fail("each season must last more than 0 months.")
    subseasons = tokens.integer("the number of subseasons", 2, 100)
    spawning_month = tokens.number("the spawning month")
    if not 1 <= spawning_month < 13:
        tokens.fail(f"the spawning month is {spawning_month:g}; it must be from 1 to under 13.")
    sexes = tokens.choice("the number of sexes", (-1, 1, 2))
    max_age = tokens.integer("the oldest age", 1, MAX_AGE)
    areas = tokens.integer("the number of areas", 1, MAX_AREAS)
    fleets: list[FleetLine] = []
    for number in range(1, tokens.integer("the number of fleets", 1, MAX_FLEETS) + 1):
        kind = tokens.integer(f"fleet {number}'s type", 1)
        if kind > PREDATOR:
            tokens.findings.notes.append(
                f"{tokens.place}: fleet {number}'s type is {kind}, which Stock Synthesis takes for "
                "a survey."
            )
            kind = SURVEY
        timing = -1 if tokens.number(f"fleet {number}'s timing") < 0 else 1
        area = tokens.integer(f"fleet {number}'s area", 1, areas)
        units = tokens.integer(f"fleet {number}'s catch units")
        multiplier = tokens.choice(f"fleet {number}'s catch multiplier switch", (0, 1)) == 1
        name = tokens.word(f"fleet {number}'s name")
        if any(name == fleet.name for fleet in fleets):
            tokens.fail(f"two fleets are named {name!r}. Give each its own name.")
        if kind == PREDATOR:
            tokens.unsupported(f"the predator fleet {name}")
        fleets.append(FleetLine(number, name, kind, timing, area, units, multiplier, tokens.place))
    return Dimensions(
        start,
        end,
        end + retrospective_offset,
        months,
        subseasons,
        spawning_month,
        abs(sexes),
        sexes != 1,
        max_age,
        areas,
        tuple(fleets),
    )


def _check_fleets(rows: Rows, fleet: np.ndarray, size: Dimensions) -> None:
    rows.refuse(
        (fleet < 1) | (fleet > len(size.fleets)),
        f"the fleet must be from 1 to {len(size.fleets)}; check that this row and the one above "
        "have the right number of values",
    )


def _read_catch(tokens: Tokens, size: Dimensions) -> tuple[Floats, Floats]:
    """Repeated rows add up; season 0 spreads a catch over the year; -999 is the equilibrium."""
    rows = tokens.table("the catches", ["year:i", "season:i", "fleet:i", "value", "se"])
    _check_fleets(rows, rows["fleet"], size)
    equilibrium = rows["year"] == -999
    inside = equilibrium | ((rows["year"] >= size.start_year) & (rows["year"] <= size.end_year))
    _note_ignored(tokens, rows, ~inside, "the catches")
    rows.refuse(inside & (rows["value"] < 0), "a catch is negative")
    catch = np.zeros((len(size.fleets), size.end_year - size.start_year + 2, size.seasons))
    catch_se = np.full_like(catch, _DEFAULT_CATCH_SE)
    years = np.where(equilibrium, 0, rows["year"] - size.start_year + 1)
    for row in np.flatnonzero(inside):
        where = (rows["fleet"][row] - 1, years[row])
        season = min(rows["season"][row], size.seasons)
        if season > 0:
            catch[where][season - 1] += rows["value"][row]
            catch_se[where][season - 1] = rows["se"][row]
        else:
            catch[where] += rows["value"][row] / size.seasons
    return catch, catch_se


def _note_ignored(tokens: Tokens, rows: Rows, mask: np.ndarray, what: str) -> None:
    if mask.any():
        tokens.findings.notes.append(
            f"{mask.sum()} rows of {what} lie outside the model's years and are ignored, as Stock "
            f"Synthesis ignores them (the first is in {rows.place(int(np.argmax(mask)))})."
        )


def _observations(
    tokens: Tokens,
    size: Dimensions,
    what: str,
    columns: Sequence[str],
    values: int = 0,
    count: int | None = None,
    *,
    present: bool = True,
) -> Rows:
    rows = tokens.table(what, columns, values, count=count if present else 0)
    early = rows["year"] < size.start_year
    _note_ignored(tokens, rows, early, what)
    rows = rows.select(~early)
    _check_fleets(rows, abs(rows["fleet"]), size)
    rows.refuse(rows["year"] > size.end_year + 50, "the year is over 50 years after the last")
    rows.columns["used"] = (rows["fleet"] > 0) & (rows["year"] <= size.last_fitted_year)
    rows.columns["fleet"] = abs(rows["fleet"])
    if "sex" in rows.columns:
        rows.refuse(~np.isin(rows["sex"], range(4)), "the sex must be 0, 1, 2 or 3")
    if "partition" in rows.columns:
        rows.refuse(~np.isin(rows["partition"], range(3)), "the partition must be 0, 1 or 2")
    if "sample_size" in rows.columns:
        used, bins = rows["used"], rows["values"]
        rows.refuse(used & (rows["sample_size"] <= 0), "the sample size must be above 0")
        rows.refuse(used & (bins.min(axis=1, initial=0) < 0), "a composition has a negative value")
        rows.refuse(used & (bins.sum(axis=1) <= 0), "a composition is empty; remove the row")
    return rows


def _read_mean_weights(tokens: Tokens, size: Dimensions) -> tuple[float, Rows]:
    """Before 3.30.12 there is no type, and every row is a weight."""
    present = tokens.integer("the switch for mean body weight") > 0
    freedom = tokens.number("mean body weight's degrees of freedom") if present else 0.0
    columns = [*_WHEN, "partition:i", *["type:i"] * (tokens.layout >= 12), "value", "cv"]
    rows = _observations(tokens, size, "the mean weights", columns, present=present)
    rows.columns.setdefault("type", np.full(len(rows), 2))
    return freedom, rows


def _read_settings(tokens: Tokens, what: str) -> CompositionSettings:
    return CompositionSettings(
        tokens.number(f"the tail compression of {what}"),
        tokens.number(f"the constant added to {what}"),
        tokens.integer(f"the bin up to which {what} combine the sexes"),
        tokens.integer(f"the number of bins compressed in {what}"),
        tokens.choice(f"the error distribution of {what}", range(3)),
        tokens.count(f"the dispersion parameter of {what}", 3 * MAX_FLEETS),
        max(_least_sample_size(tokens, what), 0.001),
    )


def _least_sample_size(tokens: Tokens, what: str) -> float:
    if tokens.layout >= 5:
        return tokens.number(f"the least sample size of {what}")
    return float(tokens.layout == 1)


def _read_listed_length_settings(tokens: Tokens, fleets: int) -> tuple[CompositionSettings, ...]:
    """The list form, in which a negative fleet fills every partition of it and later fleets."""
    found: dict[tuple[int, int], CompositionSettings] = {}
    while (fleet := tokens.integer("the fleet of a length setting", high=fleets)) != -9999:
        partition = tokens.count("the partition of a length setting", 2)
        settings = _read_settings(tokens, "lengths")
        for one in range(-fleet, fleets + 1) if fleet < 0 else [fleet]:
            found |= {(one, part): settings for part in (range(3) if fleet < 0 else [partition])}
    tokens.numbers(8, "the row that closes the length settings")
    unset = CompositionSettings(0.0, 0.0, 0, 0, 0, 0, 0.001)
    by_fleet = [[found.get((f, p), unset) for p in range(3)] for f in range(1, fleets + 1)]
    if any(len(set(partitions)) > 1 for partitions in by_fleet):
        tokens.unsupported("length composition settings that differ between partitions")
    return tuple(partitions[0] for partitions in by_fleet)


def _read_bins(tokens: Tokens, what: str, least: int) -> Floats:
    bins = tokens.numbers(tokens.integer(f"the number of {what}", least, MAX_BINS), f"the {what}")
    if (np.diff(bins) <= 0).any():
        tokens.fail(f"the {what} must increase. Check their number, too.")
    return bins


def _read_population_bins(tokens: Tokens) -> Floats | None:
    method = tokens.choice("the population length bin method", (1, 2, 3))
    if method == 1:
        return None
    if method == 3:
        return _read_bins(tokens, "population length bins", 2)
    width, low, high = tokens.numbers(3, "the population bins' width and range").tolist()
    if not (width > 0 and 1 <= (high - low) / width < MAX_BINS):
        tokens.fail(f"the width and range must give 2 to {MAX_BINS} population length bins.")
    return low + width * np.arange(int((high - low) / width + 1), dtype=np.float64)


def _read_lengths(
    tokens: Tokens, size: Dimensions
) -> tuple[Floats, Floats, tuple[CompositionSettings, ...], Rows]:
    population_bins = _read_population_bins(tokens)
    form = tokens.choice("the switch for length data", (0, 1, 2))
    settings: tuple[CompositionSettings, ...] = ()
    if form == 1:
        settings = tuple(_read_settings(tokens, "lengths") for _ in size.fleets)
    elif form == 2:
        settings = _read_listed_length_settings(tokens, len(size.fleets))
    elif population_bins is None:
        tokens.fail("population length bin method 1 takes the data's bins, but there are none.")
    bins = _read_bins(tokens, "length bins", 2) if form else np.empty(0)
    rows = _observations(
        tokens,
        size,
        "the length compositions",
        [*_SAMPLE, "sample_size"],
        size.sexes * len(bins),
        present=form > 0,
    )
    return bins if population_bins is None else population_bins, bins, settings, rows


def _read_ages(
    tokens: Tokens, size: Dimensions
) -> tuple[Floats, Floats, tuple[CompositionSettings, ...], int, Rows]:
    bins = _read_bins(tokens, "age bins", 0)
    present = len(bins) > 0
    definitions = tokens.count("the number of ageing error definitions", 1000) if present else 0
    error = tokens.matrix(2 * definitions, size.max_age + 1, "the ageing error")
    settings = tuple(_read_settings(tokens, "ages") for _ in size.fleets if present)
    method = tokens.choice("the method of length ranges", (1, 2, 3)) if present else 1
    rows = _observations(
        tokens,
        size,
        "the age compositions",
        [*_SAMPLE, "ageing_error:i", "length_low", "length_high", "sample_size"],
        size.sexes * len(bins),
        present=present,
    )
    rows.refuse(
        (rows["ageing_error"] < 1) | (rows["ageing_error"] > definitions),
        f"the ageing error definition must be from 1 to {definitions}",
    )
    return bins, error.reshape(definitions, 2, size.max_age + 1), settings, method, rows


def _read_size_frequencies(tokens: Tokens, size: Dimensions) -> tuple[SizeFrequency, ...]:
    code = tokens.integer("the number of size frequency methods", -1, 100)
    methods = tokens.count("the number of size frequency methods", 100) if code < 0 else code
    widths = [tokens.integer("a size frequency's bins", 2, MAX_BINS) for _ in range(methods)]
    units = [tokens.choice("a size frequency's units", (1, 2)) for _ in widths]
    scales = [tokens.choice("a size frequency's scale", range(1, 5)) for _ in widths]
    constants = tokens.numbers(methods, "the constants added to size frequencies").tolist()
    counts = [tokens.count("a size frequency's samples") for _ in widths]
    errors = [tokens.count("a size frequency's error", 2) if code < 0 else 0 for _ in widths]
    numbers = [tokens.count("a dispersion parameter", 1000) if code < 0 else 0 for _ in widths]
    bins = [tokens.numbers(width, "the size frequency bins") for width in widths]
    columns = ["method:i", *_SAMPLE, "sample_size"]
    return tuple(
        SizeFrequency(
            units[k],
            scales[k],
            abs(bins[k]),
            bool(bins[k][0] >= 0),
            CompositionSettings(-1.0, constants[k], 0, 0, errors[k], numbers[k], 0.0),
            _observations(
                tokens, size, "the size frequencies", columns, size.sexes * widths[k], counts[k]
            ),
        )
        for k in range(methods)
    )


def _skip_morph_compositions(tokens: Tokens) -> None:
    if tokens.integer("the switch for morph compositions") != 0:
        tokens.unsupported("morph compositions")
        samples, morphs = tokens.count("the morph samples"), tokens.count("the morphs", 100)
        tokens.numbers(1 + samples * (5 + morphs), "the morph compositions")

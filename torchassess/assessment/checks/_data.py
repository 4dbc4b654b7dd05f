"""Whether catches, indices and samples are what their columns say they are."""

from collections import Counter
from typing import Any

import numpy as np

from torchassess._wording import listed
from torchassess.assessment.checks._findings import Findings, figure, impossible, in_years, unlikely
from torchassess.assessment.checks._series import check_one_unit, check_sentinels, is_sentinel
from torchassess.assessment.parts._base import DataPart, Part
from torchassess.assessment.parts._fishing import Catches, FromEffort
from torchassess.assessment.parts._observations import (
    AgeCompositions,
    Compositions,
    DataSource,
    Discards,
    Index,
    LengthCompositions,
    MeanSize,
    SampleTable,
)
from torchassess.assessment.parts._parameters import Covariate
from torchassess.assessment.parts._recruitment import YearlyBias
from torchassess.assessment.parts._stock import StockModel

_LEAVE_OUT = "Remove the row: years without data need none."
_FILL_IN = "Give the best estimate, or 0 where there was no fishing."
# With a log SD of 3, a 95% interval spans five orders of magnitude.
# An SD of 5, or 99, may be meant to take all weight from the data.
_LOG_SD_UNLIKELY, _LOG_SD_IMPOSSIBLE = 3.0, 100.0
_LOG_SD_TYPICAL = (0.005, 1.5)
_LARGEST_SAMPLE = 20_000


def check_data(model: StockModel, parts: dict[str, Part]) -> Findings:
    """Every table that counts in the objective."""
    counted = {place: part for place, part in parts.items() if getattr(part, "emphasis", 1)}
    for place, part in counted.items():
        if isinstance(part, Catches):
            yield from _catches(place, part)
        elif isinstance(part, FromEffort):
            years, effort = part.data.year, part.data.effort
            yield from check_sentinels(f"{place}: the effort", years, effort, _FILL_IN)
        elif isinstance(part, Index | Discards | MeanSize):
            yield from _values(place, part)
        elif isinstance(part, Compositions):
            yield from _compositions(model, place, part)
        elif isinstance(part, Covariate):
            yield from _covariate(model, place, part)
        elif isinstance(part, YearlyBias):
            yield from _once_a_year(place, part.year)
        if isinstance(table := getattr(part, "data", None), SampleTable):
            yield from _repeats(place, table)
    yield from _copies(model, counted)
    yield from _total_catch(model)


def _catches(place: str, part: Catches) -> Findings:
    data = part.data
    yield from check_sentinels(f"{place}: the catch", data.year, data.catch, _FILL_IN)
    if (fished := np.array(data.catch) > 0).any():
        errors = np.array(data.column("log_sd", part.log_sd))[fished]
        yield from _log_errors(f"{place}: log_sd", np.array(data.year)[fished], errors)


def _total_catch(model: StockModel) -> Findings:
    """One fleet's catch may jump as it starts or stops, so it is the sum that must be even."""
    for measure in ("biomass", "numbers"):
        total: dict[int, float] = {}
        for catches in (fleet.catches for fleet in model.fleets.values()):
            if catches is not None and catches.measure == measure:
                for year, catch in zip(catches.data.year, catches.data.catch, strict=True):
                    total[year] = total.get(year, 0.0) + catch
        yield from check_one_unit("The catch", list(total), list(total.values()))


def _log_errors(subject: str, years: np.ndarray, errors: np.ndarray) -> Findings:
    remedy = (
        "Give the SD of the logarithm, which is about the CV: divide a standard error by its "
        "value, or a percentage by 100."
    )
    typical, wide = float(np.median(errors)), errors > _LOG_SD_UNLIKELY
    seen = f"{subject} is on the log scale, where 0.2 means about 20%, but it is"
    if errors.min() > _LOG_SD_IMPOSSIBLE:
        yield impossible(f"{seen} typically {figure(typical)}.", remedy)
    elif typical > _LOG_SD_TYPICAL[1]:
        yield unlikely(f"{seen} typically {figure(typical)}.", remedy)
    elif wide.any():
        message = f"{seen} up to {figure(errors.max())} {in_years(years[wide])}."
        yield unlikely(message, f"{remedy} To leave a row out, remove it.")


def _values(place: str, part: Index | Discards | MeanSize) -> Findings:
    years, values, errors = map(np.array, (part.data.year, part.data.value, part.data.sd))
    yield from check_sentinels(f"{place}: the value", years, values, _LEAVE_OUT)
    if part.error.scale == "log":
        yield from _log_errors(f"{place}: sd", years, errors)
    elif part.error.scale == "cv" and np.median(errors) > _LOG_SD_TYPICAL[1]:
        yield unlikely(
            f"{place}: sd is a CV here, but it is typically {figure(np.median(errors))}.",
            "Divide a standard error by its value, or a percentage by 100.",
        )
    elif part.error.scale == "natural":
        yield from _natural(place, years, values, errors)
    if isinstance(part, Discards) and part.as_share and np.median(values) > 1.5:
        yield impossible(
            f"{place}: the values are shares of the catch, but are typically "
            f"{figure(np.median(values))}.",
            "Divide percentages by 100, or set as_share = false for amounts.",
        )
    if isinstance(part, Index) and part.measure != "effort":
        yield from check_one_unit(f"{place}: the value", years, values)
    if isinstance(part, Index) and part.error.scale == "log":
        yield from _index(place, part, years, values, errors)


def _natural(place: str, years: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Findings:
    yield from check_sentinels(f"{place}: sd", years, errors, _LEAVE_OUT)
    size, error = np.median(np.abs(values)), np.median(errors)
    if error < 1e-3 * size:
        yield unlikely(
            f"{place}: sd is on the natural scale, but it is about {figure(error)} for values of "
            f"about {figure(size)}.",
            'If it is a CV, set error = { scale = "cv" }.',
        )


def _index(
    place: str, part: Index, years: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> Findings:
    error, spread = float(np.median(errors)), float(np.log(values).std())
    if error < _LOG_SD_TYPICAL[0] and part.extra_sd is None:
        yield unlikely(
            f"{place}: sd is typically {figure(error)}, an error of under half a percent.",
            "Give the SD of the logarithm, which is about the CV, and not its square.",
        )
    steady = len(years) >= 6 and 0 < spread < error / 5 and error <= _LOG_SD_TYPICAL[1]
    if steady and values.max() < 30 and part.data.correlation is None:
        yield unlikely(
            f"{place}: the values vary by {spread:.1%}, far less than their sd of {figure(error)}.",
            "If they are logarithms, give the index itself; only its sd is on the log scale.",
        )
    times = Counter(zip(years, *(part.data.column(n, 0) for n in ("season", "month")), strict=True))
    again = [time[0] for time, count in times.items() if count > 1]
    if again and not _repeated_rows(part.data):
        yield unlikely(
            f"{place} has more than one row {in_years(again)}, and each counts as the whole index.",
            "Sum strata into one row a year, or give each survey a fleet. To pick one's rows, "
            "use 'where' beside 'file'.",
        )


def _compositions(model: StockModel, place: str, part: Compositions) -> Findings:
    data: Any = vars(part)["data"]
    years, sizes, counts = np.array(data.year), np.array(data.sample_size), np.array(data.values)
    remedy = "Give the effective sample size, such as the number of hauls or trips sampled."
    yield from check_sentinels(f"{place}: sample_size", years, sizes, remedy)
    used = sizes * part.sample_size_multiplier
    if part.likelihood.kind != "dirichlet_multinomial" and np.median(used) > _LARGEST_SAMPLE:
        yield unlikely(
            f"{place}: sample_size is typically {figure(np.median(used))}, as if that many fish "
            "had been drawn independently.",
            remedy,
        )
    rest = np.where(is_sentinel(counts), 0, counts).sum(1, keepdims=True)
    if (flagged := is_sentinel(counts) & (counts > rest)).any():
        yield unlikely(
            f"{place} has {counts[flagged][0]:.10g} {in_years(years[flagged.any(1)])}, which looks "
            "like a code for a missing value.",
            "Write 0 for an empty bin, and remove a row that was not sampled.",
        )
    yield from _bins(model, place, part, counts)


def _bins(model: StockModel, place: str, part: Compositions, counts: np.ndarray) -> Findings:
    """Fish that were seen in bins which the model's fish cannot reach."""
    if isinstance(part, AgeCompositions) and part.bins and not (part.ageing or part.data.ageing):
        reached = np.searchsorted(part.bins[1:], np.array(model.ages) + 0.5, side="right")
        strays = sorted(set(np.flatnonzero(counts.any(0))) - set(reached))
        if strays and not (part.tail is not None or part.top_bins):
            yield unlikely(
                f"{place} has fish of age {listed(f'{part.bins[k]:g}' for k in strays)}, but the "
                f"model's ages are {model.first_age}–{model.last_age}.",
                "Add those fish to the first or last age's column, or widen the model's ages.",
            )
    if isinstance(part, LengthCompositions) and part.bins and part.component == "length_comp":
        top, largest = part.bins[-1], model.length_bins[-1]
        if not largest / 5 < top < 3 * largest:
            yield unlikely(
                f"{place} has bins up to {figure(top)}, but length_bins run to {figure(largest)}.",
                "Give all lengths in one unit.",
            )


def _covariate(model: StockModel, place: str, part: Covariate) -> Findings:
    data = part.data
    yield from _once_a_year(place, data.year)
    yield from check_sentinels(f"{place}: the value", data.year, data.value, _LEAVE_OUT)
    if not set(data.year) & set(model.years):
        yield unlikely(
            f"{place} has no year within {model.first_year}–{model.last_year}, so it does nothing.",
            "Write its years as the model's are written.",
        )


def _once_a_year(place: str, years: tuple[int, ...]) -> Findings:
    if again := [year for year, count in Counter(years).items() if count > 1]:
        yield impossible(f"{place} has more than one row {in_years(again)}.", "Keep one of each.")


def _repeated_rows(table: DataPart) -> list[int]:
    """The years of the rows that equal another in every column."""
    names = [name for name, column in table if isinstance(column, tuple) and name != "correlation"]
    rows = Counter(zip(*(getattr(table, name) for name in names), strict=True))
    repeated = [dict(zip(names, row, strict=True)) for row, count in rows.items() if count > 1]
    # Two samples of a fish or two may well be alike.
    return [row["year"] for row in repeated if np.count_nonzero(row.get("values", (1,) * 3)) > 2]


def _repeats(place: str, table: SampleTable) -> Findings:
    if years := _repeated_rows(table):
        yield unlikely(
            f"{place} has repeated rows {in_years(years)}, so those data count more than once.",
            "Remove the repeats; the table may have been stacked twice.",
        )


def _copies(model: StockModel, parts: dict[str, Part]) -> Findings:
    """Fleets of one area with the same rows, as from one table with no 'fleet' column."""
    seen: dict[Any, str] = {}
    for place, part in parts.items():
        if not isinstance(part, DataSource | Catches):
            continue
        data = vars(part)["data"]
        numbers = vars(data).get("values") or vars(data).get("value") or vars(data)["catch"]
        if len(set(numbers)) > 3:
            area = model.fleets[place.split(".")[1]].area
            first = seen.setdefault((area, data.year, numbers), place)
            if first != place:
                yield unlikely(
                    f"{place} has the same rows as {first}, so those data count twice.",
                    "Give each its own table, or give the one table a 'fleet' column.",
                )

"""``forecast.ss``: the basis of reference points, and the forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchassess.io.ss3.files._data import Dimensions
from torchassess.io.ss3.files._tokens import Rows, Tokens

MAX_FORECAST_YEARS = 500
MORTALITY, APPORTIONMENT, MOVEMENT, SELECTIVITY, RELATIVE_F, RECRUITMENT = 1, 4, 5, 10, 11, 12
RECENT_F = 4

Span = tuple[int, int]


@dataclass(frozen=True)
class Benchmarks:
    """The targets, and the years (both ends included) that reference points average over.

    `method` is 0 for none, 1 for a biomass target, 2 for F0.1, and 3 adds a biomass limit.
    `msy_method` is 1 for the SPR target's F, 2 for MSY itself, 3 for the other target's F, 4 for
    an F of one, and 5 for the greatest economic yield. `year_codes` are the years as
    written.
    """

    method: int
    msy_method: int
    spr_target: float
    biomass_target: float
    biology_years: Span
    selectivity_years: Span
    relative_f_years: Span
    apportionment_years: Span
    relative_f_as_forecast: bool
    year_codes: tuple[float, ...]

    def counting_none_back(self, size: Dimensions) -> "Benchmarks":
        """The benchmarks of 3.30.16, which takes a year that is counted back for the last."""
        codes = [0 if -999 < code < 0 else code for code in self.year_codes]
        return replace(self, **_benchmark_years(codes, size))


@dataclass(frozen=True)
class HarvestRule:
    """The control rule. `buffers` has ``year, value``, in place of a negative `buffer`."""

    kind: int = 0
    inflection: float = 0.0
    cutoff: float = 0.0
    protection: float = 0.0
    buffer: float = 1.0
    buffers: Rows | None = None


@dataclass(frozen=True)
class CatchLimits:
    """Caps and allocations, which count catch by the code `basis` and hold from `first_year`.

    The tables have ``fleet, value``; ``area, value``; ``fleet, group``; and ``year, values``.
    """

    first_year: int
    basis: int
    fleet_caps: Rows
    area_caps: Rows
    groups: Rows
    allocations: Rows | None


@dataclass(frozen=True)
class Forecast:
    """The forecast's settings.

    Attributes
    ----------
    method
        F is that of 1 the SPR target, 2 MSY, 3 the other target, 4 recent years, or 5
        `f_multiplier`; -1 is no forecast.
    averages
        Years to average over, by factor (10 selectivity, 11 relative F, 12 recruitment, lower
        codes for biology). A factor that is absent follows its parameters through the forecast.
    loops, first_random_loop
        Loop 1 finds the OFL, 2 the catches, and 3 takes those.
    anchor
        What the control rule's biomass is a share of: 1 virgin, 2 the benchmarks' unfished, 3 MSY.
    relative_f
        ``season, fleet, value``, where it is listed and not averaged.
    catches
        ``year, season, fleet, value``, and ``basis`` where `catch_basis` is -1.
    """

    benchmarks: Benchmarks
    method: int
    years: int
    f_multiplier: float = 1.0
    averages: dict[int, Span] = field(default_factory=dict)
    rule: HarvestRule = HarvestRule()
    loops: int = 2
    first_random_loop: int = 1
    recruitment_option: int = 0
    recruitment_multiplier: float = 1.0
    anchor: int = 0
    implementation_error: float = 0.0
    rebuilder: bool = False
    relative_f: Rows | None = None
    limits: CatchLimits | None = None
    catch_basis: int = 2
    catches: Rows | None = None


def read_forecast(tokens: Tokens, size: Dimensions) -> Forecast:
    """Parse a forecast file."""
    benchmarks = _read_benchmarks(tokens, size)
    method = tokens.integer("the forecast method", -1, 5)
    years = 0
    if method > 0:
        years = tokens.integer("the number of forecast years", 0, MAX_FORECAST_YEARS)
        if not years:
            tokens.findings.notes.append(
                f"{tokens.place} asks for a forecast of no years, at which Stock Synthesis stops. "
                "It is read as forecast method 0: one year at the last year's F."
            )
    if not years:
        last = (size.end_year, size.end_year)
        averages = {SELECTIVITY: last, RELATIVE_F: last}
        return Forecast(benchmarks, -1 if method < 0 else RECENT_F, int(method >= 0), 1, averages)
    multiplier = tokens.number("the forecast's F multiplier")
    averages = _read_averages(tokens, size)
    rule = _read_rule(tokens)
    loops, first_random, option, scale, anchor = tokens.numbers(5, "the forecast loop controls")
    first_capped = tokens.integer("the first year of caps")
    implementation_error = tokens.number("the implementation error")
    rebuilder, _, _ = tokens.numbers(3, "the rebuilder settings")
    listed = tokens.choice("the basis of relative F", (1, 2)) == 2
    cap_basis = tokens.integer("the basis of caps", 2, 6)
    relative_f = _read_relative_f(tokens, size) if listed else None
    limits = _read_limits(tokens, size, first_capped, cap_basis)
    basis = tokens.integer("the basis of forecast catches")
    columns = ["year:i", "season:i", "fleet:i", "value", *(["basis:i"] if basis == -1 else [])]
    catches = tokens.table("the forecast catches", columns)
    tokens.end_marker()
    return Forecast(
        benchmarks,
        method,
        years,
        multiplier,
        averages,
        rule,
        loops=int(loops),
        first_random_loop=int(first_random),
        recruitment_option=int(option),
        recruitment_multiplier=float(scale),
        anchor=int(anchor),
        implementation_error=implementation_error,
        rebuilder=bool(rebuilder > 0),
        relative_f=relative_f,
        limits=limits,
        catch_basis=basis,
        catches=catches,
    )


def _read_relative_f(tokens: Tokens, size: Dimensions) -> Rows:
    """Before 3.30.08 it is a matrix of seasons by fleets."""
    if tokens.layout >= 8:
        return tokens.table("the relative F", ["season:i", "fleet:i", "value"])
    rows = tokens.table("the relative F", ["value"], count=size.seasons * len(size.fleets))
    season, fleet = np.divmod(np.arange(len(rows)), len(size.fleets))
    rows.columns.update(season=season + 1, fleet=fleet + 1)
    return rows


def _year(code: float, size: Dimensions) -> int:
    """-999 is the first year, and other codes up to 0 count back from the last."""
    year = size.start_year if code == -999 else code + size.end_year if code <= 0 else code
    return int(min(max(year, size.start_year), size.end_year))


def _span(first: float, last: float, size: Dimensions) -> Span:
    return _year(first, size), max(_year(first, size), _year(last, size))


def _read_benchmarks(tokens: Tokens, size: Dimensions) -> Benchmarks:
    method = tokens.choice("the benchmark method", range(4))
    msy_method = tokens.choice("the MSY method", range(6))
    if msy_method == 5:
        tokens.integer("the MSY units")
        tokens.table("the fleets' costs", ["fleet", "cost", "price", "scaled"])
    spr_target = tokens.number("the SPR target")
    biomass_target = tokens.number("the biomass target")
    if method == 3:
        tokens.number("the biomass limit")
    codes = tuple(tokens.numbers(10, "the benchmark years").tolist())
    return Benchmarks(
        method,
        msy_method,
        spr_target,
        biomass_target,
        **_benchmark_years(codes, size),
        relative_f_as_forecast=tokens.integer("the basis of the benchmarks' relative F") != 1,
        year_codes=codes,
    )


def _benchmark_years(codes: Sequence[float], size: Dimensions) -> dict[str, Any]:
    """The last span averages a recruitment curve that varies, which is refused where it is read."""
    names = ("biology", "selectivity", "relative_f", "apportionment")
    spans = zip(names, codes[::2], codes[1::2], strict=False)
    return {f"{name}_years": _span(first, last, size) for name, first, last in spans}


def _read_averages(tokens: Tokens, size: Dimensions) -> dict[int, Span]:
    first = tokens.number("the forecast's averaging years")
    if first != -12345:
        years = [first, *tokens.numbers(5, "the forecast's averaging years")]
        averages = {
            factor: _span(years[2 * i], years[2 * i + 1], size)
            for i, factor in enumerate((SELECTIVITY, RELATIVE_F, RECRUITMENT))
        }
        if tokens.layout >= 5 and tokens.integer("the forecast selectivity switch") != 0:
            del averages[SELECTIVITY]
        return averages
    rows = tokens.table(
        "the forecast's averaging years",
        ["factor:i", "method:i", "first", "last"],
        ends=lambda factor: factor == -9999 or factor > 12,
    )
    return {
        int(factor): _span(first, 0 if last == -999 else last, size)
        for factor, method, first, last in rows.tuples("factor", "method", "first", "last")
        if method or factor in (RELATIVE_F, RECRUITMENT)
    }


def _read_rule(tokens: Tokens) -> HarvestRule:
    kind = tokens.integer("the control rule")
    inflection = tokens.number("the control rule's inflection")
    cutoff = tokens.number("the control rule's cutoff")
    protection = tokens.number("the control rule's protection level") if cutoff < 0 else 0.0
    buffer, buffers = tokens.number("the control rule's buffer"), None
    if buffer < 0:
        buffers = tokens.table("the yearly buffers", ["year", "value"], ends=lambda year: year < 0)
    return HarvestRule(kind, inflection, abs(cutoff), protection, buffer, buffers)


def _read_limits(tokens: Tokens, size: Dimensions, first_year: int, basis: int) -> CatchLimits:
    fleet_caps = tokens.table("the fleets' catch caps", ["fleet:i", "value"])
    area_caps = tokens.table("the areas' catch caps", ["area:i", "value"])
    groups = tokens.table("the allocation groups", ["fleet:i", "group:i"])
    groups.refuse(groups["group"] > len(size.fleets), "there are more groups than fleets")
    count = int(groups["group"].max(initial=0))
    allocations = tokens.table("the allocations", ["year:i"], count) if count else None
    return CatchLimits(first_year, basis, fleet_caps, area_caps, groups, allocations)

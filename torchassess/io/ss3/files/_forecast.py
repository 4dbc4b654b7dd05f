"""``forecast.ss``: the basis of reference points, and the forecast."""

from dataclasses import dataclass, field

from torchassess.io.ss3.files._data import Dimensions
from torchassess.io.ss3.files._tokens import Rows, Tokens

MAX_FORECAST_YEARS = 500
SELECTIVITY, RELATIVE_F, RECRUITMENT = 10, 11, 12

Span = tuple[int, int]


@dataclass(frozen=True)
class Benchmarks:
    """The targets, and the years (both ends included) that reference points average over."""

    method: int
    msy_method: int
    spr_target: float
    biomass_target: float
    biology_years: Span
    selectivity_years: Span
    relative_f_years: Span
    apportionment_years: Span
    recruitment_years: Span
    relative_f_as_forecast: bool


@dataclass(frozen=True)
class Forecast:
    """The forecast's settings.

    Attributes
    ----------
    averages
        Years to average over, by factor (10 selectivity, 11 relative F, 12 recruitment, lower
        codes for biology). A factor that is absent follows its parameters through the forecast.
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
    control_rule: int = 0
    rule_inflection: float = 0.0
    rule_cutoff: float = 0.0
    buffer: float = 1.0
    recruitment_option: int = 0
    recruitment_multiplier: float = 1.0
    implementation_error: float = 0.0
    relative_f: Rows | None = None
    has_caps_or_allocations: bool = False
    catch_basis: int = 2
    catches: Rows | None = None


def read_forecast(tokens: Tokens, size: Dimensions) -> Forecast:
    """Parse a forecast file."""
    benchmarks = _read_benchmarks(tokens, size)
    method = tokens.integer("the forecast method", -1, 5)
    if method <= 0:
        last = (size.end_year, size.end_year)
        averages = {SELECTIVITY: last, RELATIVE_F: last}
        return Forecast(benchmarks, 4 if method == 0 else -1, method + 1, averages=averages)
    years = tokens.integer("the number of forecast years", 1, MAX_FORECAST_YEARS)
    multiplier = tokens.number("the forecast's F multiplier")
    averages = _read_averages(tokens, size)
    rule = tokens.integer("the control rule")
    inflection = tokens.number("the control rule's inflection")
    cutoff = tokens.number("the control rule's cutoff")
    if cutoff < 0:
        tokens.number("the control rule's protection level")
    buffer = tokens.number("the control rule's buffer")
    if buffer < 0:
        tokens.table("the yearly buffers", ["year", "value"], ends=lambda year: year < 0)
    loops = tokens.numbers(5, "the forecast loop controls")
    tokens.integer("the first year of caps")
    implementation_error = tokens.number("the implementation error")
    tokens.numbers(3, "the rebuilder settings")
    listed = tokens.choice("the basis of relative F", (1, 2)) == 2
    tokens.integer("the basis of caps", 2, 6)
    relative_f = None
    if listed:
        relative_f = tokens.table("the relative F", ["season:i", "fleet:i", "value"])
    constrained = _skip_caps_and_allocations(tokens, size)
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
        inflection,
        abs(cutoff),
        buffer,
        int(loops[2]),
        float(loops[3]),
        implementation_error,
        relative_f,
        constrained,
        basis,
        catches,
    )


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
    biology, selectivity, relative_f, apportionment, recruitment = (
        _span(first, last, size) for first, last in tokens.matrix(5, 2, "the benchmark years")
    )
    return Benchmarks(
        method,
        msy_method,
        spr_target,
        biomass_target,
        biology,
        selectivity,
        relative_f,
        apportionment,
        recruitment,
        tokens.integer("the basis of the benchmarks' relative F") == 2,
    )


def _read_averages(tokens: Tokens, size: Dimensions) -> dict[int, Span]:
    first = tokens.number("the forecast's averaging years")
    if first != -12345:
        years = [first, *tokens.numbers(5, "the forecast's averaging years")]
        averages = {
            factor: _span(years[2 * i], years[2 * i + 1], size)
            for i, factor in enumerate((SELECTIVITY, RELATIVE_F, RECRUITMENT))
        }
        if tokens.integer("the forecast selectivity switch") != 0:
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
        if method
    }


def _skip_caps_and_allocations(tokens: Tokens, size: Dimensions) -> bool:
    fleet_caps = tokens.table("the fleets' catch caps", ["fleet", "value"])
    area_caps = tokens.table("the areas' catch caps", ["area", "value"])
    groups = tokens.table("the allocation groups", ["fleet", "group:i"])
    groups.refuse(groups["group"] > len(size.fleets), "there are more groups than fleets")
    count = int(groups["group"].max(initial=0))
    if count:
        tokens.table("the allocations", ["year"], count)
    return bool(count or (fleet_caps["value"] > 0).any() or (area_caps["value"] > 0).any())

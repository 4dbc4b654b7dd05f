"""Where Stock Synthesis's reference points and forecast do not follow from its own model."""

from collections.abc import Iterator

from torchassess.assessment import Pope
from torchassess.io.ss3._translate import Translation
from torchassess.io.ss3.advice._benchmarks import keeps_curve
from torchassess.io.ss3.files._folder import ModelFiles
from torchassess.io.ss3.files._forecast import Benchmarks

_MENDED_SURVIVAL = 24
_CATCH_OVER_BIOMASS, _CATCH_OVER_NUMBERS = 1, 2
MISREAD_YEARS = "3.30.16 takes a benchmark year that is counted back, such as -4, for the last."
UNTAKEN_CATCH = (
    "Before 3.30.16, a forecast did not take a given catch from a fleet in a season in which it "
    "has no share of F."
)


def misread_benchmarks(files: ModelFiles, translation: Translation) -> Benchmarks | None:
    """The benchmarks as the release reads them, if that is not as they are written."""
    written = files.forecast.benchmarks
    misread = written.counting_none_back(files.data.dimensions)
    return misread if translation.release == 16 and misread != written else None


def repeatable_slips(files: ModelFiles, translation: Translation) -> dict[str, str]:
    """The mistakes that a setting of ``[reference_points]`` repeats, by that setting."""
    model, found = translation.model, {}
    if model.recruitment.curve.kind == "survival" and translation.release < _MENDED_SURVIVAL:
        found["old_survival_equilibrium"] = (
            "Before 3.30.24, Stock Synthesis's reference points for spawner-recruit curve 7 were "
            "not equilibria of the curve."
        )
    spreads = [one.growth.spread for one in model.biology.values() if one.growth]
    varies = any(spread.young.value != spread.old.value for spread in spreads)
    if varies and model.length_bins and len(model.groups) > len(model.biology):
        found["last_settlers_spread"] = (
            "In its benchmarks and forecast, Stock Synthesis gives all recruits the spread of "
            "length of those that settle last, which may also move the time series in its reports."
        )
    changes = files.weights or any(one.variation for one in files.control.groups["MGparm"])
    if changes and keeps_curve(files):
        found["biomass_at_r0"] = (
            "Stock Synthesis's unfished total and summary biomass are those of R0 recruits, though "
            "its unfished spawning biomass is at the equilibrium of the benchmarks' biology."
        )
    return found


def other_slips(files: ModelFiles, translation: Translation) -> Iterator[str]:
    """The mistakes that it makes with this model, and that are never repeated."""
    model, biology, forecast = translation.model, files.control.biology, files.forecast
    morphs = [] if files.weights else biology.morphs.values()
    weights_vary = any(one.variation for morph in morphs for one in (*morph.growth, *morph.weight))
    by_age = any(not (one.length_selectivity or one.retention) for one in model.fisheries.values())
    if weights_vary and by_age and forecast.benchmarks.biology_years[0] < model.last_year:
        yield (
            "In its benchmarks, Stock Synthesis gives a fishery that does not select by size the "
            "last year's weights, and not those of the benchmarks' years."
        )
    if files.weights and translation.release < 15:
        yield "Before 3.30.15, benchmarks could lose the fecundity of most years of wtatage.ss."
    if not forecast.years:
        return
    if len(model.seasons) > 1 and 16 <= translation.release <= 18:
        yield "In the forecasts of 3.30.16 to 3.30.18, the OFL is that of the last season alone."
    late = any(timing.month > model.seasons[0] or timing.age for _, timing in model.groups)
    if late and len(model.seasons) > 1 and translation.release < 16:
        yield "Before 3.30.16, a forecast lost recruits that settle after the first season."
    if any(morph.growth[0].variation for morph in morphs):
        yield (
            "In its forecast, Stock Synthesis gives the last year's recruits the length at L1 of "
            "the forecast's end."
        )
    if weights_vary and translation.release <= 16:
        yield "Up to 3.30.16, a forecast's first year repeated the last year's lengths at age."
    if forecast.loops == 1 and model.recruitment.age_zero_spawns:
        yield "With one forecast loop, Stock Synthesis may not count fish that spawn at age 0."
    if any(one.variation for route in biology.movement for one in route):
        yield "In its forecast, Stock Synthesis moves fish at the rates of another year."
    if isinstance(model.removals, Pope) and model.spawning_month > 1:
        yield (
            "In a forecast by Pope's method, Stock Synthesis may give fish that spawn within a "
            "season the mortality of the age below."
        )
    if (weights_vary or files.weights) and files.starter.f_units == _CATCH_OVER_BIOMASS:
        yield "Where weights change, Stock Synthesis's F may divide by another year's weights."
    units = files.starter.f_units if translation.release < 21 else None
    if units in (_CATCH_OVER_BIOMASS, _CATCH_OVER_NUMBERS) and forecast.loops == 2:
        yield "Before 3.30.21, a forecast of two loops could report three times its F."
    if units == _CATCH_OVER_NUMBERS and any(timing.age for _, timing in model.groups):
        yield "Before 3.30.21, F as catch over numbers could be wrong if recruits settle at age 1."

"""The benchmarks of ``forecast.ss`` as a basis of reference points."""

from typing import Any

from torchassess.assessment import Pope, StockModel
from torchassess.io.ss3.files._data import BYCATCH
from torchassess.io.ss3.files._folder import ModelFiles
from torchassess.io.ss3.files._forecast import RELATIVE_F, Benchmarks, Span

F01, WITH_LIMIT = 2, 3
TRUE_MSY, UNIT_F, ECONOMIC_YIELD = 2, 4, 5
# Stock Synthesis looks for MSY up to this many times the F of its biomass target.
_MSY_LIMIT = 3.0


def other_target(benchmarks: Benchmarks) -> str:
    """The name of the target that is found beside the SPR's."""
    return "f01" if benchmarks.method == F01 else "target"


def keeps_curve(files: ModelFiles) -> bool:
    """Say whether steepness stays that of the first year's biology. A varying regime undoes it."""
    improved = files.starter.benchmark_biology_in_recruitment
    return bool(improved) and files.control.recruitment.regime.variation is None


def reference_basis(files: ModelFiles, model: StockModel, notes: list[str]) -> dict[str, Any]:
    """Return the settings of ``[reference_points]``, and add to `notes`."""
    benchmarks = files.forecast.benchmarks
    improved = bool(files.starter.benchmark_biology_in_recruitment)
    if benchmarks.relative_f_as_forecast:
        fishing, shares = forecast_fishing(files, model)
    else:
        fishing = benchmarks.relative_f_years
        shares = _shares_if_closed(model, fishing)
    if improved and not keeps_curve(files):
        notes.append(
            "As in Stock Synthesis, a varying SR_regime refers steepness to the benchmarks' "
            "biology, whatever the compatibility flag of starter.ss says."
        )
    targets = {"spr_target": benchmarks.spr_target, "biomass_target": benchmarks.biomass_target}
    if benchmarks.method == WITH_LIMIT:
        notes.append("The biomass limit of forecast.ss (benchmark method 3) is not computed.")
    if not benchmarks.method and not 1 <= files.forecast.method <= 3:
        notes.append("Reference points are given, though forecast.ss asks for no benchmarks.")
    if shares is not None and not (benchmarks.relative_f_as_forecast and files.forecast.relative_f):
        notes.append(
            f"The catch of {fishing[0]}–{fishing[1]} is zero, so the reference points' shares of F "
            "fall back on the first fleet in the first season, as in Stock Synthesis."
        )
    return {
        **{name: value for name, value in targets.items() if benchmarks.method or 0 < value < 1},
        "biology_years": benchmarks.biology_years,
        "selectivity_years": benchmarks.selectivity_years,
        "distribution_years": benchmarks.apportionment_years,
        "fishing_years": fishing,
        "fleet_shares": shares,
        "bycatch": _bycatch(files, model),
        "rescale_curve": not keeps_curve(files),
        "target_of_first_year": improved and int(files.starter.depletion_basis) % 10 == 1,
        "f01": benchmarks.method == F01,
        **_msy(files, model, notes),
    }


def forecast_fishing(
    files: ModelFiles, model: StockModel
) -> tuple[Span, dict[str, list[float]] | None]:
    """The years of the forecast's recent F, and the shares of F if they are not those years'."""
    forecast = files.forecast
    years = forecast.averages.get(RELATIVE_F, (model.last_year,) * 2)
    if forecast.relative_f is None:
        return years, _shares_if_closed(model, years)
    listed = {(s, f): x for s, f, x in forecast.relative_f.tuples("season", "fleet", "value")}
    return years, {
        name: [listed.get((season + 1, number), 0.0) for season in range(len(model.seasons))]
        for number, name in enumerate(model.fleets, start=1)
        if name in model.fisheries
    }


def level_of(total: float, model: StockModel) -> float | None:
    """The year's F, given the plain sum of its seasons' F; None if that depends on their shares."""
    if isinstance(model.removals, Pope):
        return total
    even = max(model.seasons) - min(model.seasons) < 1e-9
    return total / len(model.seasons) if even else None


def _shares_if_closed(model: StockModel, years: Span) -> dict[str, list[float]] | None:
    times = (time for fleet in model.fisheries.values() for time in model.fished_times(fleet))
    if not model.fisheries or any(years[0] <= year <= years[1] for year, _ in times):
        return None
    return {next(iter(model.fisheries)): [1.0] + [0.0] * (len(model.seasons) - 1)}


def _msy(files: ModelFiles, model: StockModel, notes: list[str]) -> dict[str, Any]:
    benchmarks = files.forecast.benchmarks
    method = benchmarks.msy_method
    if method == TRUE_MSY:
        return {} if isinstance(model.removals, Pope) else {"msy_limit": _MSY_LIMIT}
    if not benchmarks.method and not 1 <= files.forecast.method <= 3:
        return {}
    if not gives_msy(files, model):
        notes.append(
            f"MSY method {method} of forecast.ss is not supported here, so MSY is the greatest "
            "sustainable dead catch."
        )
        return {}
    proxy = {3: other_target(benchmarks), UNIT_F: level_of(1.0, model)}.get(method, "spr")
    words = {"spr": "the SPR target", "target": "the biomass target", "f01": "F0.1"}
    named = words.get(str(proxy), "an F of one, summed over fleets and seasons")
    notes.append(f"As forecast.ss asks, MSY stands for its proxy: the equilibrium at {named}.")
    return {"msy_proxy": proxy}


def gives_msy(files: ModelFiles, model: StockModel) -> bool:
    """Say whether MSY here is what the file means by it."""
    method = files.forecast.benchmarks.msy_method
    return method != ECONOMIC_YIELD and (method != UNIT_F or level_of(1.0, model) is not None)


def _bycatch(files: ModelFiles, model: StockModel) -> dict[str, Any]:
    names, found = dict(enumerate(model.fleets, start=1)), {}
    rows = files.data.bycatch_settings.tuples("fleet", "in_msy", "f_method", "first", "last")
    for number, in_msy, method, first, last in rows:
        if number in names and files.data.dimensions.fleets[number - 1].kind == BYCATCH:
            years = [
                int(min(max(year, model.first_year), model.last_year)) for year in (first, last)
            ]
            held = {2: {"f": first}, 3: {"years": years}}.get(method, {})
            found[names[number]] = {"in_yield": in_msy != 2, **held}
    return found

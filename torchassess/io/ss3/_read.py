"""A Stock Synthesis folder as the content of a model file."""

from pathlib import Path

from torchassess.assessment import Settings, StockModel, explained
from torchassess.io.model_file._document import ModelFile
from torchassess.io.ss3._translate import translate
from torchassess.io.ss3.files._data import BYCATCH
from torchassess.io.ss3.files._folder import ModelFiles, read_files
from torchassess.io.ss3.files._forecast import RELATIVE_F
from torchassess.io.tables._table import file_sha256


def read_stock_synthesis(folder: Path, *, use_estimates: bool) -> ModelFile:
    """Read a folder; with `use_estimates`, at the values of its ``.par`` file."""
    files = read_files(folder, use_par=use_estimates)
    translation = translate(files)
    basis, notes = _reference_basis(files, translation.model)
    with explained("forecast.ss"):
        settings = Settings.model_validate(
            {"method": "penalized", "provisional_sigma": True, "reference_points": basis}
        )
    inputs = {path.name: file_sha256(path) for path in files.paths}
    notes = [*files.findings.notes, *translation.notes, *notes]
    return ModelFile(translation.model, settings, tuple(dict.fromkeys(notes)), inputs)


def _reference_basis(files: ModelFiles, model: StockModel) -> tuple[dict[str, object], list[str]]:
    forecast, benchmarks = files.forecast, files.forecast.benchmarks
    names = dict(enumerate(model.fleets, start=1))
    fishing = benchmarks.relative_f_years
    if benchmarks.relative_f_as_forecast:
        fishing = forecast.averages.get(RELATIVE_F, fishing)
    spans = {
        "biology_years": benchmarks.biology_years,
        "selectivity_years": benchmarks.selectivity_years,
        "fishing_years": fishing,
    }
    basis: dict[str, object] = {
        name: tuple(min(year, model.last_year) for year in span) for name, span in spans.items()
    }
    improved = files.starter.benchmark_biology_in_recruitment
    basis["rescale_curve"] = not improved
    basis["target_of_first_year"] = improved and int(files.starter.depletion_basis) % 10 == 1
    targets = {"spr_target": benchmarks.spr_target, "biomass_target": benchmarks.biomass_target}
    basis |= {name: value for name, value in targets.items() if benchmarks.method or 0 < value < 1}
    if benchmarks.relative_f_as_forecast and forecast.relative_f is not None:
        listed = {(s, f): x for s, f, x in forecast.relative_f.tuples("season", "fleet", "value")}
        basis["fleet_shares"] = {
            name: [listed.get((season + 1, number), 0.0) for season in range(len(model.seasons))]
            for number, name in names.items()
            if name in model.fisheries
        }
    rows = files.data.bycatch_settings.tuples("fleet", "in_msy", "f_method", "first", "last")
    bycatch = {}
    for number, in_msy, method, first, last in rows:
        if number in names and files.data.dimensions.fleets[number - 1].kind == BYCATCH:
            years = [
                int(min(max(year, model.first_year), model.last_year)) for year in (first, last)
            ]
            held = {2: {"f": first}, 3: {"years": years}}.get(method, {})
            bycatch[names[number]] = {"in_yield": in_msy != 2, **held}
    basis["bycatch"] = bycatch
    notes = []
    if benchmarks.method and benchmarks.msy_method != 2:
        notes.append("MSY is the greatest sustainable yield, not the proxy that forecast.ss names.")
    if benchmarks.method == 2:
        notes.append("F0.1 is not computed; the target is the biomass target of forecast.ss.")
    if forecast.years:
        notes.append("The forecast of forecast.ss is not run: ask the fit for a forecast instead.")
    return basis, notes

"""``ss_summary.sso``: the likelihood, parameters and derived quantities, by their own labels."""

import math
from collections.abc import Iterator

import pandas as pd

from torchassess import __version__
from torchassess.io.ss3.export._estimates import Estimates, FitTables
from torchassess.io.ss3.files._folder import ModelFiles
from torchassess.io.ss3.files._par import LATE, par_blocks
from torchassess.io.ss3.files._parameters import DeviationVector, ParameterLine

Lines = Iterator[str]

_COMPONENTS = {
    "catch": "Catch",
    "initial_catch": "Equil_catch",
    "survey": "Survey",
    "discard": "Discard",
    "mean_size": "Mean_body_wt",
    "length_comp": "Length_comp",
    "age_comp": "Age_comp",
    "size_at_age": "Size_at_age",
    "size_comp": "Gen_Size_Comp",
    "recruitment": "Recruitment",
    "initial_recruitment": "InitEQ_regime",
    "late_recruitment": "Forecast_Recruitment",
    "priors": "Parm_priors",
    "soft_bounds": "Parm_softbounds",
    "parameter_deviations": "Parm_devs",
    "f_ballpark": "F_Ballpark",
    "tag_fleets": "Tag_Data_1",
    "tag_totals": "Tag_Data_2",
}
_HEADINGS = {
    "MGparm": "BIOLOGY",
    "SRparm": "SPAWN_RECR",
    "init_F": "Init_F",
    "F_rate": "F",
    "Q_parm": "Catchability",
    "selparm": "Selectivity",
    "TG_parm": "Tag_Recapture",
    "parm_dev": "Parm_Dev",
}
_REPORTED = {
    "reported_spr": ("SPR", "SPRratio"),
    "reported_f": ("F", "F"),
    "reported_depletion": ("Depletion", "Bratio"),
}
_LINKS = {1: "mult", 2: "add", 3: "rwalk", 4: "_MR_rwalk", 5: "_MR_rwalk_bnd", 6: "_MR_rwalk_pen"}


def summary_text(files: ModelFiles, estimates: Estimates, results: FitTables) -> str:
    """Return the file. An error that is not known is written as zero, as Stock Synthesis does."""
    header = [
        f"#V3.30;_written_by_torchassess_{__version__}",
        f"{files.starter.data_file} #_DataFile",
        f"{files.starter.control_file} #_Control",
        "Run_Date: not_recorded",
        "Final_phase: 0  N_iterations: 0",
        "#_LIKELIHOOD",
        "Label logL*Lambda",
        _row("TOTAL_LogL", sum(results.components.values())),
        *(_row(_COMPONENTS.get(name, name), value) for name, value in results.components.items()),
    ]
    parts = (header, _parameters(files, estimates), _derived(files, results), _biomass(results))
    return "".join(f"{line}\n" for part in parts for line in part)


def _row(label: str, *numbers: float) -> str:
    words = (f"{0 if math.isnan(number) else number:.10g}" for number in numbers)
    return " ".join(["_".join(label.split()), *words])


def _parameters(files: ModelFiles, estimates: Estimates) -> Lines:
    def row(
        label: str, value: float, error: float | None, item: ParameterLine | DeviationVector
    ) -> str:
        position = (value - item.low) / (item.high - item.low + 1e-6)
        state = "Fix" if error is None else "Act"
        return f"{_row(label, value, error or 0)} {state} {position:.6g}"

    control, size = estimates.control, files.data.dimensions
    links = {
        one.variation.deviations.label: _LINKS.get(one.variation.deviation_link % 20, "")
        for group in control.groups.values()
        for one in group
        if one.variation and one.variation.deviations
    }
    yield from ("#_PARAMETERS", "#label value se active? range")
    for block, items in par_blocks(control).items():
        if items and block in _HEADINGS:
            yield f"#_{_HEADINGS[block]}"
        for item in items:
            if isinstance(item, ParameterLine):
                yield row(item.label, item.value, estimates.errors.get(item.label), item)
                continue
            for year, value in zip(item.years.tolist(), item.values.tolist(), strict=True):
                label = f"{item.label}_{year}"
                if block == "parm_dev":
                    label = f"{item.label}{links.get(item.label, '')}_{year}"
                elif block == LATE and year > size.end_year:
                    label = f"ForeRecr_{year}"
                elif year < size.start_year:
                    label = f"{item.label.partition('_')[0]}_InitAge_{size.start_year - year}"
                yield row(label, value, estimates.errors.get((item.label, year)), item)


def _yearly(stem: str, name: str, *tables: pd.DataFrame | None) -> Lines:
    for table in tables:
        if table is not None and name in table:
            for year, value, error in table[["year", name, f"{name}_se"]].itertuples(index=False):
                yield _row(f"{stem}_{year}", value, error)


def _derived(files: ModelFiles, results: FitTables) -> Lines:
    tables, log_r0 = (results.series, results.forecast), results.model.recruitment.log_r0
    errors = results.parameters.set_index("name")["se"]
    r0 = math.exp(log_r0.value)
    yield from ("#_Derived_Quantities", "#_Spawn_Bio", _row("SSB_Virgin", *results.unfished))
    yield from _yearly("SSB", "spawning_biomass", *tables)
    yield from ("#_Recruitment", _row("Recr_Virgin", r0, r0 * errors.get("recruitment.log_r0", 0)))
    yield from _yearly("Recr", "recruitment", *tables)
    for name, (heading, stem) in _REPORTED.items():
        if name in results.series:
            words = results.labels[name].replace("−", "-").replace("–", "-")
            yield f"#_{heading} Basis= {words}"
            yield from _yearly(stem, name, *tables)
    yield "#_Mgmt_Quantity"
    if results.points is not None:
        points = results.points.set_index("name")
        for label, name in _point_names(f01=files.forecast.benchmarks.method == 2).items():
            if name in points.index:
                yield _row(label, *points.loc[name, ["estimate", "se"]])
    yield from _yearly("ForeCatch", "catch", results.forecast)
    yield from _yearly("OFLCatch", "ofl", results.forecast)
    if any(fleet.retention for fleet in results.model.fisheries.values()):
        yield from _yearly("ForeCatchret", "retained_catch", results.forecast)
    yield "#_survey_stdev 0"


def _point_names(*, f01: bool) -> dict[str, str]:
    names = {
        "SSB_unfished": "spawning_biomass_unfished",
        "Totbio_unfished": "total_biomass_unfished",
        "SmryBio_unfished": "summary_biomass_unfished",
        "Recr_unfished": "recruitment_unfished",
    }
    other = {"F01": "f01"} if f01 else {"Btgt": "target"}
    for label, target in (other | {"SPR": "spr", "MSY": "msy"}).items():
        names |= {
            f"SSB_{label}": f"spawning_biomass_{target}",
            f"SPR_{label}": f"spr_{target}",
            f"annF_{label}": f"reported_f_{target}",
            f"Dead_Catch_{label}": "msy" if target == "msy" else f"yield_{target}",
        }
    return names | {"Ret_Catch_MSY": "retained_msy", "B_MSY/SSB_unfished": "depletion_msy"}


def _biomass(results: FitTables) -> Lines:
    # r4ss passes over the first row of this section, which is the unfished stock's.
    yield from ("#_Biomass", "#_by_year")
    yield from _yearly("TotBio", "total_biomass", results.series, results.forecast)
    yield from _yearly("SmryBio", "summary_biomass", results.series, results.forecast)

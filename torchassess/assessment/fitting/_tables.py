"""A fit's parameters and time series as tables."""

from typing import Literal

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess.assessment._intervals import Z_95, lognormal_interval
from torchassess.assessment.fitting._bias import suggested_shares
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.population._age_effects import AgeEffect

SERIES = ("spawning_biomass", "recruitment", "depletion", "total_biomass", "fishing_mortality")


def derived_quantities(
    estimate: Estimate, errors: Literal["delta", "epsilon"] | None
) -> pd.DataFrame:
    """Every derived quantity, corrected for bias where there are random effects."""
    if estimate.fit.model.random:
        return estimate.fit.derived(errors="delta" if errors == "delta" else errors is not None)
    table = estimate.delta(lambda module: module.derived(), errors=errors is not None)
    return table.assign(plugin=table["estimate"], plugin_se=table["se"])


def columns_with_errors(quantities: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each quantity's estimates under its name, and their errors under that name and ``_se``."""
    return {
        name + suffix: quantities.loc[name, column].to_numpy()
        for name in quantities.index.unique("quantity")
        for suffix, column in (("", "estimate"), ("_se", "se"))
    }


def timeseries_table(years: range, quantities: pd.DataFrame, *, corrected: bool) -> pd.DataFrame:
    """One row a year, of the series that the model has; if `corrected`, with their plug-ins."""
    columns = {"year": np.array(years)}
    for name in (name for name in SERIES if name in quantities.index):
        rows = quantities.loc[name]
        value, error, plugin = (rows[key].to_numpy() for key in ("estimate", "se", "plugin"))
        columns |= {name: value, f"{name}_se": error}
        if corrected:
            columns[f"{name}_plugin"] = plugin
        columns |= dict(zip((f"{name}_lower", f"{name}_upper"), _interval(rows), strict=True))
    return pd.DataFrame(columns)


def _interval(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """A lognormal 95% interval, whose log SD s is the plug-in's CV.

    The epsilon estimate is about the median times 1 + s² / 2, and the median lies between it and
    the plug-in.
    """
    value, plugin, error = (rows[key].to_numpy() for key in ("estimate", "plugin", "plugin_se"))
    log_sd = error / np.where(plugin > 0, plugin, np.inf)
    median = (value / (1 + log_sd**2 / 2)).clip(np.fmin(plugin, value), np.fmax(plugin, value))
    return lognormal_interval(plugin, error, median)


def deviation_table(estimate: Estimate, quantities: pd.DataFrame) -> pd.DataFrame:
    """The deviations' modes and errors, the bias adjustment used, and the one they suggest."""
    years, part = estimate.module.deviation_years, estimate.model.recruitment
    rows = quantities.loc["recruitment_deviation"] if years else quantities.iloc[:0]
    error = rows["plugin_se"].to_numpy()
    return pd.DataFrame(
        {
            "year": np.array(years, dtype=np.int64),
            "estimate": rows["plugin"].to_numpy(),
            "se": error,
            "bias_adjustment": [part.bias_adjustment.at(year) for year in years],
            "suggested": suggested_shares(error, part.sigma.value),
        }
    )


def age_deviation_table(estimate: Estimate, *, errors: bool) -> pd.DataFrame:
    """The modes and errors of the deviations over years and ages, a row for each year and age."""
    model, effects = estimate.model, _age_effects(estimate)
    found = estimate.delta(lambda module: module.age_deviations(module.run()), errors=errors)
    tables = []
    for name, effect in effects.items():
        ages = effect.part.ages(model.ages)
        cells = pd.MultiIndex.from_product([[name], effect.part.years, ages])
        values = found.loc[name].to_numpy().repeat(1 if effect.part.by_age else len(ages), 0)
        tables.append(pd.DataFrame(values, cells, found.columns))
    return pd.concat(tables).rename_axis(["part", "year", "age"]).reset_index()


def age_spread_table(estimate: Estimate, parameters: pd.DataFrame) -> pd.DataFrame:
    """The rows of `parameters` that are those deviations' SDs and correlations, with intervals.

    An interval is symmetric in an SD's logarithm or a correlation's atanh, where the likelihood is
    nearer to normal, so it holds no impossible value.
    """
    names = [
        f"{name}.{setting}"
        for name, effect in _age_effects(estimate).items()
        for setting in effect.part.parameters
    ]
    table = parameters[parameters["name"].isin(names)].reset_index(drop=True)
    value, error, is_sd = table["estimate"], table["se"], table["name"].str.endswith(".sd")
    rho = value.mask(is_sd, 0.0)
    of_rho = (np.tanh(np.arctanh(rho) + z * error / (1 - rho**2)) for z in (-Z_95, Z_95))
    lower, upper = np.where(is_sd, lognormal_interval(value, error), [*of_rho])
    return table.assign(lower=lower, upper=upper)


def _age_effects(estimate: Estimate) -> dict[str, AgeEffect]:
    if not estimate.module.age_effects:
        raise InputError(
            "The model has no survival_deviations, mortality_deviations or selectivity_deviations."
        )
    return estimate.module.age_effects


def parameter_table(estimate: Estimate, quantities: pd.DataFrame, *, errors: bool) -> pd.DataFrame:
    """The fixed effects, then other parameters' random deviations, then those of recruitment."""
    fit = estimate.fit
    table = pd.concat([fit.summary(), fit.random_effects()]) if errors else _values(estimate)
    if estimate.module.holds_states:
        rows = age_deviation_table(estimate, errors=errors).query("part == 'survival_deviations'")
        stored = table["name"].str.startswith("survival_deviations[")
        table.loc[stored, ["estimate", "se"]] = rows[["estimate", "se"]].to_numpy()
    # The stored deviations lack one that sums to zero, and may be log recruitments.
    deviations = deviation_table(estimate, quantities).set_index("year")
    tables, stems = [], []
    for prefix in ("early_", "", "late_"):
        run = getattr(estimate.model.recruitment, f"{prefix}deviations")
        if run is not None and not run.fixed:
            stems.append(f"recruitment.{prefix}deviations[")
            names = [f"{stems[-1]}{year}]" for year in run.years]
            tables.append(deviations.loc[run.years, ["estimate", "se"]].assign(name=names))
    table = table[[not name.startswith(tuple(stems)) for name in table["name"]]]
    return pd.concat([table, *tables], ignore_index=True)


def _values(estimate: Estimate) -> pd.DataFrame:
    values, declared = estimate.fit.values, estimate.fit.model.parameters
    rows = [
        (label, value, np.nan)
        for name, one in declared.items()
        for label, value in zip(one.labels or (), values[name].flatten().tolist(), strict=True)
    ]
    return pd.DataFrame(rows, columns=["name", "estimate", "se"])

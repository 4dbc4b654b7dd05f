"""Several runs as one long table."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from torchassess.index import TOTAL
from torchassess.io import FitSummary

COLUMNS = ["run", "section", "name", "year", "value", "se", "lower", "upper", "text"]
SERIES = ("spawning_biomass", "depletion", "recruitment", "fishing_mortality", "total_biomass")
_ESTIMATORS = ("calibrated", "design")
_ADVICE = ("ofl", "catch", "spawning_biomass")
_Row = dict[str, Any]


def comparison_table(runs: Mapping[str, FitSummary]) -> pd.DataFrame:
    """Every run's rows, and then a row of each run for each setting in which any two differ."""
    rows = [{"run": name, **row} for name, run in runs.items() for row in _results(run)]
    for kind in ("index", "assessment"):
        alike = {name: run.settings for name, run in runs.items() if run.kind == kind}
        for setting in dict.fromkeys(key for each in alike.values() for key in each):
            texts = {name: each.get(setting, "") for name, each in alike.items()}
            if len(set(texts.values())) > 1:
                row = {"section": "difference", "name": setting}
                rows += [{"run": name, **row, "text": text} for name, text in texts.items()]
    table = pd.DataFrame(rows, columns=COLUMNS)
    table = table.astype(dict.fromkeys(["year", "value", "se", "lower", "upper"], float))
    if (table["year"].dropna() % 1 == 0).all():
        table["year"] = table["year"].astype("Int64")
    return table.assign(text=table["text"].fillna(""))


def _results(run: FitSummary) -> Iterator[_Row]:
    worst = {finding.severity for finding in run.check.findings}
    verdict = "failed" if not run.check.ok else "warnings" if "warning" in worst else "passed"
    yield {"section": "check", "name": "checks", "text": verdict}
    for name, value in run.objective.items():
        yield {"section": "objective", "name": name, "value": value}
    if run.settings.get("kind") == "state-space" and "parameters" in run.tables:
        count = len(run.tables["parameters"])  # Its table has the fixed effects alone.
        yield {"section": "check", "name": "estimated parameters", "text": str(count)}
        yield {"section": "objective", "name": "AIC", "value": 2 * (run.objective["total"] + count)}
    for stem, section in (("parameters", "parameter"), ("reference_points", "reference_point")):
        for row in run.tables[stem].itertuples() if stem in run.tables else ():
            yield {"section": section, "name": row.name, "value": row.estimate, "se": row.se}
    if run.kind == "index":
        yield from _index_series(run)
        return
    series = run.tables["timeseries"]
    yield from _yearly("series", series, SERIES)
    yield from _yearly("status", series.tail(1), SERIES)
    if (status := run.tables.get("status")) is not None:
        ratios = [name for name in status if "_over_" in name and name[:2] in ("b_", "f_")]
        own = [name for name in ratios if not any(name.startswith(f"{r}_") for r in ratios)]
        yield from _yearly("status", status.tail(1), own)
    for row in run.tables["mohn_rho"].itertuples() if "mohn_rho" in run.tables else ():
        yield {"section": "status", "name": f"Mohn's ρ of {row.name}", "value": row.rho}
    if (forecast := run.tables.get("forecast")) is not None:
        yield from _yearly("advice", forecast, _ADVICE)


def _index_series(run: FitSummary) -> Iterator[_Row]:
    table = run.tables["index"]
    total = table[table["stratum"] == TOTAL]
    for category, rows in total.groupby("category") if "category" in total else [("", total)]:
        suffix, error = f" {category}".rstrip(), rows["estimate"] * rows["log_se"]
        named = rows.rename(columns={"estimate": "index", "lower": "index_lower"})
        named = named.rename(columns={"upper": "index_upper"}).assign(index_se=error)
        for name in (name for name in _ESTIMATORS if name in rows):
            named[f"{name}_se"] = rows[name] * rows[f"{name}_log_se"]
        for row in _yearly("series", named, ("index", *_ESTIMATORS)):
            yield row | {"name": row["name"] + suffix}


def _yearly(section: str, table: pd.DataFrame, names: Any) -> Iterator[_Row]:
    for name in (name for name in names if name in table):
        for row in table[table[name].notna()].to_dict("records"):
            spread = {key: row.get(f"{name}_{key}") for key in ("se", "lower", "upper")}
            yield {
                "section": section,
                "name": name,
                "year": row["year"],
                "value": row[name],
            } | spread

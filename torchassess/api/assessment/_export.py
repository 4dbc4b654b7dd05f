"""A fit in the files of the program that its model came from."""

from pathlib import Path

import pandas as pd

from torchassess.api.assessment._record import StockRecord
from torchassess.assessment import Penalized, deviation_table


def write_export(
    folder: Path, record: StockRecord, components: dict[str, float], tables: dict[str, pd.DataFrame]
) -> None:
    """Write them, if there is such a program. `tables` are those that are saved with the fit."""
    content, fit = record.stored.content, record.estimate.fit
    if content.export is None:
        return
    from torchassess.io import FitTables  # It loads the whole reader of Stock Synthesis.

    settings = content.settings
    unfished = record.derived.loc["unfished_spawning_biomass"].iloc[0]
    results = FitTables(
        model=content.model,
        objective=fit.nll if settings.method == Penalized() else None,
        max_gradient=fit.max_gradient,
        components=components,
        parameters=tables["parameters"],
        deviations=deviation_table(record.estimate, record.derived),
        series=tables["timeseries"],
        unfished=(unfished["estimate"], unfished["se"]),
        points=tables.get("reference_points"),
        forecast=tables.get("forecast"),
        labels=settings.reporting.labels(settings.reference_points) if settings.reporting else {},
    )
    for name, text in content.export(results).items():
        (folder / name).write_text(text, encoding="utf-8")

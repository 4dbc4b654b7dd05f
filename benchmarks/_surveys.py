"""The real surveys as benchmark cases."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
from _harness import TORCHASSESS


@dataclass(frozen=True, eq=False)
class Case:
    """Tables and a model. ``mesh`` is a mesh folder or a number of knots."""

    hauls: pd.DataFrame
    grid: pd.DataFrame
    formula: str
    family: str
    mesh: Path | int
    effort: str | None = None
    spatiotemporal: str = "iid"
    anisotropy: bool = False

    def write(self, folder: Path) -> None:
        """Write the tables, which both programs then read."""
        self.hauls.to_csv(folder / "hauls.csv", index=False)
        self.grid.to_csv(folder / "grid.csv", index=False)

    def command(self, folder: Path) -> list[object]:
        """``torchassess index`` on the tables in ``folder``, with results in ``folder/out``."""
        return [
            *(*TORCHASSESS, "index", folder / "hauls.csv", "--grid", folder / "grid.csv"),
            *("--out", folder / "out", "--xy", "X", "Y", "--formula", self.formula),
            *("--family", self.family, "--spatiotemporal", self.spatiotemporal),
            *("--knots" if isinstance(self.mesh, int) else "--mesh", self.mesh),
            *(("--effort", self.effort) if self.effort else ()),
            *(("--anisotropy",) if self.anisotropy else ()),
        ]


def read_survey(shared: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey's hauls and grid."""
    folder = shared / "data" / "surveys"
    return pd.read_csv(folder / f"{name}_hauls.csv"), pd.read_csv(folder / f"{name}_grid.csv")


def thin_grid(grid: pd.DataFrame, step: int) -> pd.DataFrame:
    """Every ``step``-th cell, with ``step`` times its area."""
    return grid.iloc[::step].assign(area_km2=lambda cells: cells["area_km2"] * step)


def reference_case(shared: Path, name: str) -> Case:
    """One of the models that sdmTMB fitted, on its mesh."""
    folder = shared.resolve() / "reference" / "index" / name
    settings = json.loads((folder / "fit.json").read_text())
    hauls, grid = read_survey(shared, settings["survey"])
    return Case(
        hauls[hauls["year"] >= settings.get("first_year", 0)],
        thin_grid(grid, settings.get("grid_step", 1)),
        mesh=folder,
        **{k: settings[k] for k in ("formula", "family", "effort", "spatiotemporal", "anisotropy")},
    )


def largest_case(shared: Path) -> Case:
    """Pollock: Poisson-link, AR1 fields and anisotropy, on all years, 750 knots and all cells."""
    hauls, grid = read_survey(shared, "pollock")
    return replace(reference_case(shared, "pollock_ar1"), hauls=hauls, grid=grid, mesh=750)

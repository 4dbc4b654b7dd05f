"""A table of models, and how much an index owes to its mesh."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import spatial
from torchassess._arguments import as_count, as_instance, as_numbers
from torchassess._errors import InputError
from torchassess._wording import quoted, suggest
from torchassess.api.index._fit import IndexFit, fit_record
from torchassess.api.index._fitting import fit_setup
from torchassess.api.index._grid import prepare_grid
from torchassess.api.index._setup import Setup
from torchassess.index import SpatialGLMM, aic, parameter_count
from torchassess.io import GridOptions, geometry_errors


def compare_models(fits: Mapping[str, IndexFit]) -> pd.DataFrame:
    """Rank fits of the same hauls by AIC.

    Parameters
    ----------
    fits : mapping
        Each fit under a name of your choice.

    Returns
    -------
    DataFrame
        `model`, `family`, `parameters`, `aic`, `delta_aic`, Akaike's `weight` and `converged`, the
        best first. A fit that failed its checks comes last, with no difference and no weight.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("Give the fits by name, as in {'gamma': first, 'lognormal': second}.")
    for name, fit in fits.items():
        as_instance(quoted(name), fit, IndexFit, "a fit, which IndexModel.fit() returns")
    _require_comparable({name: fit_record(fit).fitted.glmm for name, fit in fits.items()})
    table = pd.DataFrame(
        {
            "model": name,
            "family": fit_record(fit).fitted.glmm.specification.family_name,
            "parameters": parameter_count(fit_record(fit).fitted),
            "aic": aic(fit_record(fit).fitted),
            "converged": fit.converged,
        }
        for name, fit in fits.items()
    )
    usable = table["aic"].where(table["converged"])
    delta = usable - usable.min()
    support = np.exp(-delta / 2)
    table = table.assign(
        delta_aic=delta, weight=support / support.sum(), converged=table.pop("converged")
    )
    return table.sort_values(["delta_aic", "aic"], ignore_index=True)


def mesh_sensitivity(
    setup: Setup, grid: Any = None, *, knots: Iterable[int] | None = None, **options: Any
) -> pd.DataFrame:
    """The table that `IndexModel.mesh_sensitivity` describes."""
    if setup.glmm.geometry is None:
        raise InputError("This model has no field, so it has no mesh to depend on.")
    points, source = setup.glmm.survey.points, setup.grid if grid is None else grid
    known = [name for name in inspect.signature(IndexFit.index).parameters if name != "self"]
    for name in options.keys() - known:
        raise InputError(f"There is no option {quoted(name)}.{suggest(name, known)}")
    wanted = GridOptions(**{k: v for k, v in options.items() if k in vars(GridOptions())})
    ready = prepare_grid(setup.glmm, setup.conventions, source, wanted, options.get("years"))
    if knots is None:
        own = _knots_in(setup.glmm.geometry.mesh, points)
        knots = (max(3, own // 2), 2 * own)
    knots = [as_count("knots", count, least=3) for count in as_numbers("knots", knots)]
    with geometry_errors():
        meshes = {
            str(k): spatial.make_mesh(points, ready.cells.points, knots=k, knots_on=setup.knots_on)
            for k in knots
        }
    # Building every model first refuses one that is too large before any is fitted.
    setups = {"own": setup} | {name: setup.on_mesh(mesh) for name, mesh in meshes.items()}

    tables = {}
    for name, mesh in ({"own": setup.glmm.geometry.mesh} | meshes).items():
        index = fit_setup(setups[name]).index(source, **options)
        table = index.table[["year", "stratum", "estimate", "log_se"]]
        facts = {"mesh": name, "vertices": len(mesh.vertices), "edge_km": mesh.edge_length(points)}
        tables[name] = pd.DataFrame(facts | {"converged": index.check().ok} | dict(table))
        ratio = tables[name]["ratio"] = table["estimate"] / tables["own"]["estimate"]
        tables[name]["shift"] = np.log(ratio) / tables["own"]["log_se"]
    return pd.concat(tables.values(), ignore_index=True)


def _require_comparable(models: Mapping[str, SpatialGLMM]) -> None:
    def catches(glmm: SpatialGLMM) -> np.ndarray:
        return np.sort(glmm.survey.years + 1j * glmm.survey.catch)

    def readings(glmm: SpatialGLMM) -> list[np.ndarray]:
        survey = glmm.survey
        usual = (survey.weights, 1.0), (survey.upper, survey.catch), (survey.kind, 0)
        return [
            np.sort(survey.catch + 1j * np.minimum(b if a is None else a, 1e99)) for a, b in usual
        ]

    (first_name, first), *others = models.items()
    for name, other in others:
        pair = f"{quoted(first_name)} and {quoted(name)}"
        if not np.array_equal(catches(first), catches(other)):
            raise InputError(
                f"{pair} were fitted to different catches, so their AICs cannot be compared. Use "
                "the same hauls and the same response, in the same units."
            )
        if not all(map(np.array_equal, readings(first), readings(other))):
            raise InputError(
                f"{pair} differ in their weights, censoring or kinds of record, so their AICs "
                "cannot be compared."
            )
        if first.family.counts != other.family.counts:
            raise InputError(
                f"Of {pair}, one gives counts a probability and the other gives amounts a density, "
                "so their AICs cannot be compared."
            )


def _knots_in(mesh: "spatial.Mesh", points: np.ndarray) -> int:
    """Count the vertices that carry the most weight for some haul."""
    return len(np.unique(mesh.interpolation(points).argmax(axis=1)))

"""Residuals, a table of models, and how much an index owes to its mesh."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import spatial
from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.api.index._grid import prepare_grid
from torchassess.index import SpatialGLMM, aic, parameter_count, quantile_residuals
from torchassess.io import GridOptions, geometry_errors

if TYPE_CHECKING:
    from torchassess.api.index._fit import IndexFit
    from torchassess.api.index._model import IndexModel


def residuals(fit: "IndexFit", *, seed: int | None = None) -> pd.DataFrame:
    """Return each haul's randomized quantile `residual`, from one draw of the random effects.

    They are standard normal if the model is right. `fitted` is the mean catch at the random
    effects' modes; the other columns are the haul's year, position and `catch`.
    """
    fitted, survey = fit._fitted, fit._fitted.glmm.survey
    means = fitted.glmm.family.mean(fitted.haul_predictors()).numpy(force=True)
    columns = {
        "year": survey.years,
        **fit._record.conventions.coordinates.columns(survey.points),
        "catch": survey.catch,
        "fitted": np.where(fitted.glmm.fixed_effects.fitted, means, 0.0),
        "residual": quantile_residuals(fitted, np.random.default_rng(seed)),
    }
    return pd.DataFrame(columns, index=survey.covariates.index)


def compare_models(fits: "Mapping[str, IndexFit]") -> pd.DataFrame:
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
    _require_comparable({name: fit._fitted.glmm for name, fit in fits.items()})
    table = pd.DataFrame(
        {
            "model": name,
            "family": fit._fitted.glmm.specification.family_name,
            "parameters": parameter_count(fit._fitted),
            "aic": aic(fit._fitted),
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
    model: "IndexModel", grid: Any = None, *, knots: Iterable[int] | None = None, **options: Any
) -> pd.DataFrame:
    """Fit the model on its own mesh and on others, and set the indices side by side.

    Parameters
    ----------
    grid, **options
        As for `IndexFit.index`.
    knots : iterable of int, optional
        The other meshes. By default, about half and twice as many as the model's own has.

    Returns
    -------
    DataFrame
        For each `mesh` (``"own"``, or its knots), its `vertices`, its `edge_km` among the hauls and
        whether it `converged`; and for each year and stratum `estimate`, `log_se`, the `ratio` to
        the own mesh's estimate, and `shift`, the log of that ratio in the own mesh's errors.
    """
    if model.mesh is None:
        raise InputError("This model has no field, so it has no mesh to depend on.")
    points, source = model._glmm.survey.points, model._grid if grid is None else grid
    wanted = GridOptions(**{k: v for k, v in options.items() if k in vars(GridOptions())})
    ready = prepare_grid(model._glmm, model._conventions, source, wanted, options.get("years"))
    if knots is None:
        own = _knots_in(model.mesh, points)
        knots = (max(3, own // 2), 2 * own)
    with geometry_errors():
        meshes = {str(k): spatial.make_mesh(points, ready.cells.points, knots=k) for k in knots}
    # Building every model first refuses one that is too large before any is fitted.
    models = {"own": model} | {name: _on_mesh(model, mesh) for name, mesh in meshes.items()}

    tables = {}
    for name, mesh in ({"own": model.mesh} | meshes).items():
        index = models[name].fit().index(source, **options)
        table = index.table[["year", "stratum", "estimate", "log_se"]]
        facts = {"mesh": name, "vertices": len(mesh.vertices), "edge_km": mesh.edge_length(points)}
        tables[name] = pd.DataFrame(facts | {"converged": index.check().ok} | dict(table))
        ratio = tables[name]["ratio"] = table["estimate"] / tables["own"]["estimate"]
        tables[name]["shift"] = np.log(ratio) / tables["own"]["log_se"]
    return pd.concat(tables.values(), ignore_index=True)


def _require_comparable(models: Mapping[str, SpatialGLMM]) -> None:
    def catches(glmm: SpatialGLMM) -> np.ndarray:
        return np.sort(glmm.survey.years + 1j * glmm.survey.catch)

    (first_name, first), *others = models.items()
    for name, other in others:
        pair = f"{quoted(first_name)} and {quoted(name)}"
        if not np.array_equal(catches(first), catches(other)):
            raise InputError(
                f"{pair} were fitted to different catches, so their AICs cannot be compared. Use "
                "the same hauls and the same response, in the same units."
            )
        if first.family.distribution.counts != other.family.distribution.counts:
            raise InputError(
                f"Of {pair}, one gives counts a probability and the other gives amounts a density, "
                "so their AICs cannot be compared."
            )


def _knots_in(mesh: "spatial.Mesh", points: np.ndarray) -> int:
    """Count the vertices that carry the most weight for some haul."""
    return len(np.unique(mesh.interpolation(points).argmax(axis=1)))


def _on_mesh(model: "IndexModel", mesh: "spatial.Mesh") -> "IndexModel":
    other = copy.copy(model)
    ingredients = replace(model._glmm.ingredients, geometry=model._geometry(mesh, []))
    other._glmm = SpatialGLMM(ingredients, model._glmm.device)
    return other

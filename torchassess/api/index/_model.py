"""The survey index model as users build it."""

import os
import time as clock
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import spatial
from torchassess._device import resolve_device
from torchassess._errors import FitWarning, InputError
from torchassess._wording import listed, quoted
from torchassess.api.index._design import stratified_index
from torchassess.api.index._diagnostics import mesh_sensitivity
from torchassess.api.index._fit import IndexFit
from torchassess.api.index._validation import cross_validate, spatial_blocks
from torchassess.index import (
    Array,
    FittedGLMM,
    Formula,
    Geometry,
    Ingredients,
    Part,
    SpatialGLMM,
    check_fit,
    notes_as_check,
    parse_formula,
    specify,
)
from torchassess.inference import Progress
from torchassess.io import (
    Conventions,
    Coordinates,
    FitRecord,
    Table,
    TableSource,
    Units,
    check_units,
    choose_columns,
    establish,
    geometry_errors,
    open_grid,
    read_polygons,
    read_survey,
    read_table,
    usable_hauls,
)


@dataclass(frozen=True, eq=False)
class Barrier:
    """Land, across which the fields carry little correlation.

    Parameters
    ----------
    polygons
        A GeoDataFrame, shapely polygons, or the path of a GeoPackage, shapefile or GeoJSON file.
    range_share : float
        The range on land, as a share of the range at sea.
    """

    polygons: Any
    range_share: float = 0.1

    def __post_init__(self) -> None:
        if not 0 < self.range_share <= 1:
            raise InputError(f"A barrier's range_share lies in (0, 1], not {self.range_share}.")


class IndexModel:
    """A spatial GLMM of survey hauls.

    Parameters
    ----------
    formula : str
        As in R, such as ``"catch ~ 0 + factor(year) + s(depth) + (1 | vessel)"``.
    hauls : DataFrame or path
        One row for each haul.
    time : str
        The column of years.
    xy, lonlat : (str, str), optional
        The columns of coordinates, in a plane or in degrees. By default the usual names are found.
    effort : str, optional
        The column of effort on its natural scale. The grid is predicted at effort 1.
    family : str
        ``delta_gamma``, ``delta_lognormal``, ``poisson_link_gamma``, ``poisson_link_lognormal``,
        ``tweedie``, ``poisson`` or ``nbinom2``.
    spatial : {"on", "off"}
    spatiotemporal : {"iid", "ar1", "rw", "off"}
    anisotropy : bool or {"shared", "separate"}
        Whether correlation may depend on direction; True shares the direction between the parts.
    parts : Part or one Part for each of the family's parts, optional
        Finer choices: a formula and fields for each part, year effects, ranges and priors.
    knots : int, optional
        How many mesh vertices to place among the hauls.
    mesh : spatial.Mesh or path, optional
        A mesh to use as given, in place of `knots`.
    grid : DataFrame or path, optional
        The grid that the mesh must cover. It is also the default of `IndexFit.index`.
    barrier : Barrier, optional
    units : Units, optional
    drop_invalid : bool
        Whether to leave out, and report, hauls with a missing value, a negative catch or no effort.
    device : str or torch.device, optional

    Attributes
    ----------
    notes : tuple of str
        What was chosen or left out while reading. `IndexFit.check` repeats them.
    """

    def __init__(
        self,
        formula: str,
        hauls: TableSource,
        *,
        time: str = "year",
        xy: Sequence[str] | None = None,
        lonlat: Sequence[str] | None = None,
        effort: str | None = None,
        family: str = "delta_gamma",
        spatial: str | bool = "on",
        spatiotemporal: str | bool = "iid",
        anisotropy: str | bool = False,
        parts: Part | Sequence[Part] | None = None,
        knots: int | None = None,
        mesh: "spatial.Mesh | str | os.PathLike[str] | None" = None,
        grid: "TableSource | None" = None,
        barrier: Barrier | None = None,
        units: Units | None = None,
        drop_invalid: bool = False,
        device: str | torch.device | None = None,
    ) -> None:
        defaults = Part(formula=formula, spatial=spatial, spatiotemporal=spatiotemporal)
        specification = specify(family, defaults, parts, anisotropy)
        formulas = [parse_formula(str(part.formula)) for part in specification.parts]
        response = _response([parse_formula(formula), *formulas])
        units = units or Units()
        notes: list[str] = []
        check_units(units, effort is not None, notes)

        table = read_table(hauls, role="hauls")
        self._grid = None if grid is None else open_grid(grid)
        names, is_degrees = choose_columns([t for t in (table, self._grid) if t], xy, lonlat)
        others = [time, *names, *(name for each in formulas for name in each.variables)]
        table = usable_hauls(table, response, effort, others, drop=drop_invalid)
        with geometry_errors(f"{table.name}: "):
            coordinates = establish(table, names, is_degrees, units.coordinates)
            self._conventions = Conventions(response, time, effort, coordinates, units)
            counts = specification.family.distribution.counts
            survey = read_survey(table, self._conventions, formulas, counts=counts)
        designs = tuple(each.bind(survey.covariates, name=table.name) for each in formulas)

        self._hauls, self._barrier = table, barrier
        geometry = None
        if specification.has_fields:
            chosen = self._mesh(table, survey.points, knots, mesh)
            geometry = self._geometry(chosen, notes)
        ingredients = Ingredients(survey, specification, designs, geometry)
        self._glmm = SpatialGLMM(ingredients, resolve_device(device))
        self._inputs = {table.name: table.sha256}
        self.notes = (*table.notes, *coordinates.notes(survey.points), *notes)

    @property
    def mesh(self) -> "spatial.Mesh | None":
        """The mesh, in km; None if the model has no field."""
        return None if self._glmm.geometry is None else self._glmm.geometry.mesh

    def fit(self, *, progress: Callable[[str], None] | None = None) -> IndexFit:
        """Estimate the parameters and their errors, and warn if the checks fail.

        Parameters
        ----------
        progress : callable, optional
            Given a line of text after each evaluation of the objective; `print` will do.
        """
        started = clock.perf_counter()
        fitted = FittedGLMM.fit(
            self._glmm, lambda step: progress(_line(step)) if progress else None
        )
        fit = self._checked(fitted, started)
        if not fit.converged:
            warnings.warn(str(fit.check()), FitWarning, stacklevel=2)
        return fit

    def _checked(self, fitted: FittedGLMM, started: float) -> IndexFit:
        check = check_fit(fitted) + notes_as_check("input", self.notes)
        seconds = clock.perf_counter() - started
        record = FitRecord(fitted, self._conventions, check, seconds, self._inputs)
        return IndexFit(record, grid=self._grid)

    cross_validate = cross_validate
    spatial_blocks = spatial_blocks
    mesh_sensitivity = mesh_sensitivity
    stratified_index = stratified_index

    def __repr__(self) -> str:
        glmm = self._glmm
        mesh = f", {len(self.mesh.vertices):,} vertices" if self.mesh else ""
        return (
            f"<IndexModel {glmm.specification.family_name}: {len(glmm.survey.catch):,} hauls, "
            f"{len(glmm.years)} years{mesh}, about {glmm.memory / 1e9:.1f} GB to fit>"
        )

    def _geometry(self, mesh: "spatial.Mesh", notes: list[str]) -> Geometry:
        coordinates = self._conventions.coordinates
        return Geometry(mesh, _range_share(mesh, self._barrier, coordinates, notes))

    def _mesh(self, hauls: Table, points: Array, knots: int | None, mesh: Any) -> "spatial.Mesh":
        coordinates = self._conventions.coordinates
        if mesh is None:
            names = hauls.name if self._grid is None else f"{hauls.name} and {self._grid.name}"
            with geometry_errors(f"No mesh can be made for {names}. "):
                cells = None if self._grid is None else coordinates.points(self._grid, [])
                return spatial.make_mesh(points, cells, knots=knots)
        if knots is not None:
            raise InputError("Give either knots or a mesh, not both.")
        with geometry_errors():
            given = mesh if isinstance(mesh, spatial.Mesh) else spatial.Mesh.read(mesh)
            # A mesh that goes with hauls in metres may itself be in metres.
            in_metres = coordinates.projection is None and coordinates.km_per_unit != 1
            if in_metres and given.contains(points / coordinates.km_per_unit).all():
                given = spatial.Mesh(given.vertices * coordinates.km_per_unit, given.triangles)
        with geometry_errors(f"{hauls.name}: "):
            given.interpolation(points)
        return given


def _response(formulas: Sequence[Formula]) -> str:
    responses = list(dict.fromkeys(each.response for each in formulas if each.response))
    if not responses:
        raise InputError("The formula needs a response, as in 'catch ~ 0 + factor(year)'.")
    if len(responses) > 1:
        raise InputError(f"The parts need one response, not {listed([*map(quoted, responses)])}.")
    return responses[0]


def _range_share(
    mesh: spatial.Mesh, barrier: Barrier | None, coordinates: Coordinates, notes: list[str]
) -> Array:
    if barrier is None:
        return np.ones(len(mesh.triangles))
    polygons = barrier.polygons
    if isinstance(polygons, str | os.PathLike):
        polygons = read_polygons(polygons, role="barrier")
    with geometry_errors("The barrier: "):
        land = spatial.barrier_triangles(mesh, polygons, projection=coordinates.projection)
    if land.all() or not land.any():
        raise InputError(
            f"{'Every' if land.any() else 'No'} triangle of the mesh is on the barrier. The "
            "polygons must be the land, on the hauls' map; narrow land needs more knots."
        )
    notes.append(f"{land.sum():,} of {len(land):,} triangles are on the barrier.")
    return np.where(land, barrier.range_share, 1.0)


def _line(step: Progress) -> str:
    line = f"{step.stage.capitalize()}: evaluation {step.evaluations}"
    if np.isfinite(step.value):
        line += f", objective {step.value:.4f}, largest gradient {step.max_gradient:.2g}"
    return line

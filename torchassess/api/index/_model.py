"""The survey index model as users build it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from numpy.typing import ArrayLike

import spatial
from torchassess._arguments import as_column, as_switch
from torchassess._device import resolve_device
from torchassess._errors import InputError
from torchassess._progress import shows_progress
from torchassess._wording import listed, quoted
from torchassess.api.index._comparison import mesh_sensitivity
from torchassess.api.index._design import stratified_index
from torchassess.api.index._fit import IndexFit
from torchassess.api.index._fitting import fit_setup
from torchassess.api.index._geometry import Barrier, as_barrier, choose_mesh, with_barrier
from torchassess.api.index._setup import Setup, warn_of
from torchassess.api.index._validation import cross_validate, spatial_blocks
from torchassess.index import (
    Formula,
    Ingredients,
    Integers,
    Part,
    SpatialGLMM,
    check_formulas,
    choice,
    factor_variables,
    notes_as_check,
    parse_formula,
    specify,
)
from torchassess.inference import Normal
from torchassess.io import (
    Conventions,
    RecordColumns,
    TableSource,
    Units,
    as_units,
    check_hauls,
    check_units,
    choose_columns,
    establish,
    geometry_errors,
    open_grid,
    read_hauls,
    read_survey,
    read_table,
    read_yearly,
    read_years,
    usable_hauls,
    usable_records,
    yearly_variables,
)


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
        ``delta_`` or ``poisson_link_`` followed by ``gamma``, ``lognormal`` or ``gengamma``;
        ``delta_gamma_mix``, ``delta_lognormal_mix``, ``tweedie``, ``poisson``,
        ``censored_poisson``, ``nbinom2`` or ``binomial``.
    spatial : {"on", "off"}
    spatiotemporal : {"iid", "ar1", "rw", "off"}
    anisotropy : bool or {"shared", "separate"}
        Whether correlation may depend on direction; True shares the direction between the parts.
    parts : Part or one Part for each of the family's parts, optional
        Finer choices: a formula and fields for each part, year effects, ranges and priors.
    spatial_varying : str or list of str, optional
        Covariates whose coefficient is a field of mean zero, in each part. This adds
        ``varying(x)`` to the formulas.
    covariates : DataFrame or path, optional
        One row for each year, with covariates that the hauls and the grid then need not have.
    priors : mapping, optional
        By the name of a coefficient or a term, `inference.Normal` or text such as
        ``"normal(0, 0.5)"``. It holds in each part, unless the name starts with a part's.
    weights : str, optional
        The column by which each haul's log likelihood is multiplied.
    trials : str, optional
        For ``binomial``, the column of the number of trials; by default there is one.
    upper : str, optional
        For ``censored_poisson``, the column of the counts' upper bounds; empty for no bound.
    record_type : str, optional
        For a Poisson link, the column that says whether each response is a ``weight``, a
        ``count`` or a ``presence``.
    knots : int, optional
        How many mesh vertices to place over the survey.
    knots_on : {"grid", "hauls"}
        Spread the knots over the grid (without one, the hauls' footprint), or put them where the
        hauls are, which makes the index fall as the mesh gets finer.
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
        What was chosen or left out while reading. `IndexFit.check` repeats them, with the warnings
        on the input.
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
        spatial_varying: str | Sequence[str] | None = None,
        covariates: "TableSource | None" = None,
        priors: Mapping[str, Normal | str] | None = None,
        weights: str | None = None,
        trials: str | None = None,
        upper: str | None = None,
        record_type: str | None = None,
        knots: int | None = None,
        knots_on: str = "grid",
        mesh: "spatial.Mesh | str | os.PathLike[str] | None" = None,
        grid: "TableSource | None" = None,
        barrier: Barrier | None = None,
        units: Units | None = None,
        drop_invalid: bool = False,
        device: str | torch.device | None = None,
    ) -> None:
        leading, time = parse_formula(formula), as_column("time", time)
        effort = None if effort is None else as_column("effort", effort)
        defaults = Part(formula=formula, spatial=spatial, spatiotemporal=spatiotemporal)
        specification = specify(
            family, defaults, parts, anisotropy, spatial_varying=spatial_varying, priors=priors
        )
        records = RecordColumns(weights, trials, upper, record_type)
        records.require_suits(specification.family_name, effort)
        formulas = [parse_formula(str(part.formula)) for part in specification.parts]
        response = formulas_response([leading, *formulas])
        knots_on = choice("knots_on", knots_on, ("grid", "hauls"))
        units, barrier = as_units(units), as_barrier(barrier)
        notes: list[str] = []
        check_units(units, effort is not None, notes)

        table = read_hauls(hauls)
        cells = None if grid is None else open_grid(grid)
        names, is_degrees = choose_columns([t for t in (table, cells) if t], xy, lonlat)
        by_year = None if covariates is None else read_table(covariates, role="covariates")
        notes += () if by_year is None else by_year.notes
        variables = [name for each in formulas for name in each.variables]
        joined = yearly_variables(by_year, time, variables)
        others = [time, *names, *records.complete, *(n for n in variables if n not in joined)]
        table = usable_hauls(
            table, response, effort, others, drop=as_switch("drop_invalid", drop_invalid)
        )
        table = usable_records(table, response, records, specification.family_name)
        yearly = (
            None if by_year is None else read_yearly(by_year, time, joined, read_years(table, time))
        )
        with geometry_errors(f"{table.name}: "):
            coordinates = establish(table, names, is_degrees, units.coordinates)
            conventions = Conventions(response, time, effort, coordinates, units, records)
            counts = specification.family.counts
            survey = read_survey(table, conventions, formulas, counts=counts, yearly=yearly)
        designs = tuple(each.bind(survey.covariates, name=table.name) for each in formulas)
        amounts = specification.family.reads != "trials" and record_type is None
        doubts = check_hauls(table, survey, conventions, factor_variables(designs), amounts=amounts)
        warn_of(doubts)

        geometry = None
        if specification.has_fields:
            chosen = choose_mesh(table, cells, coordinates, survey.points, knots, knots_on, mesh)
            geometry = with_barrier(chosen, barrier, coordinates, notes)
        elif mesh is not None or barrier is not None:
            notes.append("The model has no field, so no mesh or barrier is used.")
        ingredients = Ingredients(survey, specification, designs, geometry)
        self._glmm = SpatialGLMM(ingredients, resolve_device(device))
        self.notes = (*table.notes, *coordinates.notes(survey.points), *notes)
        warn_of(meaning := check_formulas(self._glmm, time, effort))
        check = notes_as_check("input", self.notes) + doubts + meaning
        self._setup = Setup(
            self._glmm, conventions, table, cells, barrier, knots_on, check, by_year
        )

    @property
    def mesh(self) -> "spatial.Mesh | None":
        """The mesh, in km; None if the model has no field."""
        return None if self._glmm.geometry is None else self._glmm.geometry.mesh

    @shows_progress("Fitting")
    def fit(self, *, progress: Callable[[str], None] | None = None) -> IndexFit:
        """Estimate the parameters and their errors, and warn if the checks fail.

        Parameters
        ----------
        progress : callable, optional
            Given a line of text after each evaluation of the objective; `print` will do.
        """
        return fit_setup(self._setup, progress)

    @shows_progress("Cross-validating")
    def cross_validate(
        self, cv: Any = 5, *, groups: ArrayLike | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Refit without each fold, on the same mesh, and score its hauls at their own effort.

        Parameters
        ----------
        cv : int, scikit-learn splitter, or iterable of (training rows, held-out rows)
            A number shares `groups` out among that many folds.
        groups : array_like, optional
            One label for each haul, or the column that holds them. Where `cv` needs them, the
            default is `IndexModel.spatial_blocks`.
        seed : int
            Shuffles the groups, when `cv` is a number.

        Returns
        -------
        DataFrame
            One row for each held-out haul: `fold`, `year`, `catch`, `effort`, the `expected` catch,
            its predictive `log_density`, and whether the fold's fit `converged`. Of two models
            scored on the same folds, the one with the larger sum of `log_density` predicts better.
        """
        return cross_validate(self._setup, cv, groups=groups, seed=seed)

    def spatial_blocks(self, *, block_km: float | None = None) -> Integers:
        """Number the square block that each haul is in, as `groups` for scikit-learn's splitters.

        Parameters
        ----------
        block_km : float, optional
            The blocks' side; by default a tenth of the diagonal of the box around the hauls.
        """
        return spatial_blocks(self._setup, block_km=block_km)

    @shows_progress("Fitting on other meshes")
    def mesh_sensitivity(
        self, grid: Any = None, *, knots: Iterable[int] | None = None, **options: Any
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
            For each `mesh` (``"own"``, or its knots), its `vertices`, its `edge_km` among the hauls
            and whether it `converged`; and for each year and stratum `estimate`, `log_se`, the
            `ratio` to the own mesh's estimate, and `shift`, the log of that ratio in the own mesh's
            errors.
        """
        return mesh_sensitivity(self._setup, grid, knots=knots, **options)

    def stratified_index(
        self,
        grid: Any = None,
        *,
        area: str | float = "area_km2",
        strata: str | None = None,
        strata_polygons: Any = None,
        units: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the design-based estimate, the strata's mean densities times their areas.

        The arguments are those of `IndexFit.index`. A haul's stratum is read from the hauls' own
        column `strata` if there is one, and is otherwise that of the nearest cell.

        Returns
        -------
        DataFrame
            `year`, `stratum`, `hauls`, `estimate`, `se`, `log_se`, `lower`, `upper`, `note`,
            `units`. A stratum with no haul has no estimate, and one with a single haul no error;
            nor then has that year's total, whose note names the stratum.
        """
        return stratified_index(
            self._setup,
            grid,
            area=area,
            strata=strata,
            strata_polygons=strata_polygons,
            units=units,
            level=level,
        )

    def __repr__(self) -> str:
        glmm = self._glmm
        mesh = f", {len(self.mesh.vertices):,} vertices" if self.mesh else ""
        return (
            f"<IndexModel {glmm.specification.family_name}: {len(glmm.survey.catch):,} hauls, "
            f"{len(glmm.years)} years{mesh}, about {glmm.memory / 1e9:.1f} GB to fit>"
        )


def model_setup(model: IndexModel) -> Setup:
    """What a model is built of, for the package's own use."""
    return model._setup


def formulas_response(formulas: Sequence[Formula]) -> str:
    """The one response that the parts' formulas name."""
    responses = list(dict.fromkeys(each.response for each in formulas if each.response))
    if not responses:
        raise InputError("The formula needs a response, as in 'catch ~ 0 + factor(year)'.")
    if len(responses) > 1:
        raise InputError(f"The parts need one response, not {listed([*map(quoted, responses)])}.")
    return responses[0]

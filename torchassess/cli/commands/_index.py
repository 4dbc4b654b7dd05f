"""``torchassess index``."""

import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from torchassess._errors import FitWarning, InputError
from torchassess.cli._app import FAILED_CHECKS
from torchassess.cli._progress import early_warnings, progress_lines

_Text = str | None


def command(
    hauls: Annotated[str, typer.Argument(help="The table of hauls, one a row.")],
    grid: Annotated[str, Option(help="The table of cells over which density is summed.")],
    formula: Annotated[str, Option(help="As in R: 'catch ~ 0 + factor(year)'.")],
    out: Annotated[Path, Option(help="The folder for the results; it is a saved fit.")],
    time: Annotated[
        str, Option(help="The column of years, or of fractions such as 2003.25.")
    ] = "year",
    xy: Annotated[tuple[str, str] | None, Option(help="Columns of X and Y, in km or m.")] = None,
    lonlat: Annotated[tuple[str, str] | None, Option(help="Columns of degrees.")] = None,
    area: Annotated[str, Option(help="The column of cell areas, or one number.")] = "area_km2",
    effort: Annotated[_Text, Option(help="The column of effort, on its natural scale.")] = None,
    category: Annotated[
        _Text,
        Option(
            help="Fit each age, length class or species: a long table's column; or a wide one's "
            "columns, as 'age' for age_1, age_2, … or as 'cod,haddock'."
        ),
    ] = None,
    shared: Annotated[
        list[str] | None,
        Option(help="What categories have in common: range, rho, sd, fields, dispersion, all, …"),
    ] = None,
    plus_group: Annotated[
        float | None, Option(help="Add up the ages or lengths from this one on.")
    ] = None,
    strata: Annotated[_Text, Option(help="The column of stratum names.")] = None,
    strata_polygons: Annotated[_Text, Option(help="Polygons that hold that column.")] = None,
    design: Annotated[
        bool, Option(help="Add the design-based and calibrated estimates, and compare the levels.")
    ] = True,
    design_strata: Annotated[
        _Text, Option(help="The column of the strata that hauls were drawn by, if not --strata.")
    ] = None,
    post_stratify: Annotated[
        bool, Option("--post-stratify", help="Base the design on blocks, not on any strata.")
    ] = False,
    family: Annotated[
        str,
        Option(
            help="delta_ or poisson_link_ with gamma, lognormal or gengamma; delta_gamma_mix, "
            "delta_lognormal_mix, tweedie, poisson, censored_poisson, nbinom2 or binomial."
        ),
    ] = "delta_gamma",
    weights: Annotated[_Text, Option(help="The column of weights in the likelihood.")] = None,
    trials: Annotated[_Text, Option(help="The binomial's column of trials, such as hooks.")] = None,
    upper: Annotated[_Text, Option(help="The column of censored counts' upper bounds.")] = None,
    record_type: Annotated[
        _Text, Option(help="The column that says weight, count or presence, for a Poisson link.")
    ] = None,
    covariates: Annotated[_Text, Option(help="A table of covariates, one row a year.")] = None,
    spatial_varying: Annotated[
        list[str] | None, Option(metavar="COVARIATE", help="Let its coefficient vary in space.")
    ] = None,
    prior: Annotated[
        list[str] | None, Option(metavar="NAME=normal(MEAN,SD)", help="A coefficient's prior.")
    ] = None,
    spatial: Annotated[str, Option(help="on or off; 'on,off' sets each part.")] = "on",
    spatiotemporal: Annotated[str, Option(help="iid, ar1, rw or off; or one a part.")] = "iid",
    year_effect: Annotated[
        str, Option(help="Random years: off, iid, ar1, rw; or one a part.")
    ] = "off",
    second_formula: Annotated[_Text, Option(help="The second part's own formula.")] = None,
    anisotropy: Annotated[
        bool, Option("--anisotropy", help="Let range vary by direction.")
    ] = False,
    separate_anisotropy: Annotated[
        bool, Option("--separate-anisotropy", help="The same, for each part alone.")
    ] = False,
    separate_ranges: Annotated[
        bool, Option("--separate-ranges", help="Give each field its own range.")
    ] = False,
    field_prior: Annotated[
        tuple[float, float] | None,
        Option(metavar="RANGE SD", help="A PC prior: 95% sure of a longer range and a smaller SD."),
    ] = None,
    barrier: Annotated[_Text, Option(help="Polygons of land, which correlation avoids.")] = None,
    knots: Annotated[int | None, Option(help="Mesh vertices to place over the survey.")] = None,
    knots_on: Annotated[
        str, Option(help="grid spreads the knots over the area; hauls puts them on the hauls.")
    ] = "grid",
    mesh: Annotated[
        Path | None, Option(help="A folder with vertices.csv and triangles.csv.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Predict at this covariate value.")
    ] = None,
    years: Annotated[
        _Text, Option(help="Years to predict, such as 2003:2025 or 2019,2021.")
    ] = None,
    catch_units: Annotated[_Text, Option(help="kg, t, numbers, kg/ha, …")] = None,
    effort_units: Annotated[_Text, Option(help="km2, ha, m2 or nmi2.")] = None,
    area_units: Annotated[str, Option(help="The unit of the cell areas.")] = "km2",
    xy_units: Annotated[_Text, Option(help="km or m; by default judged from the values.")] = None,
    index_units: Annotated[_Text, Option(help="The index's unit; by default the catch's.")] = None,
    drop_invalid: Annotated[
        bool, Option("--drop-invalid", help="Leave out, and report, unusable hauls.")
    ] = False,
    predictions: Annotated[
        bool, Option("--predictions", help="Also write predictions.csv, by cell and year.")
    ] = False,
    distribution: Annotated[
        bool, Option("--distribution", help="Also write centre of gravity, area and shares.")
    ] = False,
    range_edges: Annotated[
        bool, Option("--range-edges", help="Also write the 5, 50 and 95% edges of the range.")
    ] = False,
    edge_axis: Annotated[
        list[str] | None, Option(help="Find those edges along this column of the grid.")
    ] = None,
    effects: Annotated[
        bool, Option("--effects", help="Also write each covariate's effect.")
    ] = False,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    device: Annotated[str, Option(help="cpu, cuda, cuda:1, …")] = "cpu",
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Fit survey hauls, and write a bias-corrected abundance index."""
    from torchassess.api import (
        Barrier,
        CategoryModel,
        DesignOptions,
        IndexModel,
        choose_design,
        edge_axes,
        first_setup,
        fit_record,
        model_setup,
        prepare_grid,
        sum_index,
        warn_of,
        write_category_fit,
        write_survey_fit,
    )
    from torchassess.cli._index_options import parse_parts, parse_priors, parse_values
    from torchassess.cli._years import parse_years
    from torchassess.io import GridOptions, Units, check_writable, output_folder, write_csv
    from torchassess.io import index_units as check_index_units

    check_writable(out, "index")
    units = Units(catch=catch_units, effort=effort_units, area=area_units, coordinates=xy_units)
    scale, index_units = check_index_units(units, index_units)
    options = GridOptions(area, strata, strata_polygons, parse_values(at))
    build: Any = IndexModel
    if category is not None:
        names = [name for text in shared or () for name in text.split(",")]
        build = partial(CategoryModel, category=category, shared=names, plus_group=plus_group)
    elif shared or plus_group is not None:
        raise InputError("--shared and --plus-group go with --category.")
    with early_warnings():
        model = build(
            formula,
            hauls,
            time=time,
            xy=xy,
            lonlat=lonlat,
            effort=effort,
            family=family,
            anisotropy="separate" if separate_anisotropy else anisotropy,
            parts=parse_parts(
                spatial, spatiotemporal, year_effect, second_formula, separate_ranges, field_prior
            ),
            spatial_varying=spatial_varying,
            covariates=covariates,
            priors=parse_priors(prior),
            weights=weights,
            trials=trials,
            upper=upper,
            record_type=record_type,
            knots=knots,
            knots_on=knots_on,
            mesh=mesh,
            grid=grid,
            barrier=None if barrier is None else Barrier(barrier),
            units=units,
            drop_invalid=drop_invalid,
            device=device,
        )
        setup = model_setup(model) if category is None else first_setup(model)
        wanted = parse_years(years, setup.glmm.survey.calendar)
        ready = prepare_grid(setup.glmm, setup.conventions, setup.grid, options, wanted)
        edge_axes(edge_axis, ready.cells, setup.conventions, setup.grid)
        warn_of(ready.check)
        asked = DesignOptions(design, design_strata, post_stratify)
        survey_design = choose_design(setup.glmm, setup.hauls, ready, asked)
    if not quiet:
        typer.echo(repr(model).strip("<>"), err=True)

    with progress_lines(quiet=quiet) as show, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fit = model.fit(progress=show)
        show("Summing over the grid")
        index: Any
        if category is None:
            index = sum_index(fit_record(fit), ready, survey_design, scale, index_units)
        else:
            index = fit.index(**vars(options), **vars(asked), years=wanted, units=index_units)
        with output_folder(out, kind="index") as folder:
            (write_survey_fit if category is None else write_category_fit)(folder, fit, index)
            if report:
                from torchassess.report import add_report

                add_report(folder, fit, index=index)
            if predictions:
                write_csv(fit.predict(at=options.at, years=wanted), folder / "predictions.csv")
            if distribution:
                write_csv(
                    fit.distribution(**vars(options), years=wanted), folder / "distribution.csv"
                )
            if range_edges or edge_axis:
                edges = fit.range_edges(axis=edge_axis, area=area, at=options.at, years=wanted)
                write_csv(edges, folder / "range_edges.csv")
            if effects:
                write_csv(fit.effects(), folder / "effects.csv")
    typer.echo(f"{index}\nThe results are in {out}.")
    if report:
        typer.echo(f"The report is {out / 'report.html'}")
    if not index.check().ok:
        raise typer.Exit(FAILED_CHECKS)

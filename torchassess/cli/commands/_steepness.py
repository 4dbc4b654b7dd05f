"""``torchassess steepness``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchassess._errors import InputError
from torchassess.cli._app import FAILED_CHECKS
from torchassess.cli._progress import progress_lines


class Estimator(StrEnum):
    """The estimate from which inverse prediction starts."""

    INTERNAL = "internal"
    EXTERNAL = "external"


def command(
    fit_dir: Annotated[Path, Argument(help="The --out folder of assess.")],
    out: Annotated[Path, Option(help="The folder for the results; it may be the fit's own.")],
    simulations: Annotated[
        int, Option(help="Stocks to simulate and fit for inverse prediction; 0 leaves it out.")
    ] = 200,
    resamples: Annotated[int, Option(help="For the bootstrap.")] = 1000,
    estimator: Annotated[
        Estimator, Option(help="The estimate from which inverse prediction starts.")
    ] = Estimator.INTERNAL,
    years: Annotated[
        tuple[int, int] | None, Option(help="First and last years of recruits in the external fit.")
    ] = None,
    seed: Annotated[int, Option(help="The same seed repeats a run.")] = 0,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Find what the data say of steepness and F_MSY. Run it again to resume, or to add stocks."""
    from torchassess.api import AssessmentFit, load
    from torchassess.io import check_writable
    from torchassess.studies import analyse_steepness

    check_writable(out)
    if not isinstance(fit := load(fit_dir), AssessmentFit):
        raise InputError(f"{fit_dir} holds a survey index. Give the --out folder of assess.")
    with progress_lines(quiet=quiet) as show:
        result = analyse_steepness(
            fit,
            simulations=simulations,
            resamples=resamples,
            estimator=estimator.value,
            years=years,
            seed=seed,
            checkpoint=out / "simulations",
            progress=show,
        )
    result.save(out)
    typer.echo(f"{result}\nThe results are in {out}.")
    if not result.check().ok:
        raise typer.Exit(FAILED_CHECKS)

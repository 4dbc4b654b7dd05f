"""``torchassess simulate``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from torchassess.cli._app import FAILED_CHECKS
from torchassess.cli._progress import progress_lines


def command(
    model: Annotated[
        Path, typer.Argument(help="A model file, or a Stock Synthesis or SAM folder.")
    ],
    out: Annotated[Path, Option(help="The folder for the results.")],
    replicates: Annotated[int, Option(min=1, help="Data sets to simulate and fit.")] = 100,
    first: Annotated[int, Option(min=0, help="The number of the first replicate.")] = 0,
    seed: Annotated[int, Option(min=0, help="With its number, this seeds each replicate.")] = 0,
    method: Annotated[
        str | None, Option(help="laplace, penalized, full or importance; by default the model's.")
    ] = None,
    deviations: Annotated[
        bool | None,
        Option(
            help="Draw new random effects too. By default a state-space model keeps its states."
        ),
    ] = None,
    errors: Annotated[bool, Option(help="Compute standard errors.")] = True,
    device: Annotated[str, Option(help="cpu, cuda, cuda:1, …")] = "cpu",
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Simulate data at a model's values, fit them all as a batch, and compare with the truth."""
    from torchassess.api import Assessment
    from torchassess.batch import simulate_and_fit
    from torchassess.io import check_writable, output_folder, write_csv

    check_writable(out, "simulation")
    truth = Assessment.from_file(model, use_estimates=True)
    with progress_lines(quiet=quiet) as show:
        tables = simulate_and_fit(
            truth,
            range(first, first + replicates),
            seed=seed,
            method=method,
            deviations=deviations,
            errors=errors,
            device=device,
            progress=show,
        )
    with output_folder(out, kind="simulation") as folder:
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
    converged = tables["fits"]["converged"].sum()
    for finding in truth.check().findings:
        typer.echo(finding)
    typer.echo(f"{converged} of {replicates} fits converged.\nThe results are in {out}.")
    if not converged:
        raise typer.Exit(FAILED_CHECKS)

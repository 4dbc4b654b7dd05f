"""``torchassess study``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchassess.cli._progress import progress_lines


def command(
    name: Annotated[
        str, Argument(help="thorson-kristensen, methot-taylor, maunder-deriso or conn.")
    ],
    out: Annotated[Path, Option(help="The folder for summary.csv and the plots.")],
    replicates: Annotated[
        int | None, Option(help="For each scenario; by default 100, and 2000 for conn.")
    ] = None,
    seed: Annotated[int, Option(help="The same seed repeats a run.")] = 0,
    part: Annotated[
        list[str] | None, Option(help="Run only this experiment of the study; may be repeated.")
    ] = None,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Rerun a paper's simulations. Run it again to resume, or to add replicates."""
    from torchassess.io import check_writable
    from torchassess.studies import run_study

    check_writable(out)
    with progress_lines(quiet=quiet) as show:
        result = run_study(
            name,
            replicates=replicates,
            seed=seed,
            parts=part,
            checkpoint=out / "replicates",
            progress=show,
        )
    result.save(out)
    typer.echo(f"{result}\nThe results are in {out}.")

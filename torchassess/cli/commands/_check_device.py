"""``torchassess check-device``."""

from typing import Annotated

import typer
from typer import Option

from torchassess.cli._app import FAILED_CHECKS
from torchassess.cli._progress import progress_lines


def command(
    device: Annotated[str, typer.Argument(help="cuda, cuda:1, …")] = "cuda",
    knots: Annotated[int, Option(help="Knots of the index's mesh.")] = 200,
    members: Annotated[int, Option(min=1, help="Assessments in the batch.")] = 32,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Check that a GPU gives the CPU's results on the example, and time both."""
    from torchassess.batch import check_device

    with progress_lines(quiet=quiet) as show:
        table = check_device(device, knots=knots, members=members, progress=show)
    typer.echo(table.to_string(index=False, float_format="{:.3g}".format))
    if not table["agrees"].all():
        typer.echo(f"The results on {device} differ from the CPU's. Do not rely on it.", err=True)
        raise typer.Exit(FAILED_CHECKS)

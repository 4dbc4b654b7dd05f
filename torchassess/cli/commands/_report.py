"""``torchassess report``."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    fit_dir: Annotated[Path, typer.Argument(help="A saved fit: another command's --out folder.")],
    out: Annotated[
        Path | None, typer.Option(help="The file to write; by default FIT_DIR/report.html.")
    ] = None,
) -> None:
    """Write the HTML report of a saved fit."""
    from torchassess.api import load
    from torchassess.report import write_saved_report

    fit_dir = fit_dir.expanduser()
    typer.echo(f"The report is {write_saved_report(load(fit_dir), fit_dir, out or fit_dir)}")

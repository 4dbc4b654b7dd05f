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
    from torchassess.api._load import load
    from torchassess.report._write import write_report

    typer.echo(f"The report is {write_report(load(fit_dir), out or fit_dir)}")

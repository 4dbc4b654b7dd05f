"""``torchassess report``."""

from pathlib import Path
from typing import Annotated

import typer

from torchassess._errors import InputError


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
    if out is None and (fit_dir / "sample.json").exists() and (fit_dir / "report.html").exists():
        raise InputError(
            f"The report in {fit_dir} shows a posterior, which a new one would lack. "
            "Name another file with --out."
        )
    typer.echo(f"The report is {write_saved_report(load(fit_dir), fit_dir, out or fit_dir)}")

"""``torchassess compare``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option


def command(
    runs: Annotated[list[Path], typer.Argument(help="The --out folders of index or assess.")],
    out: Annotated[Path, Option(help="The folder for comparison.csv and report.html.")],
    name: Annotated[
        list[str] | None, Option(help="Once for each run; by default its folder's name.")
    ] = None,
) -> None:
    """Set saved indices or assessments side by side."""
    from torchassess.report import REPORT, compare

    comparison = compare(runs, names=name or None)
    comparison.save(out)
    typer.echo(f"{comparison}\nThe results are in {out}.\nThe report is {out / REPORT}")

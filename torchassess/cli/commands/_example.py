"""``torchassess example``."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write to.")],
    seed: Annotated[int, typer.Option(help="Another seed gives another stock and survey.")] = 1,
) -> None:
    """Write a simulated survey and stock to try the other commands on."""
    from torchassess.api import write_example

    files = write_example(folder, seed=seed)
    names = dict.fromkeys(file.relative_to(folder).parts[0] for file in files)
    typer.echo(f"Wrote {', '.join(names)} in {folder}.")

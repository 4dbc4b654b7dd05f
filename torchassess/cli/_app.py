"""Collects the commands, and turns errors into messages and exit statuses."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from torchassess import __version__
from torchassess._errors import FitError, InputError
from torchassess.cli._process import prepare_process

BAD_INPUT = 2
FAILED_CHECKS = 3


def build_app() -> typer.Typer:
    """Make one command of each ``commands/_NAME.py``, from its function ``command``.

    Those modules import heavy packages inside the function, which keeps ``--help`` quick.
    """
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for found in pkgutil.iter_modules([str(Path(__file__).with_name("commands"))]):
        module = importlib.import_module(f"torchassess.cli.commands.{found.name}")
        app.command(found.name.lstrip("_").replace("_", "-"))(_with_exit_status(module.command))
    return app


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"torchassess {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Bias-corrected survey indices and stock assessments."""


def _with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(*args: object, **kwargs: object) -> None:
        prepare_process()
        try:
            command(*args, **kwargs)
        except (InputError, FitError) as error:
            typer.echo(f"Error: {error}", err=True)
            status = BAD_INPUT if isinstance(error, InputError) else FAILED_CHECKS
            raise typer.Exit(status) from error

    return run


def main() -> None:
    """Run the command line."""
    build_app()(prog_name="torchassess")

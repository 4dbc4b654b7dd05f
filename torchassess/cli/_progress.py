"""Progress on the standard error stream."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchassess._errors import FitWarning
from torchassess._progress import own_progress
from torchassess.cli._cores import cores

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress_lines(*, quiet: bool = False) -> Iterator[Callable[[str], None]]:
    """Give a function that shows a line, and takes that moment to look for idle cores."""
    with _lines(quiet) as show:

        def step(line: str) -> None:
            cores().share()
            show(line)

        with own_progress(step):
            yield step


@contextmanager
def _lines(quiet: bool) -> Iterator[Callable[[str], None]]:
    """In place on a terminal, and now and then in a log."""
    if quiet:
        yield lambda line: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("Working") as status:
            yield lambda line: status.update(Text(line))
    else:
        shown = -_SECONDS_BETWEEN_LINES

        def show(line: str) -> None:
            nonlocal shown
            if time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
                shown = time.monotonic()
                print(line, file=sys.stderr, flush=True)

        yield show


@contextmanager
def early_warnings() -> Iterator[None]:
    """Show doubts about the input plainly, before a long fit or an error that they explain."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            yield
        finally:
            for each in caught:
                print(f"Warning: {each.message}", file=sys.stderr)

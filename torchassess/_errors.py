"""The errors and warnings that users are expected to meet."""

import inspect
import os
from pathlib import Path

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


class InputError(ValueError):
    """The input cannot be used. The message names the place and the remedy."""


class FitError(RuntimeError):
    """A computation could not give any result. The message says what to try."""


class FitWarning(UserWarning):
    """A result was produced, but it needs a look before it is used."""


def caller_level() -> int:
    """The `stacklevel` that makes a warning point at the nearest line outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level

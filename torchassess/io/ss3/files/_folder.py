"""A whole Stock Synthesis folder."""

import gzip
import zlib
from dataclasses import dataclass
from pathlib import Path

from torchassess._errors import InputError
from torchassess.io.ss3.files._control import Control, read_control
from torchassess.io.ss3.files._data import Data, read_data
from torchassess.io.ss3.files._forecast import Forecast, read_forecast
from torchassess.io.ss3.files._par import Par, apply_par, read_par
from torchassess.io.ss3.files._release import possible_releases, stamp
from torchassess.io.ss3.files._starter import Starter, read_starter
from torchassess.io.ss3.files._tokens import LAYOUTS, Findings, Floats, Tokens, read_limited
from torchassess.io.ss3.files._weights import read_weights

_PAR_NAMES = ("ss3.par", "ss.par")
_RESULT_NAMES = ("Report.sso", "Report.sso.gz", "warning.sso", "ss_summary.sso")


@dataclass(frozen=True)
class ModelFiles:
    """The parsed files of one model.

    Attributes
    ----------
    weights
        From `read_weights`; empty unless the control file asks for ``wtatage.ss``.
    findings
        Its `unsupported` features are the caller's to refuse, together with the caller's own.
    paths
        Every file that was read.
    from_par
        Whether the parameters' values are the ``.par`` file's.
    objective
        Stock Synthesis's own at those values, if the ``.par`` file gives it.
    releases
        From `possible_releases`.
    named_release
        The one that the folder's results bear, or else its control file.
    """

    starter: Starter
    data: Data
    forecast: Forecast
    control: Control
    weights: dict[int, Floats]
    findings: Findings
    paths: tuple[Path, ...]
    from_par: bool
    objective: float | None
    releases: tuple[int, ...]
    named_release: int | None


def read_files(folder: Path, *, use_par: bool = False, lenient: bool = False) -> ModelFiles:
    """Parse a folder that holds ``starter.ss``.

    Parameters
    ----------
    use_par
        Take values from the ``.par`` file if there is one. They are taken anyway, and the file
        is required, where ``starter.ss`` asks for it.
    lenient
        As `Tokens` takes it.
    """
    errors = []
    for layout in LAYOUTS:  # nothing in the files says which, but a wrong one falls out of step
        try:
            return _read_as(layout, folder, use_par, lenient)
        except _OutOfStepError as error:
            errors.append(error)
            if error.reached < errors[0].reached:
                break
    raise max(errors, key=lambda error: error.reached).cause


class _OutOfStepError(Exception):
    """The files could not be read in one layout, after so many of them had been."""

    def __init__(self, cause: InputError, reached: int) -> None:
        self.cause, self.reached = cause, reached


def _read_as(layout: int, folder: Path, use_par: bool, lenient: bool) -> ModelFiles:
    findings, paths = Findings(), []

    def text(*names: str) -> tuple[str, str]:
        path = _find(folder, *names)
        if path is None:
            raise InputError(
                f"{folder} has no file {names[0]}. A Stock Synthesis folder holds starter.ss, "
                "forecast.ss and the files that they call for."
            )
        paths.append(path)
        return path.name, read_limited(path)

    def tokens(name: str) -> Tokens:
        return Tokens(*text(name), findings, layout, lenient=lenient)

    starter = read_starter(tokens("starter.ss"))
    control_name, control_text = text(starter.control_file)
    streams = [tokens(starter.data_file), tokens("forecast.ss")]
    streams.append(Tokens(control_name, control_text, findings, layout, lenient=lenient))
    try:
        data = read_data(streams[0], starter.retrospective_offset)
        size = data.dimensions
        forecast = read_forecast(streams[1], size)
        control = read_control(streams[2], data, forecast, starter.last_phase)
    except InputError as error:
        raise _OutOfStepError(error, sum(stream.finished for stream in streams)) from None
    weights = {}
    if control.structure.empirical_weights:
        last_year = size.end_year + max(forecast.years, 1)
        weights = read_weights(tokens("wtatage.ss"), size, control.structure, last_year)
    ran, wrote = _release_of_results(folder), stamp(control_text)
    # Of two .par files, the results' is wanted. No release before 3.30.22 wrote an ss3.par.
    names = _PAR_NAMES[::-1] if ran and ran < 22 else _PAR_NAMES
    from_par = starter.start_from_par or (use_par and _find(folder, *names) is not None)
    par = read_par(*text(*names)) if from_par else _unused_par(_find(folder, *names))
    if par and from_par and not findings.unsupported:
        apply_par(par, control, size.end_year, forecast.years, findings)
    elif use_par and not from_par:
        findings.notes.append("There is no ss3.par: the values are those in the control file.")
    has_errors = forecast.implementation_error > 0
    releases = possible_releases(par, control, ran, wrote, has_errors=has_errors)
    return ModelFiles(
        starter,
        data,
        forecast,
        control,
        weights,
        findings,
        tuple(paths),
        from_par,
        par.objective if par and from_par else None,
        (layout,) if layout < LAYOUTS[0] else releases,
        ran or wrote,
    )


def _release_of_results(folder: Path) -> int | None:
    """The release in the first line of Stock Synthesis's results, if they are there and whole."""
    if (path := _find(folder, *_RESULT_NAMES)) is None:
        return None
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
            return stamp(stream.read(100).decode("latin-1"))
    except (OSError, EOFError, zlib.error):
        return None


def _unused_par(path: Path | None) -> Par | None:
    """A ``.par`` file whose values are not wanted still tells the release, unless it is damaged."""
    try:
        return read_par(path.name, read_limited(path)) if path else None
    except InputError:
        return None


def _find(folder: Path, *names: str) -> Path | None:
    """The first of `names` in `folder`, in any letter case, as Windows would find it."""
    for name in names:
        path = folder / name.replace("\\", "/")
        try:
            if path.is_file():
                return path
            for other in sorted(path.parent.iterdir()):
                if other.name.casefold() == path.name.casefold() and other.is_file():
                    return other
        except (OSError, ValueError):
            continue
    return None

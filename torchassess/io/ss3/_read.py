"""A Stock Synthesis folder as the content of a model file."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torchassess._errors import InputError
from torchassess.io.model_file._document import ModelFile
from torchassess.io.ss3._translate import translate
from torchassess.io.ss3.advice._settings import read_settings
from torchassess.io.ss3.export._origin import Origin
from torchassess.io.ss3.files._folder import ModelFiles, read_files
from torchassess.io.tables._table import file_sha256


def read_stock_synthesis(folder: Path, *, use_estimates: bool) -> ModelFile:
    """Read a folder; with `use_estimates`, at the values of its ``.par`` file."""
    files = _files(folder, use_estimates)
    translation = translate(files)
    settings, notes = read_settings(files, translation, as_published=use_estimates)
    inputs = {path.name: file_sha256(path) for path in files.paths}
    told = tuple(dict.fromkeys([*files.findings.notes, *translation.notes, *notes]))
    export = Origin(files, translation).texts
    return ModelFile(translation.model, settings, told, inputs, export=export)


def _files(folder: Path, use_estimates: bool) -> ModelFiles:
    """What looks like a slip of the pen is followed only if the folder's own run did so too."""
    try:
        return read_files(folder, use_par=use_estimates)
    except InputError:
        with suppress(InputError):
            run = translate(read_files(folder, use_par=True, lenient=True))
            if run.confirmed:
                files = read_files(folder, use_par=use_estimates, lenient=True)
                return replace(files, releases=(run.release,))
        raise

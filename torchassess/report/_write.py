"""Writes reports."""

import os
import shlex
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchassess._errors import InputError
from torchassess.io._output import output_folder
from torchassess.report._chart import Chart
from torchassess.report._page import Page, render
from torchassess.report._posterior_charts import posterior_blocks
from torchassess.report._results import survey_result
from torchassess.report._svg import draw_svg

REPORT = "report.html"


def write_report(result: Any, path: str | os.PathLike[str], *, posterior: Any = None) -> Path:
    """Write one HTML file that shows a result, and works offline.

    Parameters
    ----------
    result : Index, IndexFit or AssessmentFit
    path
        The file; or a folder, which then gets a ``report.html``.
    posterior : Posterior, optional
        Draws from the result's `sample`, which add a section and their own checks.

    Returns
    -------
    Path
        The file written.
    """
    file = Path(path).expanduser()
    if file.is_dir() or not file.suffix:
        file /= REPORT
    if file.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is an HTML file. Name it {file.with_suffix('.html').name}.")
    text = render(build_page(result, posterior))
    with output_folder(file.parent, update=True) as folder:
        _write_text(folder / file.name, text)
    return file


def add_report(folder: Path, fit: Any, *, index: Any = None, posterior: Any = None) -> None:
    """Put a command's report, and its main chart as a file, in the folder that it is filling.

    A fit that went badly wrong may defeat a chart. Its results matter more than their picture,
    so that is a warning here, and `write_report` shows the error.
    """
    command = shlex.join(["torchassess", *sys.argv[1:]])
    try:
        page = build_page(fit if index is None else index, posterior, command)
        files = {REPORT: render(page)}
        first = next(block for blocks in page.sections.values() for block in blocks if block)
        if isinstance(first, Chart) and page.picture:
            files[page.picture] = draw_svg(first)
    except Exception as error:
        warnings.warn(f"The report could not be made: {error!r}", stacklevel=2)
        return
    for name, text in files.items():
        _write_text(folder / name, text)


def build_page(result: Any, posterior: Any = None, command: str | None = None) -> Page:
    """The contents of a result's report."""
    from torchassess.report._index_page import index_page

    page = index_page(*survey_result(result), command)
    if posterior is None:
        return page
    sections = {"MCMC": posterior_blocks(posterior, page.series), **page.sections}
    return replace(page, check=page.check + posterior.check(), sections=sections, picture=None)


def _write_text(file: Path, text: str) -> None:
    file.write_text(text, encoding="utf-8", errors="replace")

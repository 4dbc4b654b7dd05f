"""Writes reports.

An index's modules and an assessment's are imported only when they are needed, because a command
is timed from start to end.
"""

import os
import shlex
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from torchassess._arguments import as_path, refuse_argument
from torchassess._errors import InputError, caller_level
from torchassess.io import POSTERIOR_RECORD, load_posterior, output_folder, saved_fit_kind
from torchassess.report._page import Page, render
from torchassess.report._results import is_assessment, survey_result
from torchassess.report.charts._chart import Chart
from torchassess.report.charts._svg import draw_svg
from torchassess.report.posterior._charts import posterior_blocks

if TYPE_CHECKING:
    import pandas as pd

    from torchassess.api import AnyFit, Index, IndexFit
    from torchassess.assessment import Retrospective
    from torchassess.inference import Posterior

REPORT = "report.html"

Result: TypeAlias = "Index | IndexFit | AnyFit"


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    posterior: "Posterior | None" = None,
    retrospective: "Retrospective | None" = None,
    profile: "pd.DataFrame | None" = None,
    forecast: "pd.DataFrame | None" = None,
    jitter: "pd.DataFrame | None" = None,
    leave_out: "pd.DataFrame | None" = None,
    catch_options: "pd.DataFrame | None" = None,
    one_step_residuals: "pd.DataFrame | None" = None,
) -> Path:
    """Write one HTML file that shows a result and works offline, and return its path.

    Parameters
    ----------
    result : Index, IndexFit, CategoryIndex, CategoryFit, AssessmentFit or StateSpaceFit
    path
        The file; or a folder, which then gets a ``report.html``.
    posterior
        Draws from the fit's `sample`, which add a section and their own checks.
    retrospective, profile, forecast, jitter
        For an assessment: what its methods of these names returned.
    leave_out, catch_options, one_step_residuals
        The same, for a state-space assessment.
    """
    file = _report_file(as_path("path", path))
    given = {
        "retrospective": retrospective,
        "profile": profile,
        "forecast": forecast,
        "jitter": jitter,
        "leave_out": leave_out,
        "catch_options": catch_options,
        "one_step_residuals": one_step_residuals,
    }
    analyses = {name: value for name, value in given.items() if value is not None}
    marks = {"retrospective": "rho", "posterior": "draws"}
    for name, value in (analyses | {"posterior": posterior}).items():
        if value is not None and not hasattr(value, marks.get(name, "columns")):
            verb = "sample" if name == "posterior" else name
            refuse_argument(name, f"what the fit's {verb}() gives", value)
    return _publish(_page(result, analyses, posterior, None), file, result)


def write_saved_report(fit: Result, folder: Path, path: Path) -> Path:
    """The report of a fit that was loaded from `folder`, with the analyses saved beside it."""
    posterior = load_posterior(folder) if (folder / POSTERIOR_RECORD).is_file() else None
    page = _page(fit, _saved_analyses(fit, folder), posterior, None)
    return _publish(page, _report_file(path), fit)


def add_report(
    folder: Path, fit: Result, *, index: "Index | None" = None, posterior: "Posterior | None" = None
) -> None:
    """Put a command's report, and its main chart as a file, in the folder that it has filled.

    A fit that went badly wrong may defeat a chart. Its results matter more than their picture,
    so that is a warning here, and ``torchassess report`` shows the error.
    """
    command = shlex.join(["torchassess", *sys.argv[1:]])
    try:
        page = _page(index or fit, _saved_analyses(fit, folder), posterior, command)
        files = {REPORT: render(page)}
        first = next(block for blocks in page.sections.values() for block in blocks if block)
        if isinstance(first, Chart) and page.picture:
            files[page.picture] = draw_svg(first)
    except Exception as error:
        warnings.warn(f"The report could not be made: {error!r}", stacklevel=caller_level())
        return
    for name, text in files.items():
        write_text(folder / name, text)


def _page(
    result: Any, analyses: dict[str, Any], posterior: "Posterior | None", command: str | None
) -> Page:
    if is_assessment(result):
        from torchassess.report.stock._analyses import Analyses
        from torchassess.report.stock._page import stock_page

        if hasattr(result, "states"):
            from torchassess.report.state_space._page import state_space_page

            page = state_space_page(result, Analyses(**analyses), command)
        else:
            page = stock_page(result, Analyses(**analyses), command)
    else:
        from torchassess.api import CategoryFit, CategoryIndex
        from torchassess.report.index._categories import category_page
        from torchassess.report.index._page import index_page

        if analyses:
            raise InputError(f"Only an assessment's report can show a {next(iter(analyses))}.")
        if isinstance(result, CategoryFit | CategoryIndex):
            page = category_page(result, command)
        else:
            page = index_page(*survey_result(result), command)
    if posterior is None:
        return page
    sections = {"MCMC": posterior_blocks(posterior, page.series), **page.sections}
    subtitle = f"{page.subtitle} Only the section on MCMC comes from the posterior."
    check = page.check + posterior.check()
    return replace(page, subtitle=subtitle, check=check, sections=sections, picture=None)


def _saved_analyses(fit: Result, folder: Path) -> dict[str, Any]:
    if not is_assessment(fit):
        return {}
    from torchassess.report.stock._analyses import Analyses

    return vars(Analyses.read(folder))


def _report_file(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    if file.is_dir() or not file.suffix:
        return file / REPORT
    if file.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is an HTML file. Name it {file.with_suffix('.html').name}.")
    return file


def _publish(page: Page, file: Path, result: Result) -> Path:
    kind = "assessment" if is_assessment(result) else "index"
    held = saved_fit_kind(file.parent) if file.name == REPORT else None
    if held not in (None, kind):
        raise InputError(f"{file} is the report of the {held} in that folder. Name another file.")
    with output_folder(file.parent, kind=held or "report", update=True) as folder:
        write_text(folder / file.name, render(page))
    return file


def write_text(file: Path, text: str) -> None:
    file.write_text(text, encoding="utf-8", errors="replace")

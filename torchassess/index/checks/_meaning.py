"""Whether a formula gives the index that its author is likely to mean."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.index.formula._design import Design
from torchassess.index.model._glmm import SpatialGLMM
from torchassess.inference import Check, report

_LABEL_NAMES = r"vessel|ship|boat|strat|region|gear|station|survey|month|quarter|season|zone"


def check_formulas(glmm: SpatialGLMM, time: str, effort: str | None) -> Check:
    """Look at how the years, numbered labels and offsets enter. The names are of columns."""
    _refuse_separated_groups(glmm)
    return _years(glmm, time) + _numbered_labels(glmm) + _offsets(glmm, effort)


def factor_variables(designs: Sequence[Design]) -> set[str]:
    """The columns whose values serve as labels."""
    return {name for each in designs for name in (*each.levels, *each.formula.random_groups)}


def groups_left_out(glmm: SpatialGLMM) -> list[str]:
    """The columns that only define random effects which the index leaves out."""
    survey, formulas = glmm.survey, [design.formula for design in glmm.ingredients.designs]
    used = {name for each in formulas for name in each.prediction_variables}
    groups = dict.fromkeys(name for each in formulas for name in each.random_groups)
    return [n for n in groups if n not in used and not survey.names_years(survey.covariates[n])]


def _refuse_separated_groups(glmm: SpatialGLMM) -> None:
    """Where each group always catches or never does, the SD of their encounters is infinite."""
    part, settled = glmm.parts[0], glmm.fixed_effects
    if glmm.family.certain_encounter is None or not part.of_kind("intercept"):
        return
    rows = settled.fitted & ~settled.certain
    caught = pd.Series(glmm.survey.catch[rows] > 0)
    for effect, codes, _ in part.groups(part.design.matrices(glmm.survey.covariates)):
        by_group = caught.groupby(codes[rows])
        if by_group.size().median() >= 5 and (by_group.nunique() == 1).all():
            raise InputError(
                f"In each group of {effect.name}, either every haul caught the species or none "
                "did, so its SD has no finite estimate. Check that the groups without a catch "
                "recorded this species, and leave their hauls out if they did not. Or keep the "
                "effect to the second part, with --second-formula (Part(formula=...))."
            )


def _slopes(glmm: SpatialGLMM) -> set[str]:
    """The columns that have a straight line, alone or in an interaction."""
    names = (name for design in glmm.ingredients.designs for name in design.column_names)
    pieces = {re.sub(r"^scale\((.*)\)$", r"\1", p) for name in names for p in name.split(":")}
    return pieces & set(glmm.survey.covariates)


def _years(glmm: SpatialGLMM, time: str) -> Check:
    survey, parts = glmm.survey, glmm.specification.parts
    if len(glmm.survey_years) < 2 or any(part.of_kind("year") for part in glmm.parts):
        return Check()
    designs, fields = glmm.ingredients.designs, {part.spatiotemporal for part in parts}
    yearly = {*survey.year_variables, *survey.by_year}
    if not yearly.isdisjoint(name for design in designs for name in design.levels):
        return Check()
    remedy = (
        f"For an estimate of each year, write 0 + factor({time}); or take random years, with "
        "--year-effect (Part(year_effect=...))."
    )
    lines = sorted(name for name in yearly & _slopes(glmm) if _is_the_year(glmm, name))
    if lines and len(glmm.survey_years) > 2:
        return report(
            "formula",
            "warning" if fields == {"off"} else "note",
            f"{quoted(lines[0])} is taken as a number, which gives a straight line in the log "
            f"of the index. factor({lines[0]}) may be meant.",
            remedy.replace("write", f"replace {lines[0]} with"),
        )
    used = {name for design in designs for name in design.formula.prediction_variables}
    if yearly & used or fields & {"ar1", "rw"}:
        return Check()
    if fields == {"off"}:
        message = (
            f"The model has no effect of {quoted(time)}, so the index cannot follow the years."
        )
        return report("formula", "warning", message, remedy)
    message = f"The formula has no effect of {quoted(time)}: only the fields tell the years apart."
    return report("formula", "note", message, remedy)


def _is_the_year(glmm: SpatialGLMM, name: str) -> bool:
    values = glmm.survey.covariates[name].to_numpy(dtype=float)
    ranks = np.unique(glmm.survey.years, return_inverse=True)[1]
    return any(np.corrcoef(values, each)[0, 1] > 0.9999 for each in (glmm.survey.years, ranks))


def _numbered_labels(glmm: SpatialGLMM) -> Check:
    check = Check()
    for name in sorted(_slopes(glmm) - set(glmm.survey.year_variables)):
        column = glmm.survey.covariates[name]
        is_code = pd.api.types.is_numeric_dtype(column) and not (column % 1).any()
        if is_code and column.nunique() > 2 and re.match(_LABEL_NAMES, name.lower()):
            check += report(
                "formula",
                "warning",
                f"{quoted(name)} is taken as an amount, with one slope, but its values look like "
                "labels.",
                f"If they are, write factor({name}).",
            )
    return check


def _offsets(glmm: SpatialGLMM, effort: str | None) -> Check:
    for design in glmm.ingredients.designs:
        for name in design.formula.prediction_variables:
            for text in design.formula.offsets_of(name):
                if effort is not None and effort.lower() in name.lower():
                    message = f"{quoted(effort)} counts twice: as the effort, and in {text}."
                    return report("offset", "warning", message, "Take the offset out.")
                column = glmm.survey.covariates[name]
                is_bare = text == f"offset({name})" and not re.search("log|ln|offset", name.lower())
                if is_bare and (column.astype(float) > 0).all():
                    return report(
                        "offset",
                        "warning",
                        f"An offset is on the log scale, but {text} takes no log.",
                        f"If it is effort, take the offset out and give --effort {name}.",
                    )
    return Check()

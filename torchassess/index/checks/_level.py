"""What to tell the user about the index's level, and what it rests on."""

import numpy as np
import pandas as pd

from torchassess._wording import listed
from torchassess.index._data import TOTAL
from torchassess.index.predict._calibration import Level
from torchassess.index.predict._series import IndexValues
from torchassess.index.predict._survey_design import SurveyDesign
from torchassess.inference import Check, report

LEVEL = "level"
"""The name of the finding that the model's level and the design's disagree."""

_LEAST_DISAGREEMENT, _CHANCE = 0.1, 1.96
_VAGUE_LOG_SE = 0.25
_NOTABLE_MISFIT = 0.1
_MUCH_UNSAMPLED = 0.25
_OTHER_DATA = (
    "For hooks the comparison is only of catch rates, and for commercial catches, which follow the "
    "fish, it is worth nothing: turn it off with --no-design (design=False)."
)


def check_level(values: IndexValues, design: SurveyDesign | None, units: str) -> Check:
    """Compare the two levels, and say how the design's was found and where it does not reach."""
    if design is None or (levels := values.levels) is None:
        why = "that was turned off, or no haul lies in the grid"
        return report("calibration", "note", f"The level is not checked against the hauls: {why}.")
    return _agreement(levels, units) + _unsampled(values.table) + _method(levels, design)


def _agreement(levels: Level, units: str) -> Check:
    if np.isnan(levels.factor):
        lacking = "no haul in the grid caught anything" if levels.design == 0 else "the fit failed"
        return report("calibration", "note", f"There is no calibrated index: {lacking}.")
    ratio = levels.model / levels.design
    model, design = (f"{_rounded(each)} {units}".strip() for each in (levels.model, levels.design))
    both = (
        f"The model's level is {model}, {ratio:.2f} times the design-based level of {design} "
        f"(CV {levels.log_se:.0%})."
    )
    if abs(ratio - 1) > _LEAST_DISAGREEMENT and abs(np.log(ratio)) > _CHANCE * levels.log_se:
        return report(
            LEVEL,
            "warning",
            f"{both} That is more than chance explains.",
            "Where the level matters, use the calibrated index (assess --estimator calibrated).",
        )
    vague = " So few catches carry the level that it is poorly known."
    return report("calibration", "note", both + vague * (levels.log_se > _VAGUE_LOG_SE))


def _unsampled(table: pd.DataFrame) -> Check:
    total = table[(table["stratum"] == TOTAL) & (table["note"] != "no survey")]
    shares = total.set_index("year")["unsampled_share"].loc[lambda share: share > 0]
    if shares.empty:
        return Check()
    span = " to ".join(dict.fromkeys(_percent(each) for each in (shares.min(), shares.max())))
    years = "every year" if len(shares) == len(total) else listed(shares.index.tolist(), most=12)
    return report(
        "unsampled",
        "warning" if shares.max() > _MUCH_UNSAMPLED else "note",
        f"The hauls do not cover part of the grid in {years}. That part holds {span} of the index "
        "(unsampled_share), which rests on the model alone; the design column leaves it out.",
    )


def _method(levels: Level, design: SurveyDesign) -> Check:
    sentences = [design.description]
    if levels.revisits:
        sentences.append("Stations are revisited, which the level's error allows for.")
    if abs(levels.catchability - 1) > 0.005:
        sentences.append(
            f"Put at the index's catchability, the hauls give a level {levels.catchability:.2f} "
            "times that of the design column."
        )
    if levels.misfit_sd > _NOTABLE_MISFIT:
        sentences.append(
            f"The model's yearly differences from it add an SD of {levels.misfit_sd:.2f} to the "
            "log of the calibrated index; if it is then the less precise, try another model."
        )
    return report("design", "note", " ".join([*sentences, _OTHER_DATA]))


def _rounded(value: float) -> str:
    return f"{float(f'{value:.4g}'):,.12g}"


def _percent(share: float) -> str:
    return "under 1%" if share < 0.005 else f"{share:.0%}"

"""A model's inputs, judged for sense. The parts themselves check only that they can be run.

The two are kept apart because a saved fit must open whatever its values, and because a search may
pass through values that no stock has.
"""

from torchassess._errors import InputError
from torchassess.assessment.checks._biology import check_biology
from torchassess.assessment.checks._data import check_data
from torchassess.assessment.checks._parameters import check_parameters
from torchassess.assessment.checks._scale import check_scale
from torchassess.assessment.checks._unused import check_unused
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import walk
from torchassess.inference import Check

_MOST_PROBLEMS = 8


def check_sense(model: StockModel) -> Check:
    """A failure for what is impossible, and a warning for what is unlikely or has no effect."""
    parts = dict(walk(model))
    findings = [*check_parameters(model, parts), *check_biology(model, parts)]
    findings += [*check_data(model, parts), *check_scale(model), *check_unused(model, parts)]
    return Check(tuple(findings))


def require_possible(model: StockModel, subject: str) -> None:
    """Refuse a model that no stock could be, listing the reasons."""
    failures = [one for one in check_sense(model).findings if one.severity == "failure"]
    if failures:
        lines = [f"{one.message} {one.remedy}" for one in failures[:_MOST_PROBLEMS]]
        if len(failures) > len(lines):
            lines.append(f"and {len(failures) - len(lines)} more.")
        raise InputError("\n  ".join([f"{subject} cannot be used:", *lines]))

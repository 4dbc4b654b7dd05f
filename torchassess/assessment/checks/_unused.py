"""Settings that were given, but that the rest of the model leaves with nothing to do."""

from collections.abc import Iterator

from torchassess.assessment.checks._findings import Findings, unlikely
from torchassess.assessment.parts._base import Part
from torchassess.assessment.parts._fishing import Catches
from torchassess.assessment.parts._observations import AgeCompositions, Index, SizeAtAge
from torchassess.assessment.parts._parameters import Block, Parameter
from torchassess.assessment.parts._recruitment import InitialState, Recruitment
from torchassess.assessment.parts._stock import StockModel
from torchassess.inference import Finding


def check_unused(model: StockModel, parts: dict[str, Part]) -> Findings:
    """Name each such setting, and what it would need."""
    for place, part in parts.items():
        for field, reason in _idle(part):
            if _is_given(part, field):
                yield _unused(f"{place}.{field}".lstrip("."), reason)
        if isinstance(part, Block) and part.last_year < model.first_year - 1:
            yield _unused(place, f"its years end before the model's first, {model.first_year}")
    aged = [part for part in parts.values() if isinstance(part, AgeCompositions | SizeAtAge)]
    if model.ageing_errors and not any(part.ageing or part.data.ageing for part in aged):
        yield _unused("ageing_errors", "no age data name one with 'ageing'")


def _unused(name: str, reason: str) -> Finding:
    return unlikely(f"{name} has no effect, since {reason}.", "Remove it, or change the other.")


def _is_given(part: Part, field: str) -> bool:
    default = type(part).model_fields[field].get_default(call_default_factory=True)
    return bool(getattr(part, field) != default)


def _idle(part: Part) -> Iterator[tuple[str, str]]:
    """The fields of a part that its other settings switch off, each with the reason."""
    if isinstance(part, Catches) and part.data.log_sd:
        yield "log_sd", "the table has a log_sd column"
    if isinstance(part, AgeCompositions | SizeAtAge) and part.data.ageing:
        yield "ageing", "the table has an ageing column"
    if isinstance(part, Index) and part.log_q is not None and not part.floating:
        yield "mean_q", "log_q is given"
    if isinstance(part, Parameter) and part.relative_to is None:
        yield "effect", "the parameter is not relative_to another"
    if isinstance(part, InitialState) and part.log_offset is None and part.slope is None:
        yield "offset_emphasis", "there is no log_offset"
    if isinstance(part, Recruitment) and not part.runs:
        for field in ("autocorrelation", "moments_emphasis"):
            yield field, "recruitment has no deviations"
    if isinstance(part, StockModel) and not any(each.growth for each in part.biology.values()):
        yield "growth_steps", "the biology has no growth"

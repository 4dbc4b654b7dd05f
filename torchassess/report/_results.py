"""Finds the fit and the index in whatever the user passed."""

from typing import TYPE_CHECKING, Any

from torchassess._errors import InputError

if TYPE_CHECKING:
    from torchassess.api import CategoryFit, CategoryIndex, Index, IndexFit


def is_assessment(result: Any) -> bool:
    """Whether this is an assessment's fit, told without importing that class, which takes time."""
    return hasattr(result, "timeseries")


def survey_result(result: Any) -> "tuple[IndexFit, Index | None]":
    """A survey's fit, and its index if one was given or was saved with it."""
    from torchassess.api import Index, IndexFit, index_origin, saved_index

    if isinstance(result, Index):
        return IndexFit(index_origin(result)), result
    if not isinstance(result, IndexFit):
        raise InputError(f"A fit or an index is needed here, not {type(result).__name__}.")
    return result, saved_index(result)


def survey_index(result: Any) -> "Index":
    """The index that was given, or that was saved with the fit that was given."""
    _, index = survey_result(result)
    if index is None:
        raise InputError("This fit has no index yet. Pass fit.index(grid).")
    return index


def category_result(
    result: "CategoryFit | CategoryIndex",
) -> "tuple[CategoryFit, CategoryIndex | None]":
    """A fit by category, and its index if one was given or was saved with it."""
    from torchassess.api import CategoryFit, category_fit_parts, category_index_parts

    if isinstance(result, CategoryFit):
        return result, category_fit_parts(result)[2]
    record, _, indices = category_index_parts(result)
    fits = {label: survey_result(each)[0] for label, each in indices.items()}
    return CategoryFit(record, fits, result), result

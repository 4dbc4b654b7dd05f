"""Estimates of the memory that a fit needs, made before it starts."""

from collections.abc import Sequence

import torch

from torchassess._device import memory_at_hand
from torchassess._errors import InputError
from torchassess.index.model._specification import Specification, field_count
from torchassess.inference import LatentModel

#: The bytes that a process holds before it has any model.
BASELINE_MEMORY = 0.4e9
_PLANNING_BYTES_PER_VERTEX = 4000
_DENSE_COLUMNS = 700


def require_memory_to_plan(specification: Specification, vertices: int, years: int) -> None:
    """Refuse a model whose sparsity pattern alone is too large to work out."""
    fields = sum(field_count(part, years) for part in specification.parts)
    _require(_PLANNING_BYTES_PER_VERTEX * fields * vertices, torch.device("cpu"))


def require_memory_to_fit(models: Sequence[LatentModel]) -> float:
    """Return the peak bytes of a fit and its index, and refuse if they are not at hand.

    Every model keeps a factor, a selected inverse for each variance parameter, and dense columns
    over its effects and hauls. One at a time holds a second factor and its working fronts.
    """
    kept = sum(
        model.plan.stored_entries
        + model.pattern.size * (12 + len(model.hyperparameters))
        + _DENSE_COLUMNS * (model.size + model.shape[0] * model.shape[1])
        for model in models
    )
    working = max(m.plan.stored_entries + 6 * m.plan.largest_front for m in models)
    needed = BASELINE_MEMORY + 8 * (kept + working)
    _require(needed, models[0].device)
    return needed


def _require(needed: float, device: torch.device) -> None:
    if needed > (at_hand := memory_at_hand(device)):
        raise InputError(
            f"This model needs {needed / 1e9:,.1f} GB or more, and {device} has "
            f"{at_hand / 1e9:,.1f} GB. Use fewer knots, fewer years, or independent yearly fields."
        )

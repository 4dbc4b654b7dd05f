"""A survey's proportions at age or length as one fleet's data."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchassess._composition import Array, Composition
from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.assessment._feed import chosen_years, require_fleet, sample_timing
from torchassess.assessment.parts._observations import AgeCompositions, LengthCompositions
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit

_KEPT = ("likelihood", "emphasis", "tail", "added")


def feed_compositions(
    model: StockModel,
    fleet: str,
    composition: Composition,
    *,
    kind: str | None,
    years: Iterable[int] | None,
) -> tuple[StockModel, list[str]]:
    """The model with these as the fleet's ages or lengths, and notes on how they were taken."""
    require_fleet(model, fleet)
    kind, edges = composition.bins(kind)
    notes: list[str] = []
    if kind == "ages":
        composition, edges = _within_ages(model, composition, edges, notes)
    elif not model.length_bins:
        raise InputError("The model has no length_bins, so it cannot take length compositions.")
    keep, sizes = chosen_years(model, composition.years, years), composition.sample_size
    if (empty := keep & ~(sizes > 0)).any():
        left_out = listed(composition.years[empty].tolist())
        notes.append(f"There is no composition in {left_out}: under two categories have fish.")
    if not (keep := keep & ~empty).any():
        raise InputError("No year has fish in two categories, so there is no composition.")

    present = getattr(model.fleets[fleet], kind)
    others = tuple(part for part in present if _is_another_kind(part))
    before = next((part for part in present if not _is_another_kind(part)), None)
    within, whole = np.modf(np.asarray(composition.years, dtype=float)[keep])
    is_seasonal = np.any(composition.years % 1)
    data = {
        "year": whole.astype(int),
        "sample_size": sizes[keep],
        "values": composition.proportion[keep],
        **({"month": 1 + 12 * within} if is_seasonal else sample_timing(before, len(whole))),
    }
    settings = {name: getattr(before, name) for name in _KEPT if before}
    if before is not None and kind == "ages":
        settings["ageing"] = _ageing(before)
    part_of = AgeCompositions if kind == "ages" else LengthCompositions
    part = part_of.model_validate({"data": data, "bins": edges.tolist(), **settings})
    notes.insert(
        0,
        f"The {kind} of {quoted(fleet)} ({composition.estimator}) "
        f"{'replace those in the model, and ' * (before is not None)}have sample sizes of "
        f"{sizes[keep].min():.0f} to {sizes[keep].max():.0f}.",
    )
    return edit(model, {f"fleets.{fleet}.{kind}": (part, *others)}), notes


def _is_another_kind(part: Any) -> bool:
    """Ages conditional on length, and compositions by weight, stay beside the new rows."""
    return bool(getattr(part.data, "min_length", None)) or getattr(part, "by", "") == "weight"


def _ageing(before: AgeCompositions) -> str | None:
    names = set(before.data.column("ageing", before.ageing))
    if len(names) > 1:
        raise InputError(
            "The fleet's present ages have several ageing errors, so that of the new ones is "
            "unclear. Give them one, or remove them."
        )
    return names.pop()


def _within_ages(
    model: StockModel, composition: Composition, edges: Array, notes: list[str]
) -> tuple[Composition, Array]:
    """Leave out the bins below the model's first age, and pool those from its last age on."""
    labels = np.array(composition.categories)
    is_young = np.append(edges[1:], np.inf) <= model.first_age
    capped = np.clip(edges, model.first_age, model.last_age)
    kept = np.unique(capped[~is_young])
    members = (kept[:, None] == capped) & ~is_young
    if is_young.any():
        notes.append(f"Age {listed(labels[is_young])} is under the model's first, and is left out.")
    if members[-1].sum() > 1:
        notes.append(f"Ages {listed(labels[members[-1]])} are pooled, as the model's last age.")
    return composition.pooled([f"{edge:g}" for edge in kept], members), kept

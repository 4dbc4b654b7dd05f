"""The checks of a fleet's samples against the rest of the model."""

from collections.abc import Iterator
from typing import Any

from torchassess._wording import listed, suggest
from torchassess.assessment.parts._ageing import AgeingMatrix
from torchassess.assessment.parts._biology import (
    WeightAtLength,
)
from torchassess.assessment.parts._observations import (
    AgeCompositions,
    Compositions,
    Index,
    LengthCompositions,
    MarketCompositions,
    MeanSize,
    SizeAtAge,
)
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._structure import Fleet, UncheckedStock
from torchassess.assessment.parts._tree import walk


def sample_problems(model: UncheckedStock, fleet: Fleet, part: Any) -> Iterator[str]:
    data = part.data
    timed = data.month is not None or fleet.month is not None
    sampled = isinstance(part, Compositions | SizeAtAge | MeanSize)
    sampled = sampled or (isinstance(part, Index) and part.measure in ("biomass", "numbers"))
    if sampled and not timed and fleet.f_source is None:
        yield "a survey needs a 'month', on the fleet or in this table"
    if sampled and data.season and fleet.month is not None:
        yield "the table has a 'season' column, but the fleet has a 'month'"
    if not timed and not data.season and len(model.seasons) > 1 and fleet.f_source is not None:
        yield "the model has seasons, so give a 'season' or 'month' column"
    if model.sexes == 1 and set(getattr(data, "sex", None) or ()) - {"both"}:
        yield "it has rows by sex, but the model has one sex"
    if model.sexes == 1 and getattr(part, "mis_sexing", None) is not None:
        yield "mis_sexing needs a model with two sexes"
    markets = len(fleet.market_categories) + bool(fleet.market_categories)
    known = {"all", "retained", *(f"market_{number + 1}" for number in range(markets))}
    known |= {"discarded"} if fleet.retention else set()
    if unknown := set(getattr(data, "partition", None) or ()) - known:
        yield f"the fleet has no partition {listed(sorted(unknown))}"
    by_length = isinstance(next(iter(model.biology.values())).weight, WeightAtLength)
    if isinstance(part, SizeAtAge) and part.measure == "weight" and not by_length:
        yield "mean weight at age needs weight as a function of length"
    if isinstance(part, LengthCompositions) and part.by == "weight":
        weights = tuple(each.weight for each in model.biology.values() if each.pattern == 1)
        numbers = [each for _, each in walk(weights) if isinstance(each, Parameter)]
        seasonal = len(numbers) > 2 * len(weights)
        if (
            seasonal
            or not by_length
            or any(not p.fixed or p.varies or p.relative_to for p in numbers)
        ):
            yield "bins of weight need a weight at length that is fixed and constant"
    if isinstance(part, MeanSize) and part.measure == "length" and not model.length_bins:
        yield "mean length needs length_bins"
    if isinstance(part, Compositions | SizeAtAge):
        yield from _bins(model, part, markets)


def _bins(model: UncheckedStock, part: Any, markets: int) -> Iterator[str]:
    width = len(part.data.values[0])
    default = len(model.length_bins) if isinstance(part, LengthCompositions) else len(model.ages)
    if isinstance(part, MarketCompositions):
        if width != markets:
            yield f"rows have {width} values, but the fleet has {markets} market categories"
    elif part.bins is None and width != default:
        yield f"rows have {width} values where the model has {default} bins; give 'bins'"
    if isinstance(part, Compositions) and (part.top_bins >= width or part.unsexed_bins > width):
        yield "top_bins or unsexed_bins is more than the bins allow"
    if isinstance(part, AgeCompositions | SizeAtAge):
        for label in dict.fromkeys(part.data.column("ageing", part.ageing)):
            error = model.ageing_errors.get(label)
            if label is not None and error is None:
                yield f"there is no ageing error '{label}'.{suggest(label, model.ageing_errors)}"
            if isinstance(error, AgeingMatrix) and len(error.values[0]) != width:
                yield f"the ageing matrix '{label}' needs a column for each of {width} bins"
    if isinstance(part, AgeCompositions):
        lows, highs = part.data.min_length or (), part.data.max_length or ()
        if strays := [edge for edge in (*lows, *highs) if edge not in model.length_bins]:
            yield f"the length {listed(sorted(set(strays)))} is not one of the model's length_bins"
        if any(high < low for low, high in zip(lows, highs, strict=False)):
            yield "max_length is below min_length"

"""How the model's ages and lengths fall into the bins of the data."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from torchassess.assessment.parts._ageing import CurvedAgeing
from torchassess.assessment.parts._biology import WeightAtLength
from torchassess.assessment.parts._observations import (
    AgeCompositions,
    Compositions,
    LengthCompositions,
    SizeAtAge,
)
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import padded, register, stack
from torchassess.assessment.population._lengths import length_edges
from torchassess.assessment.population._row_tables import RowTables
from torchassess.assessment.population._values import Resolver

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def age_bins(model: StockModel, part: AgeCompositions | SizeAtAge) -> tuple[float, ...]:
    """Return the lower edges of the data's age bins."""
    return part.bins or tuple(map(float, model.ages))


class Readings(nn.Module):
    """Puts the fish of each true age into the bins of read age."""

    ages: Tensor
    inner_edges: Tensor
    given: Tensor  # (errors, 1, 1, A, bins), with zeros for the curves

    def __init__(self, model: StockModel, part: AgeCompositions | SizeAtAge) -> None:
        super().__init__()
        bins, labels = age_bins(model, part), part.data.column("ageing", part.ageing)
        places = np.searchsorted(bins[1:], np.array(model.ages) + 0.5, side="right")
        exact, used = np.eye(len(bins))[places], list(dict.fromkeys(labels))
        self.curves: dict[int, CurvedAgeing] = {}
        given = np.zeros((len(used), 1, 1, *exact.shape))
        for number, label in enumerate(used):
            error = None if label is None else model.ageing_errors[label]
            if isinstance(error, CurvedAgeing):
                self.curves[number] = error
            else:
                given[number] = exact if error is None else error.matrix(model.ages, bins)
        years = [year - model.first_year for year in part.data.year]
        self.through_errors = RowTables([used.index(label) for label in labels], years)
        register(
            self,
            ages=np.array(model.ages, dtype=float),
            inner_edges=np.array(bins[1:], dtype=float),
            given=given,
        )

    def forward(self, by_age: Tensor, values: Resolver) -> Tensor:
        """Turn (R, sexes, A) into (R, sexes, bins)."""
        chances = self.given
        if self.curves:
            tables = list(chances)
            for number, curve in self.curves.items():
                own = curve.evaluate(self.ages, self.inner_edges, values)
                tables[number] = padded(own, 3)[:, None]
            chances = stack(tables, 0)
        return self.through_errors(by_age, chances)


def size_matrix(model: StockModel, part: LengthCompositions) -> Floats:
    """Return what a fish in each of the model's length bins adds to each of the data's.

    The shape is (L, bins), or (sexes, L, bins) for bins of weight.
    """
    edges = length_edges(model)
    if part.by == "length":
        return _shares(part, edges, part.bins or model.length_bins)
    assert part.bins is not None
    tables = []
    for sex in ("female", "male") if model.sexes == 2 else (None,):
        (curve,) = (
            each.weight
            for each in model.biology.values()
            if each.pattern == 1 and sex in (None, each.sex)
        )
        assert isinstance(curve, WeightAtLength)
        tables.append(_by_weight(part, curve.coefficient.value, curve.exponent.value, edges))
    return np.stack(tables)


def _by_weight(part: LengthCompositions, coefficient: float, power: float, edges: Floats) -> Floats:
    assert part.bins is not None
    weights = coefficient * edges**power
    shares = _shares(part, weights, part.bins)
    if part.measure == "numbers":
        return shares
    whole = coefficient * ((edges[1:] + edges[:-1]) / 2) ** power
    # The pieces of a bin that is cut weigh what their own middles do.
    pieces = weights[:-1, None] + np.diff(weights)[:, None] * (shares.cumsum(1) - shares / 2)
    return shares * np.where((shares == 1).any(1, keepdims=True), whole[:, None], pieces)


def _shares(part: LengthCompositions, edges: Floats, bins: tuple[float, ...]) -> Floats:
    """Return the share (L, bins) of each interval between `edges` in each bin."""
    if part.binning == "stepwise":
        return _stepwise(part, edges, bins)
    cuts = np.array([part.smallest, *bins[1:], np.inf])
    return np.diff(((cuts - edges[:-1, None]) / np.diff(edges)[:, None]).clip(0, 1))


def _stepwise(part: LengthCompositions, edges: Floats, bins: tuple[float, ...]) -> Floats:
    """Walk up the intervals as Stock Synthesis does, moving on by at most one bin for each."""
    shares = np.zeros((len(edges) - 1, len(bins)))
    tops, column = [*bins[1:], np.inf], -1
    for row, (low, high) in enumerate(pairwise(edges)):
        if high < part.smallest:
            continue
        column += column < 0 or low >= tops[column]
        if column == len(bins) - 1 or (
            high <= tops[column] and (not column or low >= bins[column])
        ):
            shares[row, column] = 1
            continue
        shares[row, column + 1] = (high - tops[column]) / (high - low)
        if column or part.component == "size_comp":
            shares[row, column] = 1 - shares[row, column + 1]
    return shares


def gather_bins(part: Compositions, counts: Floats, sex: str) -> Integers:
    """Return the column that each of one row's columns is counted in, or −1 if in none.

    `counts` is (sexes, bins). Rows for both sexes together use the females' columns.
    """
    sexes, width = counts.shape
    target = np.arange(counts.size).reshape(sexes, width)
    if sex == "both":
        target[1:] = target[0]
    elif sex == "split":
        target[1, : part.unsexed_bins] = target[0, : part.unsexed_bins]
    else:
        target[int(sex == "female")] = -1
    counted = target >= 0
    shares = np.bincount(target[counted], counts[counted], counts.size) / counts.sum()
    merged = np.arange(counts.size)
    for first in range(0, counts.size, width):
        low, high = _tails(part, shares[first : first + width])
        merged[first : first + width] = first + np.arange(width).clip(low, high)
    return np.where(counted, merged[target], -1).ravel()


def _tails(part: Compositions, shares: Floats) -> tuple[int, int]:
    """Return the first and last bin that remain. A lone filled bin is left as it is."""
    low, high = 0, len(shares) - 1
    if np.count_nonzero(shares) < 2:
        return low, high
    if part.tail is not None:
        low = min(int((shares.cumsum() <= part.tail).sum()), high)
        high -= int((shares[::-1].cumsum() <= part.tail).sum())
    high = min(high, len(shares) - 1 - part.top_bins)
    return min(low, max(high, 0)), max(high, 0)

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
from torchassess.assessment.population._arrays import register
from torchassess.assessment.population._lengths import length_edges
from torchassess.assessment.population._values import Resolver

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def age_bins(model: StockModel, part: AgeCompositions | SizeAtAge) -> tuple[float, ...]:
    """Return the lower edges of the data's age bins."""
    return part.bins or tuple(map(float, model.ages))


class Readings(nn.Module):
    """Gives the chance of each true age being put in each bin: (R, A, bins), or one for all."""

    ages: Tensor
    inner_edges: Tensor
    given: Tensor
    rows: Tensor

    def __init__(self, model: StockModel, part: AgeCompositions | SizeAtAge) -> None:
        super().__init__()
        bins, labels = age_bins(model, part), part.data.column("ageing", part.ageing)
        places = np.searchsorted(bins[1:], np.array(model.ages) + 0.5, side="right")
        exact = np.eye(len(bins))[places]
        self.curves: list[CurvedAgeing] = []
        matrices, rows = {}, []
        for label in dict.fromkeys(labels):
            error = None if label is None else model.ageing_errors[label]
            if isinstance(error, CurvedAgeing):
                self.curves.append(error)
                rows.append([each == label for each in labels])
                matrices[label] = np.zeros_like(exact)
            else:
                matrices[label] = exact if error is None else error.matrix(model.ages, bins)
        count = len(labels) if len(matrices) > 1 else 1
        register(
            self,
            ages=np.array(model.ages, dtype=float),
            inner_edges=np.array(bins[1:], dtype=float),
            given=[matrices[label] for label in labels[:count]],
            rows=np.array([each[:count] for each in rows], dtype=float),
        )

    def forward(self, values: Resolver, year: Tensor) -> Tensor:
        """Return the chances for rows of these years."""
        chances = self.given
        for number, curve in enumerate(self.curves):
            own = curve.evaluate(self.ages, self.inner_edges, values)
            own = own if own.dim() == 2 else own[year]
            chances = chances + self.rows[number, :, None, None] * own
        return chances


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

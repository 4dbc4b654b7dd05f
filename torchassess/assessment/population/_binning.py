"""How the model's ages and lengths fall into the bins of the data."""

import numpy as np
from numpy.typing import NDArray

from torchassess.assessment.parts._observations import AgeCompositions, Compositions, SizeAtAge
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._lengths import length_edges

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def age_bins(model: StockModel, part: AgeCompositions | SizeAtAge) -> tuple[float, ...]:
    """Return the lower edges of the data's age bins."""
    return part.bins or tuple(map(float, model.ages))


def ageing_matrices(model: StockModel, part: AgeCompositions | SizeAtAge) -> Floats:
    """Return the chance of each true age being put in each bin: (R, A, bins), or one for all."""
    bins, labels = age_bins(model, part), part.data.column("ageing", part.ageing)
    exact = np.eye(len(bins))[np.searchsorted(bins[1:], np.array(model.ages) + 0.5, side="right")]
    matrices = {
        label: exact if label is None else model.ageing_errors[label].matrix(model.ages, bins)
        for label in set(labels)
    }
    return np.stack([matrices[label] for label in (labels if len(matrices) > 1 else labels[:1])])


def length_matrix(model: StockModel, bins: tuple[float, ...], smallest: float) -> Floats:
    """Return the share (L, bins) of each of the model's length bins in each of the data's."""
    edges = length_edges(model)
    cuts = np.array([smallest, *bins[1:], np.inf])
    below = ((cuts - edges[:-1, None]) / np.diff(edges)[:, None]).clip(0, 1)
    return np.diff(below)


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

"""Cells of a year, such as one region in 2014, whose coefficient has an infinite limit.

Where a formula lets the hauls of such a cell move alone, there is a direction d with Xd = 1 on
them and 0 on all others. Any row x, of hauls or of a grid, is then in the cell if x′d = 1. A row
can be predicted at all only if x′n = 0 for every n with Xn = 0; a cell without hauls breaks that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchassess.index._calendar import Years
from torchassess.index._data import Array
from torchassess.index.formula._matrices import Matrices

Mask = NDArray[np.bool_]

NOTHING = -200.0
"""A log density, or logit, that stands for zero."""
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Limits:
    """What stands in for one part's coefficients at their limits.

    Attributes
    ----------
    empty, certain : (p,)
        The sums of the directions of the cells in which no haul, and every haul, caught.
    offsets : (2,)
        What is added to the predictor in those two kinds of cell.
    unseen : (p, k)
        The directions in which no haul moves.
    """

    empty: Array
    certain: Array
    offsets: tuple[float, float]
    unseen: Array

    def is_empty(self, fixed: Array) -> Mask:
        return fixed @ self.empty > 0.5

    def offset(self, fixed: Array) -> Array:
        is_certain = fixed @ self.certain > 0.5
        return self.offsets[0] * self.is_empty(fixed) + self.offsets[1] * is_certain

    def is_unseen(self, fixed: Array) -> Mask:
        return np.asarray((np.abs(fixed @ self.unseen) > _TOLERANCE).any(axis=1))


class Span:
    """What a design's coefficients can and cannot do to the hauls."""

    def __init__(self, design: Array, independent: NDArray[np.int64]) -> None:
        self._design, self._independent = design, independent
        self._factors = np.linalg.qr(design[:, independent])

    def direction(self, rows: Mask) -> Array | None:
        """Return coefficients that move these hauls by 1 and no others, if there are any."""
        direction = self._nearest(rows[:, None].astype(float))[:, 0]
        return direction if np.abs(self._design @ direction - rows).max() < _TOLERANCE else None

    def unseen(self) -> Array:
        """Return (p, k) coefficients that move no haul."""
        dependent = np.delete(np.eye(self._design.shape[1]), self._independent, axis=1)
        return dependent - self._nearest(self._design @ dependent)

    def _nearest(self, targets: Array) -> Array:
        orthogonal, triangular = self._factors
        solution = np.zeros((self._design.shape[1], targets.shape[1]))
        solution[self._independent] = np.linalg.solve(triangular, orthogonal.T @ targets)
        return solution


def yearly_cells(matrices: Matrices, years: Years) -> Iterator[tuple[str, Mask]]:
    """Yield the name and hauls of each level, or crossing of levels, that is a part of one year."""
    for crossing in matrices.crossings:
        codes = np.column_stack([factor.codes for factor in crossing.factors.values()])
        cells, which = np.unique(codes, axis=0, return_inverse=True)
        for number, cell in enumerate(cells):
            rows = which.ravel() == number
            same_year = years == years[rows.argmax()]
            if same_year[rows].all() and rows.sum() < same_year.sum():
                yield crossing.name(cell), rows

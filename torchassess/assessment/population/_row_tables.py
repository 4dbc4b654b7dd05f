"""Multiply each row of data by a matrix that it shares with other rows."""

from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.population._arrays import register
from torchassess.inference import grouped


class _Cells(nn.Module):
    """Lays R rows out as (cells, width), with the rows of one label in one cell."""

    first: Tensor  # (cells,), a row of each
    rows: Tensor  # (cells × width,), the row in each slot; any row where a cell is not full
    slots: Tensor  # (R,)

    def __init__(self, labels: Sequence[Hashable]) -> None:
        super().__init__()
        cells = grouped(labels, lambda label: label)
        self.width = max(map(len, cells))
        rows = np.zeros(len(cells) * self.width, dtype=np.int64)
        slots = np.zeros(len(labels), dtype=np.int64)
        for number, own in enumerate(cells):
            slots[own] = number * self.width + np.arange(len(own))
        rows[slots] = np.arange(len(labels))
        register(self, first=rows[:: self.width], rows=rows, slots=slots)


class RowTables(nn.Module):
    """Each row uses one of several tables, `which` (R,), in its own `year` (R,).

    A copy of the table for each row would dwarf the rest of a model that has thousands of rows of
    ages at length, so the rows that share one are multiplied together.
    """

    which: Tensor
    year: Tensor

    def __init__(self, which: Sequence[int], year: Sequence[int]) -> None:
        super().__init__()
        self.steady, self.yearly = _Cells(which), _Cells(list(zip(which, year, strict=True)))
        register(self, which=which, year=year)

    def forward(self, vectors: Tensor, tables: Tensor) -> Tensor:
        """Turn (R, G, X) into (R, G, Z), by `tables` (tables, Y, G, X, Z).

        R, Y and either G may be one.
        """
        if tables.shape[:2] == (1, 1):
            return torch.einsum("rgx,gxz->rgz", vectors, tables.squeeze((0, 1)))
        years = tables.shape[1]
        cells = self.yearly if years > 1 else self.steady
        places = self.which * years + self.year if years > 1 else self.which
        chosen = tables.flatten(0, 1).index_select(0, places[cells.first])
        vectors = vectors.expand(len(self.which), -1, -1).index_select(0, cells.rows)
        products = torch.einsum("cngx,cgxz->cngz", vectors.unflatten(0, (-1, cells.width)), chosen)
        return products.flatten(0, 1).index_select(0, cells.slots)

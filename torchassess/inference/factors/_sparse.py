"""Sparse matrices as torch tensors, for products with vectors and dense matrices."""

import warnings

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchassess.inference.factors._pattern import Indices


def compressed_rows(matrix: sparse.sparray, device: torch.device) -> Tensor:
    """Convert a SciPy sparse matrix."""
    rows = sparse.csr_array(matrix)
    rows.sum_duplicates()
    return _assemble(
        torch.as_tensor(rows.indptr, dtype=torch.int32, device=device),
        torch.as_tensor(rows.indices, dtype=torch.int32, device=device),
        torch.as_tensor(rows.data, dtype=torch.float64, device=device),
        rows.shape,
    )


def columns_at(values: Tensor, places: Tensor) -> Tensor:
    """Return some columns of a matrix. `gather` is several times quicker than `index_select`."""
    return values.gather(1, places.expand(len(values), -1))


class SymmetricAssembler:
    """Builds symmetric matrices of one pattern, in which each pair is listed once."""

    def __init__(self, first: Indices, second: Indices, size: int, device: torch.device) -> None:
        mirrored = np.flatnonzero(first != second)
        rows = np.concatenate([first, second[mirrored]])
        columns = np.concatenate([second, first[mirrored]])
        order = np.argsort(rows * size + columns)
        starts = np.searchsorted(rows[order], np.arange(size + 1))
        source = np.concatenate([np.arange(len(first)), mirrored])[order]
        self._starts = torch.as_tensor(starts, dtype=torch.int32, device=device)
        self._columns = torch.as_tensor(columns[order], dtype=torch.int32, device=device)
        self._source = torch.as_tensor(source, device=device)
        self._shape = (size, size)

    def __call__(self, values: Tensor) -> Tensor:
        """Return the matrix of these entries; of several rows, one with a block for each."""
        if values.dim() == 1 or len(values) == 1:
            entries = values.flatten().index_select(0, self._source)
            return _assemble(self._starts, self._columns, entries, self._shape)
        size = len(values) * self._shape[0]
        block = torch.arange(len(values), dtype=torch.int32, device=values.device)[:, None]
        ends = (self._starts[1:] + block * len(self._source)).flatten()
        columns = (self._columns + block * self._shape[0]).flatten()
        entries = columns_at(values, self._source).flatten()
        return _assemble(torch.cat([self._starts[:1], ends]), columns, entries, (size, size))


def _assemble(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            starts, columns, values, size=shape, device=values.device, check_invariants=False
        )

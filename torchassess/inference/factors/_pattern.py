"""Where a symmetric matrix with repeated structure may be non-zero."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]


def distinct(values: Indices) -> Indices:
    """Return what `np.unique` does, which in some versions is many times slower than this sort."""
    ordered = np.sort(values, axis=None)
    return ordered[np.diff(ordered, prepend=-1) > 0]


@dataclass(frozen=True)
class Layout:
    """The order of the variables: `copies` runs of `local` variables, then `shared` ones.

    Variables of different copies never meet in the matrix, so the copies can be eliminated as one
    batch. Independent yearly fields are copies; a spatial field and vessel effects are shared.
    """

    copies: int
    local: int
    shared: int

    @property
    def size(self) -> int:
        return self.copies * self.local + self.shared

    @property
    def nodes(self) -> int:
        """The number of variables in one copy and the shared part together."""
        return self.local + self.shared

    def split(self, index: Indices) -> tuple[Indices, Indices]:
        """Return each variable's copy (0 for a shared one) and its number among the `nodes`."""
        is_local = index < self.copies * self.local
        copy = np.where(is_local, index // max(self.local, 1), 0)
        return copy, index - np.where(is_local, copy, self.copies - 1) * self.local


class Pattern:
    """The upper triangle's entries, as one flat vector: each copy's in turn, then the shared.

    Every copy has the same pattern, the union of what any of them needs.

    Attributes
    ----------
    rows, columns : int arrays
        Nodes of the entries of one copy (the first `per_copy`) and of the shared corner.
    """

    def __init__(self, layout: Layout, first: Indices, second: Indices) -> None:
        self.layout = layout
        diagonal = np.arange(layout.nodes) * (layout.nodes + 1)
        self._keys = distinct(np.concatenate([self._locate(first, second)[1], diagonal]))
        self.rows, self.columns = np.divmod(self._keys, max(layout.nodes, 1))
        self.per_copy = int(np.count_nonzero(self.rows < layout.local))
        self.size = len(self._keys) + (layout.copies - 1) * self.per_copy

    def positions(self, first: Indices, second: Indices) -> Indices:
        """Return the place in the flat vector of each entry (first, second), in either order."""
        copy, keys = self._locate(first, second)
        entry = np.searchsorted(self._keys, keys)
        if np.any(self._keys.take(entry, mode="clip") != keys):
            raise KeyError("An entry lies outside the sparsity pattern.")
        return entry + np.where(entry < self.per_copy, copy, self.layout.copies - 1) * self.per_copy

    def pairs(self) -> Indices:
        """Return the (2, size) variables of every entry, in the order of the flat vector."""
        local, copies, count = self.layout.local, self.layout.copies, self.per_copy
        nodes = np.array([self.rows, self.columns])
        whole = [np.tile(nodes[:, :count], copies), nodes[:, count:]]
        nodes, copy = np.hstack(whole), np.arange(self.size) // max(count, 1)
        return nodes + local * np.where(nodes < local, copy, copies - 1)

    def _locate(self, first: Indices, second: Indices) -> tuple[Indices, Indices]:
        copy, row = self.layout.split(np.minimum(first, second))
        _, column = self.layout.split(np.maximum(first, second))
        return copy, row * self.layout.nodes + column

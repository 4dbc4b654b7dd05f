"""The symbolic half of the sparse Cholesky factorisation: which entry goes where."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassess.inference.factors._dissection import dissect, local_graph
from torchassess.inference.factors._pattern import Indices, Pattern, distinct


class Submatrix:
    """Chosen rows and columns of a batch of matrices that are `width` wide."""

    # A larger one goes in bands of rows, whose indices are made as needed and stay in the cache.
    _BAND_ENTRIES = 2**16

    def __init__(self, rows: Tensor, columns: Tensor, width: int) -> None:
        self._shape, self._columns = (len(rows), len(columns)), columns
        self._band = max(1, self._BAND_ENTRIES // max(len(columns), 1))
        self._starts = (rows[:, None] * width).split(self._band)
        self._cached = [(self._starts[0] + columns).view(-1)] if len(self._starts) == 1 else None

    def take(self, matrices: Tensor) -> Tensor:
        values = matrices.new_empty(len(matrices), *self._shape)
        for index, band in self._bands(values):
            torch.gather(matrices.flatten(1), 1, index, out=band)
        return values

    def add(self, matrices: Tensor, values: Tensor) -> None:
        for index, band in self._bands(values):
            matrices.flatten(1).scatter_add_(1, index, band)

    def _bands(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        indices = self._cached or ((starts + self._columns).view(-1) for starts in self._starts)
        for index, band in zip(indices, values.split(self._band, dim=1), strict=True):
            yield index.expand(len(values), -1), band.flatten(1)


@dataclass
class Front:
    """A dense block of the factor: the rows of its pivots, in every copy.

    Its columns are the pivots, then the `later` local variables that they touch, then the shared
    ones that they touch. Its rows, while it is being assembled, are the first two of these.
    """

    pivots: slice
    later: int
    touched: Tensor
    """Later local variables and shared ones, by rank in the elimination order."""
    entries: slice
    """The matrix's own entries in the pivots' rows, within `Fronts.entry_order`."""
    places: Tensor
    """Where those entries lie in the flattened front."""
    in_corner: Submatrix
    children: list[tuple[int, Submatrix]] = field(default_factory=list)

    @property
    def size(self) -> int:
        return self.pivots.stop - self.pivots.start

    @property
    def height(self) -> int:
        return self.size + self.later

    @property
    def width(self) -> int:
        return self.size + len(self.touched)


class Fronts:
    """The plan for factorising every matrix of one pattern.

    Parameters
    ----------
    coordinates : (layout.local, 3)
        Place and time of each local variable, to guide the ordering. The graph alone will do.
    members
        About how many matrices will go together.
    """

    def __init__(
        self,
        pattern: Pattern,
        device: torch.device,
        coordinates: NDArray[np.float64] | None = None,
        members: int = 1,
    ) -> None:
        self.pattern, self.layout, self.device = pattern, pattern.layout, device
        local, shared, count = self.layout.local, self.layout.shared, pattern.per_copy
        # Each front costs some Python time, which copies and members share.
        leaf_size = int(np.clip(180 / np.sqrt(members * self.layout.copies), 40, 128))
        clusters = dissect(local_graph(pattern), coordinates, leaf_size)
        order = np.concatenate([*(c.members for c in clusters), np.arange(local, local + shared)])
        rank = np.argsort(order)
        self.order, self.rank = self._tensor(order[:local]), self._tensor(rank[:local])

        ends = np.sort([rank[pattern.rows[:count]], rank[pattern.columns[:count]]], axis=0)
        entry_order = np.argsort(ends[0], kind="stable")
        rows, columns = ends[:, entry_order]
        self.entry_order = self._tensor(entry_order)
        self.entry_rank = self._tensor(np.argsort(entry_order))
        self.corner_places = self._tensor(
            (pattern.rows[count:] - local) * shared + pattern.columns[count:] - local
        )

        self.fronts: list[Front] = []
        touched: list[Indices] = []
        start = 0
        for cluster in clusters:
            pivots = slice(start, start + len(cluster.members))
            entries = slice(*np.searchsorted(rows, [pivots.start, pivots.stop]).tolist())
            reached = np.concatenate([columns[entries], *(touched[c] for c in cluster.children)])
            touched.append(distinct(reached[reached >= pivots.stop]))
            children = {child: touched[child] for child in cluster.children}
            self.fronts.append(
                self._front(pivots, touched[-1], entries, rows[entries], columns[entries], children)
            )
            start = pivots.stop

    @property
    def stored_entries(self) -> int:
        """How many numbers one factor holds."""
        rows = sum(front.size * front.width for front in self.fronts)
        return self.layout.copies * rows + self.layout.shared**2

    @property
    def largest_front(self) -> int:
        """How many numbers the largest front holds while it is being worked on."""
        sizes = [self.layout.copies * f.height * f.width for f in self.fronts]
        return max([self.layout.shared**2, *sizes])

    def _front(
        self,
        pivots: slice,
        touched: Indices,
        entries: slice,
        rows: Indices,
        columns: Indices,
        children: dict[int, Indices],
    ) -> Front:
        local = self.layout.local
        variables = np.concatenate([np.arange(pivots.start, pivots.stop), touched])
        places = (rows - pivots.start) * len(variables) + np.searchsorted(variables, columns)
        shared = self._tensor(touched[touched >= local] - local)
        front = Front(
            pivots=pivots,
            later=len(touched) - len(shared),
            touched=self._tensor(touched),
            entries=entries,
            places=self._tensor(places),
            in_corner=Submatrix(shared, shared, self.layout.shared),
        )
        for child, theirs in children.items():
            inside = self._tensor(np.searchsorted(variables, theirs))
            block = Submatrix(inside[: self.fronts[child].later], inside, len(variables))
            front.children.append((child, block))
        return front

    def _tensor(self, indices: Indices) -> Tensor:
        return torch.as_tensor(indices, dtype=torch.int64, device=self.device)

"""The symbolic half of the sparse Cholesky factorisation: which entry goes where."""

from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassess.inference.factors._dissection import dissect, local_graph
from torchassess.inference.factors._pattern import Indices, Pattern


class Submatrix:
    """Chosen rows and columns of a batch of matrices that are `width` wide."""

    _CACHED_ENTRIES = 100_000

    def __init__(self, rows: Tensor, columns: Tensor, width: int) -> None:
        self._starts, self._columns = rows[:, None] * width, columns
        self._shape = (len(rows), len(columns))
        small = len(rows) * len(columns) <= self._CACHED_ENTRIES
        self._cached = (self._starts + columns).view(1, -1) if small else None

    def take(self, matrices: Tensor) -> Tensor:
        index = self._index(len(matrices))
        return matrices.flatten(1).gather(1, index).view(len(matrices), *self._shape)

    def add(self, matrices: Tensor, values: Tensor) -> None:
        matrices.flatten(1).scatter_add_(1, self._index(len(matrices)), values.flatten(1))

    def _index(self, batch: int) -> Tensor:
        flat = (self._starts + self._columns).view(1, -1) if self._cached is None else self._cached
        return flat.expand(batch, -1)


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
    def width(self) -> int:
        return self.size + len(self.touched)


class Fronts:
    """The plan for factorising every matrix of one pattern.

    Parameters
    ----------
    coordinates : (layout.local, 3)
        Place and time of each local variable, to guide the ordering. The graph alone will do.
    """

    def __init__(
        self, pattern: Pattern, device: torch.device, coordinates: NDArray[np.float64] | None = None
    ) -> None:
        self.pattern, self.layout, self.device = pattern, pattern.layout, device
        local, shared, count = self.layout.local, self.layout.shared, pattern.per_copy
        # Each front costs some Python time, which a batch of copies shares.
        leaf_size = int(np.clip(180 / np.sqrt(self.layout.copies), 40, 128))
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
            touched.append(np.unique(reached[reached >= pivots.stop]))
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
        sizes = [self.layout.copies * (f.size + f.later) * f.width for f in self.fronts]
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

"""A Hessian's pattern, with the few products that give its entries and a plan to factorise it.

Columns of one colour share no row, so the product of H with the sum of their unit vectors, a
*seed*, holds each of their entries in a place of its own. A dense matrix has a colour for each
column, and goes through the same code.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchassess.inference.factors._dense import Dense
from torchassess.inference.factors._factor import Plan
from torchassess.inference.factors._pattern import Indices, Layout, Pattern

#: Up to this size a dense Hessian costs less than finding its zeros, and importing SciPy.
ALWAYS_DENSE = 100
_DENSE_SHARE, _WIDEST_BAND = 0.3, 64


class Structure:
    """The pattern of these (2, count) pairs of `size` variables; by default, of all pairs.

    Products have shape (colours, members, size), and entries (members, pattern.size).

    Attributes
    ----------
    row, column : (entries,)
        Each entry is read in this row of the product for this column's colour.
    """

    def __init__(self, size: int, device: torch.device, pairs: Indices | None = None) -> None:
        self.size, self.device = size, device
        self.pattern = Pattern(
            Layout(1, size, 0), *(np.triu_indices(size) if pairs is None else pairs)
        )
        rows, columns = self.pattern.rows, self.pattern.columns
        self.is_dense = self.pattern.size == size * (size + 1) // 2
        colours, self.has_hubs = np.arange(size), False
        if not self.is_dense:
            from torchassess.inference.problems.module._sparsity import colour_columns

            colours, is_hub = colour_columns(rows, columns, size)
            rows, columns = np.where(is_hub[rows], [columns, rows], [rows, columns])
            self.has_hubs = bool(is_hub.any())
        self.count = int(colours.max(initial=-1)) + 1
        self.row, self.column, self.colours = (
            torch.as_tensor(each, device=device) for each in (rows, columns, colours)
        )
        self._colour = self.colours[self.column]
        self._mirrored = (self.row != self.column).to(torch.float64)

    @classmethod
    def found(
        cls, times: Callable[[Tensor], Tensor], like: Tensor, beside: "Structure | None" = None
    ) -> "Structure | None":
        """Find the pattern of a matrix as wide as `like`, and join it to another; None if dense.

        `times` multiplies the matrix by each row of a tensor.
        """
        from torchassess.inference.problems.module._sparsity import find_pattern

        size = like.shape[-1]
        pairs = find_pattern(lambda rows: times(like.new_tensor(rows)).numpy(force=True), size)
        if pairs is None:
            return None
        own = cls(size, like.device, pairs)
        return own if beside is None else beside.joined(own)

    def joined(self, other: "Structure") -> "Structure":
        """Return a structure with the entries of both: this very one, if it has them all."""
        ours, theirs = (e.pattern.rows * self.size + e.pattern.columns for e in (self, other))
        if np.isin(theirs, ours).all():
            return self
        return Structure(
            self.size, self.device, np.array(np.divmod(np.union1d(ours, theirs), self.size))
        )

    @cached_property
    def plan(self) -> Plan:
        """The quickest way to factorise."""
        if self.is_dense or self.pattern.size > _DENSE_SHARE * self.size**2 / 2:
            return Dense(self.pattern, self.device)
        from torchassess.inference.factors._banded import Banded
        from torchassess.inference.factors._multifrontal import Multifrontal

        band = Banded(self.pattern, self.device)
        return band if band.width <= _WIDEST_BAND else Multifrontal(self.pattern, self.device)

    def seeds(self) -> Tensor:
        """Return (colours, 1, size)."""
        every = torch.arange(self.count, device=self.device)
        return (self.colours == every[:, None, None]).to(torch.float64)

    def entries(self, products: Tensor) -> Tensor:
        """Read the entries from the products with the seeds."""
        return products.transpose(0, 1)[:, self._colour, self.row]

    def spread(self, entries: Tensor) -> Tensor:
        """Put entries where `entries` reads them, with zeros elsewhere."""
        products = entries.new_zeros(len(entries), self.count, self.size)
        products[:, self._colour, self.row] = entries
        return products.transpose(0, 1)

    def halved(self, entries: Tensor) -> Tensor:
        """Return the multipliers of H's entries in ½ tr(SH), from those of S."""
        return entries * (self._mirrored + 1) / 2

    def times(self, entries: Tensor, vector: Tensor) -> Tensor:
        """Multiply each member's matrix by its vector (members, size)."""
        row, column = (each.expand(len(entries), -1) for each in (self.row, self.column))
        vector = vector.expand(len(entries), -1)
        result = torch.zeros_like(vector).scatter_add_(1, row, entries * vector.gather(1, column))
        return result.scatter_add_(1, column, entries * self._mirrored * vector.gather(1, row))

    def places(self, pattern: Pattern) -> Tensor:
        """Return where the entries of a smaller pattern lie among these."""
        return torch.as_tensor(self.pattern.positions(*pattern.pairs()), device=self.device)

    def embed(self, entries: Tensor, pattern: Pattern) -> Tensor:
        """Return the entries on this pattern of matrices given on a smaller one."""
        if pattern is self.pattern:
            return entries
        zeros = entries.new_zeros(len(entries), self.pattern.size)
        return zeros.index_copy_(1, self.places(pattern), entries)

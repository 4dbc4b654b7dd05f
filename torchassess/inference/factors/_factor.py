"""What the Laplace layer asks of a Cholesky factor H = R′R, whatever its algorithm."""

import copy
from abc import ABC, abstractmethod
from typing import Protocol, Self

from torch import Tensor

from torchassess.inference.factors._pattern import Indices, Pattern


class Factor(ABC):
    """The factors of a batch of matrices of one pattern. A member with no factor is NaN.

    Right-hand sides have shape (members, size) or (members, size, count). A factor made from one
    vector of entries, or by `member`, takes and gives everything without the first axis.

    Attributes
    ----------
    log_determinant : (members,)
    """

    log_determinant: Tensor

    def solve(self, right: Tensor) -> Tensor:
        """Return H⁻¹ right."""
        work = self._backward(self._forward(self._pack(self._columns(right))))
        return self._unpack(work).reshape(right.shape)

    def colour(self, noise: Tensor) -> Tensor:
        """Return R⁻¹ noise, which has covariance H⁻¹ if `noise` has covariance I."""
        return self._unpack(self._backward(self._pack(self._columns(noise)))).reshape(noise.shape)

    def colour_transposed(self, right: Tensor) -> Tensor:
        """Return R⁻′ right: a gradient with respect to the noise of `colour`."""
        return self._unpack(self._forward(self._pack(self._columns(right)))).reshape(right.shape)

    def selected_inverse(self) -> Tensor:
        """Return the entries of H⁻¹ on the pattern, in the order of the matrix's own."""
        entries = self._inverse()
        return entries if self.log_determinant.dim() else entries[0]

    def select(self, members: Indices | slice) -> Self:
        """Return the factors of some members."""
        chosen = copy.copy(self)
        chosen.keep(members)
        chosen.log_determinant = self.log_determinant[members]
        return chosen

    def member(self, row: int) -> Self:
        """Return one member's factor, which shares this one's memory."""
        chosen = self.select(slice(row, row + 1))
        chosen.log_determinant = self.log_determinant[row]
        return chosen

    def _columns(self, right: Tensor) -> Tensor:
        right = right if self.log_determinant.dim() else right[None]
        return right if right.dim() == 3 else right[:, :, None]

    def _pack(self, columns: Tensor) -> Tensor:
        """Turn (members, size, count) into whatever array the sweeps work on, and may overwrite."""
        return columns

    def _unpack(self, work: Tensor) -> Tensor:
        """Undo `_pack`."""
        return work

    @abstractmethod
    def _forward(self, work: Tensor) -> Tensor:
        """Apply R⁻′."""

    @abstractmethod
    def _backward(self, work: Tensor) -> Tensor:
        """Apply R⁻¹."""

    @abstractmethod
    def _inverse(self) -> Tensor:
        """Return the selected inverses: (members, entries)."""

    @abstractmethod
    def keep(self, members: Indices | slice) -> None:
        """Replace each of the factor's own arrays by that of some members, for `select`."""


class Plan(Protocol):
    """The symbolic half of a factorisation, worked out once for a pattern."""

    pattern: Pattern

    @property
    def stored_entries(self) -> int:
        """How many numbers one factor holds."""

    def factorise(self, values: Tensor) -> Factor:
        """Factorise the matrices whose entries, in the pattern's order, are (members, entries)."""

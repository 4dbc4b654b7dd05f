"""The Cholesky factor of a band, by cyclic reduction: for random walks and state-space models.

Cut into blocks as wide as its band, the matrix is block tridiagonal. Its odd blocks do not touch
each other, so they are eliminated as one batch, which leaves a block tridiagonal matrix of half
the length. So n variables take log n rounds of small products. Each odd block is a front (see
`_multifrontal`) that touches the even blocks on its left and its right.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from torchassess.inference.factors._dissection import local_graph
from torchassess.inference.factors._factor import Factor
from torchassess.inference.factors._pattern import Indices, Pattern
from torchassess.inference.factors._triangular import inverse_cholesky

# LAPACK's cost for each call outweighs the arithmetic of a narrower block.
_LEAST_WIDTH = 8


class Banded:
    """The plan for a pattern of one copy, ordered so that its entries lie near the diagonal.

    A matrix is stored as `count` rows of blocks, each a diagonal block and the one to its right.
    """

    def __init__(self, pattern: Pattern, device: torch.device) -> None:
        self.pattern, size = pattern, pattern.layout.size
        order = reverse_cuthill_mckee(local_graph(pattern), True) if size else np.arange(0)
        rank = np.argsort(order)
        rows, columns = np.sort([rank[pattern.rows], rank[pattern.columns]], axis=0)
        self.width = width = int((columns - rows).max(initial=_LEAST_WIDTH))
        self.count = max(1, -(-size // width))
        self.stored_entries = 3 * self.count * width**2
        spare = np.arange(size, self.count * width)
        self.rank = torch.as_tensor(rank, device=device)
        self.places, self.spare = (
            torch.as_tensor(i * 2 * width + j - i // width * width, device=device)
            for i, j in ((rows, columns), (spare, spare))
        )

    def factorise(self, values: Tensor) -> Factor:
        return _BandFactor(self, values)


class _Round(NamedTuple):
    """R_pp⁻′ of each odd block, and R_pw to either side. The last may have no right neighbour."""

    inverse: Tensor
    left: Tensor
    right: Tensor


class _BandFactor(Factor):
    def __init__(self, plan: Banded, values: Tensor) -> None:
        self._plan, entries, width = plan, torch.atleast_2d(values), plan.width
        stored = entries.new_zeros(len(entries), plan.count * 2 * width**2)
        stored.index_copy_(1, plan.places, entries).index_fill_(1, plan.spare, 1.0)
        blocks, beside = stored.view(-1, plan.count, width, 2 * width).split(width, dim=3)
        beside = beside[:, :-1]
        self._rounds: list[_Round] = []
        while blocks.shape[1] > 1:
            inverse = _inverse_roots(blocks[:, 1::2])
            odd, inner = inverse.shape[1], beside.shape[1] // 2
            left, right = inverse @ beside[:, ::2].mT, inverse[:, :inner] @ beside[:, 1::2]
            blocks, beside = blocks[:, ::2], -left[:, :inner].mT @ right
            blocks[:, :odd] -= left.mT @ left
            blocks[:, 1:] -= right.mT @ right
            self._rounds.append(_Round(inverse, left, right))
        self._last = _inverse_roots(blocks)
        roots = [self._last, *(each.inverse for each in self._rounds)]
        pivots = torch.cat([root.diagonal(0, 2, 3) for root in roots], dim=1)
        self.log_determinant = -2 * pivots.log().sum(dim=(1, 2)).view(values.shape[:-1])

    def _pack(self, columns: Tensor) -> Tensor:
        plan = self._plan
        work = columns.new_zeros(len(columns), plan.count * plan.width, columns.shape[2])
        return work.index_copy_(1, plan.rank, columns).unflatten(1, (plan.count, plan.width))

    def _unpack(self, work: Tensor) -> Tensor:
        return work.flatten(1, 2).index_select(1, self._plan.rank)

    def _forward(self, work: Tensor) -> Tensor:
        even = work
        for inverse, left, right in self._rounds:
            odd, even = even[:, 1::2], even[:, ::2]
            odd.copy_(inverse @ odd)
            even[:, : left.shape[1]].sub_(left.mT @ odd)
            even[:, 1:].sub_(right.mT @ odd[:, : right.shape[1]])
        even.copy_(self._last @ even)
        return work

    def _backward(self, work: Tensor) -> Tensor:
        work[:, :1] = self._last.mT @ work[:, :1]
        for depth, (inverse, left, right) in reversed(list(enumerate(self._rounds))):
            stride = 2 ** (depth + 1)
            odd, even = work[:, stride // 2 :: stride], work[:, ::stride]
            rest = odd - left @ even[:, : left.shape[1]]
            rest[:, : right.shape[1]].sub_(right @ even[:, 1:])
            odd.copy_(inverse.mT @ rest)
        return work

    def _inverse(self) -> Tensor:
        known = torch.cat([self._last.mT @ self._last, torch.zeros_like(self._last)], dim=3)
        for inverse, left, right in reversed(self._rounds):
            odd, inner, width = left.shape[1], right.shape[1], self._plan.width
            blocks, beside = known[..., :width], known[:, :inner, :, width:]
            left, right = -inverse.mT @ left, -inverse[:, :inner].mT @ right
            to_left, to_right = left @ blocks[:, :odd], left[:, :inner] @ beside
            to_left[:, :inner] += right @ beside.mT
            to_right += right @ blocks[:, 1:]
            own = inverse.mT @ inverse + to_left @ left.mT
            own[:, :inner] += to_right @ right.mT
            known = known.new_zeros(len(known), odd + inner + 1, width, 2 * width)
            known[:, ::2, :, :width], known[:, 1::2, :, :width] = blocks, own
            known[:, :-1:2, :, width:], known[:, 1:-1:2, :, width:] = to_left.mT, to_right
        return known.flatten(1).index_select(1, self._plan.places)

    def keep(self, members: Indices | slice) -> None:
        self._rounds = [_Round._make(part[members] for part in each) for each in self._rounds]
        self._last = self._last[members]


def _inverse_roots(blocks: Tensor) -> Tensor:
    return inverse_cholesky(blocks.flatten(0, 1)).unflatten(0, blocks.shape[:2])

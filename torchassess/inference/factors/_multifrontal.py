"""A multifrontal Cholesky factor H = R′R, and the entries of H⁻¹ on the pattern of H.

All work is dense products on small fronts, batched over the copies, so it runs on any device.
A front's pivots p and the variables w that they touch give

    R_pp′R_pp = F_pp,    R_pw = R_pp⁻′ F_pw,    F_ww ← F_ww − R_pw′R_pw.

With G = R_pp⁻¹R_pw, the inverse Σ follows in the opposite order (Takahashi's recurrence):

    Σ_pw = −G Σ_ww,    Σ_pp = R_pp⁻¹R_pp⁻′ − Σ_pw G′.
"""

import torch
from torch import Tensor

from torchassess.inference.factors._factor import Factor
from torchassess.inference.factors._fronts import Front, Fronts
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.factors._sparse import columns_at
from torchassess.inference.factors._triangular import (
    inverse_cholesky,
    inverse_of,
    lower_product,
    subtract_upper,
    upper_product,
)


class Multifrontal(Fronts):
    """The plan for any sparse pattern. Its factors work in the precision of their entries."""

    def factorise(self, values: Tensor) -> Factor:
        return _MultifrontalFactor(self, values)


class _MultifrontalFactor(Factor):
    def __init__(self, plan: Fronts, values: Tensor) -> None:
        self.plan = plan
        layout, per_copy = plan.layout, plan.pattern.per_copy
        split = layout.copies * per_copy
        batch, values = values.shape[:-1], torch.atleast_2d(values)
        blocks = len(values) * layout.copies
        local = columns_at(values[:, :split].reshape(blocks, per_copy), plan.entry_order)
        corner = values.new_zeros(len(values), layout.shared, layout.shared)
        corner.flatten(1)[:, plan.corner_places] = values[:, split:]

        self._rows: list[tuple[Tensor, Tensor]] = []  # R_pp⁻′ and R_pw of each front
        updates: dict[int, Tensor] = {}
        for number, front in enumerate(plan.fronts):
            block = values.new_zeros(blocks, front.height, front.width)
            block.flatten(1).scatter_(1, front.places.expand(blocks, -1), local[:, front.entries])
            for child, place in front.children:
                place.add(block, updates.pop(child))
            updates[number] = self._eliminate(front, block, corner)
            del block  # Before the next is made.
        self._corner = inverse_cholesky(corner)

        pivots = [self._by_member(root.diagonal(0, 1, 2)) for root, _ in self._rows]
        pivots.append(self._corner.diagonal(0, 1, 2))
        self.log_determinant = -2 * torch.cat(pivots, dim=1).double().log().sum(dim=1).view(batch)

    def keep(self, members: Indices | slice) -> None:
        def own(blocks: Tensor) -> Tensor:
            return self._by_copy(blocks)[members].flatten(0, 1)

        self._rows = [(own(root), own(coupling)) for root, coupling in self._rows]
        self._corner = self._corner[members]

    def _by_copy(self, blocks: Tensor) -> Tensor:
        """Turn (members × copies, …) into (members, copies, …)."""
        return blocks.unflatten(0, (-1, self.plan.layout.copies))

    def _by_member(self, blocks: Tensor) -> Tensor:
        """Turn (members × copies, rows, …) into (members, copies × rows, …)."""
        return self._by_copy(blocks).flatten(1, 2)

    def _eliminate(self, front: Front, block: Tensor, corner: Tensor) -> Tensor:
        """Store a front's rows of the factor, and return what it adds to its parent."""
        size, later = front.size, front.later
        root = _flushed(inverse_cholesky(block[:, :size, :size]))
        coupling = _flushed(lower_product(root, block[:, :size, size:]))
        self._rows.append((root, coupling))
        if count := front.width - front.height:
            stacked = self._by_member(coupling)[:, :, later:]
            total = corner.new_zeros(len(corner), count, count)
            front.in_corner.add(corner, subtract_upper(total, stacked, stacked))
        return subtract_upper(block[:, size:, size:].contiguous(), coupling[:, :, :later], coupling)

    def _inverse(self) -> Tensor:
        plan, blocks = self.plan, len(self._corner) * self.plan.layout.copies
        corner = _flushed(inverse_of(self._corner))
        local = corner.new_empty(blocks, plan.pattern.per_copy)
        handed_down: dict[int, Tensor] = {}
        for number, front in reversed(list(enumerate(plan.fronts))):
            local[:, front.entries] = self._invert(number, handed_down, corner)
        local = self._by_member(columns_at(local, plan.entry_rank))
        return torch.cat([local, columns_at(corner.flatten(1), plan.corner_places)], dim=1).double()

    def _invert(self, number: int, handed_down: dict[int, Tensor], corner: Tensor) -> Tensor:
        """Return Σ at a front's own entries, and hand down to each child its local rows of Σ_ww."""
        front, (root, coupling) = self.plan.fronts[number], self._rows[number]
        size, later, gain = front.size, front.later, upper_product(root, coupling).neg_()
        known = handed_down.pop(number, coupling[:, :0])
        cross, on_shared = gain[:, :, :later] @ known, gain[:, :, later:]
        if front.width > front.height:
            cross[:, :, :later].baddbmm_(on_shared, known[:, :, later:].mT)
            stacked = self._by_member(cross)[:, :, later:]
            stacked.baddbmm_(self._by_member(on_shared), front.in_corner.take(corner))
        whole = root.new_empty(len(root), front.height if front.children else size, front.width)
        whole[:, :size, :size] = _flushed(inverse_of(root, (cross.mT, gain.mT)))
        whole[:, :size, size:] = cross = _flushed(cross)
        if front.children:
            whole[:, size:, size:], whole[:, size:, :size] = known, cross[:, :, :later].mT
        handed_down |= {child: place.take(whole) for child, place in front.children}
        return columns_at(whole.flatten(1), front.places)

    # The sweeps work on an array of shape (members × copies, count, nodes) in elimination order,
    # in which each copy has its own columns for the shared variables.

    def _pack(self, columns: Tensor) -> Tensor:
        layout = self.plan.layout
        count, split = columns.shape[2], layout.copies * layout.local
        work = self._corner.new_zeros(len(columns) * layout.copies, count, layout.nodes)
        local = columns[:, :split].reshape(len(work), layout.local, count)
        work[:, :, : layout.local] = local.index_select(1, self.plan.order).mT
        work[:: layout.copies, :, layout.local :] = columns[:, split:].mT
        return work

    def _unpack(self, work: Tensor) -> Tensor:
        local, copies = self.plan.layout.local, self.plan.layout.copies
        rank = self.plan.rank.expand(*work.shape[:2], -1)
        pieces = [self._by_member(work.gather(2, rank).mT), work[::copies, :, local:].mT]
        return torch.cat(pieces, dim=1).double()

    def _forward(self, work: Tensor) -> Tensor:
        shape = (*work.shape[:2], -1)
        for front, (root, coupling) in zip(self.plan.fronts, self._rows, strict=True):
            own = work[:, :, front.pivots]
            own.copy_(solved := torch.bmm(own, root.mT))
            work.scatter_add_(2, front.touched.expand(shape), torch.bmm(solved.neg_(), coupling))
        shared = self._by_copy(work)[..., self.plan.layout.local :]
        shared[:, 0] = shared.sum(dim=1) @ self._corner.mT
        return work

    def _backward(self, work: Tensor) -> Tensor:
        shape, shared = (*work.shape[:2], -1), self._by_copy(work)[..., self.plan.layout.local :]
        shared[:] = (shared[:, 0] @ self._corner)[:, None]
        for front, (root, coupling) in zip(self.plan.fronts[::-1], self._rows[::-1], strict=True):
            own, known = work[:, :, front.pivots], work.gather(2, front.touched.expand(shape))
            own.copy_(torch.bmm(torch.baddbmm(own, known, coupling.mT, alpha=-1), root))
        return work


def _flushed(values: Tensor) -> Tensor:
    """Drop what would multiply to subnormal numbers, on which some processors are very slow."""
    return values if values.dtype == torch.float64 else values.hardshrink(1e-18)

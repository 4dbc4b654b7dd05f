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
from torchassess.inference.factors._triangular import (
    inverse_cholesky,
    lower_product,
    subtract_upper,
    upper_product,
)


class Multifrontal(Fronts):
    """The plan for any sparse pattern."""

    def factorise(self, values: Tensor) -> Factor:
        return _MultifrontalFactor(self, values)


class _MultifrontalFactor(Factor):
    def __init__(self, plan: Fronts, values: Tensor) -> None:
        self.plan = plan
        layout, per_copy = plan.layout, plan.pattern.per_copy
        split = layout.copies * per_copy
        batch, values = values.shape[:-1], torch.atleast_2d(values)
        blocks = len(values) * layout.copies
        local_values = values[:, :split].reshape(blocks, per_copy)[:, plan.entry_order]
        corner = values.new_zeros(len(values), layout.shared, layout.shared)
        corner.flatten(1)[:, plan.corner_places] = values[:, split:]

        self._rows: list[tuple[Tensor, Tensor]] = []  # R_pp⁻′ and R_pw of each front
        updates: dict[int, Tensor] = {}
        for number, front in enumerate(plan.fronts):
            block = values.new_zeros(blocks, front.size + front.later, front.width)
            block.flatten(1)[:, front.places] = local_values[:, front.entries]
            for child, place in front.children:
                place.add(block, updates.pop(child))
            updates[number] = self._eliminate(front, block, corner)
        self._corner = inverse_cholesky(corner)

        pivots = [self._by_member(inverse.diagonal(0, 1, 2)) for inverse, _ in self._rows]
        pivots.append(self._corner.diagonal(0, 1, 2))
        self.log_determinant = -2 * torch.cat(pivots, dim=1).log().sum(dim=1).view(batch)

    def keep(self, members: Indices | slice) -> None:
        def own(blocks: Tensor) -> Tensor:
            return self._by_copy(blocks)[members].flatten(0, 1)

        self._rows = [(own(inverse), own(coupling)) for inverse, coupling in self._rows]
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
        inverse = inverse_cholesky(block[:, :size, :size])
        coupling = lower_product(inverse, block[:, :size, size:])
        self._rows.append((inverse, coupling))
        if later < len(front.touched):
            stacked = self._by_member(coupling)[:, :, later:]
            total = stacked.new_zeros(len(stacked), stacked.shape[2], stacked.shape[2])
            front.in_corner.add(corner, subtract_upper(total, stacked, stacked))
        return subtract_upper(block[:, size:, size:].contiguous(), coupling[:, :, :later], coupling)

    def _inverse(self) -> Tensor:
        plan, copies = self.plan, len(self._corner) * self.plan.layout.copies
        corner = upper_product(self._corner, self._corner)
        local = corner.new_empty(copies, plan.pattern.per_copy)
        handed_down: dict[int, Tensor] = {}
        for number in reversed(range(len(plan.fronts))):
            front = plan.fronts[number]
            known = handed_down.pop(number, None)
            if known is None:
                known = corner.new_empty(copies, 0, len(front.touched))
            rows = self._inverse_rows(number, known, corner)
            local[:, front.entries] = rows.flatten(1)[:, front.places]
            if front.children:
                size, height = front.size, front.size + front.later
                whole = rows.new_empty(copies, height, front.width)
                whole[:, :size], whole[:, size:, size:] = rows, known
                whole[:, size:, :size] = rows[:, :, size:height].mT
                handed_down |= {child: place.take(whole) for child, place in front.children}
        pieces = (
            self._by_member(local[:, plan.entry_rank]),
            corner.flatten(1)[:, plan.corner_places],
        )
        return torch.cat(pieces, dim=1)

    def _inverse_rows(self, number: int, known: Tensor, corner: Tensor) -> Tensor:
        """Return [Σ_pp Σ_pw], from `known`, the rows of Σ_ww of the later local variables."""
        front = self.plan.fronts[number]
        inverse, coupling = self._rows[number]
        later = front.later
        gain = upper_product(inverse, coupling).neg_()
        cross = gain[:, :, :later] @ known
        if later < len(front.touched):
            on_shared = gain[:, :, later:]
            cross[:, :, :later] += on_shared @ known[:, :, later:].mT
            among_shared = front.in_corner.take(corner)
            cross[:, :, later:] += (self._by_member(on_shared) @ among_shared).view(on_shared.shape)
        own = upper_product(inverse, inverse).baddbmm_(cross, gain.mT)
        return torch.cat([own, cross], dim=2)

    # The sweeps work on an array of shape (members × copies, count, nodes) in elimination order,
    # in which each copy has its own columns for the shared variables.

    def _pack(self, columns: Tensor) -> Tensor:
        layout = self.plan.layout
        count, split = columns.shape[2], layout.copies * layout.local
        work = columns.new_zeros(len(columns) * layout.copies, count, layout.nodes)
        local = columns[:, :split].reshape(len(work), layout.local, count)
        work[:, :, : layout.local] = local.index_select(1, self.plan.order).mT
        work[:: layout.copies, :, layout.local :] = columns[:, split:].mT
        return work

    def _unpack(self, work: Tensor) -> Tensor:
        local, copies = self.plan.layout.local, self.plan.layout.copies
        rank = self.plan.rank.expand(*work.shape[:2], -1)
        pieces = [self._by_member(work.gather(2, rank).mT), work[::copies, :, local:].mT]
        return torch.cat(pieces, dim=1)

    def _forward(self, work: Tensor) -> Tensor:
        for front, (inverse, coupling) in zip(self.plan.fronts, self._rows, strict=True):
            solved = torch.bmm(work[:, :, front.pivots], inverse.mT)
            work[:, :, front.pivots] = solved
            index = front.touched.expand(*work.shape[:2], -1)
            work.scatter_add_(2, index, torch.bmm(solved.neg_(), coupling))
        shared = self._by_copy(work)[..., self.plan.layout.local :]
        shared[:, 0] = shared.sum(dim=1) @ self._corner.mT
        return work

    def _backward(self, work: Tensor) -> Tensor:
        shared = self._by_copy(work)[..., self.plan.layout.local :]
        shared[:] = (shared[:, 0] @ self._corner)[:, None]
        for front, (inverse, coupling) in zip(
            self.plan.fronts[::-1], self._rows[::-1], strict=True
        ):
            known = work.gather(2, front.touched.expand(*work.shape[:2], -1))
            rest = torch.baddbmm(work[:, :, front.pivots], known, coupling.mT, alpha=-1)
            work[:, :, front.pivots] = torch.bmm(rest, inverse)
        return work

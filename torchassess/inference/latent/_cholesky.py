"""A multifrontal Cholesky factor H = R′R, and the entries of H⁻¹ on the pattern of H.

All work is dense products on small fronts, batched over the copies, so it runs on any device.
A front's pivots p and the variables w that they touch give

    R_pp′R_pp = F_pp,    R_pw = R_pp⁻′ F_pw,    F_ww ← F_ww − R_pw′R_pw.

With G = R_pp⁻¹R_pw, the inverse Σ follows in the opposite order (Takahashi's recurrence):

    Σ_pw = −G Σ_ww,    Σ_pp = R_pp⁻¹R_pp⁻′ − Σ_pw G′.
"""

import torch
from torch import Tensor

from torchassess._errors import FitError
from torchassess.inference.latent._fronts import Front, Fronts
from torchassess.inference.latent._triangular import (
    inverse_cholesky,
    lower_product,
    subtract_upper,
    upper_product,
)

REMEDY = (
    "Look for extreme catches, efforts or covariates, or try another family or a simpler model."
)


class NotPositiveDefinite(FitError):
    """The matrix has no Cholesky factor."""

    def __str__(self) -> str:
        return f"The random effects' Hessian is not positive definite. {REMEDY}"


class Cholesky:
    """Factorise the matrix whose entries, in the order of `plan.pattern`, are `values`.

    Right-hand sides have shape (size,) or (size, count).
    """

    def __init__(self, plan: Fronts, values: Tensor) -> None:
        self.plan = plan
        layout, per_copy = plan.layout, plan.pattern.per_copy
        split = layout.copies * per_copy
        local_values = values[:split].view(layout.copies, per_copy)[:, plan.entry_order]
        corner = values.new_zeros(1, layout.shared, layout.shared)
        corner.view(-1)[plan.corner_places] = values[split:]

        self._rows: list[tuple[Tensor, Tensor]] = []  # R_pp⁻′ and R_pw of each front
        updates: dict[int, Tensor] = {}
        for number, front in enumerate(plan.fronts):
            block = values.new_zeros(layout.copies, front.size + front.later, front.width)
            block.flatten(1)[:, front.places] = local_values[:, front.entries]
            for child, place in front.children:
                place.add(block, updates.pop(child))
            updates[number] = self._eliminate(front, block, corner)
        self._corner = inverse_cholesky(corner)[0]

        pivots = [inverse.diagonal(0, 1, 2).flatten() for inverse, _ in self._rows]
        self.log_determinant = -2 * torch.cat([*pivots, self._corner.diagonal()]).log().sum()
        if not torch.isfinite(self.log_determinant):
            raise NotPositiveDefinite

    def _eliminate(self, front: Front, block: Tensor, corner: Tensor) -> Tensor:
        """Store a front's rows of the factor, and return what it adds to its parent."""
        size, later = front.size, front.later
        inverse = inverse_cholesky(block[:, :size, :size])
        coupling = lower_product(inverse, block[:, :size, size:])
        self._rows.append((inverse, coupling))
        if later < len(front.touched):
            stacked = coupling.flatten(0, 1)[None, :, later:]
            total = stacked.new_zeros(1, stacked.shape[2], stacked.shape[2])
            front.in_corner.add(corner, subtract_upper(total, stacked, stacked))
        return subtract_upper(block[:, size:, size:].contiguous(), coupling[:, :, :later], coupling)

    def solve(self, right: Tensor) -> Tensor:
        """Return H⁻¹ right."""
        return self._unpack(self._backward(self._forward(self._pack(right))), right)

    def colour(self, noise: Tensor) -> Tensor:
        """Return R⁻¹ noise, which has covariance H⁻¹ if `noise` has covariance I."""
        return self._unpack(self._backward(self._pack(noise)), noise)

    def colour_transposed(self, right: Tensor) -> Tensor:
        """Return R⁻′ right: a gradient with respect to the noise of `colour`."""
        return self._unpack(self._forward(self._pack(right)), right)

    def selected_inverse(self) -> Tensor:
        """Return the entries of H⁻¹ on the pattern, in the order of the matrix's own."""
        plan, copies = self.plan, self.plan.layout.copies
        corner = upper_product(self._corner[None], self._corner[None])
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
                mirrored = rows[:, :, front.size : front.size + front.later].mT
                whole = torch.cat([rows, torch.cat([mirrored, known], dim=2)], dim=1)
                handed_down |= {child: place.take(whole) for child, place in front.children}
        return torch.cat([local[:, plan.entry_rank].flatten(), corner.view(-1)[plan.corner_places]])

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
            among_shared = front.in_corner.take(corner)[0]
            cross[:, :, later:] += (on_shared.flatten(0, 1) @ among_shared).view(on_shared.shape)
        own = upper_product(inverse, inverse).baddbmm_(cross, gain.mT)
        return torch.cat([own, cross], dim=2)

    # The sweeps work on an array of shape (copies, count, nodes) in elimination order, in which
    # each copy has its own columns for the shared variables.

    def _pack(self, right: Tensor) -> Tensor:
        layout = self.plan.layout
        columns = right if right.dim() == 2 else right[:, None]
        count, split = columns.shape[1], layout.copies * layout.local
        work = columns.new_zeros(layout.copies, count, layout.nodes)
        local = columns[:split].reshape(layout.copies, layout.local, count)
        work[:, :, : layout.local] = local.index_select(1, self.plan.order).mT
        work[0, :, layout.local :] = columns[split:].T
        return work

    def _unpack(self, work: Tensor, like: Tensor) -> Tensor:
        local = self.plan.layout.local
        rank = self.plan.rank.expand(*work.shape[:2], -1)
        pieces = [work.gather(2, rank).mT.flatten(0, 1), work[0, :, local:].T]
        return torch.cat(pieces).view(like.shape)

    def _forward(self, work: Tensor) -> Tensor:
        for front, (inverse, coupling) in zip(self.plan.fronts, self._rows, strict=True):
            solved = torch.bmm(work[:, :, front.pivots], inverse.mT)
            work[:, :, front.pivots] = solved
            index = front.touched.expand(*work.shape[:2], -1)
            work.scatter_add_(2, index, torch.bmm(solved.neg_(), coupling))
        shared = work[:, :, self.plan.layout.local :]
        shared[0] = shared.sum(dim=0) @ self._corner.T
        return work

    def _backward(self, work: Tensor) -> Tensor:
        shared = work[:, :, self.plan.layout.local :]
        shared[:] = shared[0] @ self._corner
        for front, (inverse, coupling) in zip(
            self.plan.fronts[::-1], self._rows[::-1], strict=True
        ):
            known = work.gather(2, front.touched.expand(*work.shape[:2], -1))
            rest = torch.baddbmm(work[:, :, front.pivots], known, coupling.mT, alpha=-1)
            work[:, :, front.pivots] = torch.bmm(rest, inverse)
        return work

"""Modules as a problem for the Laplace layer: Hessians from products with a few seeds.

The pattern is found once, near the start. A module may branch, or a term underflow, so every
Hessian is checked against one more product, with a random vector. If that shows a missing entry,
the pattern is found again at that point and grows.
"""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchassess._device import memory_at_hand
from torchassess._errors import FitError
from torchassess.inference._derivatives import (
    Curvature,
    chunks,
    each_row,
    gradient,
    pull_back,
    pull_back_rows,
)
from torchassess.inference.factors._factor import Factor
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.parameters._priors import HALF_LOG_TWO_PI
from torchassess.inference.problems.module._stack import Stack
from torchassess.inference.problems.module._structure import ALWAYS_DENSE, Structure

# The share of a row's size by which a product may differ from that of the entries read.
_MISMATCH = 1e-7
# Shares of its row's size to add to each diagonal element. The last makes any matrix definite.
_DAMPINGS = (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.4, 2.0)
# Points that share a pass gain little once it holds more than one part in this many of its room.
_SHARED_PASS = 4
# A dense fit holds about this many arrays of n² numbers.
_DENSE_COPIES = 16


class ModuleProblem:
    """The members of a stack, whose search begins at `points` (members, p + n)."""

    leaves_out_determinant = True

    def __init__(self, stack: Stack, points: Tensor) -> None:
        self.stack, self.size = stack, stack.layout.random_count
        self.parameters = list(range(stack.layout.fixed_count))
        self.probe = points.new_tensor(np.random.default_rng(0).uniform(1, 2, (1, 1, self.size)))
        self.structure = self._first_structure(points) or self._dense()

    @property
    def capacity(self) -> int:
        rows = self.stack.lanes // (_SHARED_PASS * (self.structure.count + 1))
        return rows if rows > 1 and self.stack.is_vectorised else 1

    def given(self, theta: Tensor, members: Indices) -> "ModuleDensity":
        return ModuleDensity(self, theta, members)

    def widen(self, points: Tensor, members: Indices) -> bool:
        """Add the entries that these members have here; false if the mismatch was rounding."""
        before = self.structure
        self.structure = self._find(points, members, before) or self._dense()
        return self.structure is not before

    def _first_structure(self, points: Tensor) -> Structure | None:
        """Look a little way off the start, where zeros and symmetries hide entries."""
        if self.size <= ALWAYS_DENSE:
            return None
        stack, members = self.stack, np.unique([0, len(points) - 1])
        noise = points.new_tensor(np.random.default_rng(1).uniform(-1, 1, points[members].shape))
        box = [points.new_tensor(bound[members]) for bound in (stack.lower, stack.upper)]
        for reach in (0.1, 1e-3, 1e-5, 0.0):
            near = (points[members] + reach * noise).clamp(*box)
            with suppress(ValueError, torch.linalg.LinAlgError):  # As `torch.distributions` raises.
                if stack.density(near, members, 0).isfinite().all():
                    break
        return self._find(near, members, None)

    def _find(self, points: Tensor, members: Indices, beside: Structure | None) -> Structure | None:
        theta, random = points[:, self.stack.fixed], points[:, self.stack.random]
        density = self.given(theta, members)
        curvature = density.curvature(random)

        def times(rows: Tensor) -> Tensor:
            return density.products(curvature, rows[:, None]).nan_to_num(0.0, 0.0, 0.0).sum(1)

        return Structure.found(times, random, beside)

    def _dense(self) -> Structure:
        device, needed = self.probe.device, 8 * _DENSE_COPIES * self.size**2
        if self.size > ALWAYS_DENSE and needed > memory_at_hand(device):
            raise FitError(
                f"The Hessian of the {self.size:,} random effects has few zeros, and needs about "
                f"{needed / 1e9:,.0f} GB. Write the model so that each term uses few of them: let "
                "the states be the random effects, not the steps that are summed to give them."
            )
        return Structure(self.size, device)


class ModuleDensity:
    """Some members' densities at `theta`."""

    def __init__(self, problem: ModuleProblem, theta: Tensor, members: Indices) -> None:
        self.problem, self.theta, self.members = problem, theta, members

    @property
    def patience(self) -> int:
        """A pass of many directions costs as much as three alone, and then in proportion."""
        return min(12, 3 + self.problem.structure.count // max(3, self.most() // 4))

    def most(self, *, graph: bool = False) -> int:
        """How many directions one pass should carry."""
        return self.problem.stack.directions(len(self.members), graph=graph)

    def near(self, random: Tensor, far: Tensor) -> "_Quadratic":
        return _Quadratic(self, random)

    def expand(self, mode: Tensor) -> "ModuleExpansion":
        return ModuleExpansion(self, mode)

    def curvature(self, random: Tensor) -> Curvature:
        """Derivatives in the random effects alone."""
        return self.problem.stack.curvature(random, self.members, 2, self.theta)

    @torch.no_grad()
    def products(self, curvature: Curvature, rows: Tensor) -> Tensor:
        """Multiply the Hessians by rows (count, 1 or members, width)."""
        return each_row(curvature.times, rows.expand(-1, len(self.members), -1), self.most())

    def seeds(self, structure: Structure) -> Tensor:
        """The structure's seeds, and the vector that checks it."""
        seeds = structure.seeds()
        return seeds if structure.is_dense else torch.cat([seeds, self.problem.probe])

    def read(self, structure: Structure, products: Tensor) -> tuple[Tensor, Tensor]:
        """Return the entries, and for which members they are not the whole Hessian."""
        entries, probe = structure.entries(products), self.problem.probe[0]
        if structure.is_dense:
            return entries, entries.new_zeros(len(entries), dtype=torch.bool)
        error = (structure.times(entries, probe) - products[-1]).abs()
        return entries, (error > _MISMATCH * structure.times(entries.abs(), probe)).any(1)


class _Quadratic:
    def __init__(self, density: ModuleDensity, random: Tensor) -> None:
        self._density, self._curvature = density, density.curvature(random)
        self.value, self.slope = self._curvature.value.detach(), self._curvature.slope.detach()

    @torch.no_grad()
    def times(self, vector: Tensor) -> Tensor:
        return self._curvature.times(vector)

    def factor(self) -> tuple[Factor, Tensor]:
        density, structure = self._density, self._density.problem.structure
        products = density.products(self._curvature, density.seeds(structure))
        entries, wrong = density.read(structure, products)
        factor = structure.plan.factorise(entries)
        exact, hopeless = factor.log_determinant.isfinite(), ~entries.isfinite().all(1)
        for share in _DAMPINGS:
            failed = ~(factor.log_determinant.isfinite() | hopeless)
            if not failed.any():
                break
            sizes = structure.times(entries.abs(), torch.ones_like(self.slope))
            lift = share * sizes.where(sizes > 0, 1.0)[:, structure.row]
            entries = entries + lift * (failed[:, None] & (structure.row == structure.column))
            factor = structure.plan.factorise(entries)
        return factor, exact & ~wrong


class ModuleExpansion:
    """Derivatives at a mode. A given `structure` is trusted, and not checked."""

    def __init__(
        self, density: ModuleDensity, mode: Tensor, structure: Structure | None = None
    ) -> None:
        self._density, self._stack, problem = density, density.problem.stack, density.problem
        self._source = torch.cat([density.theta, mode], dim=1).requires_grad_()
        self._fixed_rows: Tensor | None = None
        while True:
            self._structure = structure or problem.structure
            self.hessian, wrong = density.read(self._structure, self._products())
            wrong = wrong & self._curvature.value.isfinite()
            if structure or self._structure.is_dense or not wrong.any():
                break
            rows = np.flatnonzero(wrong.numpy(force=True))
            if not problem.widen(self._source.detach()[rows], density.members[rows]):
                break
        self.plan, self.slope = self._structure.plan, self._curvature.slope.detach()
        self.value = self._curvature.value.detach() - problem.size * HALF_LOG_TWO_PI

    @torch.enable_grad()
    def _exact_to(self, order: int) -> Curvature:
        """Derivatives in the random effects, which can be differentiated in the whole point."""
        theta, random = self._source.tensor_split([self._stack.fixed.stop], dim=1)
        return self._stack.curvature(random, self._density.members, order, theta)

    def _products(self) -> Tensor:
        """If there is room for them all, their graph is kept for `skew`."""
        density, self._kept = self._density, None
        self._seeds = density.seeds(self._structure).expand(-1, len(self._source), -1)
        if not 0 < len(self._seeds) <= density.most():
            self._curvature = self._exact_to(2)
            return density.products(self._curvature, self._seeds)
        self._curvature = self._exact_to(3)
        with torch.enable_grad():
            self._kept = each_row(self._curvature.times, self._seeds, density.most(graph=True))
        return self._kept.detach()

    @torch.enable_grad()
    def skew(self, covariance: Tensor) -> Tensor:
        structure, source = self._structure, self._source
        weights, self._trace = structure.spread(structure.halved(covariance)), 0 * source.detach()
        if self._kept is not None:
            self._trace, self._kept = pull_back(self._kept[: len(weights)], source, weights), None
        elif len(weights):
            times, most = self._exact_to(3).times, self._density.most(graph=True)
            for rows in chunks(torch.stack([self._seeds[: len(weights)], weights], dim=1), most):
                self._trace += pull_back(each_row(times, rows[:, 0]), source, rows[:, 1])
        return self._trace[:, self._stack.random]

    def gradients(self, covariance: Tensor, shift: Tensor, newton: Tensor) -> tuple[Tensor, Tensor]:
        """The first share is the gradient of f(θ, û(θ)), and the second that of ½ log|H|."""
        (value, slope, _), moves = self._curvature, torch.stack([newton, shift])
        if self._fixed_rows is None:
            moved = pull_back_rows(slope, self._source, moves)[..., self._stack.fixed]
        else:
            moved = (self._fixed_rows[:, :, self._stack.random] @ moves[..., None])[..., 0]
        own = torch.stack([gradient(value, self._source), self._trace])[..., self._stack.fixed]
        return own[0] + moved[0], own[1] + moved[1]

    def mixed(self) -> Tensor:
        stack, members = self._stack, self._density.members
        self._fixed_rows = stack.rows(self._source, members, stack.fixed, self._curvature.value)
        return self._fixed_rows[:, :, stack.random].mT

    def information(self, mixed: Tensor, sensitivity: Tensor) -> Tensor:
        """The Hessian of f(θ, û(θ)), which holds nearly all the curvature."""
        assert self._fixed_rows is not None
        return self._fixed_rows[:, :, self._stack.fixed] + mixed.mT @ sensitivity

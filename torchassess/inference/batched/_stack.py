"""Modules of one structure, each with its own data, evaluated together.

Only the forward pass goes through `torch.vmap`. No member's value depends on another's point, so
one ordinary backward pass from the sum of the values gives every member's gradient.
"""

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassess.inference._derivatives import gradient, identity, pull_back, pull_back_rows
from torchassess.inference.problems.module._joint import Joint, _Caller

#: A function of a module and its free elements, on their natural scales.
Function = Callable[[Any, Tensor], Tensor]

_MODULE_INTERNALS = frozenset(vars(torch.nn.Module()))


def structure(joint: Joint) -> Hashable:
    """A value that is equal for models that can share a `Stack`.

    It covers the free elements, the shapes of all tensors, and each submodule's attributes that
    are plain numbers, text or arrays. Parameters' and buffers' values, and bounds, may differ.
    """
    module, layout = joint.module, joint.layout
    elements = [(e.parameter, e.position, e.transform, e.prior) for e in layout.elements]
    tensors = [(name, t.shape, t.dtype, t.device) for name, t in _constants(joint).items()]
    settings = [
        (type(part), *((k, _plain(v)) for k, v in vars(part).items() if k not in _MODULE_INTERNALS))
        for part in module.modules()
    ]
    return layout.fixed_count, tuple(elements), tuple(tensors), tuple(settings)


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        value = value.numpy(force=True)
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, dict):
        return tuple((key, _plain(item)) for key, item in value.items())
    return value if isinstance(value, int | float | str | range | np.generic) else type(value)


def _constants(joint: Joint) -> dict[str, Tensor]:
    return dict(joint.module.named_buffers()) | joint.layout.initial


@contextmanager
def _exact_to(module: torch.nn.Module, order: int) -> Iterator[None]:
    """Tell a module that pays for each order of derivatives how many are wanted."""
    given = getattr(module, "derivative_order", None)
    try:
        if given is not None:
            module.derivative_order = order  # type: ignore[assignment]
        with torch.set_grad_enabled(order > 0):
            yield
    finally:
        if given is not None:
            module.derivative_order = given


class Stack:
    """The joint densities of B models with equal `structure`, over points of k elements.

    Methods take `members`, a vector of indices, and tensors with one row for each of them.

    Attributes
    ----------
    start, lower, upper : (B, k)
        On the working scale.
    """

    def __init__(self, joints: Sequence[Joint], lanes: int) -> None:
        self.joints, self._lanes = joints, lanes
        first = joints[0]
        self.layout, self.fixed, self.random = first.layout, first.fixed, first.random
        self.start = torch.stack([joint.layout.start() for joint in joints])
        self.lower = self.layout.tensor([joint.lower for joint in joints])
        self.upper = self.layout.tensor([joint.upper for joint in joints])
        self.members = torch.arange(len(joints), device=self.start.device)
        constants = [_constants(joint) for joint in joints]
        stacked = {name: torch.stack([each[name] for each in constants]) for name in constants[0]}
        self._data = {name: rows for name, rows in stacked.items() if (rows != rows[0]).any()}
        self._caller = _Caller(first.module)

    def apply(self, function: Function, points: Tensor, members: Tensor, order: int) -> Tensor:
        """Each member's `function`, with derivatives that are exact up to `order`."""

        def one(point: Tensor, data: dict[str, Tensor]) -> Tensor:
            layout = copy.copy(self.layout)
            layout.initial = {name: data.get(name, held) for name, held in layout.initial.items()}
            natural = layout.to_natural(point)
            values = {f"module.{k}": v for k, v in (data | layout.unpack(natural)).items()}
            return torch.func.functional_call(
                self._caller, values, (lambda module: function(module, natural),)
            )

        with _exact_to(self._caller.module, order):
            return torch.vmap(one)(points, {k: rows[members] for k, rows in self._data.items()})

    def density(self, points: Tensor, members: Tensor, order: int) -> Tensor:
        """The joint negative log density, priors included: (members,)."""

        def density(module: Any, natural: Tensor) -> Tensor:
            return sum(self.layout.prior_terms(natural), module().sum())

        return self.apply(density, points, members, order)

    @torch.enable_grad()
    def slope(self, points: Tensor, members: Tensor, order: int) -> tuple[Tensor, Tensor, Tensor]:
        """The density and its gradient, and the leaf in which that has `order` − 1 derivatives."""
        source = points.detach().requires_grad_()
        # At order 1 a module may give a gradient that is too rough for a search to end on.
        value = self.density(source, members, max(order, 2))
        return value.detach(), gradient(value, source, graph=order > 1), source

    def basis(self, members: Tensor) -> Tensor:
        """An identity matrix for each member: (members, k, k)."""
        return identity(self.start.shape[1], self.start).expand(len(members), -1, -1)

    def pull_back_rows(self, output: Tensor, source: Tensor, rows: Tensor) -> Tensor:
        """``rows @ J`` for each member's Jacobian J of `output` in `source`."""
        products = [pull_back_rows(output, source, chunk) for chunk in self._passes(rows)]
        return torch.cat([source.new_zeros(0, *source.shape), *products]).transpose(0, 1)

    @torch.enable_grad()
    def trace_gradient(self, slope: Tensor, source: Tensor, rows: Tensor, target: Tensor) -> Tensor:
        """Each member's gradient in `target` of ½ Σₖ rₖ′ H rₖ, where H is ∂`slope`/∂`source`."""
        total = torch.zeros_like(target)
        for chunk in self._passes(rows):
            products = pull_back_rows(slope, source, chunk, graph=True)
            total = total + pull_back(products, target, chunk / 2)
        return total

    def _passes(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Split (members, directions, k) into passes of shape (some directions, members, k)."""
        members, directions = rows.shape[:2]
        if not directions:
            return ()
        return rows.transpose(0, 1).tensor_split(
            -(-directions // max(1, self._lanes // max(1, members)))
        )


class StackSection:
    """The joint density over some elements of the points (B, k), the others held."""

    def __init__(self, stack: Stack, points: Tensor, indices: slice | list[int]) -> None:
        self._stack, self._points, self._indices = stack, points, indices

    def points(self, x: Tensor, members: Tensor) -> Tensor:
        """The whole points, given the free elements."""
        points = self._points[members]
        points[:, self._indices] = x
        return points

    def __call__(self, x: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        value, slope, _ = self._stack.slope(self.points(x, members), members, 1)
        return value, slope[:, self._indices]

    def accept(self, members: Tensor) -> None:
        """Do nothing: the density keeps no state."""

    def hessian(self, x: Tensor, members: Tensor) -> Tensor:
        """The exact Hessians at `x`."""
        stack = self._stack
        _, slope, source = stack.slope(self.points(x, members), members, 2)
        rows = stack.basis(members)[:, self._indices]
        return stack.pull_back_rows(slope, source, rows)[..., self._indices]

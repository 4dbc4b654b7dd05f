"""Modules of one structure, each with its own data, evaluated together.

Only the forward pass goes through `torch.vmap`. No member's value depends on another's point, so
one ordinary backward pass from the sum of the values gives every member's gradient. A lone member
is called as it is, so its module may branch on values.
"""

import copy
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassess._device import falling_back
from torchassess.inference._derivatives import (
    CHUNK,
    Curvature,
    curvature_by_autograd,
    curvature_by_func,
    each_row,
    gradient,
)
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.optimize._steps import Array
from torchassess.inference.parameters._layout import Vector
from torchassess.inference.problems.module._joint import Data, Joint
from torchassess.inference.problems.module._lanes import footprint, lanes

_LIGHT_PASS = 4
_MODULE_INTERNALS = frozenset(vars(torch.nn.Module()))


def kind_of(joint: Joint) -> Hashable:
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
        value = value.to_dense().numpy(force=True)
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
    """The joint densities of B models of one kind, over points of k elements.

    Methods take `members`, a vector of indices, and tensors with one row for each of them.

    Attributes
    ----------
    start, lower, upper : (B, k)
        On the working scale. The bounds are NumPy arrays.
    uses_func
        Whether Hessians come from `torch.func`, as they do for a user's module that it can run.
        This package's own modules use autograd, which spares every command an import.
    """

    def __init__(self, joints: Sequence[Joint]) -> None:
        self.joints, first = joints, joints[0]
        self.layout, self.fixed, self.random = first.layout, first.fixed, first.random
        self.start = torch.stack([joint.start for joint in joints])
        self.lower = np.array([joint.lower for joint in joints])
        self.upper = np.array([joint.upper for joint in joints])
        self.members = np.arange(len(joints))
        self._data = _differing([_constants(joint) for joint in joints]) if joints[1:] else {}
        homes = {kind.__module__.partition(".")[0] for kind in type(first.module).__mro__}
        self.uses_func = "torchassess" not in homes

    @cached_property
    def footprint(self) -> list[int]:
        """The bytes of each array that one member's evaluation saves."""
        return footprint(self.joints[0])

    @cached_property
    def lanes(self) -> int:
        """How many members times directions one pass should carry."""
        return lanes(self.footprint, self.start.device)

    @cached_property
    def is_vectorised(self) -> bool:
        """Whether `torch.vmap` can run the module, so that a lone member's points can share it."""
        with falling_back(Exception), warnings.catch_warnings(action="error"):
            self.slope(self.start[[0, 0]], self.members[[0, 0]])
            return True
        return False

    def moving(self, indices: slice | list[int]) -> "Stack":
        """Return the same stack, for derivatives in only these elements."""
        names = np.array([element.parameter for element in self.layout.elements])
        other, frozen = copy.copy(self), frozenset(names.tolist()) - set(names[indices].tolist())
        other.lanes, other.joints = self.lanes, [copy.copy(joint) for joint in self.joints]
        for joint in other.joints:
            joint.frozen = frozen
        return other

    def directions(self, members: int, *, graph: bool = False) -> int:
        """How many directions one pass should carry. One that keeps no `graph` can take more."""
        return max(1, min(self.lanes * (1 if graph else _LIGHT_PASS) // members, CHUNK))

    def apply(
        self, function: Callable[[Any], Tensor], points: Vector, members: Indices, order: int
    ) -> Tensor:
        """Each member's ``function(module)``, with derivatives that are exact up to `order`."""
        return self._map(lambda j, x, data: j.apply(function, x, data), points, members, order)

    def density(self, points: Vector, members: Indices, order: int) -> Tensor:
        """The joint negative log density, priors included: (members,)."""
        return self._map(Joint.at_natural, points, members, order)

    @torch.enable_grad()
    def slope(self, points: Tensor, members: Indices) -> tuple[Tensor, Tensor]:
        """The density and its gradient."""
        source = points.detach().requires_grad_()
        # At order 1 a module may give a gradient that is too rough for a search to end on.
        value = self.density(source, members, 2)
        return value.detach(), gradient(value, source)

    def curvature(
        self, points: Tensor, members: Indices, order: int, held: Tensor | None = None
    ) -> Curvature:
        """The density's first two derivatives in `points`, after any `held` fixed effects."""

        def density(free: Tensor) -> Tensor:
            return self.density(free if held is None else (held, free), members, order)

        if self.uses_func:
            with falling_back(RuntimeError):  # Such as a sparse tensor, or an old-style Function.
                return curvature_by_func(density, points)
        found = curvature_by_autograd(density, points)  # A fault of the module is raised from here.
        self.uses_func = False
        return found

    @torch.no_grad()
    def rows(
        self, points: Tensor, members: Indices, indices: slice | list[int], value: Tensor | None
    ) -> Tensor:
        """Some rows of the Hessians: (members, rows, k). A known `value` spares a forward pass."""
        places = torch.arange(points.shape[1], device=points.device)
        rows = (places == places[indices, None, None]).to(points).expand(-1, len(points), -1)
        if value is None or self.uses_func:
            times = self.curvature(points.detach(), members, 2).times
        else:
            times = curvature_by_autograd(lambda _: value, points).times
        return each_row(times, rows, self.directions(len(points))).transpose(0, 1)

    def _map(
        self,
        function: Callable[[Joint, Vector, Data], Tensor],
        points: Vector,
        members: Indices,
        order: int,
    ) -> Tensor:
        joint = self.joints[members[0] if len(members) == 1 else 0]

        def one(data: Data, first: Tensor, *rest: Tensor) -> Tensor:
            natural = joint.layout.to_natural(first)
            return function(joint, (natural, rest[0]) if rest else natural, data)

        parts = (points,) if isinstance(points, Tensor) else points
        with _exact_to(joint.module, order):
            if len(members) == 1:
                return one({}, *(part.squeeze(0) for part in parts)).unsqueeze(0)
            data = {name: rows[members] for name, rows in self._data.items()}
            return torch.vmap(one)(data, *parts)


def _differing(constants: Sequence[Data]) -> Data:
    stacked = {name: torch.stack([each[name] for each in constants]) for name in constants[0]}
    return {name: rows for name, rows in stacked.items() if (rows != rows[0]).any()}


class Section:
    """The joint density over some elements of the points (B, k), for the optimiser."""

    def __init__(self, stack: Stack, points: Tensor, indices: slice | list[int]) -> None:
        self._stack, self._points, self._indices = stack.moving(indices), points, indices
        #: The last x, members, leaf and density, whose graph spares a Hessian its forward pass.
        self._last: tuple[Array, Indices, Tensor, Tensor] | None = None

    def points(self, x: Array, members: Indices) -> Tensor:
        """The whole points, given the free elements."""
        points = self._points[members]
        points[:, self._indices] = points.new_tensor(x)
        return points

    @torch.enable_grad()
    def __call__(self, x: Array, members: Indices) -> tuple[Array, Array]:
        self._last, source = None, self.points(x, members).requires_grad_()
        value = self._stack.density(source, members, 2)
        self._last, slope = (x, members, source, value), gradient(value, source)
        both = torch.cat([value[:, None], slope[:, self._indices]], dim=1).numpy(force=True)
        return both[:, 0], both[:, 1:]

    def accept(self, members: Indices) -> None:
        """Do nothing: the density keeps no state."""

    def hessian(self, x: Array, members: Indices) -> Array:
        """The exact Hessians at `x`."""
        points, value = self.points(x, members), None
        if self._last and all(map(np.array_equal, self._last[:2], (x, members))):
            points, value = self._last[2:]
        rows = self._stack.rows(points, members, self._indices, value)
        return rows[..., self._indices].numpy(force=True)

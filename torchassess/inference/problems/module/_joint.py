"""A module seen as pure functions of one vector."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchassess._errors import InputError
from torchassess.inference._arguments import as_derive
from torchassess.inference._derivatives import gradient, identity, pull_back_rows
from torchassess.inference._optimize import Array
from torchassess.inference.parameters._layout import Layout

Derive = Callable[[Any], Mapping[str, Tensor]]
Result = TypeVar("Result")


def to_numpy(tensor: Tensor) -> Array:
    """The values of a tensor on any device."""
    return tensor.detach().cpu().numpy()


class _Caller(torch.nn.Module):
    """Lets `functional_call`, which runs only ``forward``, run any function of a module."""

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[[Any], Result]) -> Result:
        return function(self.module)


class Joint:
    """The joint negative log density, priors included, as a function of a point.

    Attributes
    ----------
    fixed, random : slice
        The fixed and the random effects within a point.
    lower, upper : array
        The bounds of a point, on the working scale.
    """

    def __init__(self, module: torch.nn.Module, layout: Layout) -> None:
        self.module, self.layout = module, layout
        self.fixed = slice(0, layout.fixed_count)
        self.random = slice(layout.fixed_count, len(layout.elements))
        self.lower = to_numpy(layout.to_working(layout.lower))
        self.upper = to_numpy(layout.to_working(layout.upper))
        self._caller = _Caller(module)

    def __call__(self, point: Tensor) -> Tensor:
        return self.at_natural(self.layout.to_natural(point))

    def at_natural(self, natural: Tensor) -> Tensor:
        """The same density, given the free elements on their natural scales."""
        value = self.apply(lambda module: module(), natural)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise InputError(
                "The module's forward() must return one number, the joint negative log density, "
                "as a tensor. Sum its terms."
            )
        return sum(self.layout.prior_terms(natural), value.sum() if value.ndim else value)

    def apply(self, function: Callable[[Any], Result], natural: Tensor) -> Result:
        """``function(module)``, with the module's free elements replaced by `natural`."""
        values = {f"module.{name}": value for name, value in self.layout.unpack(natural).items()}
        return torch.func.functional_call(self._caller, values, (function,))


class Quantities:
    """Named derived quantities, flattened into one vector function of a point."""

    def __init__(self, joint: Joint, function: Derive | None, point: Tensor) -> None:
        self._joint, self._function = joint, as_derive(function, joint.module)
        named = joint.apply(self._function, joint.layout.to_natural(point))
        if not isinstance(named, Mapping) or not all(map(torch.is_tensor, named.values())):
            raise InputError("Derived quantities must be given as a dict of tensors.")
        self.shapes = {name: tuple(value.shape) for name, value in named.items()}

    def __call__(self, point: Tensor) -> Tensor:
        return self.at_natural(self._joint.layout.to_natural(point))

    def at_natural(self, natural: Tensor) -> Tensor:
        """The same values, given the free elements on their natural scales."""
        named = self._joint.apply(self._function, natural)
        return torch.cat([natural.new_zeros(0), *(value.reshape(-1) for value in named.values())])

    def keys(self) -> list[tuple[str, int]]:
        """The name and flat position of each element of the vector."""
        return [(name, at) for name, shape in self.shapes.items() for at in range(_size(shape))]


class Section:
    """The joint density over some elements of a point, the others held, for the minimisers."""

    def __init__(self, joint: Joint, point: Tensor, indices: slice | list[int]) -> None:
        self._joint, self._point = joint, point.detach()
        self._indices = torch.arange(len(point), device=point.device)[indices]
        self.start = to_numpy(point[indices])
        self.lower, self.upper = joint.lower[indices], joint.upper[indices]

    def point(self, x: Array) -> Tensor:
        """The whole point, given the free elements."""
        return self._point.scatter(0, self._indices, self._point.new_tensor(x))

    @torch.enable_grad()
    def __call__(self, x: Array) -> tuple[float, Array]:
        self._source = self.point(x).requires_grad_()
        self._value = self._joint(self._source)
        if not self._value.isfinite():
            return np.inf, np.zeros_like(x)
        return self._value.item(), to_numpy(gradient(self._value, self._source)[self._indices])

    @torch.enable_grad()
    def hessian(self, x: Array) -> Array:
        """The Hessian at `x`, which must be the point last evaluated."""
        slope = gradient(self._value, self._source, graph=True)
        rows = identity(len(slope), slope)[self._indices]
        return to_numpy(pull_back_rows(slope, self._source, rows)[:, self._indices])


def _size(shape: tuple[int, ...]) -> int:
    return int(np.prod(shape, dtype=int))

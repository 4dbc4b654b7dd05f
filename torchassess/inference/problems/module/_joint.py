"""A module seen as pure functions of one vector."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import InputError
from torchassess.inference._arguments import as_derive
from torchassess.inference.parameters._layout import ParameterLayout, Vector

Derive = Callable[[Any], Mapping[str, Tensor]]
#: Values, by name, that replace those of a module's buffers and of its fixed elements.
Data = Mapping[str, Tensor]
Result = TypeVar("Result")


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
    frozen
        Parameters in which no derivative is wanted, so that autograd need not follow them.
    """

    def __init__(self, module: torch.nn.Module, layout: ParameterLayout) -> None:
        self.module, self.layout = module, layout
        self.fixed = slice(0, layout.fixed_count)
        self.random = slice(layout.fixed_count, len(layout.elements))
        self.lower = layout.to_working(layout.lower).numpy(force=True)
        self.upper = layout.to_working(layout.upper).numpy(force=True)
        self.frozen: frozenset[str] = frozenset()
        self._caller = _Caller(module)

    def __call__(self, point: Tensor) -> Tensor:
        return self.at_natural(self.layout.to_natural(point))

    @cached_property
    def start(self) -> Tensor:
        """The point of the initial values."""
        return self.layout.start()

    def require_within_bounds(self) -> None:
        """Refuse a start from which a search may not begin."""
        working = self.start.numpy(force=True)
        slack = 1e-12 * (1 + np.abs(working))
        for index in np.flatnonzero(
            (working < self.lower - slack) | (working > self.upper + slack)
        ):
            element, value = self.layout.elements[index], self.layout.to_natural(self.start)[index]
            raise InputError(
                f"{element.label} starts at {float(value):g}, outside its bounds "
                f"[{element.lower:g}, {element.upper:g}]. Move the start or the bounds."
            )

    def at_natural(self, natural: Vector, data: Data | None = None) -> Tensor:
        """The same density, given the free elements on their natural scales."""
        value = self.apply(lambda module: module(), natural, data)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise InputError(
                "The module's forward() must return one number, the joint negative log density, "
                "as a tensor. Sum its terms."
            )
        return sum(self.layout.prior_terms(natural), value.sum() if value.ndim else value)

    def apply(
        self, function: Callable[[Any], Result], natural: Vector, data: Data | None = None
    ) -> Result:
        """``function(module)``, with the module's free elements replaced by `natural`."""
        values = {
            f"module.{name}": value.detach() if name in self.frozen else value
            for name, value in self.layout.unpack(natural, data).items()
        }
        return torch.func.functional_call(self._caller, values, (function,), tie_weights=self._tied)

    @cached_property
    def _tied(self) -> bool:
        """Whether the module holds one tensor in two places. Torch would look on every call."""
        held = [
            id(tensor)
            for part in self.module.modules()
            for named in (part.named_parameters, part.named_buffers)
            for _, tensor in named(recurse=False, remove_duplicate=False)
        ]
        return len(set(held)) < len(held)


@dataclass(frozen=True)
class Quantities:
    """Named derived quantities of these shapes, flattened into one vector."""

    function: Derive
    shapes: Mapping[str, tuple[int, ...]]

    @classmethod
    @torch.no_grad()
    def of(cls, joint: Joint, function: Derive | None, natural: Tensor) -> "Quantities":
        """Those that a function gives; by default, the module's own ``derived()``."""
        function = as_derive(function, joint.module)
        named = joint.apply(function, natural)
        if not isinstance(named, Mapping) or not all(map(torch.is_tensor, named.values())):
            raise InputError("Derived quantities must be given as a dict of tensors.")
        return cls(function, {name: tuple(value.shape) for name, value in named.items()})

    def flat(self, module: Any) -> Tensor:
        """The vector."""
        named, nothing = self.function(module), next(module.parameters()).new_zeros(0)
        return torch.cat([nothing, *(named[name].reshape(-1) for name in self.shapes)])

    def elements(self) -> list[tuple[str, int]]:
        """The name and flat position of each element of the vector."""
        return [(name, at) for name, shape in self.shapes.items() for at in range(prod(shape))]

    def index(self) -> pd.MultiIndex:
        """The same, for a table."""
        return pd.MultiIndex.from_tuples(self.elements(), names=["quantity", "element"])

    def groups(self, longest: float) -> Iterator[tuple[list[int], "Quantities"]]:
        """Each quantity that is longer than this, and the rest together, with their rows."""
        long = [name for name, shape in self.shapes.items() if prod(shape) > longest]
        for names in [[name for name in self.shapes if name not in long], *([n] for n in long)]:
            if rows := [row for row, (name, _) in enumerate(self.elements()) if name in names]:
                yield rows, replace(self, shapes={name: self.shapes[name] for name in names})

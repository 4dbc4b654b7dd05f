"""Where the parameters' numbers are kept, and their values in each year."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchassess._errors import InputError
from torchassess.assessment.parts._age_deviations import AgeDeviations
from torchassess.assessment.parts._fishing import EstimatedF
from torchassess.assessment.parts._parameters import Estimable, Parameter, Series, Values
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import estimables, walk
from torchassess.assessment.population._arrays import register, stack


def leaf_of(part: Estimable) -> str:
    """Return the name of the setting that holds a part's numbers."""
    return "value" if isinstance(part, Parameter) else "values"


def _starting_numbers(part: Estimable, model: StockModel) -> Any:
    if isinstance(part, Parameter):
        return part.value
    if isinstance(part, EstimatedF):
        fleet = model.fleets[part.dotted_name.split(".")[1]]
        return part.values or [math.log(part.start)] * len(model.fished_times(fleet))
    if isinstance(part, AgeDeviations):
        return part.values or np.zeros((len(part.years), part.width(model.ages)))
    assert isinstance(part, Series)
    numbers = part.values or [0.0] * len(part.years)
    return numbers[:-1] if getattr(part, "sum_to_zero", False) else numbers


def _shift(base: Tensor, offset: Tensor, effect: str) -> Tensor:
    if effect == "replace":
        return offset
    return base + offset if effect == "add" else base * offset.exp()


class _Variation(nn.Module):
    """The design of one parameter's changes over the years."""

    block: Tensor
    covariates: Tensor
    response: Tensor
    source: Tensor
    years: Tensor

    def __init__(self, parameter: Parameter, years: range) -> None:
        super().__init__()
        block = np.zeros(len(years), dtype=np.int64)
        for number, each in enumerate(parameter.blocks, 1):
            block[np.isin(years, each.years)] = number
        tables = [
            dict(zip(each.data.year, each.data.value, strict=True)) for each in parameter.covariates
        ]
        covariates = [[table.get(year, 0.0) for year in years] for table in tables]
        register(self, block=block, covariates=covariates, years=np.array(years, dtype=float))
        if (deviations := parameter.deviations) is not None:
            lag = np.subtract.outer(years, deviations.years)
            reached = (lag >= 0) & np.isin(years, deviations.years)[:, None]
            response = reached * deviations.persistence ** np.maximum(lag, 0)
            source = np.minimum(years, deviations.last_year) - years[0]
            register(self, response=response, source=source)

    def forward(self, parameter: Parameter, values: "Resolver") -> Tensor:
        """Return the parameter in each year, before it is made relative to another."""
        value = values.stored(parameter)
        if parameter.trend is not None:
            value = parameter.trend.follow(parameter, value, self.years, values)
        if parameter.blocks:
            levels = [_shift(value, values(each.value), each.effect) for each in parameter.blocks]
            table = stack([value, *levels], -1).expand(len(self.block), -1)
            value = table.gather(1, self.block[:, None])[:, 0]
        for row, each in enumerate(parameter.covariates):
            value = _shift(value, values(each.slope) * self.covariates[row], each.effect)
        if (deviations := parameter.deviations) is not None:
            offset = values(deviations.sd) * (self.response @ values.stored(deviations))
            value = _shift(value, offset, deviations.effect)
            if deviations.hold_last:
                value = value[self.source]
        return value


class Store(nn.Module):
    """Registers each of a model's numbers on `root`, under its dotted path in the model.

    Those that are estimated become torch parameters, and the rest buffers.
    """

    def __init__(self, root: nn.Module, model: StockModel) -> None:
        super().__init__()
        self.parts = estimables(model)
        self.holders: dict[str, nn.Module] = {}
        self.variation_of: dict[str, int] = {}
        self.variations = nn.ModuleList()
        for name, part in self.parts.items():
            holder = self.holders[name] = _descend(root, name)
            numbers = torch.tensor(_starting_numbers(part, model), dtype=torch.float64)
            if part.fixed or not numbers.numel():
                holder.register_buffer(leaf_of(part), numbers)
            else:
                holder.register_parameter(leaf_of(part), nn.Parameter(numbers))
            if isinstance(part, Parameter) and part.varies:
                self.variation_of[name] = len(self.variations)
                self.variations.append(_Variation(part, model.years))

    def reached(self, node: Any) -> list[Estimable]:
        """Return the parameters within `node`, and those to which they are relative."""
        found = [part for _, part in walk(node) if isinstance(part, Estimable)]
        targets = [part.relative_to for part in found if isinstance(part, Parameter)]
        return found + [each for name in targets if name for each in self.reached(self.parts[name])]


def _descend(module: nn.Module, name: str) -> nn.Module:
    for step in name.split("."):
        if step not in dict(module.named_children()):
            if hasattr(module, step):
                raise InputError(f"The name '{step}' in {name} is reserved by PyTorch: rename it.")
            module.add_module(step, nn.Module())
        module = module.get_submodule(step)
    return module


class Resolver:
    """The parameters' values during one evaluation of the model."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._known: dict[str, Tensor] = {}

    def stored(self, part: Estimable) -> Tensor:
        """Return a part's own numbers, before any change over time or offset."""
        numbers: Tensor = getattr(self._store.holders[part.dotted_name], leaf_of(part))
        if getattr(part, "sum_to_zero", False):
            return torch.cat([numbers, -numbers.sum(0, keepdim=True)])
        return numbers

    def __call__(self, parameter: Parameter, dimensions: int = 1) -> Tensor:
        """Return a scalar, or if it varies a tensor (Y, 1, …) of that many dimensions."""
        if parameter.dotted_name not in self._known:
            self._known[parameter.dotted_name] = self._resolve(parameter)
        value = self._known[parameter.dotted_name]
        if value.dim() == 0 or dimensions == 1:
            return value
        return value.reshape(-1, *(1,) * (dimensions - 1))

    def in_year(self, parameter: Parameter, year: int | Tensor) -> Tensor:
        """Return the value in a year or years, counted from zero; a scalar if it is constant."""
        value = self(parameter)
        return value[year] if value.dim() else value

    def _resolve(self, parameter: Parameter) -> Tensor:
        store = self._store
        if parameter.varies:
            value = store.variations[store.variation_of[parameter.dotted_name]](parameter, self)
        else:
            value = self.stored(parameter)
        if parameter.relative_to is None:
            return value
        base = store.parts[parameter.relative_to]
        assert isinstance(base, Parameter)
        return _shift(self(base), value, parameter.effect)


class Eras(nn.Module):
    """The E sets of years within which none of some parameters changes.

    A curve that has a few blocks is worked out for each era, and not for each of a hundred years.
    """

    first: Tensor  # (E,), a year of each
    of_year: Tensor  # (Y,)

    def __init__(self, parameters: list[Parameter], years: range) -> None:
        super().__init__()
        marks = [np.isin(years, block.years) for each in parameters for block in each.blocks]
        for each in parameters:
            if each.covariates or each.trend:
                marks.append(np.array(years))
            elif each.deviations is not None:
                marks.append(np.maximum(years, each.deviations.first_year - 1))
        _, first, of_year = np.unique(marks, axis=1, return_index=True, return_inverse=True)
        register(self, first=first, of_year=of_year.ravel())

    def forward(self, curve: Callable[[Values], Tensor], values: Resolver) -> Tensor:
        """Return a `curve` (Y, ·, ·), or with fewer axes or one year if it never changes."""

        def by_era(parameter: Parameter, dimensions: int = 1) -> Tensor:
            value = values(parameter, dimensions)
            return value.index_select(0, self.first) if value.dim() else value

        result = curve(by_era)
        return (
            result.index_select(0, self.of_year)
            if result.dim() == 3 and len(result) > 1
            else result
        )

"""Small tools for tensors whose first axis is the year, and the model's calendar."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from torchassess._errors import InputError
from torchassess.assessment.parts._biology import AtAge
from torchassess.assessment.parts._stock import StockModel

T = TypeVar("T")


def register(module: nn.Module, **arrays: ArrayLike | Tensor | None) -> None:
    """Store arrays as buffers: floats in double precision, and integers as indices."""
    for name, array in arrays.items():
        if array is not None and not isinstance(array, Tensor):
            array = torch.from_numpy(np.array(array))
        module.register_buffer(name, array)


def log_sd_term(model: StockModel) -> Callable[[Tensor], Tensor]:
    """Return the function that gives an SD's own term in a likelihood."""
    if model.log_sd_emphasis == 1:
        return torch.log
    return partial(torch.xlogy, model.log_sd_emphasis)


def stack(tensors: Sequence[Tensor], axis: int) -> Tensor:
    """Stack tensors after broadcasting them against each other."""
    if len(tensors) == 1:
        return tensors[0].unsqueeze(axis)
    return torch.stack(torch.broadcast_tensors(*tensors), axis)


def padded(tensor: Tensor, dimensions: int) -> Tensor:
    """Add leading axes of length one until there are this many."""
    missing = dimensions - tensor.dim()
    return tensor[(None,) * missing] if missing else tensor


def before(tensor: Tensor, axis: int) -> Tensor:
    """Return the sum of all earlier entries along an axis."""
    return tensor.cumsum(axis) - tensor


def map_tensors(function: Callable[..., Tensor], *trees: Any) -> Any:
    """Apply a function to the matching tensors of nested tuples and dictionaries."""
    first = trees[0]
    if isinstance(first, Tensor):
        return function(*trees)
    if isinstance(first, dict):
        return {key: map_tensors(function, *(tree[key] for tree in trees)) for key in first}
    if isinstance(first, tuple):
        items = [map_tensors(function, *fields) for fields in zip(*trees, strict=True)]
        return type(first)(*items) if hasattr(first, "_fields") else tuple(items)
    return first


def split_years(tree: T, years: int) -> list[T]:
    """Return the tree for each year in turn, with year axes of length one."""
    # One split of each tensor keeps the backward pass linear in the number of years.
    pieces: dict[int, Sequence[Tensor]] = {}

    def pick(tensor: Tensor, year: int) -> Tensor:
        if len(tensor) == 1:
            return tensor
        if id(tensor) not in pieces:
            pieces[id(tensor)] = tensor.split(1)
        return pieces[id(tensor)][year]

    return [map_tensors(lambda each, y=year: pick(each, y), tree) for year in range(years)]


class _Joined(torch.autograd.Function):
    """`torch.cat`, whose own second derivative fills a tensor of the whole for every piece."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*pieces: Tensor) -> Tensor:
        return torch.cat(pieces)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.lengths = [len(piece) for piece in inputs]

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Sequence[Tensor]:
        return weights.split(ctx.lengths)


def stack_years(trees: Sequence[T]) -> T:
    """Give the tensors of many years' trees a first axis of years."""
    return map_tensors(lambda *each: _Joined.apply(*each).view(-1, *each[0].shape), *trees)


def join_years(trees: Sequence[T]) -> T:
    """Undo `split_years`."""

    def join(*tensors: Tensor) -> Tensor:
        same = all(tensor is tensors[0] for tensor in tensors)
        return tensors[0] if same else _Joined.apply(*tensors)

    return map_tensors(join, *trees)


class Moment(NamedTuple):
    """A time of year. With no `elapsed` share of the season, it is the season as a whole."""

    season: int
    step: int
    elapsed: float | None


def season_spans(model: StockModel) -> NDArray[np.float64]:
    """Return the seasons' lengths in years."""
    return np.array(model.seasons) / sum(model.seasons)


def moment_of(model: StockModel, month: float | None, season: int = 1) -> Moment:
    """Place a month in the year, or if there is none the season (counted from one)."""
    if month is None:
        return Moment(season - 1, model.growth_steps // 2, None)
    spans = season_spans(model)
    starts, time = spans.cumsum() - spans, (month - 1) / 12
    index = int(np.searchsorted(starts, time + 1e-9)) - 1
    elapsed = float((time - starts[index]) / spans[index]) if time > starts[index] + 1e-12 else 0.0
    step = min(int((elapsed + 1e-9) * model.growth_steps), model.growth_steps - 1)
    return Moment(index, step, elapsed)


def spawning_moment(model: StockModel) -> Moment:
    """Return when the stock spawns; `elapsed` is the share of the season's mortality by then."""
    moment, given = moment_of(model, model.spawning_month), model.spawning_exposure
    return moment if given is None else moment._replace(elapsed=given)


def at_age(
    table: AtAge, model: StockModel, sex: str, seasons: Sequence[int] = ()
) -> NDArray[np.float64]:
    """Expand a table for one sex to shape (Y, S, A), for all seasons or for those given."""
    values = np.array(table.values)
    given = np.array(table.column("year", model.first_year))
    years = np.array(model.years if len(set(given)) > 1 else [model.first_year])
    columns = []
    for season in seasons or range(1, len(model.seasons) + 1):
        applies = np.array(table.column("season", season)) == season
        rows = np.flatnonzero(applies & (np.array(table.column("sex", sex)) == sex))
        rows = rows[np.argsort(given[rows])]
        if not len(rows) or given[rows[0]] > model.first_year:
            raise InputError(
                f"A table of values at age, beginning {table.values[0][:3]}, has no row for season "
                f"{season} and sex '{sex}' in or before {model.first_year}. Add one."
            )
        columns.append(values[rows[np.searchsorted(given[rows], years, side="right") - 1]])
    return np.stack(columns, 1)

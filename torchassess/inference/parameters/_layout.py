"""What is said about each parameter, and the layout of the free ones in one vector."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchassess._arguments import refuse_argument
from torchassess._errors import InputError
from torchassess._wording import listed
from torchassess.inference.parameters._priors import Prior
from torchassess.inference.parameters._transforms import Transform

Values = Mapping[str, ArrayLike | Tensor]
#: A vector of the free elements; or its fixed and its random effects apart, so that a derivative in
#: the one passes by all that follows from the other alone.
Vector = Tensor | tuple[Tensor, Tensor]
_Option = TypeVar("_Option")


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameter:
    """How one of a module's parameters is estimated.

    The module holds natural values, and bounds and priors are on that scale.

    Attributes
    ----------
    lower, upper
        Bounds: one for all elements, or an array that broadcasts to the parameter's shape.
    fixed
        True, or a mask, for elements that keep their starting values.
    transform
        The scale on which to search: one for all elements, or a flat list with one each.
    prior
        One for all elements, or a flat list with one each. Fixed elements' priors are left out.
    labels
        A name for each element in tables and messages, as a flat list.
    sd_of, log_sd_of
        For a scalar that is the standard deviation (or its log) of another parameter's
        elements, that parameter's name. Checks then look for its collapse, and sampling
        rescales those elements with it.
    """

    lower: ArrayLike | Tensor = -math.inf
    upper: ArrayLike | Tensor = math.inf
    fixed: ArrayLike | Tensor = False
    transform: Transform | Sequence[Transform | None] | None = None
    prior: Prior | Sequence[Prior | None] | None = None
    labels: Sequence[str] | None = None
    sd_of: str | None = None
    log_sd_of: str | None = None


class Element(NamedTuple):
    """One free number: the element at flat `position` of the module's `parameter`."""

    parameter: str
    position: int
    label: str
    lower: float
    upper: float
    transform: Transform | None
    prior: Prior | None


@dataclass(frozen=True)
class FreeSpread:
    """A free standard deviation at `index` of the vector, and the indices that it scales."""

    index: int
    is_log: bool
    members: tuple[int, ...]


class ParameterLayout:
    """The map between a module's parameters and a *point*.

    A point is one vector of the free elements on their working scales: `fixed_count` fixed
    effects, then `random_count` random effects.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        random: Sequence[str],
        parameters: Mapping[str, Parameter],
        values: Values,
    ) -> None:
        held = dict(module.named_parameters())
        scaled = [name for p in parameters.values() for name in (p.sd_of, p.log_sd_of) if name]
        _require_known([*random, *parameters, *values, *scaled], held)
        self.initial = {name: _initial(name, held[name], values.get(name)) for name in held}
        self.elements: list[Element] = []
        self._positions: dict[str, Tensor] = {}
        self._sizes: tuple[list[int], list[int]] = [], []  # Of the fixed and the random parameters.
        self._like = next(iter(self.initial.values()))
        for name in sorted(held, key=lambda name: name in random):
            free = _free_elements(name, held[name], parameters.get(name, Parameter()))
            self.elements += free
            if free:
                self._positions[name] = self._indices([element.position for element in free])
                self._sizes[name in random].append(len(free))
        self.random_count = sum(element.parameter in random for element in self.elements)
        self.fixed_count = len(self.elements) - self.random_count
        _require_unbounded(self.elements[self.fixed_count :])
        self.labels = [element.label for element in self.elements]
        self.spreads = self._find_spreads(parameters)
        self._transforms = self._group([element.transform for element in self.elements])
        self._priors = self._group([element.prior for element in self.elements])
        self.lower = self.tensor([element.lower for element in self.elements])
        self.upper = self.tensor([element.upper for element in self.elements])

    def tensor(self, values: ArrayLike) -> Tensor:
        """A float64 copy of `values` on the module's device."""
        return self._like.new_tensor(np.asarray(values, dtype=float))

    def start(self) -> Tensor:
        """The point of the initial values."""
        pieces = [self.initial[name].flatten()[at] for name, at in self._positions.items()]
        natural = torch.cat([self.tensor([]), *pieces])
        point = self.to_working(natural)
        for index in (~point.isfinite()).nonzero().flatten().tolist():
            element = self.elements[index]
            raise InputError(
                f"{element.label} is {float(natural[index]):g}, which {element.transform} cannot "
                "reach. Give it a value strictly inside that range."
            )
        return point

    def to_natural(self, point: Tensor) -> Tensor:
        """Undo the transforms, along the last dimension. The random effects may be left off."""
        for transform, at in self._transforms.items():
            point = point.index_copy(-1, at, transform.to_natural(point.index_select(-1, at)))
        return point

    def to_working(self, natural: Tensor) -> Tensor:
        """Apply the transforms, along the last dimension."""
        for transform, at in self._transforms.items():
            natural = natural.index_copy(-1, at, transform.to_working(natural.index_select(-1, at)))
        return natural

    def unpack(
        self, natural: Vector, data: Mapping[str, Tensor] | None = None
    ) -> dict[str, Tensor]:
        """Every parameter, with its free elements from `natural`, and any others from `data`."""
        values = {**self.initial, **(data or {})}
        if isinstance(natural, Tensor):
            pieces = natural.split(self._sizes[0] + self._sizes[1])
        else:
            pieces = natural[0].split(self._sizes[0]) + natural[1].split(self._sizes[1])
        for (name, at), piece in zip(self._positions.items(), pieces, strict=True):
            initial = values[name]
            if len(at) < initial.numel():
                piece = initial.flatten().scatter(0, at, piece)
            values[name] = piece if initial.ndim == 1 else piece.reshape(initial.shape)
        return values

    def prior_terms(self, natural: Vector) -> list[Tensor]:
        """The negative log density of each distinct prior, summed over its elements."""
        if not self._priors:
            return []
        natural = natural if isinstance(natural, Tensor) else torch.cat(natural)
        return [
            prior.negative_log_density(natural.index_select(-1, at)).sum(-1)
            for prior, at in self._priors.items()
        ]

    def _indices(self, indices: Sequence[int]) -> Tensor:
        return torch.tensor(indices, dtype=torch.long, device=self._like.device)

    def _group(self, options: Sequence[_Option | None]) -> dict[_Option, Tensor]:
        groups: dict[_Option, list[int]] = {}
        for index, option in enumerate(options):
            if option is not None:
                groups.setdefault(option, []).append(index)
        return {option: self._indices(indices) for option, indices in groups.items()}

    def _find_spreads(self, parameters: Mapping[str, Parameter]) -> list[FreeSpread]:
        owners = [element.parameter for element in self.elements]
        spreads = []
        for name, options in parameters.items():
            scaled = options.sd_of or options.log_sd_of
            if scaled and self.initial[name].numel() != 1:
                raise InputError(f"{name} must be a scalar to be the SD of {scaled}.")
            if scaled and name in owners:
                members = tuple(index for index, owner in enumerate(owners) if owner == scaled)
                spreads.append(FreeSpread(owners.index(name), options.sd_of is None, members))
        return spreads


def element_labels(name: str, shape: Sequence[int]) -> list[str]:
    """``name`` for a scalar; else ``name[0]`` or ``name[0, 1]`` and so on, in flat order."""
    if not shape:
        return [name]
    return [
        f"{name}[{', '.join(index)}]" for index in product(*(map(str, range(n)) for n in shape))
    ]


def _require_known(names: Sequence[str], held: Mapping[str, Tensor]) -> None:
    if not held:
        raise InputError("The module has no parameters. Wrap its unknowns in torch.nn.Parameter.")
    unknown = [repr(name) for name in names if name not in held]
    if unknown:
        raise InputError(
            f"The module has no parameter {listed(unknown)}. It has {listed(held, most=40)}."
        )


def _require_unbounded(random: Sequence[Element]) -> None:
    for element in random:
        if element.transform or math.isfinite(element.lower) or math.isfinite(element.upper):
            raise InputError(
                f"The random effect {element.label} has a bound or a transform, but it is "
                "integrated over the whole real line. Transform it inside the module."
            )


def _initial(name: str, held: Tensor, given: ArrayLike | Tensor | None) -> Tensor:
    if held.dtype != torch.float64:
        raise InputError(f"{name} is {held.dtype}; fits need float64. Call module.double() first.")
    values = _per_element(name, "value", held if given is None else given, held.shape)
    if not np.isfinite(values).all():
        raise InputError(f"The value of {name} is not finite. Give it a number.")
    return held.new_tensor(values).reshape(held.shape)


def _per_element(name: str, what: str, given: ArrayLike | Tensor, shape: torch.Size) -> np.ndarray:
    array = given.detach().cpu().numpy() if isinstance(given, Tensor) else given
    try:
        return np.broadcast_to(np.asarray(array, dtype=float), shape).flatten()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {what} of {name} must be one number or an array of shape {tuple(shape)}."
        ) from error


def _one_each(subject: str, given: Any, count: int, kind: type, example: str) -> list[Any]:
    options = list(given) if isinstance(given, list | tuple) else [given] * count
    for each in (each for each in options if not isinstance(each, kind | None)):
        refuse_argument(subject, f"an object such as {example}", each)
    if len(options) != count:
        raise InputError(
            f"{subject} must be one {kind.__name__} or a list of {count}; got {given!r}."
        )
    return options


def _free_elements(name: str, held: Tensor, options: Parameter) -> list[Element]:
    count = held.numel()
    labels = element_labels(name, held.shape) if options.labels is None else list(options.labels)
    if len(labels) != count:
        raise InputError(f"{name} has {count} elements but {len(labels)} labels.")
    fixed = _per_element(name, "fixed mask", options.fixed, held.shape)
    lower = _per_element(name, "lower bound", options.lower, held.shape).tolist()
    upper = _per_element(name, "upper bound", options.upper, held.shape).tolist()
    of = f"of parameters[{name!r}]"
    transforms = _one_each(f"The transform {of}", options.transform, count, Transform, "Log()")
    priors = _one_each(f"The prior {of}", options.prior, count, Prior, "Normal(0, 1)")
    elements = []
    for at in np.flatnonzero(fixed == 0).tolist() if held.requires_grad else []:
        low, high, transform, prior = lower[at], upper[at], transforms[at], priors[at]
        if transform:
            low, high = max(low, transform.limits[0]), min(high, transform.limits[1])
        if prior:
            low, high = max(low, prior.support[0]), min(high, prior.support[1])
        if not low < high:
            raise InputError(
                f"{labels[at]} has no room between its bounds, {low:g} and {high:g}. Widen them, "
                "or fix it."
            )
        elements.append(Element(name, at, str(labels[at]), low, high, transform, prior))
    return elements

"""The arguments of `Model` and `Fit`, as users type them."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchassess._arguments import as_count, as_number, refuse_argument
from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.inference.parameters._layout import Parameter

_SETTINGS = [field.name for field in dataclasses.fields(Parameter)]


def as_module(module: Any) -> torch.nn.Module:
    """An instance, and not its class."""
    if isinstance(module, type):
        raise InputError(f"module must be an instance, as in {module.__name__}(), not its class.")
    if not isinstance(module, torch.nn.Module):
        refuse_argument("module", "a torch.nn.Module", module)
    return module


def as_random(random: Any) -> tuple[str, ...]:
    """The names of the random effects."""
    several = isinstance(random, Iterable) and not isinstance(random, str | Tensor)
    names = tuple(random) if several else () if random is None else (random,)
    for name in names:
        if not isinstance(name, str):
            refuse_argument("random", "the names of parameters, as text", name)
    return names


def as_declarations(parameters: Any) -> dict[str, Parameter]:
    """A `Parameter` for each name. A dict of its settings stands for one."""
    if not isinstance(parameters, Mapping | None):
        refuse_argument("parameters", "a dict from names to Parameter objects", parameters)
    return {
        name: _declaration(f"parameters[{name!r}]", one) for name, one in (parameters or {}).items()
    }


def _declaration(subject: str, given: Any) -> Parameter:
    if isinstance(given, Mapping):
        for key in given.keys() - _SETTINGS:
            raise InputError(
                f"{subject} has no setting {quoted(key)}.{suggest(str(key), _SETTINGS)} "
                f"The settings are {listed(_SETTINGS)}."
            )
        given = Parameter(**given)
    if not isinstance(given, Parameter):
        refuse_argument(subject, "a torchassess.inference.Parameter, or its settings", given)
    return given


def check_values(values: Any, name: str) -> None:
    """Values are given by name."""
    if not isinstance(values, Mapping | None):
        refuse_argument(name, "a dict of values by the parameters' names", values)


def check_search(start: Any, tolerance: Any, max_iterations: Any, progress: Any) -> None:
    """What the ways to fit have in common."""
    check_values(start, "start")
    if as_number("tolerance", tolerance) < 0:
        refuse_argument("tolerance", "a small number above zero", tolerance)
    as_count("max_iterations", max_iterations, least=0)
    if progress is not None and not callable(progress):
        refuse_argument("progress", "a function of each step, such as print", progress)


def as_derive(function: Any, module: Any) -> Callable[[Any], Mapping[str, Tensor]]:
    """A function of the module. None stands for its ``derived()``, and names for part of that."""
    if callable(function):
        return function
    names = [function] if isinstance(function, str) else function
    named = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not (named or names is None):
        refuse_argument("function", "a function of the module, or quantities' names", function)
    if not hasattr(module, "derived"):
        raise InputError(
            "The module has no derived() method. Add one that returns a dict of tensors, or "
            "pass a function of the module that does."
        )
    if names is None:
        return lambda module: module.derived()

    def chosen(module: Any) -> Mapping[str, Tensor]:
        every = module.derived()
        for name in (name for name in names if name not in every):
            raise InputError(
                f"The module's derived() gives no {quoted(name)}.{suggest(name, every)} "
                f"It gives {listed(every)}."
            )
        return {name: every[name] for name in names}

    return chosen

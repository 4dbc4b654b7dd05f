"""The one vector that holds a model's parameters, and where each is in it."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._tree import walk
from torchassess.assessment.state_space.parts._groups import group_of
from torchassess.assessment.state_space.parts._stock import StateSpaceModel

Integers = NDArray[np.int64]

#: The position of a constant zero, which stands wherever a model has no parameter.
ZERO = 0

# Bounds where none are given. Past them the objective is flat, or the states' Hessian singular.
_WIDE = (-50.0, 50.0)
_LIMITS = {
    "log_sd": (-7.0, 5.0),
    "log_extra_sd": (-7.0, 5.0),
    "atanh_rho": (-7.0, 7.0),
    "log_gap": (-10.0, 3.0),
    "factor": (-10.0, 10.0),
    "steepness": (0.2, 1.0),
    "beta": (0.0, 50.0),
    "log_power": (-5.0, 5.0),
    "variance_link": (-12.0, 3.0),
}


class Slots:
    """Positions in a vector of a zero and then each parameter that has a value of its own.

    Attributes
    ----------
    parts
        Those parameters by their dotted names, in the vector's order.
    """

    def __init__(self, model: StateSpaceModel) -> None:
        found = {name: part for name, part in walk(model) if isinstance(part, Parameter)}
        self.parts = {name: part for name, part in found.items() if part.relative_to is None}
        own = {name: position for position, name in enumerate(self.parts, start=1)}
        self._positions = {name: own[part.relative_to or name] for name, part in found.items()}
        self._model = model

    def __getitem__(self, name: str) -> int:
        """A parameter's position; `ZERO` if the model has none of this name."""
        return self._positions.get(name, ZERO)

    def of(
        self, name: str, groups: Mapping[str, object] | None, members: Iterable[int]
    ) -> Integers:
        """The position of each age's or year's parameter among the `groups` called `name`."""
        found = [self[f"{name}.{group_of(groups or (), member)}"] for member in members]
        return np.array(found, dtype=np.int64)

    def values(self) -> NDArray[np.float64]:
        """The vector, at the model's values."""
        return np.array([0.0, *(part.value for part in self.parts.values())])

    def limits(self, name: str) -> tuple[float, float]:
        """A parameter's bounds."""
        part, setting = self.parts[name], setting_of(name)
        lower, upper = _LIMITS.get(setting, _WIDE)
        if setting == "log_sd" and self.is_rescaled(name):
            lower, upper = _WIDE
        if name.endswith("curve.steepness") and self._model.recruitment.curve.kind == "ricker":
            upper = _WIDE[1]
        return (
            min(lower, part.value) if part.lower is None else part.lower,
            max(upper, part.value) if part.upper is None else part.upper,
        )

    def is_rescaled(self, name: str) -> bool:
        """Whether a log SD belongs to a fleet whose weights or link give it another scale."""
        fleet = self._model.fleets[name.split(".")[1]] if name.startswith("fleets.") else None
        weights = (
            getattr(getattr(fleet, "data", None), key, None) for key in ("weight", "weights")
        )
        return any(weights) or bool(getattr(fleet, "variance_link", None))


def setting_of(name: str) -> str:
    """The kind of a parameter: ``log_q`` for ``fleets.survey.log_q.2-4``."""
    return next(step for step in reversed(name.split(".")) if step != "all" and step[0].isalpha())

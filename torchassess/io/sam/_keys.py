"""From SAM's matrices of keys to parameters that groups of ages share."""

from collections.abc import Sequence
from typing import Any

from torchassess.assessment import group_name
from torchassess.io.sam._configuration import NONE, Configuration

Document = dict[str, Any]

# Where SAM starts the parameters that each matrix of keys points to.
_STARTS = {"keyLogFpar": -5.0, "keyVarF": -0.7, "keyVarLogN": -0.35, "keyVarObs": -0.35}
_STARTS |= {"keyCorObs": 0.05, "keyQpow": 0.0, "predVarObsLink": 0.0, "keyParScaledYA": 0.0}


class Keys:
    """Reads the keys of a model with this many fleets. A `path` is a part's dotted name."""

    def __init__(self, settings: Configuration, fleets: int, ages: range) -> None:
        self._settings, self._fleets, self._ages = settings, fleets, ages
        self._owners: dict[tuple[str, int], str] = {}

    def parameter(self, setting: str, key: int, path: str) -> Document:
        """The first use of a key is a parameter, and later ones share it."""
        owner = self._owners.setdefault((setting, key), path)
        return {"value": _STARTS[setting]} if owner == path else {"relative_to": owner}

    def groups(self, setting: str, keys: Sequence[int], ages: Sequence[int], path: str) -> Document:
        """A parameter for each group of ages that has one key."""
        groups: dict[int, list[int]] = {}
        for age, key in zip(ages, keys, strict=True):
            if key != NONE:
                groups.setdefault(int(key), []).append(age)
            elif setting in ("keyVarF", "keyVarLogN", "keyVarObs", "keyCorObs"):
                raise self._settings.error(
                    setting, f"has no key for age {age} of {path}. Give it one."
                )
        names = {key: group_name(own) for key, own in groups.items()}
        return {name: self.parameter(setting, key, f"{path}.{name}") for key, name in names.items()}

    def row(self, setting: str, row: int, ages: Sequence[int]) -> list[int] | None:
        """A fleet's keys for these ages."""
        columns = len(self._ages) - (setting == "keyCorObs")
        matrix = self._settings.keys(setting, self._fleets, columns)
        return None if matrix is None else [int(matrix[row, age - self._ages[0]]) for age in ages]

    def by_age(self, path: str, row: int, ages: Sequence[int], **settings: str) -> Document:
        """Each field, from its setting's row; one that is not set keeps its default."""
        found = {name: self.row(setting, row, ages) for name, setting in settings.items()}
        return {
            name: self.groups(settings[name], keys, ages, f"{path}.{name}")
            for name, keys in found.items()
            if keys is not None
        }

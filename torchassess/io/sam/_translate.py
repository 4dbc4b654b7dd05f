"""From SAM's tables and keys to the named parts of a state-space model."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.assessment import StateSpaceModel, explained, group_name
from torchassess.io.model_file._document import ModelFile
from torchassess.io.sam._configuration import NONE
from torchassess.io.sam._folder import Folder, read_folder
from torchassess.io.sam._keys import Document, Keys
from torchassess.io.sam._lowestoft import AgeTable, SurveyTable
from torchassess.io.tables._bytes import file_sha256

_BIOLOGY = {"nm": "natural_mortality", "sw": "weight", "mo": "maturity"}
_BIOLOGY |= {"pf": "f_before_spawning", "pm": "m_before_spawning"}
_YIELD = {"cw": "weight", "lw": "landed_weight", "dw": "discard_weight", "lf": "landed_share"}
_F_CORRELATIONS = {0: "independent", 1: "exchangeable", 2: "ar1"}
_CORRELATIONS = {"ID": "independent", "AR": "spaced", "US": "unstructured"}
_CURVES = {0: "random_walk", 1: "ricker", 2: "beverton_holt", 3: "mean"}
_MEASURES = {0: "spawning", 5: "biomass", 6: "numbers"}


def read_sam(folder: Path) -> ModelFile[StateSpaceModel]:
    """Read a folder of Lowestoft tables, with or without a ``model.cfg``."""
    files = read_folder(folder)
    translation = _Translation(files)
    document = translation.document()
    with explained(f"The SAM model in {folder}", document):
        model = StateSpaceModel.model_validate(document)
    inputs = {path.name: file_sha256(path) for path in files.paths}
    notes = (*files.notes, *files.configuration.notes, *translation.notes)
    return ModelFile(model, notes=notes, inputs=inputs)


class _Translation:
    """Fleets are numbered as the rows of SAM's matrices: the catches, then each survey."""

    def __init__(self, files: Folder) -> None:
        self.notes: list[str] = []
        self._files, self._settings = files, files.configuration
        self._fleets: list[AgeTable] = [files.tables["cn"], *files.surveys]
        at_age = [fleet.ages for fleet in self._fleets if fleet.ages[0] >= 0]
        (first,) = self._settings.integers("minAge", 1) or [min(ages[0] for ages in at_age)]
        (last,) = self._settings.integers("maxAge", 1) or [max(ages[-1] for ages in at_age)]
        self._ages = range(first, last + 1)
        self._keys = Keys(self._settings, len(self._fleets), self._ages)
        spans = [fleet.years for fleet in self._fleets]
        self._years = range(min(one[0] for one in spans), max(one[-1] for one in spans) + 1)
        for fleet in self._fleets:
            if fleet.ages[0] >= 0 and not first <= fleet.ages[0] <= fleet.ages[-1] <= last:
                raise InputError(
                    f"{quoted(fleet.name)} has ages {group_name(fleet.ages)}, outside minAge and "
                    f"maxAge, which are {first} and {last}. Make them agree."
                )
        if lacking := self._settings.lacking():
            self.notes.append(
                f"Left at their defaults, as no model.cfg sets them: {listed(lacking)}."
            )

    def document(self) -> Document:
        """The model as nested dicts."""
        tables, settings = self._files.tables, self._settings
        document: Document = {
            "name": self._files.name,
            "first_year": self._years[0],
            "last_year": self._years[-1],
            "first_age": self._ages[0],
            "last_age": self._ages[-1],
            "plus_group": self._plus_groups()[0],
            "mean_f_ages": settings.integers("fbarRange", 2),
            "biology": {
                new: self._given(tables[old]) for old, new in _BIOLOGY.items() if old in tables
            },
            **self._numbers(),
        }
        document["fishing"], fished = self._fishing()
        document["fleets"] = {"catch": self._catches(fished)}
        for row, survey in enumerate(self._files.surveys, start=1):
            name = stem = re.sub(r"[\W_]+", "_", survey.name).strip("_")[:50] or "survey"
            while name in document["fleets"]:
                name, stem = f"{stem}_{row + 1}", name
            read = self._total if survey.is_total else self._survey
            document["fleets"][name] = read(f"fleets.{name}", row, survey)
        return document

    def _plus_groups(self) -> list[bool]:
        default = [fleet.ages[-1] == self._ages[-1] for fleet in self._fleets]
        given = self._settings.integers("maxAgePlusGroup", len(default), 1, allowed=(0, 1)) or []
        return [*map(bool, given), *default[len(given) :]]

    def _given(self, table: AgeTable) -> Document:
        """Biology, which must cover the model."""
        for noun, needed, held in (
            ("year", self._years, table.years),
            ("age", self._ages, table.ages),
        ):
            if lacking := [one for one in needed if one not in held]:
                raise InputError(
                    f"{table.name} has no {noun} {listed(lacking)}. It needs every {noun} of the "
                    f"model, {group_name(needed)}."
                )
        rows = [table.years.index(year) for year in self._years]
        values = table.values[np.ix_(rows, [table.ages.index(age) for age in self._ages])]
        for row, column in np.argwhere(~(values >= 0))[:1]:
            raise InputError(
                f"{table.name} is missing or negative in {self._years[row]} at age "
                f"{self._ages[column]}. Give it a value."
            )
        return _at_age(self._years, values)

    def _numbers(self) -> Document:
        settings = self._settings
        (code,) = settings.integers("stockRecruitmentModelCode", 1, allowed=(*_CURVES,)) or [0]
        recruitment: Document = {"curve": _CURVES[code]}
        breaks = settings.numbers("constRecBreaks")
        if breaks is not None and len(breaks) and code == 3:
            later = np.array(self._years[1:])
            period = (breaks < later[:, None]).sum(1)
            recruitment["log_level"] = [group_name(later[period == k]) for k in np.unique(period)]
        elif breaks is not None and len(breaks):
            self.notes.append("constRecBreaks is not used, as recruitment is not constant.")
        if (keys := settings.by_age("keyVarLogN", len(self._ages))) is None:
            return {"recruitment": recruitment}
        if keys[0] == NONE:
            raise settings.error("keyVarLogN", "has no key for recruitment. Give it one.")
        recruitment["log_sd"] = self._keys.parameter("keyVarLogN", keys[0], "recruitment.log_sd")
        older = self._keys.groups("keyVarLogN", keys[1:], self._ages[1:], "survival.log_sd")
        return {"recruitment": recruitment, "survival": {"log_sd": older}}

    def _fishing(self) -> tuple[Document, list[int]]:
        """The part, and the ages that are fished."""
        (flag,) = self._settings.integers("corFlag", 1, allowed=(*_F_CORRELATIONS,)) or [2]
        fishing: Document = {"correlation": _F_CORRELATIONS[flag]}
        if (keys := self._keys.row("keyLogFsta", 0, self._ages)) is None:
            catches = self._fleets[0]
            caught = np.array(catches.ages)[(catches.values > 0).any(0)].tolist()
            keys = [min(age, max(caught) - 1) + 1 if age in caught else NONE for age in self._ages]
        states = [
            np.array(self._ages)[np.equal(keys, key)].tolist() for key in sorted({*keys} - {NONE})
        ]
        if not states:
            raise self._settings.error("keyLogFsta", "gives no age an F, or no age has a catch.")
        fishing["ages"] = [group_name(ages) for ages in states]
        youngest = {age: ages[0] for ages in states for age in ages}
        if (spreads := self._keys.row("keyVarF", 0, [*youngest.values()])) is not None:
            fishing["log_sd"] = self._keys.groups("keyVarF", spreads, [*youngest], "fishing.log_sd")
        return fishing, sorted(youngest)

    def _catches(self, fished: list[int]) -> Document:
        tables, table = self._files.tables, self._fleets[0]
        ages = [age for age in table.ages if age in fished]
        if not ages or ages[-1] - ages[0] >= len(ages):
            raise self._settings.error(
                "keyLogFsta", "must give an F to one run of the catches' ages."
            )
        if dropped := [age for age in table.ages if age not in fished]:
            self.notes.append(f"The catches of age {listed(dropped)} are left out, as it has no F.")
        fleet = self._at_age_fleet("fleets.catch", 0, ages, tables.get("cn_weight"))
        fleet |= {new: self._of_catch(tables[old]) for old, new in _YIELD.items() if old in tables}
        return {"kind": "catch", **fleet, "log_scale": self._scales(ages)}

    def _of_catch(self, table: AgeTable) -> Document:
        """Weights or shares of the catch. What a table lacks is zero, which is unknown."""
        values = np.zeros((len(table.years), len(self._ages)))
        for column, age in enumerate(self._ages):
            if age in table.ages:
                values[:, column] = np.nan_to_num(table.values[:, table.ages.index(age)]).clip(0)
        return _at_age([min(table.years[0], self._years[0]), *table.years[1:]], values)

    def _scales(self, ages: list[int]) -> Document:
        settings = self._settings
        (count,) = settings.integers("noScaledYears", 1) or [0]
        if count <= 0:
            return {}
        years = settings.integers("keyScaledYears", count)
        keys = settings.keys("keyParScaledYA", count, len(self._ages), "scaled year")
        if years is None or keys is None or len(set(years)) < count:
            raise settings.error(
                "noScaledYears", "needs keyParScaledYA, and distinct keyScaledYears."
            )
        if outside := [year for year in years if year not in self._fleets[0].years]:
            self.notes.append(f"keyScaledYears has {listed(outside)}, with no catches to scale.")
        alike: dict[tuple[int, ...], list[int]] = {}
        for year, row in zip(years, keys[:, np.array(ages) - self._ages[0]], strict=True):
            if year not in outside:
                alike.setdefault(tuple(row), []).append(year)
        names = {row: group_name(own) for row, own in alike.items()}
        return {
            name: self._keys.groups("keyParScaledYA", row, ages, f"fleets.catch.log_scale.{name}")
            for row, name in names.items()
        }

    def _at_age_fleet(
        self, path: str, row: int, ages: Sequence[int], weights: AgeTable | None
    ) -> Document:
        table = self._fleets[row]
        columns = [table.ages.index(age) for age in ages]
        data = {"year": list(table.years), "values": _positive(table.values[:, columns])}
        if weights is not None and (given := _positive(weights.values[:, columns])).any():
            data["variances" if self._weights_are_variances(row) else "weights"] = given
        spreads = self._keys.by_age(
            path, row, ages, log_sd="keyVarObs", variance_link="predVarObsLink"
        )
        correlation = self._correlation(f"{path}.correlation", row, ages)
        return {"data": data, "first_age": ages[0], "correlation": correlation, **spreads}

    def _weights_are_variances(self, row: int) -> bool:
        flags = self._settings.integers("fixVarToWeight", len(self._fleets), 1, allowed=(0, 1))
        return bool(flags and flags[row % len(flags)])

    def _correlation(self, path: str, row: int, ages: Sequence[int]) -> Any:
        words = self._settings.words("obsCorStruct") or ["ID"] * len(self._fleets)
        if len(words) != len(self._fleets) or words[row] not in _CORRELATIONS:
            raise self._settings.error(
                "obsCorStruct",
                f"needs one of ID, AR and US for each of {len(self._fleets)} fleets.",
            )
        keys = self._keys.row("keyCorObs", row, ages[:-1]) or []
        has_gaps = any(key != NONE for key in keys)
        if words[row] == "AR" and has_gaps:
            gaps = self._keys.groups("keyCorObs", keys, ages[:-1], f"{path}.log_gap")
            return {"kind": "spaced", "log_gap": gaps}
        if has_gaps or (words[row] == "AR" and len(ages) > 1):
            self.notes.append(
                f"{path}: obsCorStruct AR and keys in keyCorObs act only together, so the one that "
                "is set is not used."
            )
        return "unstructured" if words[row] == "US" and len(ages) > 1 else "independent"

    def _survey(self, path: str, row: int, survey: SurveyTable) -> Document:
        weights = self._files.survey_weights
        return {
            "kind": "survey",
            "time": survey.time,
            "plus_group": self._plus_groups()[row],
            **self._at_age_fleet(path, row, survey.ages, weights[row - 1] if weights else None),
            **self._keys.by_age(path, row, survey.ages, log_q="keyLogFpar", log_power="keyQpow"),
        }

    def _total(self, path: str, row: int, survey: SurveyTable) -> Document:
        settings, values = self._settings, _positive(survey.values[:, 0])
        treat = (settings.integers("keyBiomassTreat", len(self._fleets)) or [0] * (row + 1))[row]
        if treat not in _MEASURES:
            raise settings.error(
                "keyBiomassTreat",
                f"is {treat} for {quoted(survey.name)}; only {listed(_MEASURES)} are supported.",
            )
        data = {"year": np.array(survey.years), "value": values}
        weights = self._files.survey_weights
        if weights and (given := _positive(weights[row - 1].values[:, 0])).any():
            data |= {"sd": given**0.5} if self._weights_are_variances(row) else {"weight": given}
        fleet = {"kind": "index", "data": data, "measure": _MEASURES[treat], "time": survey.time}
        fields = {"log_q": "keyLogFpar", "log_power": "keyQpow", "log_sd": "keyVarObs"}
        for name, setting in fields.items():
            if (keys := self._keys.row(setting, row, self._ages[:1])) is None:
                continue
            (key,) = keys
            if key == NONE and name == "log_q":
                fleet[name] = 0.0
            elif (
                key == NONE and name == "log_sd" and np.any((values > 0) & (data.get("sd", 0) == 0))
            ):
                raise settings.error(setting, f"needs a key in the first column for {path}.")
            elif key != NONE and name == "log_power" and treat:
                self.notes.append(f"keyQpow is not used for {path}, which is not of spawners.")
            elif key != NONE:
                fleet[name] = self._keys.parameter(setting, key, f"{path}.{name}")
        return fleet


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, 0.0)


def _at_age(years: Sequence[int], values: np.ndarray) -> Document:
    """One row will do where all years are alike."""
    if (values == values[0]).all():
        return {"values": values[:1]}
    return {"year": list(years), "values": values}

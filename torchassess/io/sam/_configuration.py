"""``model.cfg``: each ``$name``, and the lines that follow it."""

from pathlib import Path

import numpy as np

from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.io.sam._text import TextLine, read_lines

#: A key that points to no parameter.
NONE = -1

_READ = (
    *("minAge", "maxAge", "maxAgePlusGroup", "fbarRange", "keyLogFsta", "corFlag", "keyVarF"),
    *("keyVarLogN", "stockRecruitmentModelCode", "constRecBreaks", "keyLogFpar", "keyQpow"),
    *("keyVarObs", "obsCorStruct", "keyCorObs", "predVarObsLink", "fixVarToWeight"),
    *("noScaledYears", "keyScaledYears", "keyParScaledYA", "keyBiomassTreat"),
)
# Settings that must be off: the word that says so, if any, and what they would turn on.
_OFF = {
    "obsLikelihoodFlag": ("LN", "additive logistic normal errors"),
    "fracMixF": ("0", "heavy-tailed steps in F"),
    "fracMixN": ("0", "heavy-tailed steps in N"),
    "fracMixObs": ("0", "heavy-tailed errors"),
    "logNMeanAssumption": ("0", "a mean or mode of N in place of its median"),
    "initState": ("0", "a density for the first year's states"),
    "stockWeightModel": ("0", "a model of the stock's weights"),
    "catchWeightModel": ("0", "a model of the catch's weights"),
    "matureModel": ("0", "a model of maturity"),
    "mortalityModel": ("0", "a model of natural mortality"),
    "keyVarLogP": (None, "components of a larval index"),
    "keyXtraSd": (None, "extra variances for single observations"),
}
# These act only through a setting that is refused.
_INERT = (
    *("keyStockWeightMean", "keyStockWeightObsVar", "keyCatchWeightMean", "keyCatchWeightObsVar"),
    *("keyMatureMean", "keyMortalityMean", "keyMortalityObsVar", "hockeyStickCurve"),
)


class Configuration:
    """The settings of a file, or with no file none. One that is left out reads as None."""

    def __init__(self, path: Path | None) -> None:
        self.notes: dict[str, None] = {}
        self._heads: dict[str, TextLine] = {}
        self._lines: dict[str, list[TextLine]] = {}
        name = None
        for line in (line for line in (read_lines(path) if path else ()) if line.words):
            if line.text.startswith("$"):
                name = self._begin(line)
            elif name is None:
                raise line.error("a setting begins with $ and its name, and a comment with #.")
            else:
                self._lines[name].append(line)
        if path and not self._heads:
            raise InputError(f"{path.name} has no settings. Remove it to take the default ones.")
        self._refuse_what_is_on()

    def _begin(self, line: TextLine) -> str:
        name, known = line.words[0][1:], [*_READ, *_OFF, *_INERT]
        if name not in known:
            raise line.error(f"the setting {quoted(name)} is not supported.{suggest(name, known)}")
        if name in self._heads:
            raise line.error(f"{name} is also set on line {self._heads[name].number}. Keep one.")
        if len(line.words) > 1:
            raise line.error(f"put the values of {name} on the lines below its name.")
        self._heads[name], self._lines[name] = line, []
        return name

    def _refuse_what_is_on(self) -> None:
        problems = []
        for name, (off, what) in _OFF.items():
            given = self.numbers(name) if off == "0" else self.words(name)
            if given is not None and any(one != (0 if off == "0" else off) for one in given):
                remedy = f"set it to {off}" if off else "leave it empty"
                problems.append(
                    str(self.error(name, f"asks for {what}, which is not supported: {remedy}."))
                )
        if (fleets := len(self.words("corFlag") or ())) > 1:
            problem = f"is set for {fleets} fleets of catches, and only one is supported. Sum them."
            problems.append(str(self.error("corFlag", problem)))
        if problems:
            raise InputError("\n".join(problems))

    def lacking(self) -> list[str]:
        """The settings that would be read, and are left out."""
        return [name for name in _READ if name not in self._heads]

    def error(self, name: str, problem: str) -> InputError:
        """An error that names a setting and its line."""
        if name not in self._heads:
            return InputError(f"model.cfg has no {name}, which {problem}")
        return self._heads[name].error(f"{name} {problem}")

    def words(self, name: str) -> list[str] | None:
        """A setting's words, without their quotes."""
        if name not in self._lines:
            return None
        return [word.strip("\"'“”‘’") for line in self._lines[name] for word in line.words]

    def numbers(self, name: str) -> np.ndarray | None:
        """A setting's numbers."""
        if name not in self._lines:
            return None
        return np.concatenate([[], *(line.numbers(None, name) for line in self._lines[name])])

    def integers(
        self, name: str, *counts: int, allowed: tuple[int, ...] | None = None
    ) -> list[int] | None:
        """A setting's whole numbers, as many as one of `counts`, with `NONE` for ``NA``."""
        if (numbers := self.numbers(name)) is None:
            return None
        numbers = np.nan_to_num(numbers, nan=NONE)
        if counts and len(numbers) not in counts:
            raise self.error(name, f"has {len(numbers)} numbers, and needs {counts[0]}.")
        if not ((numbers == numbers.round()) & (numbers >= NONE) & (numbers < 1e5)).all():
            raise self.error(name, "must be whole numbers from -1 to 99,999, or NA.")
        found = [int(number) for number in numbers]
        if allowed and (others := sorted(set(found) - set(allowed))):
            raise self.error(
                name, f"is {listed(others)}, and only {listed(allowed)} are supported."
            )
        return found

    def keys(self, name: str, rows: int, columns: int, row: str = "fleet") -> np.ndarray | None:
        """A matrix of keys. As in SAM, columns past the last age are not read."""
        if (found := self.integers(name)) is None:
            return None
        if set(found) == {NONE}:
            return np.full((rows, columns), NONE)
        widths = [len(line.words) for line in self._lines[name]]
        if len(widths) != rows or len(set(widths)) > 1 or widths[0] < columns:
            raise self.error(name, f"needs {rows} rows, one for each {row}, of {columns} keys.")
        if widths[0] > columns:
            self.notes[
                f"{name} has {widths[0]} columns, and only the first {columns} are used."
            ] = None
        return np.array(found, dtype=np.int64).reshape(rows, -1)[:, :columns]

    def by_age(self, name: str, ages: int) -> list[int] | None:
        """A row of keys, which may be written over several lines."""
        found = self.integers(name)
        if found is not None and len(found) > ages:
            self.notes[f"{name} has {len(found)} keys, and only the first {ages} are used."] = None
            return found[:ages]
        return self.integers(name, ages)

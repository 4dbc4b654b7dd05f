"""The lines and numbers of SAM's text files."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.io.tables._bytes import decode, read_bytes

MAX_FILE_BYTES = 2**23

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?")


@dataclass(frozen=True)
class TextLine:
    """A line that holds something, and where it is."""

    file: str
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        """What comes before any comment, split at blanks."""
        return self.text.partition("#")[0].split()

    def error(self, problem: str) -> InputError:
        """An error that names this line."""
        return InputError(f"{self.file}, line {self.number}: {problem}")

    def numbers(self, count: int | None, what: str) -> np.ndarray:
        """The first `count` numbers, or all, with NaN for ``NA``. `what` says what they are."""
        words = self.words[:count]
        values = np.array([self._number(word, what) for word in words])
        if len(words) < (count or 0):
            raise self.error(f"{count} numbers are needed here, for {what}; it has {len(words)}.")
        return values

    def integers(self, count: int, what: str) -> list[int]:
        """The first `count` numbers, which must be whole."""
        values = self.numbers(count, what)
        if not ((values == values.round()) & (np.abs(values) < 1e5)).all():
            raise self.error(f"{what} must be whole and under 100,000, not {quoted(self.text)}.")
        return [int(value) for value in values]

    def _number(self, word: str, what: str) -> float:
        plain = word.replace("−", "-")
        if plain.upper() in ("NA", "NAN"):
            return np.nan
        if _NUMBER.fullmatch(plain) and np.isfinite(
            value := float(plain.lower().replace("d", "e"))
        ):
            return value
        hint = "Write NA for a missing value."
        if re.search("[,;]", word):
            hint = (
                "Separate numbers by blanks, with a point for decimals and no mark for thousands."
            )
        raise self.error(f"{quoted(word)} is not a number, and should be, for {what}. {hint}")


def read_lines(path: Path, *, skip: int = 0) -> list[TextLine]:
    """The lines that are not blank, after the first `skip`."""
    text, _ = decode(read_bytes(path, limit=MAX_FILE_BYTES), path.name, strict=False)
    numbered = list(enumerate(text.split("\n"), start=1))[skip:]
    return [TextLine(path.name, number, line.strip()) for number, line in numbered if line.strip()]

"""TOML files as people type them."""

import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from torchassess._errors import InputError, caller_level
from torchassess.io.tables._bytes import MAX_TEXT_BYTES, decode, read_bytes

MAX_CHARACTERS = 5_000_000
MAX_DEPTH = 30


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file in any encoding, and warn if a name or value rests on a guess at that."""
    data = read_bytes(path.expanduser(), limit=MAX_TEXT_BYTES)
    text, guesses = decode(data, path.name, strict=False)
    document = _parse(text, path)
    if isinstance(version := document.get("format_version"), str) and re.fullmatch(
        "[0-9]", version
    ):
        document["format_version"] = int(version)
    if guesses and not (found := str(document)).isascii():
        if "\ufffd" in found:
            raise InputError(f"{path.name} mixes encodings in its names. Save it again as UTF-8.")
        warnings.warn(guesses[0], stacklevel=caller_level())
    return document


def _unpasted(text: str) -> str:
    """Without what a web page or a chat adds: code fences, and no-break spaces outside quotes."""
    text = re.sub(r"(?m)^```\w*[ \t]*(?=\r?$)", "", text)
    return re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f]""", lambda found: found[1] or " ", text)


def _parse(text: str, path: Path) -> dict[str, Any]:
    """Name the usual slips."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{path.name} has more than {MAX_CHARACTERS:,} characters, the limit for a TOML "
            "file. Move its data to tables, or split it."
        )
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_unpasted(text))
    except RecursionError:
        raise InputError(f"{path.name} nests more than {MAX_DEPTH} deep, the limit.") from None
    except ValueError as error:
        hint = ""
        if re.search("[“”‘’]", text):
            hint = ' Use straight quotes (").'
        elif re.search(r'"[^"\n]*\\', text):
            hint = " Write paths with forward slashes."
        raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from None

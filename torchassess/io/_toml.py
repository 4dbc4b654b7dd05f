"""TOML files as people type them."""

import re
import tomllib
from pathlib import Path
from typing import Any

from torchassess._errors import InputError
from torchassess.io._tables_bytes import read_text

MAX_CHARACTERS = 5_000_000
MAX_DEPTH = 30


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file in any encoding, and name the usual slips."""
    text = read_text(path)
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{path.name} has more than {MAX_CHARACTERS:,} characters, the limit for a TOML "
            "file. Move its data to tables, or split it."
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path.name} nests more than {MAX_DEPTH} deep, the limit.") from None
    except ValueError as error:
        hint = ""
        if re.search("[“”‘’]", text):
            hint = ' Use straight quotes (").'
        elif "\xa0" in text:
            hint = " Replace its non-breaking spaces, which pasting brings, with plain ones."
        elif re.search(r'"[^"\n]*\\', text):
            hint = " Write paths with forward slashes."
        raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from None

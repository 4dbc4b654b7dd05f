"""From a path to bytes or text: size limits, compression and encodings."""

import bz2
import codecs
import gzip
import hashlib
import io
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import Any

from torchassess._errors import InputError
from torchassess._wording import suggest

MAX_TABLE_BYTES = 2**30
MAX_TEXT_BYTES = 2**26

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ\x00": lzma}
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, *, limit: int) -> bytes:
    """The contents of a file (or a pipe) of at most `limit` bytes."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        size = path.stat().st_size
        check_size(size, path.name, limit)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(limit + 1)
    except FileNotFoundError:
        nearby = [found.name for found in path.parent.glob("*")]
        raise InputError(f"There is no file {path}.{suggest(path.name, nearby)}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    check_size(len(data), path.name, limit)
    return data


def check_size(size: int, name: str, limit: int) -> None:
    """Refuse contents of more than `limit` bytes."""
    if size > limit:
        raise InputError(
            f"{name} holds more than {limit // 2**20:,} MB, which is the limit. Check that it is "
            "the right file, and keep only the rows and columns that are needed."
        )


def decompress(data: bytes, name: str, *, limit: int, most: int | None = None) -> bytes:
    """Undo gzip, bzip2 or xz compression, if there is any; of the first `most` bytes, or all."""
    module = next((found for magic, found in _COMPRESSED.items() if data.startswith(magic)), None)
    if module is None:
        return data[:most]
    expanded = io.BytesIO()
    try:
        with module.open(io.BytesIO(data)) as file:
            if most is not None:
                return bytes(file.read(most))
            while chunk := file.read(2**24):
                expanded.write(chunk)
                check_size(expanded.tell(), name, limit)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy it again.") from error
    return expanded.getvalue()


def decode(data: bytes, name: str, *, strict: bool = True) -> tuple[str, list[str]]:
    """Text with ``\\n`` line ends, and a note if its encoding had to be inferred.

    A mixture of encodings would spell one name in two ways. It is refused if `strict`.
    """
    encoding = _marked_encoding(data)
    notes = []
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or (strict and _is_mostly_utf8(data)):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name} is {encoding.upper()} text, but line {line} is not. "
                "Save it again as UTF-8."
            ) from error
        encoding = "utf-8" if _is_mostly_utf8(data) else _code_page(data)
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
        notes.append(
            f"{name} is not UTF-8 and was read as {encoding}. Numbers are not affected; if a "
            "name looks wrong, save the file as UTF-8."
        )
    # Ctrl-Z ends files written by old DOS programs.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged. Save it again as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, notes


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file in any common encoding, with ``\\n`` line ends and no byte-order mark."""
    file = Path(path).expanduser()
    return decode(read_bytes(file, limit=MAX_TEXT_BYTES), file.name, strict=False)[0]


def file_sha256(path: str | os.PathLike[str]) -> str:
    """The hash of a file's bytes, as ``sha256sum`` prints it."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _marked_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by a zero in every other byte.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _is_mostly_utf8(data: bytes) -> bool:
    text = data[: 2**22].decode("utf-8", errors="replace")
    invalid = text.count("\ufffd")
    return len(re.findall("[^\0-\x7f]", text)) - invalid > 2 * invalid


def _code_page(data: bytes) -> str:
    """Western European where accents stand among plain letters; otherwise the likeliest."""
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    import charset_normalizer

    sample = b"\n".join(line for line in data[: 2**22].splitlines() if not line.isascii())
    best = charset_normalizer.from_bytes(sample).best()
    return best.encoding if best and not best.encoding.startswith("utf") else "cp1252"

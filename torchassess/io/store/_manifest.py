"""Which kind of run wrote each file of an output folder, and which runs may share one."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from torchassess._errors import InputError
from torchassess.io.tables._bytes import file_sha256

MANIFEST = ".torchassess-files.json"
_VERSION = 1
# These kinds use the same names for different tables, so a folder holds one of them.
_RIVALS = {
    "index": "a survey index",
    "assessment": "an assessment",
    "posterior": "a posterior",
    "simulation": "a simulation test",
    "comparison": "a comparison",
}
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError)

Manifest = dict[str, dict[str, str]]  # kind of run -> relative path -> sha256


def read_manifest(folder: Path) -> Manifest:
    """The listed files that lie inside `folder` and are still as they were written."""
    found = {kind: dict(_intact(folder, files)) for kind, files in _listed(folder).items()}
    return {kind: files for kind, files in found.items() if files}


def _listed(folder: Path) -> Manifest:
    try:
        runs = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"]
        found = {kind: dict(files.items()) for kind, files in runs.items()}
    except _DAMAGE:
        return {}
    if files := found.pop("results", None):  # Release 0.1.0 gave several kinds this one name.
        present = files.keys() & {path.name for path in folder.iterdir()}
        found.setdefault(_kind_of(folder, present), {}).update(files)
    return found


def write_manifest(manifest: Manifest, folder: Path) -> None:
    document = {"format_version": _VERSION, "files": manifest}
    (folder / MANIFEST).write_text(json.dumps(document, indent=1), encoding="utf-8")


def saved_fit_kind(folder: Path) -> str | None:
    """The kind of the fit in `folder`, "index" or "assessment", if it holds one."""
    with suppress(*_DAMAGE):
        kind = json.loads((folder / "fit.json").read_text(encoding="utf-8"))["kind"]
        return kind if kind in _RIVALS else None
    return None


def refuse_rivals(folder: Path, kind: str) -> None:
    """Refuse to put a run of this kind where another kind has results with the same names."""
    held = {run for run, files in _listed(folder).items() if any(_intact(folder, files))}
    if not held & {*_RIVALS}:  # A copy of a folder often lacks its hidden manifest.
        held.add(_kind_of(folder, {path.name for path in folder.glob("*.json")}))
    if kind in _RIVALS and (others := [_RIVALS[k] for k in _RIVALS if k in held - {kind}]):
        raise InputError(
            f"{folder} holds {' and '.join(others)}, which {_RIVALS[kind]} would replace. "
            "Choose another folder, or delete that one first."
        )


def _intact(folder: Path, files: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Each is hashed only when it is reached, and the small records come first."""
    for name in sorted(files, key=lambda name: not name.endswith(".json")):
        path = folder / name
        with suppress(*_DAMAGE):
            if (
                path.resolve().is_relative_to(folder.resolve())
                and ".." not in Path(name).parts
                and not Path(name).is_absolute()
                and path.is_file()
                and file_sha256(path) == files[name]
            ):
                yield name, files[name]


def _kind_of(folder: Path, names: set[str]) -> str:
    if "sample.json" in names:
        return "posterior"
    if "fits.csv" in names:
        return "simulation"
    return saved_fit_kind(folder) or "report"

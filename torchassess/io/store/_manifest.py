"""Which kind of run wrote each file of an output folder, and which runs may share one."""

import json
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
    try:
        runs = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"]
        found = {
            kind: {
                name: digest for name, digest in files.items() if _is_intact(folder, name, digest)
            }
            for kind, files in runs.items()
        }
    except _DAMAGE:
        return {}
    if files := found.pop("results", None):  # Release 0.1.0 gave several kinds this one name.
        found.setdefault(_kind_of(folder, files), {}).update(files)
    return {kind: files for kind, files in found.items() if files}


def write_manifest(manifest: Manifest, folder: Path) -> None:
    document = {"format_version": _VERSION, "files": manifest}
    (folder / MANIFEST).write_text(json.dumps(document, indent=1), encoding="utf-8")


def saved_fit_kind(folder: Path) -> str | None:
    """The kind of the fit in `folder`, "index" or "assessment", if it holds one."""
    with suppress(*_DAMAGE):
        kind = json.loads((folder / "fit.json").read_text(encoding="utf-8"))["kind"]
        return kind if kind in _RIVALS else None
    return None


def refuse_rivals(folder: Path, kind: str, manifest: Manifest) -> None:
    """Refuse to put a run of this kind where another kind has results with the same names."""
    held = {*manifest}
    if not held & {*_RIVALS}:  # A copy of a folder often lacks its hidden manifest.
        held.add(_kind_of(folder, {path.name for path in folder.glob("*.json")}))
    if kind in _RIVALS and (others := [_RIVALS[k] for k in _RIVALS if k in held - {kind}]):
        raise InputError(
            f"{folder} holds {' and '.join(others)}, which {_RIVALS[kind]} would replace. "
            "Choose another folder, or delete that one first."
        )


def _is_intact(folder: Path, name: str, digest: str) -> bool:
    path = folder / name
    return (
        path.resolve().is_relative_to(folder.resolve())
        and ".." not in Path(name).parts
        and not Path(name).is_absolute()
        and path.is_file()
        and file_sha256(path) == digest
    )


def _kind_of(folder: Path, names: dict[str, str] | set[str]) -> str:
    if "sample.json" in names:
        return "posterior"
    if "fits.csv" in names:
        return "simulation"
    return saved_fit_kind(folder) or "report"

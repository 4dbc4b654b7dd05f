"""An output folder that holds one whole run's results, beside whatever else the user keeps there.

A run writes into a hidden staging folder, which is published only when the run has finished. A
manifest records the hash of each published file. A later run replaces or removes only files
that still have their recorded hash; any other file is the user's.
"""

import itertools
import json
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchassess._errors import InputError
from torchassess.io.tables._bytes import file_sha256

MANIFEST = ".torchassess-files.json"
_MANIFEST_VERSION = 1
# A saved fit is recognised by this file, so it is the first to go and the last to arrive.
_KEYSTONE = "fit.json"

_Manifest = dict[str, dict[str, str]]  # kind of run -> relative path -> sha256


def check_writable(out: str | os.PathLike[str]) -> None:
    """Refuse, before any long work, a folder that results could not be written to."""
    _make_staging(Path(out).expanduser()).rmdir()


@contextmanager
def output_folder(
    out: str | os.PathLike[str], *, update: bool = False, kind: str = "results"
) -> Iterator[Path]:
    """Give an empty folder to write into, and publish it as `out` if no error is raised.

    Parameters
    ----------
    update
        Keep the files of an earlier run that this run does not write again.
    kind
        Only earlier files of the same kind are removed, so that results can share a folder with
        the example or the converted model that they came from.
    """
    target = Path(out).expanduser()
    staging = _make_staging(target)
    try:
        fresh = staging / "new"
        fresh.mkdir()
        yield fresh
        _publish(fresh, target, staging / "old", update=update, kind=kind)
    except OSError as error:
        raise InputError(
            f"The results could not be written to {target}: {error.strerror or error}. "
            "Nothing there has changed."
        ) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _make_staging(target: Path) -> Path:
    """A new hidden folder on the same file system as `target`, so that renaming is atomic."""
    absolute = target.absolute()
    nearest = next(path for path in (absolute, *absolute.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so {target} cannot be a folder. Choose another.")
    staging = nearest / f".torchassess-{uuid.uuid4().hex[:12]}"
    try:
        staging.mkdir()
    except OSError as error:
        raise InputError(
            f"Results cannot be written to {target}: {error.strerror}. Choose another folder."
        ) from error
    return staging


def _publish(fresh: Path, target: Path, old: Path, *, update: bool, kind: str) -> None:
    written = {
        path.relative_to(fresh).as_posix(): file_sha256(path)
        for path in sorted(fresh.rglob("*"))
        if path.is_file() and path.name != MANIFEST
    }
    earlier = _unchanged_files(target)
    stale = set() if update else set(earlier.get(kind, {})) - set(written)
    manifest = {
        run: {name: digest for name, digest in files.items() if name not in {*stale, *written}}
        for run, files in earlier.items()
    }
    manifest.setdefault(kind, {}).update(written)
    document = {"format_version": _MANIFEST_VERSION, "files": manifest}
    (fresh / MANIFEST).write_text(json.dumps(document, indent=1), encoding="utf-8")
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        fresh.rename(target)
        return

    ours = {MANIFEST, *itertools.chain.from_iterable(earlier.values())}
    arriving = sorted([*written, MANIFEST], key=lambda name: name == _KEYSTONE)
    moves, set_aside = [], []
    for name in [*reversed(arriving), *stale]:
        path = target / name
        if name in ours or (path.is_file() and file_sha256(path) == written[name]):
            moves.append((path, old / name))
        elif os.path.lexists(path):
            set_aside.append((path, _unused_name(path)))
    moves = [move for move in moves + set_aside if os.path.lexists(move[0])]
    _move_all(moves + [(fresh / name, target / name) for name in arriving])
    for folder in {(target / name).parent for name in stale} - {target}:
        if not any(folder.iterdir()):
            folder.rmdir()
    for path, kept in set_aside:
        message = f"{path} was not an earlier result as written, so it is kept as {kept.name}."
        warnings.warn(message, stacklevel=4)


def _unchanged_files(target: Path) -> _Manifest:
    """The manifest's files that lie inside `target` and are still as they were written."""
    try:
        runs = json.loads((target / MANIFEST).read_text(encoding="utf-8"))["files"]
        return {
            run: {
                name: digest
                for name, digest in files.items()
                if (target / name).resolve().is_relative_to(target.resolve())
                and ".." not in Path(name).parts
                and not Path(name).is_absolute()
                and (target / name).is_file()
                and file_sha256(target / name) == digest
            }
            for run, files in runs.items()
        }
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {}


def _unused_name(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}.kept-{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move or, after an error or an interrupt, none."""
    begun = []
    try:
        for source, destination in moves:
            destination.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, destination))
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(begun):
            if not os.path.lexists(source):
                destination.replace(source)
        raise

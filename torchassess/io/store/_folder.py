"""An output folder that holds one whole run's results, beside whatever else the user keeps there.

A run writes into a hidden staging folder, which is published only when the run has finished. A
manifest records the hash of each published file. A later run replaces or removes only files
of its own kind that still have their recorded hash; a file that is not listed is the user's.
"""

import itertools
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchassess._arguments import refuse_argument
from torchassess._errors import InputError, caller_level
from torchassess.io.store._manifest import MANIFEST, read_manifest, refuse_rivals, write_manifest
from torchassess.io.tables._bytes import file_sha256

# A saved fit is recognised by this file, so it is the first to go and the last to arrive.
_KEYSTONE = "fit.json"


def check_writable(out: str | os.PathLike[str], kind: str | None = None) -> None:
    """Refuse, before any long work, a folder that results of this kind could not be written to."""
    target = Path(out).expanduser()
    if kind is not None:
        refuse_rivals(target, kind)
    _make_staging(target).rmdir()


@contextmanager
def output_folder(
    out: str | os.PathLike[str], *, kind: str, update: bool = False
) -> Iterator[Path]:
    """Give an empty folder to write into, and publish it as `out` if no error is raised.

    Parameters
    ----------
    kind
        Only earlier files of the same kind are replaced or removed, so that results can share a
        folder with the example or the converted model that they came from.
    update
        Add to the run that is there: its files may be written again, and none is removed.
    """
    if not isinstance(out, str | os.PathLike):
        refuse_argument("The folder", "a path", out)
    target = Path(out).expanduser()
    check_writable(target, None if update else kind)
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
    earlier = read_manifest(target)
    owners = {name: run for run, files in earlier.items() for name in files}
    stale = set() if update else set(earlier.get(kind, {})) - set(written)
    # A report that stands alone gives way to a run's own, and is set aside like a user's file.
    ours = {MANIFEST, *(name for name in owners if update or owners[name] == kind)}
    for name in sorted(written.keys() & owners.keys() - ours):
        if owners[name] != "report" and earlier[owners[name]][name] != written[name]:
            raise InputError(
                f"{target / name} belongs to the {owners[name]} in that folder, and would be "
                "replaced. Choose another folder, or delete that file first."
            )
    manifest = {
        run: {name: digest for name, digest in files.items() if name not in {*stale, *written}}
        for run, files in earlier.items()
    }
    for name, digest in written.items():
        manifest.setdefault(owners.get(name, kind) if update else kind, {})[name] = digest
    write_manifest(manifest, fresh)
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        fresh.rename(target)
        return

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
        warnings.warn(message, stacklevel=caller_level())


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

"""Run one job, on whichever machine it is given to, unless its results are there already.

The command runs in a process of its own, so one that crashes takes no worker with it. Its folder
is published whole, and the record that marks the job as finished is written last.
"""

import hashlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from torchassess._errors import FitError, InputError
from torchassess.batch._jobs import OUT, texts
from torchassess.io import (
    check_format,
    file_sha256,
    format_header,
    output_folder,
    read_json,
    read_toml,
    write_json,
)

RECORD, FORMAT, VERSION = "job.json", "batch job", 1

Status = Literal["done", "failed checks", "error", "skipped"]

_STATUSES: dict[int, Status] = {0: "done", 3: "failed checks"}
_LONGEST_MESSAGE = 500
# The kinds of result that are not named after their command.
_KINDS = {
    "assess": "assessment",
    "compare": "comparison",
    "convert": "model",
    "sample": "posterior",
    "simulate": "simulation",
}


@dataclass(frozen=True)
class Task:
    """A job as a command line, to be run in `folder`, with results in ``out / name``."""

    name: str
    arguments: tuple[str, ...]
    needs: tuple[str, ...]
    folder: Path
    out: Path

    @property
    def words(self) -> list[str]:
        """The arguments, with the real path of the results."""
        return [argument.replace(OUT, str(self.out)) for argument in self.arguments]


@dataclass(frozen=True)
class JobOutcome:
    """How a job ended. `reused` says that an earlier run had finished it."""

    name: str
    status: Status
    seconds: float = 0.0
    reused: bool = False
    message: str = ""


def run_task(task: Task) -> JobOutcome:
    """Run the job if need be. Whatever goes wrong is told in the outcome."""
    started, target = time.perf_counter(), task.out / task.name
    try:
        fingerprint = _fingerprint(task)
        if (earlier := _finished(task.name, target / RECORD, fingerprint)) is not None:
            return earlier
        (target / RECORD).unlink(missing_ok=True)
        with output_folder(
            target, kind=_KINDS.get(task.arguments[0], task.arguments[0])
        ) as staging:
            status = _run(task, staging)
        seconds = time.perf_counter() - started
        facts = {"arguments": task.arguments, "fingerprint": fingerprint, "status": status}
        partial = target / f".{RECORD}.partial"
        write_json(format_header(FORMAT, VERSION) | facts | {"seconds": seconds}, partial)
        partial.replace(target / RECORD)
    except (InputError, FitError, OSError, ValueError) as error:
        return JobOutcome(task.name, "error", time.perf_counter() - started, message=str(error))
    return JobOutcome(task.name, status, seconds)


def _run(task: Task, staging: Path) -> Status:
    command, *options = task.words
    # Without -P, a Python file that lay beside the jobs file could be imported.
    python = [sys.executable, "-P", "-m", "torchassess.batch._child"]
    log = task.out / f"{task.name}.log"
    with (
        log.open("wb") as output,
        subprocess.Popen(
            [*python, command, f"--out={staging}", *options],
            cwd=task.folder,
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
        ) as process,
    ):
        code = process.wait()
    text = log.read_text("utf-8", "replace").replace(str(staging), str(task.out / task.name))
    log.write_text(text, "utf-8")
    if code in _STATUSES and any(staging.iterdir()):
        return _STATUSES[code]
    if code < 0:
        raise FitError(f"Its process was ended by signal {-code}, perhaps for want of memory.")
    _, found, message = f"\n{text}".rpartition("\nError: ")
    last = message if found else text.strip().rpartition("\n")[2]
    raise FitError(" ".join(last.split())[:_LONGEST_MESSAGE] or f"It ended with status {code}.")


def _finished(name: str, record: Path, fingerprint: str) -> JobOutcome | None:
    with suppress(InputError, KeyError, TypeError, ValueError):  # Then the job is run again.
        document = read_json(record)
        check_format(document, kind=FORMAT, version=VERSION, source=record)
        if document["fingerprint"] == fingerprint and document["status"] in _STATUSES.values():
            return JobOutcome(name, document["status"], float(document["seconds"]), reused=True)
    return None


def _fingerprint(task: Task) -> str:
    """A hash of the arguments, but for the device, and of the files that they lead to."""
    arguments = [word for word in task.arguments if not word.startswith("--device=")]
    hashes = [file_sha256(path) for path in _inputs(task.words[1:], task.folder)]
    return hashlib.sha256(json.dumps([arguments, hashes]).encode()).hexdigest()


def _inputs(words: Iterable[str], folder: Path, *, follow: bool = True) -> Iterator[Path]:
    """The files that the words name: a folder's own files, and a model file's tables too."""
    for word in words:
        pieces = word.split("=", 2)  # As in --index=survey=PATH.
        names = ["=".join(pieces[start:]) for start in range(len(pieces))]
        for name in dict.fromkeys([*names, *(name.rpartition("#")[0] for name in names)]):
            path = folder / os.path.expanduser(name)  # noqa: PTH111, which cannot raise
            if name and os.path.isdir(path):  # noqa: PTH112
                yield from sorted(each for each in path.iterdir() if each.is_file())
            elif os.path.isfile(path):  # noqa: PTH113
                yield path
                if path.suffix.lower() == ".toml" and follow:
                    yield from _inputs(texts(read_toml(path)), path.parent, follow=False)
                elif path.suffix.lower() == ".shp":
                    yield from filter(Path.is_file, map(path.with_suffix, (".dbf", ".prj")))

"""The jobs file: which commands to run, with which options, and what each waits for."""

import graphlib
import hashlib
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchassess._errors import InputError
from torchassess._wording import as_keyword, listed, quoted, suggest
from torchassess.io import check_format, read_toml

FORMAT, VERSION = "batch jobs", 1
MAX_JOBS = 100_000
#: In an option, this stands for the folder that holds every job's results.
OUT = "{out}"

_KEYS = ("format", "format_version", "out", "seed", "job")
_NAME = re.compile(r"\w(?:[\w -]{0,98}\w)?")
_RESULT = re.compile(re.escape(OUT) + r"/([^/]+)")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


@dataclass(frozen=True)
class Job:
    """One run of a command.

    Attributes
    ----------
    options
        By their names on the command line, with underscores for hyphens.
    seed
        For a command that takes one and is given none. It follows from the file's and the name.
    needs
        The jobs whose results the options refer to.
    """

    name: str
    command: str
    options: Mapping[str, Any]
    seed: int
    needs: tuple[str, ...] = ()


@dataclass(frozen=True)
class JobsFile:
    """The jobs, each after those that it needs.

    Attributes
    ----------
    folder
        The file's own, to which its paths are relative.
    wholes
        By name, the parts of each job that was split.
    """

    folder: Path
    out: Path | None
    jobs: list[Job]
    wholes: dict[str, list[str]] = field(default_factory=dict)


def read_jobs(path: Path) -> JobsFile:
    """Read a jobs file, and check all but the commands' own options."""
    document = read_toml(path)
    header = {"format": FORMAT, "format_version": VERSION} | document
    check_format(header, kind=FORMAT, version=VERSION, source=path.name)
    for key in document.keys() - _KEYS:
        raise InputError(f"{path.name} has no setting {quoted(key)}.{suggest(key, _KEYS)}")
    entries, out = document.get("job"), document.get("out")
    if not (entries and isinstance(entries, list) and all(isinstance(e, dict) for e in entries)):
        raise InputError(f"{path.name} lists no jobs. Start each with a line [[job]].")
    if not isinstance(out, str | None):
        raise InputError(f"{path.name}: out must be the path of a folder, in quotes.")
    seed = _whole_number(document.get("seed", 0), 0, f"{path.name}: seed")
    jobs: list[Job] = []
    wholes: dict[str, list[str]] = {}
    for number, entry in enumerate(entries, 1):
        where = f"{path.name}, job {number}"
        for options in _combinations(entry, where):
            count = options.pop("split", None)
            job = _job(options, seed, where)
            parts = [job] if count is None else _parts(job, count, where)
            if count is not None:
                wholes[job.name] = [part.name for part in parts]
            jobs += parts
            if len(jobs) > MAX_JOBS:
                raise InputError(f"{path.name} has more than {MAX_JOBS:,} jobs, the limit.")
    _require_distinct([*(job.name for job in jobs), *wholes], path.name)
    folder = path.absolute().parent
    results = None if out is None else folder / Path(out).expanduser()
    return JobsFile(folder, results, _in_order(jobs, path.name), wholes)


def texts(value: Any) -> Iterator[str]:
    """Every piece of text within nested lists and tables."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts(item)


def _whole_number(value: Any, least: int, what: str) -> int:
    if type(value) is not int or value < least:
        raise InputError(f"{what} must be a whole number of {least} or more, not {quoted(value)}.")
    return value


def _combinations(entry: dict[str, Any], where: str) -> Iterator[dict[str, Any]]:
    """The entry, once for each combination of its ``for_each`` values."""
    entry = dict(entry)
    lists = entry.pop("for_each", {})
    if not isinstance(lists, dict) or not all(isinstance(v, list) and v for v in lists.values()):
        raise InputError(f'{where}: write for_each as {{ species = ["cod", "hake"] }}.')
    if math.prod(map(len, lists.values())) > MAX_JOBS:
        raise InputError(f"{where}: for_each makes more than {MAX_JOBS:,} jobs, the limit.")
    for values in itertools.product(*lists.values()):
        chosen = dict(zip(lists, values, strict=True)) | {"out": OUT}
        yield {key.replace("-", "_"): _filled(v, chosen, where) for key, v in entry.items()}


def _filled(value: Any, chosen: Mapping[str, Any], where: str) -> Any:
    def lookup(match: re.Match[str]) -> Any:
        if match[1] not in chosen:
            hint = suggest(match[1], chosen)
            raise InputError(f"{where}: for_each gives no values for {quoted(match[0])}.{hint}")
        return chosen[match[1]]

    if isinstance(value, list):
        return [_filled(item, chosen, where) for item in value]
    if not isinstance(value, str):
        return value
    if whole := _PLACEHOLDER.fullmatch(value):
        return lookup(whole)
    return _PLACEHOLDER.sub(lambda match: str(lookup(match)), value)


def _job(options: dict[str, Any], seed: int, where: str) -> Job:
    name = unicodedata.normalize("NFC", str(options.pop("name", "")))
    command = options.pop("command", None)
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{where}: a job needs a name for its folder, of up to 100 letters, digits, hyphens, "
            f"underscores and inner spaces; got {quoted(name)}."
        )
    if not isinstance(command, str):
        raise InputError(f'{where}: a job needs a command, such as command = "index".')
    needs = dict.fromkeys(need for text in texts(options) for need in _RESULT.findall(text))
    digest = hashlib.sha256(f"{seed}/{name}".encode()).digest()
    return Job(name, as_keyword(command), options, int.from_bytes(digest[:4]) >> 1, tuple(needs))


def _parts(job: Job, count: Any, where: str) -> list[Job]:
    """Share out a simulation's replicates. All parts have the whole's seed."""
    if job.command != "simulate":
        raise InputError(f'{where}: only a job with command = "simulate" can be split.')
    total = _whole_number(job.options.get("replicates"), 1, f"{where}: replicates")
    first = _whole_number(job.options.get("first", 0), 0, f"{where}: first")
    count = min(_whole_number(count, 1, f"{where}: split"), total, MAX_JOBS + 1)
    edges = itertools.pairwise(first + total * part // count for part in range(count + 1))
    spans = [{"first": start, "replicates": stop - start} for start, stop in edges]
    return [
        Job(f"{job.name}.{part}", job.command, {**job.options, **span}, job.seed, job.needs)
        for part, span in enumerate(spans, 1)
    ]


def _require_distinct(names: list[str], source: str) -> None:
    seen = set()
    for name in names:
        if name.casefold() in seen:  # Some file systems ignore case.
            raise InputError(
                f"{source} has two jobs named {quoted(name)}. With for_each, put its values in the "
                'name, as in name = "index-{species}".'
            )
        seen.add(name.casefold())


def _in_order(jobs: list[Job], source: str) -> list[Job]:
    by_name = {job.name: job for job in jobs}
    for job in jobs:
        for need in (need for need in job.needs if need not in by_name):
            raise InputError(
                f"{source}: job {quoted(job.name)} uses the results of {quoted(need)}, which is "
                f"not a job.{suggest(need, by_name)}"
            )
    try:
        order = list(graphlib.TopologicalSorter({j.name: j.needs for j in jobs}).static_order())
    except graphlib.CycleError as error:
        circle = listed([quoted(name) for name in error.args[1][1:]])
        raise InputError(f"{source}: a job cannot wait for its own results: {circle}.") from None
    return [by_name[name] for name in order]

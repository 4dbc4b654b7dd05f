"""Running numbered replicates in blocks, each saved as it ends so that none is run twice."""

import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess.io import read_csv, write_csv

Row = dict[str, Any]
Progress = Callable[[str], None] | None

_KEYS = ("replicate", "scenario", "method", "ok")


@dataclass(frozen=True)
class Experiment:
    """One part of a study.

    Attributes
    ----------
    run
        Takes replicates' numbers and the seed. Each row that it yields has ``replicate``,
        ``scenario``, ``method`` and ``ok``, and whatever was measured. A failed fit has a row too.
    block
        How many replicates to run, and save, together.
    settings
        The types of further columns that every row has. All other columns are numbers.
    """

    name: str
    run: Callable[[Sequence[int], int], Iterator[Row]]
    block: int
    settings: Mapping[str, type] = field(default_factory=dict)


def stream(seed: int, purpose: str, replicate: int) -> np.random.Generator:
    """A replicate's own random numbers, whichever others are run and in whatever order."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), replicate])


def require_whole(name: str, value: object, least: int) -> None:
    """Refuse a count or seed that is not a whole number of at least `least`."""
    if not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def run_replicates(
    experiment: Experiment, count: int, seed: int, folder: Path | None, progress: Progress
) -> pd.DataFrame:
    """The rows of replicates 0 to `count` − 1. Those that `folder` holds are read, not run."""
    blocks = [_read_block(path, experiment.settings) for path in _saved(experiment, folder)]
    done = {number for block in blocks for number in block["replicate"]}
    waiting = [number for number in range(count) if number not in done]
    for start in range(0, len(waiting), experiment.block):
        if progress is not None:
            progress(
                f"{experiment.name}: {count - len(waiting) + start} of {count} replicates done"
            )
        numbers = waiting[start : start + experiment.block]
        blocks.append(pd.DataFrame(experiment.run(numbers, seed)))
        if folder is not None:
            _save_block(blocks[-1], folder / f"{experiment.name}.{numbers[0]}-{numbers[-1]}.csv")
    rows = (
        pd.concat(blocks).drop_duplicates(list(_KEYS[:3])).sort_values("replicate", kind="stable")
    )
    return rows[rows["replicate"] < count].reset_index(drop=True)


def _saved(experiment: Experiment, folder: Path | None) -> list[Path]:
    return [] if folder is None else sorted(folder.glob(f"{experiment.name}.*.csv"))


def _read_block(path: Path, settings: Mapping[str, type]) -> pd.DataFrame:
    text = ("scenario", "method", *(name for name, kind in settings.items() if kind is str))
    block = read_csv(path, text=text)
    if not (
        {*_KEYS, *settings} <= set(block)
        and all(pd.api.types.is_numeric_dtype(block[name]) for name in block if name not in text)
        and pd.api.types.is_integer_dtype(block["replicate"])
        and pd.api.types.is_bool_dtype(block["ok"])
    ):
        raise InputError(f"{path} is damaged. Delete it, and its replicates will be run again.")
    return block


def _save_block(block: pd.DataFrame, path: Path) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_csv(block, partial)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path} could not be written: {error.strerror or error}.") from error

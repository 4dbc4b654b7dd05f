"""One species' catch in every usable haul of an exchange file."""

import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchassess._arguments import as_count, as_number, as_path, refuse_argument
from torchassess._errors import InputError, caller_level
from torchassess._wording import listed, places
from torchassess.io.datras._keys import at_age, weights
from torchassess.io.datras._records import KEY, Records, is_exchange_file, read_records
from torchassess.io.tables._table import Table, TableSource, file_table, open_file, read_table

# SpecVal of a record whose numbers can be used: with lengths, and as a total alone.
_COUNTED = (1, 10, 4, 7)
_MOST_CLASSES = 500


def read_datras(
    path: str | os.PathLike[str],
    species: int | Iterable[int] | None = None,
    *,
    plus_age: int | None = None,
    length_class: float | None = None,
    valid: Iterable[str] = ("V",),
) -> pd.DataFrame:
    """Read an ICES DATRAS exchange file as hauls, with a zero wherever the species was not caught.

    A warning counts the hauls that are left out. It, and how ages and weights were found, are in
    the table's ``attrs["notes"]``.

    Parameters
    ----------
    species
        Its AphiaID or ITIS code, or several codes to add together. Needed if the file has several.
    plus_age
        The last age, which holds all older fish. By default, the oldest that was read.
    length_class
        A width in cm, to add a column for each class, named by its lower edge: ``length_20``.
    valid
        The values of ``HaulVal`` to keep.

    Returns
    -------
    A row for each haul. ``count``, ``weight_kg`` and ``age_1`` and so on are what that tow caught,
    and its effort is ``hours``, ``door_swept_km2`` or ``wing_swept_km2``.
    """
    if plus_age is not None:
        plus_age = as_count("plus_age", plus_age, least=0)
    if (
        length_class is not None
        and not (length_class := as_number("length_class", length_class)) > 0
    ):
        refuse_argument("length_class", "a width in cm above zero", length_class)
    records = read_records(as_path("path", path))
    table, left_out, notes = _tabulate(records, species, plus_age, length_class, valid)
    for note in left_out:
        warnings.warn(note, stacklevel=caller_level())
    table.attrs["notes"] = [*left_out, *notes]
    return table


def read_hauls(source: TableSource) -> Table:
    """Any table of hauls, or an exchange file with its species after a ``#``."""
    if not isinstance(source, str | os.PathLike):
        return read_table(source, role="hauls")
    file = open_file(source)
    if not is_exchange_file(file.path, file.data):
        return file_table(file, "hauls")
    records = read_records(file.path, file.data)
    frame, left_out, notes = _tabulate(records, file.part, None, None, "V")
    table = read_table(frame, role="hauls")
    return replace(table, name=file.name, sha256=records.sha256, notes=(*left_out, *notes))


def _tabulate(
    records: Records,
    species: object,
    plus_age: int | None,
    length_class: float | None,
    valid: Iterable[str],
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The hauls, what was left out or is in doubt, and further notes."""
    lengths, samples = _of_species(records, species)
    hauls, fish = _joined(records, lengths)
    fish = _raised(fish, hauls)
    hauls, left_out = _usable(hauls, fish, [code.upper() for code in valid], records.name)
    fish = fish[fish["place"].isin(hauls.index)]
    measured = fish[fish["mm"].notna()]
    (ages, age_notes), (kg, kg_notes) = (
        at_age(measured, samples, plus_age),
        weights(measured, samples),
    )
    parts = pd.concat([kg, ages, _at_length(measured, length_class)], axis=1)
    # A haul with a fish that was not measured or aged has no such total, and not a smaller one.
    unknown = parts.reindex(fish.index).isna().groupby(fish["place"]).any()
    sums = parts.groupby(measured["place"]).sum().reindex(hauls.index, fill_value=0.0)
    sums = sums.mask(unknown.reindex(hauls.index, fill_value=False))
    table = hauls[
        [*KEY, "survey", "month", "day_night", "rectangle", "lon", "lat", "depth"]
    ].assign(
        hours=hauls["minutes"] / 60,
        door_swept_km2=(hauls["metres"] * hauls["doors"] / 1e6).replace(0, np.nan),
        wing_swept_km2=(hauls["metres"] * hauls["wings"] / 1e6).replace(0, np.nan),
        count=fish.groupby("place")["number"].sum().reindex(hauls.index, fill_value=0.0),
    )
    table = table.astype({"year": int, "quarter": int, "haul": "Int64", "month": "Int64"})
    return table.join(sums).reset_index(drop=True), left_out, age_notes + kg_notes


def _of_species(records: Records, species: object) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The length and age records of the species, under any of its codes."""
    lengths, ages = records.lengths, records.ages
    both = pd.concat([table[["code", "aphia"]].astype(float) for table in (lengths, ages)])
    aphia = both.dropna().drop_duplicates("code").set_index("code")["aphia"]

    def named(table: pd.DataFrame) -> pd.Series:
        return table["aphia"].fillna(table["code"].map(aphia)).fillna(table["code"]).astype(float)

    present = [int(code) for code in named(lengths).value_counts().index]
    how = f"Give species=, --species, or its code after the file's name: {records.name}#CODE."
    if species is None and len(present) != 1:
        raise InputError(f"{records.name} holds the species {listed(present, most=12)}. {how}")
    words: Any = re.split(r"[\s,+]+", species.strip()) if isinstance(species, str) else species
    try:
        given = present if species is None else [int(code) for code in np.ravel(words).tolist()]
    except (TypeError, ValueError):
        refuse_argument("species", f"a code, such as {present[0]}", species)
    codes = {int(aphia.get(code, code)) for code in given}
    if absent := sorted(codes - set(present)):
        raise InputError(
            f"{records.name} has no lengths of species {listed(absent)}. Its commonest are "
            f"{listed(present, most=12)}."
        )
    own = lengths[named(lengths).isin(codes)]
    unmatched = lengths[lengths["aphia"].isna() & ~lengths["code_type"].isin(own["code_type"])]
    if len(unmatched):
        raise InputError(
            f"{records.name} codes some species by type {listed(unmatched['code_type'].unique())}, "
            "with no ValidAphiaID, so hauls that use it would pass for zeros. Give the species' "
            "code in each system, or download the file again."
        )
    return own, ages[named(ages).isin(codes)]


def _joined(records: Records, lengths: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The hauls, and the length records with the ``place`` of each one's haul."""
    hauls = records.hauls
    if (twice := hauls.duplicated(KEY)).any():
        raise InputError(
            f"{records.name} repeats a haul in {places(hauls['line'][twice], 'line')}. Remove the "
            "repeats; two downloads may overlap."
        )
    fish = lengths.merge(hauls[KEY].assign(place=hauls.index), on=KEY, how="left")
    if (lost := fish["place"].isna()).any():
        raise InputError(
            f"{records.name} has lengths with no HH record of their haul, in "
            f"{places(fish['line'][lost], 'line')}. Download the same years for HH and HL."
        )
    return hauls, fish.astype({"place": int})


def _raised(fish: pd.DataFrame, hauls: pd.DataFrame) -> pd.DataFrame:
    """The records with ``number`` as the fish in the tow; NaN where that cannot be told."""
    own = hauls.loc[fish["place"]].set_axis(fish.index)
    is_hourly = own["data_type"] == "C"
    number = fish["number"] * fish["raising"].fillna(is_hourly.map({True: 1.0, False: np.nan}))
    # A record with no length gives the total of its sex and category, unless others have lengths.
    group = fish.groupby(["place", "code", "sex", "category"], dropna=False)
    is_bare = group["mm"].transform("count") == 0
    number = number.mask(is_bare, fish["total"].where(group.cumcount() == 0, 0.0))
    number = number.where(fish["validity"].isin(_COUNTED) & own["data_type"].isin([*"RSPC"]))
    raised = fish.assign(number=number.mask(is_hourly, number * own["minutes"] / 60))
    return raised[raised["number"] != 0]


def _usable(
    hauls: pd.DataFrame, fish: pd.DataFrame, valid: list[str], name: str
) -> tuple[pd.DataFrame, list[str]]:
    has_record = hauls.index.isin(fish["place"])
    reasons = {
        f"HaulVal {code or 'missing'}": hauls["validity"] == code
        for code in sorted(set(hauls["validity"]) - set(valid))
    }
    reasons |= {
        "no duration": ~(hauls["minutes"] > 0),
        "no position": hauls["lon"].isna() | hauls["lat"].isna(),
        "no species recorded": (hauls["recorded"] == 0) & ~has_record,
        "an unusable record of the species": hauls.index.isin(fish["place"][fish["number"].isna()]),
    }
    kept, counts = np.ones(len(hauls), dtype=bool), []
    for reason, hit in reasons.items():
        counts += [f"{(kept & hit).sum():,} with {reason}"] * bool((kept & hit).any())
        kept = kept & ~np.asarray(hit)
    account = (
        f"{name}: {(~kept).sum():,} of {len(hauls):,} hauls are left out: {', '.join(counts)}."
    )
    if not kept.any():
        raise InputError(f"{account} Check the file, and which values of HaulVal are kept.")
    notes = [account] * bool(counts)
    if doubtful := int((kept & (hauls["recorded"] > 1) & ~has_record).sum()):
        notes.append(
            f"{name}: {doubtful:,} hauls recorded only some standard species (StdSpecRecCode), and "
            "not this one. They count as zeros; check that it was among those looked for."
        )
    return hauls[kept], notes


def _at_length(fish: pd.DataFrame, cm: float | None) -> pd.DataFrame:
    if cm is None or fish.empty:
        return pd.DataFrame(index=fish.index)
    width = round(10 * cm, 6)
    if (width % fish["step"]).any():
        step = fish["step"].max() / 10
        raise InputError(f"Some fish were measured to {step:g} cm. Give a multiple of that.")
    classes = (fish["mm"] // width).astype(int)
    every = np.arange(classes.min(), classes.max() + 1)
    if len(every) > _MOST_CLASSES:
        raise InputError(f"That makes over {_MOST_CLASSES} length classes, the limit. Widen them.")
    numbers = fish[["number"]].to_numpy() * (classes.to_numpy()[:, None] == every)
    return pd.DataFrame(numbers, fish.index, [f"length_{k * width / 10:g}" for k in every])

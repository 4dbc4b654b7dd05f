"""Turn the parsed files of a Stock Synthesis model into a stock model with the same objective."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

from pydantic import ValidationError

from torchassess._errors import InputError
from torchassess.assessment import StockModel
from torchassess.io.ss3.files._data import FleetLine
from torchassess.io.ss3.files._folder import ModelFiles, read_files
from torchassess.io.ss3.translation import (
    _biology,
    _compositions,
    _fishing,
    _indices,
    _movement,
    _old_releases,
    _recruitment,
    _settlement,
    _tags,
    _trials,
    _weights,
)
from torchassess.io.ss3.translation._context import DEVIATIONS, PRIORS, Fields, Reading, safe_name
from torchassess.io.ss3.translation._parameters import Linker
from torchassess.io.ss3.translation._selectivity import gear
from torchassess.io.ss3.translation._timing import SampleTimes


@dataclass(frozen=True)
class Translation:
    """A model, what the user should know of its making, and its parameters' original labels.

    `release` is that of Stock Synthesis whose ways were followed: 21 stands for 3.30.21. It is
    `confirmed` if the model gives the objective in the ``.par`` file's header.
    """

    model: StockModel
    notes: tuple[str, ...]
    labels: dict[str, str]
    release: int
    confirmed: bool = False


def translate(files: ModelFiles) -> Translation:
    """Return the equivalent model, or refuse, naming at once every option that is not supported."""
    refusals: list[InputError] = []
    readings = _readings(files, refusals)
    likeliest = next(readings)
    if files.objective is None:
        return likeliest.translation if files.from_par else _as_last_run(files, likeliest)
    for reading in chain([likeliest], readings):
        if abs(reading.objective - files.objective) <= max(0.05, 1e-5 * abs(files.objective)):
            return replace(reading.translation, confirmed=True)
    gap = (
        f"The objective at these estimates is {likeliest.objective:.3f}, but "
        f"{files.paths[-1].name} gives {files.objective:.3f}."
    )
    if refusals and max(files.releases) <= 16:  # a later one's files have just been edited
        raise InputError(f"{gap} Read as another release that may have run it, {refusals[0]}")
    note = (
        f"{gap} The files may have changed since that run: evaluate them in Stock Synthesis "
        "before relying on these results."
    )
    return replace(likeliest.translation, notes=(*likeliest.translation.notes, note))


class _Reading(NamedTuple):
    translation: Translation
    objective: float
    is_certain: bool  # Every release that may have run the model reads it alike.


def _as_last_run(files: ModelFiles, likeliest: _Reading) -> Translation:
    """Start from the control file, but read it as the release whose objective the .par file has."""
    if not likeliest.is_certain:
        with suppress(InputError):
            estimates = read_files(files.paths[0].parent, use_par=True)
            release = translate(estimates).release if estimates.from_par else files.releases[0]
            if release != likeliest.translation.release:
                return _read_as(Reading(files, release)).translation
    return likeliest.translation


def _readings(files: ModelFiles, refusals: list[InputError]) -> Iterator[_Reading]:
    """Yield the model as each release that may have run it reads it, without repeats.

    The likeliest's refusal is raised, and the others' are added to `refusals`.
    """
    tried: list[Reading] = []
    for release in files.releases:
        if any(all((release < at) == (one.release < at) for at in one.changes) for one in tried):
            continue
        tried.append(Reading(files, release))
        try:
            yield _read_as(tried[-1])
        except InputError as refusal:
            if len(tried) == 1:
                raise
            refusals.append(refusal)


def _read_as(context: Reading) -> _Reading:
    files, objective = context.files, math.nan
    folder = files.paths[0].parent
    linker = Linker(context)
    fields = linker.link(_model(context))
    context.stop_if_refused()
    try:
        model = StockModel(name=folder.resolve().name, **fields)
    except ValidationError as error:
        problems = (f"\n  - {'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
        raise InputError(f"{folder} does not describe a valid model:{''.join(problems)}") from None
    if files.from_par:
        model, objective = _trials.settle_removals(context, model)
    else:
        model = _trials.start_f_from_catch(context, model)
    model = _trials.hold_idle_sigma(context, model)
    translation = Translation(model, tuple(context.notes), linker.labels, context.release)
    splits = (min(files.releases) < at <= max(files.releases) for at in context.changes)
    return _Reading(translation, objective, not any(splits))


def _model(context: Reading) -> Fields:
    size, timing = context.size, SampleTimes(context)
    _check_structure(context)
    _old_releases.refuse_old_mistakes(context)
    fleets = {safe_name(fleet.name): _fleet(context, timing, fleet) for fleet in size.fleets}
    with_lengths = not context.empirical or _needs_lengths(context, fleets)
    return {
        "first_year": size.start_year,
        "last_year": size.end_year,
        "last_age": size.max_age,
        "seasons": (12 * context.spans).tolist(),
        **_settlement.spawning(context),
        "areas": size.areas,
        "length_bins": context.length_bins.tolist() if with_lengths else (),
        "growth_steps": size.subseasons,
        "biology": _biology.biology(context, with_lengths),
        "sex_change": _biology.sex_change(context),
        "sampled_weights": "own" if _biology.patterns_weigh_alike(context) else "first_pattern",
        "recruitment": _recruitment.recruitment(context),
        "initial": _recruitment.initial_state(context),
        "movement": _movement.movement(context),
        "removals": _fishing.removals(context),
        "ballpark": _fishing.ballpark(context),
        "fleets": fleets,
        "ageing_errors": _compositions.ageing_errors(context, fleets),
        "tagging": _tags.tagging(context),
        "prior_emphasis": context.emphasis(PRIORS),
        "deviation_emphasis": context.emphasis(DEVIATIONS),
        "log_sd_emphasis": context.control.sd_offset,
    }


def _check_structure(context: Reading) -> None:
    size = context.size
    if size.season_months.sum() < 11.9:
        context.refuse("seasons treated as years")
    if size.subseasons % 2:
        context.refuse("an odd number of subseasons")
    if context.control.sd_offset < 0:
        context.refuse(f"an sd_offset of {context.control.sd_offset:g}; set it to 1")
    if len({safe_name(fleet.name) for fleet in size.fleets}) < len(size.fleets):
        context.refuse("fleet names that differ only in a dot")
    if context.files.starter.jitter > 0:
        context.notes.append("The starting values are not jittered, though starter.ss asks for it.")


def _fleet(context: Reading, timing: SampleTimes, fleet: FleetLine) -> Fields:
    fields = {
        "area": fleet.area,
        **_fishing.fishery(context, fleet),
        **gear(context, fleet),
        "index": _indices.index(context, timing, fleet),
        "discards": _indices.discards(context, timing, fleet),
        "mean_sizes": _indices.mean_sizes(context, timing, fleet),
        "lengths": _compositions.lengths(context, timing, fleet),
        "ages": _compositions.ages(context, timing, fleet),
        "sizes_at_age": _compositions.sizes_at_age(context, timing, fleet),
    }
    sampled = any(fields[name] for name in ("mean_sizes", "lengths", "ages", "sizes_at_age"))
    special = context.data.index_settings["units"][fleet.number - 1] >= 30
    if sampled and special and fields["length_selectivity"]:
        context.refuse(f"size selectivity in {fleet.name}, which has special index units")
    if context.empirical:
        indexed = (fields["index"] or {}).get("measure") == "biomass"
        fields["weight"] = _weights.fleet_weights(context, fleet, indexed=indexed)
    return fields


def _needs_lengths(context: Reading, fleets: Fields) -> bool:
    """Say whether a model with given weights at age still uses its growth curve."""
    return context.control.biology.options.mortality_type == 2 or any(
        fleet["lengths"]
        or fleet["sizes_at_age"]
        or any("min_length" in each["data"] for each in fleet["ages"])
        for fleet in fleets.values()
    )

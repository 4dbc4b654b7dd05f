"""The files of a SAM folder."""

import re
from dataclasses import dataclass
from pathlib import Path

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.io.sam._configuration import Configuration
from torchassess.io.sam._lowestoft import AgeTable, SurveyTable, read_age_table, read_surveys

_NEEDED = ("cn", "nm", "mo", "sw")
_OPTIONAL = ("pf", "pm", "cw", "lw", "dw", "lf", "cn_weight")


@dataclass(frozen=True, eq=False)
class Folder:
    """What a folder holds. `tables` are by their files' stems, and `paths` the files read."""

    name: str
    tables: dict[str, AgeTable]
    surveys: list[SurveyTable]
    survey_weights: list[SurveyTable] | None
    configuration: Configuration
    paths: list[Path]
    notes: list[str]


def is_sam_folder(folder: Path) -> bool:
    """Whether a folder has SAM's configuration or its catches."""
    return any(path.name.casefold() in ("model.cfg", "cn.dat") for path in folder.iterdir())


def read_folder(folder: Path) -> Folder:
    """Read every file that the model needs, whatever the case of its name."""
    files = {path.name.casefold(): path for path in sorted(folder.iterdir())}
    if several := [name for name in files if re.fullmatch(r"cn_(sum|\d+).*\.dat", name)]:
        raise InputError(
            f"{folder} has catches by fleet, in {listed(several)}, and only one fleet of catches "
            "is supported. Sum them in cn.dat, and take those files out."
        )
    if lacking := [f"{stem}.dat" for stem in _NEEDED if f"{stem}.dat" not in files]:
        raise InputError(
            f"{folder} is a SAM folder without {listed(lacking)}. Add what is missing."
        )
    others = [path.name for name, path in files.items() if name.endswith(".cfg")]
    if "model.cfg" not in files and others:
        raise InputError(f"{folder} has no model.cfg. If it is {listed(others)}, rename that.")
    stems = [stem for stem in (*_NEEDED, *_OPTIONAL) if f"{stem}.dat" in files]
    tables = {stem: read_age_table(files[f"{stem}.dat"]) for stem in stems}
    surveys, weights = (
        read_surveys(files[name]) if name in files else None
        for name in ("survey.dat", "survey_weight.dat")
    )
    _check_weights(tables, surveys or [], weights)
    known = [*(f"{stem}.dat" for stem in (*stems, "survey", "survey_weight")), "model.cfg"]
    notes = [
        f"{path.name} is not used."
        for name, path in files.items()
        if name.endswith((".dat", ".cfg")) and name not in known
    ]
    if absent := [f"{stem}.dat" for stem in ("pf", "pm") if stem not in tables]:
        notes.append(f"There is no {listed(absent)}, so no such mortality comes before spawning.")
    paths = [files[name] for name in known if name in files]
    configuration = Configuration(files.get("model.cfg"))
    return Folder(
        folder.resolve().name, tables, surveys or [], weights, configuration, paths, notes
    )


def _check_weights(
    tables: dict[str, AgeTable], surveys: list[SurveyTable], weights: list[SurveyTable] | None
) -> None:
    pairs: list[tuple[str, AgeTable, AgeTable]] = []
    if "cn_weight" in tables:
        pairs.append(("cn_weight.dat", tables["cn"], tables["cn_weight"]))
    if weights is not None:
        if len(weights) != len(surveys):
            raise InputError(
                f"survey_weight.dat has {len(weights)} surveys, and survey.dat {len(surveys)}. "
                "Give each its weights, with -1 for none."
            )
        pairs += [("survey_weight.dat", *pair) for pair in zip(surveys, weights, strict=True)]
    for file, data, weight in pairs:
        if (data.years, data.ages) != (weight.years, weight.ages):
            raise InputError(f"{file} must have the years and ages of {quoted(data.name)}.")
        if ((weight.values == 0) & (data.values > 0)).any():
            raise InputError(
                f"{file} gives a value of {quoted(data.name)} the weight 0. Write -1 for no "
                "weight, or make the value itself missing."
            )

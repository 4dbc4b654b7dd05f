"""``torchassess convert``."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from torchassess._errors import InputError


def command(
    source: Annotated[
        Path,
        typer.Argument(help="A Stock Synthesis or SAM folder, a saved index, or a DATRAS file."),
    ],
    out: Annotated[Path, Option(help="The folder to write into.")],
    estimates: Annotated[
        bool,
        Option(
            "--estimates/--starting-values", help="The .par file's values, or the control file's."
        ),
    ] = True,
    fleet: Annotated[int | None, Option(help="For an index: its fleet's number.")] = None,
    month: Annotated[float, Option(help="For an index: the survey's month.")] = 7.0,
    stratum: Annotated[str, Option(help="For an index: its stratum.")] = "total",
    estimator: Annotated[str, Option(help="For an index: epsilon or calibrated.")] = "epsilon",
    composition_kind: Annotated[
        str | None, Option(help="For categories: ages or lengths, if their name does not say.")
    ] = None,
    sexes: Annotated[int, Option(help="For categories: the model's sexes, 1 or 2.")] = 1,
    ageing_error: Annotated[int, Option(help="For ages: the ageing error's number.")] = 1,
    species: Annotated[str | None, Option(help="For DATRAS: an AphiaID or ITIS code.")] = None,
    plus_age: Annotated[int | None, Option(help="For DATRAS: the last age.")] = None,
    length_class: Annotated[float | None, Option(help="For DATRAS: a width in cm.")] = None,
) -> None:
    """Write a model as stock.toml, an index as Stock Synthesis rows, or DATRAS data as hauls."""
    from torchassess.io import is_exchange_file

    for_index = {"fleet": fleet is not None, "month": month != 7, "stratum": stratum != "total"}
    for_index |= {"estimator": estimator != "epsilon", "composition-kind": bool(composition_kind)}
    for_index |= {"sexes": sexes != 1, "ageing-error": ageing_error != 1}
    if is_exchange_file(source := source.expanduser()):
        _refuse(for_index | {"starting-values": not estimates}, "is not for a DATRAS file")
        _convert_datras(source, out, species, plus_age, length_class)
        return
    for_datras = {"species": species, "plus-age": plus_age, "length-class": length_class}
    _refuse({flag: value is not None for flag, value in for_datras.items()}, "is for a DATRAS file")
    is_model = any((source / name).is_file() for name in ("starter.ss", "model.cfg", "cn.dat"))
    if (source / "fit.json").is_file() and not is_model:
        if not estimates:
            raise InputError("--starting-values is for a Stock Synthesis model, not an index.")
        layout = {"kind": composition_kind, "sexes": sexes, "ageing_error": ageing_error}
        _convert_index(source, out, fleet, month, stratum, estimator, layout)
        return
    _refuse(for_index, f"is for a saved index, and {source} has no fit.json")
    from torchassess.api import Assessment

    stock = Assessment.from_file(source, use_estimates=estimates)
    findings = map(str, stock.check().findings)
    typer.echo("\n".join([*stock.notes, *findings, f"The model is in {stock.write(out)}."]))


def _refuse(given: dict[str, bool], reason: str) -> None:
    for flag in filter(given.get, given):
        raise InputError(f"--{flag} {reason}.")


def _convert_datras(
    source: Path, out: Path, species: Any, plus_age: int | None, length_class: float | None
) -> None:
    from torchassess.io import output_folder, read_datras, write_csv

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are notes too.
        hauls = read_datras(source, species, plus_age=plus_age, length_class=length_class)
    with output_folder(out, kind="hauls") as folder:
        write_csv(hauls, folder / "hauls.csv")
    typer.echo("\n".join([*hauls.attrs["notes"], f"The hauls are in {out / 'hauls.csv'}."]))


def _convert_index(
    source: Path,
    out: Path,
    fleet: int | None,
    month: float,
    stratum: str,
    estimator: str,
    layout: dict[str, Any],
) -> None:
    from torchassess.io import (
        composition_rows,
        output_folder,
        read_composition,
        read_index,
        read_json,
        stock_synthesis_rows,
    )

    index = read_index(source, stratum, estimator)
    if fleet is None:
        raise InputError("Give the survey's number in the Stock Synthesis data file: --fleet N.")
    files = {"index_rows.ss": stock_synthesis_rows(index, fleet=fleet, month=month)}
    is_asked = layout != {"kind": None, "sexes": 1, "ageing_error": 1}
    if is_asked or "category" in read_json(source / "fit.json"):
        found = read_composition(source, stratum, estimator)
        if is_asked or found.is_binned:
            rows = composition_rows(found, fleet=fleet, month=month, **layout)
            files["composition_rows.ss"] = rows
        else:
            typer.echo("The categories are not ages or lengths, so only their total is written.")
    with output_folder(out, kind="index rows") as folder:
        for name, rows in files.items():
            (folder / name).write_text(rows, encoding="utf-8")
    if index.level_warning:
        typer.echo(f"Warning: with q fixed, use --estimator calibrated. {index.level_warning}")
    for name, rows in files.items():
        typer.echo(f"{rows}The rows are in {out / name}.")

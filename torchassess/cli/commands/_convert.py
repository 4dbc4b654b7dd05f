"""``torchassess convert``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from torchassess._errors import InputError


def command(
    source: Annotated[
        Path, typer.Argument(help="A Stock Synthesis or SAM folder, or a saved index.")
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
) -> None:
    """Write another program's model as stock.toml, or an index as rows for Stock Synthesis."""
    is_model = any((source / name).is_file() for name in ("starter.ss", "model.cfg", "cn.dat"))
    if (source / "fit.json").is_file() and not is_model:
        if not estimates:
            raise InputError("--starting-values is for a Stock Synthesis model, not an index.")
        _convert_index(source, out, fleet, month, stratum, estimator)
        return
    given = {"fleet": fleet is not None, "month": month != 7, "stratum": stratum != "total"}
    given["estimator"] = estimator != "epsilon"
    for flag in filter(given.get, given):
        raise InputError(f"--{flag} is for a saved index, and {source} has no fit.json.")
    from torchassess.api import Assessment

    stock = Assessment.from_file(source, use_estimates=estimates)
    findings = map(str, stock.check().findings)
    typer.echo("\n".join([*stock.notes, *findings, f"The model is in {stock.write(out)}."]))


def _convert_index(
    source: Path, out: Path, fleet: int | None, month: float, stratum: str, estimator: str
) -> None:
    from torchassess.io import output_folder, read_index, stock_synthesis_rows

    index = read_index(source, stratum, estimator)
    if fleet is None:
        raise InputError("Give the survey's number in the Stock Synthesis data file: --fleet N.")
    rows = stock_synthesis_rows(index, fleet=fleet, month=month)
    with output_folder(out, kind="index rows") as folder:
        (folder / "index_rows.ss").write_text(rows, encoding="utf-8")
    if index.level_warning:
        typer.echo(f"Warning: with q fixed, use --estimator calibrated. {index.level_warning}")
    typer.echo(f"{rows}The rows are in {out / 'index_rows.ss'}.")

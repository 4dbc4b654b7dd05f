"""A posterior in a folder: its draws, their summary, and the record of the run."""

import os
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd

from torchassess._errors import InputError
from torchassess.inference import DRAW_CHECKS, Check, Posterior
from torchassess.io.store._files import (
    check_format,
    format_header,
    read_arrays,
    read_csv,
    read_json,
    write_arrays,
    write_csv,
    write_json,
)
from torchassess.io.store._folder import output_folder
from torchassess.io.store._manifest import saved_fit_kind

POSTERIOR_RECORD, CHAINS = "sample.json", "chains.npz"
_FORMAT, _VERSION = "posterior", 1


def save_posterior(posterior: Posterior, folder: str | os.PathLike[str]) -> None:
    """`Posterior.save`. In a fit's folder, it adds to what is there."""
    beside_a_fit = saved_fit_kind(Path(folder).expanduser()) is not None
    arrays = {f"draws/{name}": values for name, values in posterior.draws.items()}
    arrays |= {f"stats/{name}": values for name, values in posterior.stats.items()}
    with output_folder(folder, kind="posterior", update=beside_a_fit) as staging:
        write_posterior_tables(staging, posterior, {})
        write_arrays(arrays, staging / CHAINS)


def write_posterior_tables(folder: Path, posterior: Posterior, facts: Mapping[str, object]) -> None:
    """Write all but the draws into an empty folder."""
    summary, check = posterior.summary(), posterior.check()
    chains, draws = posterior.stats["lp"].shape
    write_csv(summary, folder / "posterior.csv")
    with suppress(InputError):  # A posterior of parameters alone has nothing to compare.
        write_csv(posterior.compare(), folder / "comparison.csv")
    record = {
        **format_header(_FORMAT, _VERSION),
        "converged": check.ok,
        "chains": chains,
        "draws": draws,
        **facts,
        "max_r_hat": summary["r_hat"].max(),
        "min_ess_bulk": summary["ess_bulk"].min(),
        "min_ess_tail": summary["ess_tail"].min(),
        "divergences": posterior.divergences,
        "check": check.to_json(),
    }
    write_json(record, folder / POSTERIOR_RECORD)


def load_posterior(folder: str | os.PathLike[str]) -> Posterior:
    """Open the posterior that ``torchassess sample``, or `Posterior.save`, left in a folder."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be a path, not a {type(folder).__name__}.")
    folder = Path(folder).expanduser()
    if not (folder / POSTERIOR_RECORD).is_file():
        raise InputError(f"{folder} holds no posterior. Give the --out folder of sample.")
    record = read_json(folder / POSTERIOR_RECORD)
    check_format(record, kind=_FORMAT, version=_VERSION, source=folder / POSTERIOR_RECORD)
    arrays = read_arrays(folder / CHAINS)
    summary = read_csv(folder / "posterior.csv", text=("quantity", "name"))
    try:
        count = record["draws"]
        labels = {
            name: rows["name"].tolist() for name, rows in summary.groupby("quantity", sort=False)
        }
        draws = {name: arrays[f"draws/{name}"][:, :count] for name in labels}
        stats = {n[6:]: values[:, :count] for n, values in arrays.items() if n.startswith("stats/")}
        if any(draws[name].shape != (*stats["lp"].shape, len(labels[name])) for name in labels):
            raise ValueError("posterior.csv does not name the draws")
        findings = Check.from_json(
            [one for one in record["check"] if one["name"] not in DRAW_CHECKS]
        )
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder} is damaged ({error!r:.200}). Sample again.") from error
    path = folder / "comparison.csv"
    table = read_csv(path, text=("name", "quantity", "stratum")) if path.is_file() else None
    return Posterior(draws, stats, labels, partial(_fast_estimates, table), findings)


def _fast_estimates(comparison: pd.DataFrame | None) -> pd.DataFrame:
    if comparison is None:
        raise InputError("This posterior was saved with nothing to compare.")
    return comparison.drop(columns=["hmc", "mc_se"], errors="ignore")

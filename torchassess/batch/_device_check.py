"""The example's fits on a device and on the CPU, side by side."""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchassess._device import resolve_device
from torchassess._errors import FitWarning, InputError
from torchassess.api import Assessment, IndexModel, write_example
from torchassess.batch._assessments import fit_assessments

# Each search stops within a small share of a standard error of the optimum.
_TOLERANCE = 1e-3


def check_device(
    device: str | torch.device = "cuda",
    *,
    knots: int = 200,
    members: int = 32,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """Fit the simulated example on `device` and on the CPU, and compare results and times.

    Parameters
    ----------
    knots, members
        The sizes of the index's mesh, and of the batch of assessments.

    Returns
    -------
    A row for each job: ``difference``, the largest relative one among its estimates and errors;
    ``agrees``; ``cpu_seconds`` and ``device_seconds``, by the clock.
    """
    there, rows = resolve_device(device), []
    if not isinstance(members, int) or members < 1:
        raise InputError(f"members must be a whole number, 1 or more; got {members!r}.")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        write_example(folder)
        for job, run in _jobs(Path(folder), knots, members).items():
            results, seconds = [], []
            for each in (torch.device("cpu"), there):
                if progress is not None:
                    progress(f"{job} on {each}")
                started = time.perf_counter()
                results.append(np.asarray(run(each), dtype=float))
                seconds.append(time.perf_counter() - started)
            difference = float(np.max(np.abs(results[1] / results[0] - 1)))
            rows.append((job, difference, difference < _TOLERANCE, *seconds))
    names = ["job", "difference", "agrees", "cpu_seconds", "device_seconds"]
    return pd.DataFrame(rows, columns=names)


def _jobs(folder: Path, knots: int, members: int) -> dict[str, Callable[[torch.device], Any]]:
    stock = Assessment.from_file(folder / "stock.toml")
    columns = ["spawning_biomass", "spawning_biomass_se"]
    fits: dict[torch.device, Any] = {}

    def index(device: torch.device) -> Any:
        model = IndexModel(
            "catch ~ 0 + factor(year)",
            folder / "hauls.csv",
            grid=folder / "grid.csv",
            effort="swept",
            knots=knots,
            device=device,
        )
        return model.fit().index().table[["estimate", "log_se"]]

    def assessment(device: torch.device) -> Any:
        fits[device] = stock.fit(device=device)
        return fits[device].timeseries()[columns]

    def batch(device: torch.device) -> Any:
        replicates = [fits[torch.device("cpu")].simulate(seed=seed) for seed in range(members)]
        return fit_assessments(replicates, warm=True, device=device).timeseries()[columns]

    def sampler(device: torch.device) -> Any:
        # Few steps, since a long path would magnify rounding errors.
        posterior = fits[device].sample(random_only=True, draws=8, warmup=0)
        return posterior.draws["spawning_biomass"]

    return {"index": index, "assessment": assessment, "batch": batch, "sampler": sampler}

"""The studies by name."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from torchassess._errors import InputError
from torchassess._progress import shows_progress
from torchassess._wording import listed, quoted, suggest
from torchassess.studies._replicates import Progress, require_whole, run_replicates
from torchassess.studies._study import StudyResult
from torchassess.studies.conn._figures import CONN
from torchassess.studies.maunder_deriso._figures import MAUNDER_DERISO
from torchassess.studies.methot_taylor._figures import METHOT_TAYLOR
from torchassess.studies.thorson_kristensen._figures import THORSON_KRISTENSEN

STUDIES = {one.name: one for one in (THORSON_KRISTENSEN, METHOT_TAYLOR, MAUNDER_DERISO, CONN)}


@shows_progress("Running the study")
def run_study(
    name: str,
    *,
    replicates: int | None = None,
    seed: int = 0,
    parts: Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
) -> StudyResult:
    """Run a paper's simulation experiments with this package's model and methods.

    Parameters
    ----------
    name
        "thorson-kristensen", "methot-taylor", "maunder-deriso" or "conn".
    replicates
        For each scenario; by default 100. For "conn" they are points of the design, 2,000.
    seed
        A replicate's data depend on this and on its own number alone.
    parts
        Run only these of the study's experiments.
    checkpoint
        A folder that keeps finished replicates. A later run with it does only those it lacks.
    progress
        Called with a line of text before each block of replicates.
    """
    _require_known("study", [name], list(STUDIES))
    study = STUDIES[name]
    count = study.replicates if replicates is None else replicates
    require_whole("replicates", count, 1)
    require_whole("seed", seed, 0)
    names = [experiment.name for experiment in study.experiments]
    chosen = [parts] if isinstance(parts, str) else list(parts or names)
    _require_known(f"part of {name} called", chosen, names)
    folder = None
    if checkpoint is not None:
        folder = Path(checkpoint).expanduser() / f"{name}-v{study.version}-seed{seed}"
    rows = [
        run_replicates(experiment, count, seed, folder, progress)
        for experiment in study.experiments
        if experiment.name in chosen
    ]
    return StudyResult(study, pd.concat(rows, ignore_index=True), seed)


def _require_known(kind: str, given: list[str], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(
                f"There is no {kind} {quoted(name)}.{suggest(str(name), known)} "
                f"Choose among {listed(known)}."
            )

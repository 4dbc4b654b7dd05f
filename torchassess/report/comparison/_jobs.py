"""The page in which a batch of sensitivity runs ends."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from torchassess._errors import InputError, caller_level
from torchassess.io import saved_fit_kind
from torchassess.report.comparison._comparison import compare

# More lines than this cannot be told apart, and are more likely species than sensitivities.
_MOST_RUNS = 20
_FOLDERS = {"assessment": "assessments.compared", "index": "indices.compared"}


def compare_jobs(out: Path, finished: Sequence[str]) -> list[Path]:
    """Compare the jobs' fits of each kind, and return the folders written."""
    written = []
    for kind, folder in _FOLDERS.items():
        runs = {name: out / name for name in finished if saved_fit_kind(out / name) == kind}
        if 2 <= len(runs) <= _MOST_RUNS:
            try:
                compare(runs).save(out / folder)
                written.append(out / folder)
            except InputError as error:
                warnings.warn(f"The runs are not compared. {error}", stacklevel=caller_level())
    return written

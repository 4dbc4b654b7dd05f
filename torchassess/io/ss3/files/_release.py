"""Which release of Stock Synthesis a folder was run with. Some results depend on it.

A release is the third number of its version: 21 stands for 3.30.21.
"""

import re

from torchassess.io.ss3.files._control import Control
from torchassess.io.ss3.files._par import IMPLEMENTATION, Par, lists_hybrid_rates

OLDEST, LATEST = 1, 25
FIRST_WITH_HYBRID_RATES = 23
_STAMP = re.compile(r"#V3\.30\.(\d\d)")


def stamp(text: str) -> int | None:
    """Return the release that a file written by Stock Synthesis bears."""
    found = _STAMP.search(text)
    return int(found[1]) if found else None


def possible_releases(
    par: Par | None, control: Control, ran: int | None, wrote: int | None, *, has_errors: bool
) -> tuple[int, ...]:
    """Return the releases that could have written the ``.par`` file, the likeliest first.

    A folder that has not been run is read as the latest release would read it. `ran` and `wrote`
    are the stamps of its results and of its control file. `has_errors` says that the forecast has
    implementation error.
    """
    if par is None:
        return (LATEST,)
    low, high = OLDEST, LATEST
    if "SRparm" in par.labels:
        low = 24
    elif IMPLEMENTATION in par.labels and not has_errors:
        high = 16
    elif "SR_parm" in par.labels:
        low, high = (22 if par.name.lower() == "ss3.par" else OLDEST), 23
        if (listed := lists_hybrid_rates(par, control)) is not None:
            low, high = (FIRST_WITH_HYBRID_RATES, high) if listed else (low, high - 1)
    # A control file bears the version that wrote it, and may have been run by any later one.
    hinted = wrote if wrote and wrote > 16 else None
    newest_first = range(high, low - 1, -1)
    return tuple(sorted(newest_first, key=lambda release: (release != ran, release != hinted)))

"""Which release of Stock Synthesis a folder was run with. Some results depend on it.

A release is the third number of its version: 21 stands for 3.30.21.
"""

import re

from torchassess.io.ss3.files._par import IMPLEMENTATION, Par

OLDEST, LATEST = 1, 25
_STAMP = re.compile(r"#V3\.30\.(\d\d)")


def possible_releases(par: Par | None, control_text: str, *, has_errors: bool) -> tuple[int, ...]:
    """Return the releases that could have written the ``.par`` file, the likeliest first.

    A folder that has not been run is read as the latest release would read it. `has_errors` says
    that the forecast has implementation error.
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
    # A control file bears the version that wrote it, and may have been run by any later one.
    stamp = _STAMP.search(control_text)
    stamped = int(stamp[1]) if stamp and int(stamp[1]) > 16 else None
    return tuple(sorted(range(high, low - 1, -1), key=lambda release: release != stamped))

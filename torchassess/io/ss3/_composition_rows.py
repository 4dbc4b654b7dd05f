"""A survey's proportions at age or length as rows of a Stock Synthesis data file."""

import numpy as np

from torchassess._arguments import as_count
from torchassess._composition import Composition
from torchassess._errors import InputError
from torchassess.io.ss3._index_rows import survey_months


def composition_rows(
    composition: Composition,
    *,
    fleet: int,
    month: float,
    kind: str | None,
    sexes: int,
    ageing_error: int,
) -> str:
    """Return the lines for the table of ages or of lengths, for both sexes and the whole catch."""
    kind, edges = composition.bins(kind)
    months = survey_months(composition.years, fleet, month)
    if as_count("sexes", sexes) > 2:
        raise InputError(f"A Stock Synthesis model has 1 or 2 sexes, not {sexes}.")
    fields = {"sex": 0, "part": 0}
    if kind == "ages":
        fields |= {"ageerr": as_count("ageing_error", ageing_error), "Lbin_lo": -1, "Lbin_hi": -1}
    bins = " ".join(f"{edge:g}" for edge in edges)
    lines = [f"#_year month fleet {' '.join(fields)} Nsamp  ({kind} {bins})"]
    # With two sexes a row has a place for each, and unsexed fish stand in the females'.
    shares = np.pad(composition.proportion, [(0, 0), (0, len(edges) * (sexes - 1))])
    rows = zip(composition.years, months, composition.sample_size, shares, strict=True)
    for year, when, size, values in rows:
        if size > 0:
            numbers = (when, fleet, *fields.values(), size, *values)
            lines.append(f"{int(year)} {' '.join(f'{each:.6g}' for each in numbers)}")
        else:
            lines.append(f"# {year} is left out: under two categories have fish")
    return "\n".join(lines) + "\n"

"""``wtatage.ss``: weights and fecundity at age, by year and fleet."""

import math

import numpy as np

from torchassess.io.ss3.files._biology import StockDivisions
from torchassess.io.ss3.files._data import MAX_AGE, Dimensions
from torchassess.io.ss3.files._tokens import Floats, Tokens

FECUNDITY, MID_SEASON, START_OF_SEASON = -2, -1, 0
_MAX_VALUES = 50_000_000


def read_weights(
    tokens: Tokens, size: Dimensions, structure: StockDivisions, last_year: int
) -> dict[int, Floats]:
    """Return a (years, seasons, morphs, ages) array for each fleet, and for -2, -1 and 0.

    Years run to `last_year`; morphs run over sex, then pattern, then settlement time. What the
    file leaves unset is NaN. A negative year fills later years, as does a fleet's last year if it
    has no negative one; a negative season fills later fleets.
    """
    oldest = tokens.count("the oldest age in wtatage.ss", 5 * MAX_AGE)
    columns = ["year:i", "season:i", "sex:i", "pattern:i", "birth:i", "fleet:i"]
    rows = tokens.table("the weights at age", columns, oldest + 1)
    rows.refuse(rows["fleet"] < FECUNDITY, "the fleet must be -2 or more")
    for name in ("sex", "pattern", "birth"):
        rows.refuse(rows[name] < 1, f"the {name} column must be 1 or more")
    rows.refuse(rows["season"] == 0, "the season must not be 0")
    patterns, seasons, fleets = structure.growth_patterns, size.seasons, len(size.fleets)
    morphs = size.sexes * patterns * len(structure.settlement_times)
    shape = (fleets + 3, last_year - size.start_year + 1, seasons, morphs, size.max_age + 1)
    if math.prod(shape) > _MAX_VALUES:
        tokens.fail(f"the model needs more than {_MAX_VALUES:,} weights at age, the limit.")
    rows = rows.select(
        (abs(rows["season"]) <= seasons)
        & (rows["sex"] <= size.sexes)
        & (rows["pattern"] <= patterns)
        & (rows["birth"] <= seasons)
        & (rows["fleet"] <= fleets)
    )
    morph = ((rows["sex"] - 1) * patterns + rows["pattern"] - 1) * seasons + rows["birth"] - 1
    rows.refuse(morph >= morphs, "this sex, pattern and birth season is not in the model")
    values = rows["values"][:, np.minimum(np.arange(size.max_age + 1), oldest)]
    weights = np.full(shape, np.nan)
    open_ended = {
        fleet: years.max()
        for fleet in set(rows["fleet"].tolist())
        if (years := rows["year"][rows["fleet"] == fleet]).min() >= 0
    }
    for row, (year, season, fleet) in enumerate(rows.tuples("year", "season", "fleet")):
        first = max(abs(year), size.start_year)
        fills = year < 0 or first == open_ended.get(fleet)
        years = slice(first - size.start_year, None if fills else first - size.start_year + 1)
        targets = slice(fleet + 2, None if season < 0 else fleet + 3)
        weights[targets, years, abs(season) - 1, morph[row]] = values[row]
    return dict(zip(range(FECUNDITY, fleets + 1), weights, strict=True))

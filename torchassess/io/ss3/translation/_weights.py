"""The rows of ``wtatage.ss``."""

import numpy as np

from torchassess.io.ss3.files._data import BYCATCH, FleetLine
from torchassess.io.ss3.files._tokens import Floats
from torchassess.io.ss3.translation._context import Fields, Reading

_SEXES = ("female", "male")


def fleet_weights(context: Reading, fleet: FleetLine, *, indexed: bool) -> Fields | None:
    """Return a fleet's weights. `indexed` says that it has an index of biomass."""
    size, weights = context.size, context.files.weights[fleet.number]
    if indexed and size.seasons > 1 and context.older_than(22):
        # Those releases give the index of the n-th year the weights of the n-th season.
        misread = weights.reshape(-1, 1, *weights.shape[2:])[: len(weights)].repeat(size.seasons, 1)
        if fleet.kind <= BYCATCH and not np.array_equal(misread, weights, equal_nan=True):
            context.refuse(f"seasonal weights in the biomass index of the fishery {fleet.name}")
        weights = misread
    table = weight_table(context, weights, list(range(1, size.sexes + 1)), range(size.seasons))
    if table is None and (indexed or fleet.kind <= BYCATCH):
        context.refuse(f"missing or negative weights for {fleet.name} in wtatage.ss")
    return table


def weight_table(
    context: Reading, weights: Floats, sexes: list[int], seasons: range
) -> Fields | None:
    """Return a fleet's rows of wtatage.ss, less those that repeat; None if it has gaps."""
    size, times = context.size, len(context.control.structure.settlement_times)
    morphs = weights[:, seasons]
    weights = morphs[:, :, [(sex - 1) * times for sex in sexes]]
    given = np.asarray((weights >= 0).all((1, 2, 3)))
    if not given[: size.end_year - size.start_year + 1].all():
        return None
    kept = given.cumprod().astype(bool)  # with the forecast's years, up to any gap
    own = morphs[kept][:, :, [(sex - 1) * times + time for sex in sexes for time in range(times)]]
    if (own != (weights := weights[kept]).repeat(times, 2)).any():
        context.refuse("weights at age that differ between times of settlement")
    rows = [
        (size.start_year + year, season + 1, _SEXES[sex - 1], row.tolist())
        for column, sex in enumerate(sexes)
        for season in range(len(seasons))
        for year, row in enumerate(weights[:, season, column])
        if year == 0 or (row != weights[year - 1, season, column]).any()
    ]
    years, season, sex, values = zip(*rows, strict=True)
    table = {"kind": "at_age", "year": years, "values": values}
    return table | {
        "season": season if len(seasons) > 1 else None,
        "sex": sex if len(sexes) > 1 else None,
    }

"""The rows of ``wtatage.ss``."""

from torchassess.io.ss3.files._tokens import Floats
from torchassess.io.ss3.translation._context import Context, Fields

_SEXES = ("female", "male")


def weight_table(context: Context, code: int, sexes: list[int], seasons: range) -> Fields | None:
    """Return a fleet's rows of wtatage.ss, less those that repeat; None if it has gaps."""
    size, times = context.size, len(context.control.structure.settlement_times)
    morphs: Floats = context.files.weights[code][:, seasons]
    weights = morphs[:, :, [(sex - 1) * times for sex in sexes]]
    given = (weights >= 0).all((1, 2, 3))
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

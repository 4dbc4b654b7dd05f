"""The lines of a selectivity spline that Stock Synthesis writes itself, under codes 1 and 2."""

import numpy as np

from torchassess._errors import InputError
from torchassess.io.ss3.files._data import CompositionSettings, Data, FleetLine
from torchassess.io.ss3.files._parameters import ParameterLine
from torchassess.io.ss3.files._tokens import Floats

_SYMMETRIC_BETA = 1


def generate_spline(
    lines: list[ParameterLine], data: Data, fleet: FleetLine, *, by_size: bool
) -> None:
    """Place the knots at even percentiles of the fleet's data. Code 2 also sets the other lines."""
    code, first, last, *rest = lines
    if int(code.value) not in (1, 2, 11, 12):
        return
    count = len(rest) // 2
    knots, values = rest[:count], rest[count:]
    rows, bins = (data.lengths, data.length_bins) if by_size else (data.ages, data.age_bins)
    rows = rows.select(rows["fleet"] == fleet.number)
    if count < 3 or not len(rows):
        raise InputError(
            f"{code.place}: to be generated, a spline needs three knots or more, and compositions."
        )
    size = data.dimensions
    settings = (data.length_settings if by_size else data.age_settings)[fleet.number - 1]
    ends = 12 * size.season_months.cumsum() / size.season_months.sum() + 1
    seasons = np.searchsorted(ends[:-1], abs(rows["month"]) % 1000 + 1e-8)
    by_season = np.zeros((size.seasons, len(bins)))
    for season, sex, counts in zip(seasons, rows["sex"], rows["values"], strict=True):
        by_season[season] += _shares(counts.reshape(size.sexes, -1), sex, settings)
    by_season[~by_season.any(1)] = 1
    cumulative = (by_season / by_season.sum(1, keepdims=True)).mean(0).cumsum()
    for knot, share in zip(knots, np.linspace(0.025, 0.975, count), strict=True):
        knot.value = float(np.interp(share, cumulative, bins))
    if int(code.value) % 10 == 1:
        return
    for line in (code, *knots):
        line.fix()
    held = {3: 1, 4: 2}.get(count, count // 2)
    for place, line in enumerate(values):
        _set(line, -9, 7, -5 + 4 * place / held if place <= held else 0, 2)
    values[held].fix()
    _set(first, -0.001, 1, 0.1, 3)
    _set(last, -1, 0.001, -0.001, 3)


def _set(line: ParameterLine, low: float, high: float, value: float, phase: int) -> None:
    line.low, line.high, line.value, line.phase = low, high, value, phase
    line.prior_type, line.prior_mean, line.prior_sd = _SYMMETRIC_BETA, 0, 0.001


def _shares(counts: Floats, sex: int, settings: CompositionSettings) -> Floats:
    """Return a row (sexes, bins) as the likelihood sees it, with the sexes then put together."""
    counts = counts if sex == 3 else counts[[-1 if sex == 2 else 0]]
    found, places = np.zeros(counts.shape[1]), np.arange(counts.shape[1])
    for shares in counts / max(counts.sum(), 1e-300):
        low, high = 0, places[-1]
        if np.count_nonzero(shares) > 1:
            low = int((shares.cumsum() <= settings.tail_compression).sum())
            thin = int((shares[::-1].cumsum() <= settings.tail_compression).sum())
            high = max(high - max(thin, settings.compress_bins), 0)
        found += np.bincount(places.clip(low, high), shares, len(places))
        found[low : high + 1] += settings.added_constant
    return found / max(found.sum(), 1e-300)

"""The design-based estimate of abundance from a stratified random survey."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from torchassess._wording import listed
from torchassess.index._data import TOTAL, Array, Cells, Integers, Survey


def stratified_estimate(
    survey: Survey, haul_stratum: Integers, cells: Cells, scale: float, level: float
) -> pd.DataFrame:
    """Return Σ area × mean density × `scale` by year and stratum, the total first.

    A stratum's variance is area² s²/n, with s² the sample variance of its n hauls' densities. The
    interval is that of a lognormal with the same coefficient of variation.
    """
    density = survey.catch / survey.effort * scale
    years = np.unique(survey.years)
    rows = []
    for year in years if cells.years is None else np.intersect1d(years, cells.years):
        in_grid = slice(None) if cells.years is None else cells.years == year
        areas = np.bincount(cells.stratum[in_grid], cells.area[in_grid], len(cells.strata) or 1)
        own = (survey.years == year) & survey.measured
        found = _one_year(density[own], haul_stratum[own], areas.astype(float), cells.strata)
        rows += [(year, *row) for row in found]
    table = pd.DataFrame(rows, columns=["year", "stratum", "hauls", "estimate", "se", "note"])
    order = {name: place for place, name in enumerate((TOTAL, *cells.strata))}
    table = table.sort_values("stratum", key=lambda s: s.map(order), kind="stable")
    log_se = np.sqrt(np.log1p((table["se"] / table["estimate"]) ** 2))
    width = np.exp(NormalDist().inv_cdf((1 + level) / 2) * log_se)
    table = table.assign(
        log_se=log_se,
        lower=table["estimate"] / width,
        upper=table["estimate"] * width,
        note=table.pop("note"),
    )
    return table.reset_index(drop=True)


def error_shares(terms: Array, sample: Integers) -> Array:
    """Return parts whose squares add up to the variances of sums of (hauls, sums) `terms`.

    Hauls of one `sample` are a random sample of one stratum in one year. A haul that is alone
    counts with its whole term, which errs on the large side.
    """
    _, sample, counts = np.unique(sample, return_inverse=True, return_counts=True)
    sums = np.zeros((len(counts), terms.shape[1]))
    np.add.at(sums, sample, terms)
    counts = counts[sample, None]
    centred = (terms - sums[sample] / counts) * np.sqrt(counts / np.maximum(counts - 1, 1))
    return np.where(counts > 1, centred, terms)


def _one_year(
    density: Array, stratum: Integers, areas: Array, strata: tuple[str, ...]
) -> list[tuple[str, int, float, float, str]]:
    counts = np.bincount(stratum, minlength=len(areas))
    terms = density * areas[stratum] / counts[stratum]
    squares = error_shares(terms[:, None], stratum)[:, 0] ** 2
    estimates, errors = (
        np.where((counts >= least) | (areas == 0), np.bincount(stratum, each, len(areas)), np.nan)
        for least, each in ((1, terms), (2, squares))
    )
    errors = np.sqrt(errors)
    notes = np.select([areas == 0, counts == 0, counts == 1], ["", "no haul", "one haul"], "")
    names = np.array(strata or (TOTAL,))
    gaps = [
        f"{note} in {listed(names[notes == note].tolist())}" for note in sorted(set(notes) - {""})
    ]
    total = (TOTAL, int(counts.sum()), estimates.sum(), np.hypot.reduce(errors), "; ".join(gaps))
    return [total, *zip(strata, counts, estimates, errors, notes.tolist(), strict=False)]

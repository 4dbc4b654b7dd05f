"""The parts of a grid that a year's hauls do not cover.

A unit of the design with no haul is one. A gap is another: a chain of overlapping discs, each free
of hauls, in which far more were to be expected than chance could explain. Discs reach to the
nearest haul, so a gap ends where the hauls begin. Gaps that last are sought among all years'
stations together, which shows smaller ones.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from torchassess.index._data import Array, Cells, Integers, Survey
from torchassess.index.predict._survey_design import SurveyDesign

Mask = NDArray[np.bool_]

_PROBES = 1500
_TIE_BREAK = np.array([2**0.5, 3**0.5]) * 1e-6
_YEARLY_DISC, _LASTING_DISC = 5.0, 7.0
"""The hauls, or the stations, to be expected in a disc before it counts."""
_LASTING_DISC_A_YEAR = 4.0
_LEAST_SHARE = {True: 0.05, False: 0.15}
"""Of the expected hauls, by whether the units are blocks. A survey's own strata were drawn to be
sampled as wholes, so only a large gap overrules them."""


def unsampled_cells(
    survey: Survey, design: SurveyDesign, cells: Cells, stations: Integers
) -> dict[float, Mask]:
    """Return, for each of the design's years, which of `cells.rows_of(year)` are not covered."""
    used, units = design.haul_unit >= 0, design.unit_count
    years = design.years.tolist()
    hauls = {year: np.flatnonzero(used & (survey.years == year)) for year in years}
    counts = np.array([np.bincount(design.haul_unit[hauls[y]], minlength=units) for y in years])
    # The best-sampled year shows what a unit gets when none of it is left out.
    usual, a_year = counts.max(axis=0), counts.sum(axis=1).max()
    least_share = _LEAST_SHARE[design.is_post_stratified]

    distinct = np.flatnonzero(used)[np.unique(stations[used], return_index=True)[1]]
    visits = np.bincount(design.haul_unit[distinct], minlength=units)
    in_disc = max(_LASTING_DISC, _LASTING_DISC_A_YEAR * len(distinct) / a_year)
    unsampled: dict[float, Mask] = {}
    for year, count in zip(years, counts, strict=True):
        if cells.years is not None or not unsampled:
            rows = cells.rows_of(year)
            ground = _Ground(cells.points[rows], cells.area[rows], design.cell_unit[rows])
            # A block that adjoins a gap takes in its area, so blocks' own rates would hide it.
            rates = ground.rates(visits, evenly=design.is_post_stratified)
            never = ground.gaps(survey.points[distinct], rates, in_disc, least_share)
            ground = _Ground(ground.points, ground.area * ~never, ground.unit)
        if not count.any():
            unsampled[year] = np.ones(len(rows), dtype=bool)
            continue
        expected = usual * count.sum() / usual.sum() if design.is_post_stratified else count
        rates = ground.rates(expected, evenly=False)
        gaps = ground.gaps(survey.points[hauls[year]], rates, _YEARLY_DISC, least_share)
        is_empty = (count[ground.unit] == 0) & (not design.is_post_stratified)
        unsampled[year] = never | gaps | is_empty
    return unsampled


@dataclass(frozen=True, eq=False)
class _Ground:
    """One year's cells."""

    points: Array
    area: Array
    unit: Integers

    def rates(self, hauls: np.ndarray, *, evenly: bool) -> Array:
        """Return each unit's hauls a km², or the whole grid's for all."""
        areas = np.bincount(self.unit, self.area, len(hauls))
        if evenly:
            hauls, areas = np.full(len(hauls), hauls.sum()), np.full(len(hauls), areas.sum())
        return hauls / np.where(areas > 0, areas, np.inf)

    def gaps(self, hauls: Array, rates: Array, in_disc: float, least_share: float) -> Mask:
        """Return which cells lie in a gap between `hauls`."""
        centres, area, unit = self._probes()
        expected, radii = area * rates[unit], cKDTree(hauls).query(centres)[0]
        wide = np.flatnonzero((np.pi * radii**2 * rates[unit] >= in_disc) & (area > 0))
        inside = cdist(centres[wide], centres) < (1 - 1e-9) * radii[wide, None]
        counts = inside @ expected >= in_disc
        wide, inside = wide[counts], inside[counts]
        chains, chain = connected_components(inside[:, wide], directed=False)
        missing = np.array([inside[chain == each].any(axis=0) @ expected for each in range(chains)])
        # Minus the log of the chance that all hauls miss a chain. The bound is from simulation.
        surprise = -len(hauls) * np.log1p(-np.minimum(missing / len(hauls), 0.999))
        is_gap = surprise[chain] >= max(14 + 0.55 * len(hauls) ** 0.5, 2 * in_disc)
        if not is_gap.any() or inside[is_gap].any(axis=0) @ expected < least_share * len(hauls):
            return np.zeros(len(self.area), dtype=bool)
        gaps = _in_discs(self.points, centres[wide[is_gap]], (1 - 1e-9) * radii[wide[is_gap]])
        gaps[cKDTree(self.points).query(hauls + _TIE_BREAK)[1]] = False
        return gaps

    def _probes(self) -> tuple[Array, Array, Integers]:
        """Return an even sample of the cells, whatever their order, with the area of all."""
        order = np.lexsort(np.round(self.points + 2**-0.5, 3).T)
        share = min(1.0, _PROBES / len(order))
        rows = order[np.arange(len(order)) * (5**0.5 - 1) / 2 % 1 < share]
        return self.points[rows], self.area[rows] / share, self.unit[rows]


def _in_discs(points: Array, centres: Array, radii: Array) -> Mask:
    """Lifted to a height of √(R² − r²), a disc of radius r is the slice of a ball of radius R."""
    lifted = np.column_stack([centres, np.sqrt(radii.max() ** 2 - radii**2)])
    flat = np.column_stack([points, np.zeros(len(points))])
    return np.isfinite(cKDTree(lifted).query(flat, distance_upper_bound=radii.max())[0])

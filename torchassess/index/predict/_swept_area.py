"""The design-based estimate of the part of the grid that each year's hauls cover."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from torchassess.index._data import Array, Cells, Integers, Survey
from torchassess.index.predict._coverage import unsampled_cells
from torchassess.index.predict._stations import find_stations
from torchassess.index.predict._stratified import error_shares
from torchassess.index.predict._survey_design import SurveyDesign


class SweptArea:
    """The area that each haul stands for, and sums over hauls with their errors.

    Attributes
    ----------
    unsampled
        For each of the design's years, which of `cells.rows_of(year)` its hauls do not cover.
    weights : (hauls,)
        In km². A year's add up to the area that it covers.
    revisits
        Whether the survey returns to its stations.
    """

    def __init__(self, survey: Survey, design: SurveyDesign, cells: Cells) -> None:
        self._survey, self._design, self._strata = survey, design, len(cells.strata)
        self._stations = find_stations(survey.points, survey.years)
        self.revisits = len(np.unique(self._stations)) < len(self._stations)
        self.unsampled = unsampled_cells(survey, design, cells, self._stations)
        self.weights = np.zeros(len(survey.years))
        self._sample = np.full(len(survey.years), -1)
        units = design.unit_count
        for step, (year, unsampled) in enumerate(self.unsampled.items()):
            hauls = np.flatnonzero((survey.years == year) & (design.haul_unit >= 0))
            rows = cells.rows_of(year)[~unsampled]
            merged = self._merged(hauls) if design.is_post_stratified else np.arange(units)
            unit = merged[design.haul_unit[hauls]]
            areas = np.bincount(merged[design.cell_unit[rows]], cells.area[rows], units)
            self.weights[hauls] = areas[unit] / np.bincount(unit)[unit]
            self._sample[hauls] = step * units + unit

    def by_stratum(self, density: Array, year: float) -> tuple[Array, Array]:
        """Return a year's sums and their variances, the total first; NaN where no haul is."""
        hauls = np.flatnonzero((self._survey.years == year) & (self.weights > 0))
        member = np.eye(max(self._strata, 1))[self._design.haul_stratum[hauls], : self._strata]
        member = np.column_stack([np.ones(len(hauls)), member])
        terms = member * (self.weights * density)[hauls, None]
        sums = terms.sum(axis=0), np.square(error_shares(terms, self._sample[hauls])).sum(axis=0)
        value, variance = (np.where(member.any(axis=0), each, np.nan) for each in sums)
        return value, variance

    def by_year(self, density: Array) -> tuple[Array, sparse.csr_array]:
        """Return the total in each of the design's years, and its errors' (stations, years) parts.

        The parts' cross products are the totals' covariance. What a fixed station gets wrong about
        its unit it gets wrong every year, so its hauls' errors are taken together.
        """
        years, used = self._design.years, self._sample >= 0
        step, terms = (
            np.searchsorted(years, self._survey.years[used]),
            (self.weights * density)[used],
        )
        shares = error_shares(terms[:, None], self._sample[used])[:, 0]
        by_station = sparse.coo_array(
            (shares, (self._stations[used], step)), shape=(len(used), len(years))
        )
        totals = np.bincount(step, terms, len(years)).astype(float)
        return totals, by_station.tocsr()

    def _merged(self, hauls: Integers) -> Integers:
        """Map each block to itself or, with under two of `hauls`, to the nearest that has two."""
        unit, units = self._design.haul_unit, self._design.unit_count
        full = np.flatnonzero(np.bincount(unit[hauls], minlength=units) > 1)
        if not len(full):
            return np.zeros(units, dtype=np.int64)
        sums = [np.bincount(unit[unit >= 0], x[unit >= 0], units) for x in self._survey.points.T]
        centres = np.column_stack(sums) / np.bincount(unit[unit >= 0], minlength=units)[:, None]
        # The stretch breaks the ties of a lattice.
        centres *= [1, 1 + 1e-6]
        return full[cKDTree(centres[full]).query(centres + 1e-6 * np.ptp(centres, axis=0))[1]]

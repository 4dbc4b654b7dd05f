"""Which part of the grid each haul stands for: the survey's strata, or blocks in their place."""

from dataclasses import dataclass

import numpy as np

from torchassess.index._calendar import Years
from torchassess.index._data import Array, Integers

_HAULS_A_BLOCK = 8
_FEWEST_CELLS_A_BLOCK = 3
# Cuts fall at irrational shares, so that no lattice of hauls or cells can lie on one.
_OFF_CENTRE = 0.5 + 2**0.5 / 1000


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """Units of area, within each of which a year's hauls are taken as a random sample.

    Attributes
    ----------
    haul_unit : (hauls,)
        Each haul's unit; −1 for one that takes no part.
    cell_unit : (cells,)
    haul_stratum : (hauls,)
        Each haul's place among the strata that the index reports, which need not be the units.
    years
        The surveyed years in which the grid can be predicted. They set the level together.
    is_post_stratified
        Whether the units are blocks, which may be merged, and not the survey's own strata.
    description
        How the units were chosen, in a sentence or two.
    labels
        The names of the hauls' own labels that were asked for, which a saved fit must keep.
    """

    haul_unit: Integers
    cell_unit: Integers
    haul_stratum: Integers
    years: Years
    is_post_stratified: bool
    description: str
    labels: tuple[str, ...]

    @property
    def unit_count(self) -> int:
        return int(max(self.cell_unit.max(), self.haul_unit.max())) + 1


def post_strata(hauls: Array, cells: Array, years: int) -> tuple[Integers, Integers]:
    """Cut the plane into blocks with equal numbers of hauls, and return each point's block.

    Blocks are small where hauls are dense, so they undo most of an unequal allocation of effort.
    """
    count = min(len(hauls) / years / _HAULS_A_BLOCK, len(cells) / _FEWEST_CELLS_A_BLOCK)
    haul_block, cell_block = (np.zeros(len(each), dtype=np.int64) for each in (hauls, cells))
    pending, blocks = [(np.arange(len(hauls)), np.arange(len(cells)), max(1, round(count)))], 0
    while pending:
        own, near, count = pending.pop()
        cut = _cut(hauls[own], count // 2 / count) if count > 1 else None
        if cut is not None:
            low, low_cells = hauls[own, cut[0]] < cut[1], cells[near, cut[0]] < cut[1]
            if low_cells.any() and not low_cells.all():
                pending.append((own[low], near[low_cells], count // 2))
                pending.append((own[~low], near[~low_cells], count - count // 2))
                continue
        haul_block[own], cell_block[near], blocks = blocks, blocks, blocks + 1
    return haul_block, cell_block


def _cut(points: Array, share: float) -> tuple[int, float] | None:
    """Return the longer axis, and a place on it that has about `share` of the points below."""
    spread = points.std(axis=0)
    axis = int(spread[0] * _OFF_CENTRE < spread[1] * (1 - _OFF_CENTRE))
    values = np.sort(points[:, axis])
    gaps = np.flatnonzero(np.diff(values) > 1e-9 * np.abs(values).max())
    if not len(gaps):
        return None
    gap = gaps[np.abs(gaps + _OFF_CENTRE + 0.5 - share * len(values)).argmin()]
    return axis, values[gap] + _OFF_CENTRE * (values[gap + 1] - values[gap])

"""Tell a survey that returns to its stations from one that draws new ones each year."""

from itertools import pairwise

import numpy as np
from scipy.spatial import cKDTree

from torchassess.index._calendar import Years
from torchassess.index._data import Array, Integers

_SAME_PLACE = 0.251
"""Of the usual distance between a year's neighbouring hauls. By chance, 4% come this near."""
_FEWEST_REVISITED = 0.2


def find_stations(points: Array, years: Years) -> Integers:
    """Number each haul's station. Unless many hauls revisit a place, each is its own."""
    stations = np.arange(len(points))
    rows = [np.flatnonzero(years == year) for year in np.unique(years)]
    trees = [cKDTree(points[own]) for own in rows]
    spacings = np.concatenate([tree.query(tree.data, k=[2])[0][:, 0] for tree in trees])
    spacings = spacings[np.isfinite(spacings) & (spacings > 0)]
    if len(rows) < 2 or not len(spacings):
        return stations
    radius = _SAME_PLACE * np.median(spacings)
    returns = np.concatenate([old.query(new.data)[0] for old, new in pairwise(trees)])
    if np.mean(returns < radius) < _FEWEST_REVISITED:
        return stations
    known = rows[0]
    for own in rows[1:]:
        distance, nearest = cKDTree(points[known]).query(points[own])
        stations[own] = np.where(distance < radius, known[nearest], own)
        known = np.concatenate([known, own[distance >= radius]])
    return stations

"""Nested dissection: an elimination order that keeps a Cholesky factor sparse.

A set of variables is cut by a plane; those on one side that have a neighbour on the other form a
separator, which is eliminated after both sides. Each separator, and each small set that is left
uncut, becomes one dense front of the factorisation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torchassess.inference.factors._pattern import Indices

_DIRECTIONS = 6
_SMALLEST_SHARE = 0.2


@dataclass(frozen=True)
class Cluster:
    """Variables eliminated together, after the clusters numbered in `children`."""

    members: Indices
    children: tuple[int, ...]


def dissect(
    graph: sparse.csr_array, coordinates: NDArray[np.float64], leaf_size: int
) -> list[Cluster]:
    """Order a graph's nodes; children come before their parents.

    Parameters
    ----------
    graph : (n, n) symmetric, with a full diagonal
    coordinates : (n, 3)
        Two spatial coordinates and time. They affect only the cost of the factorisation.
    """
    clusters: list[Cluster] = []
    heights = _heights(coordinates)

    def visit(nodes: Indices, part: sparse.csr_array) -> tuple[int, ...]:
        sides = _best_cut(part, heights[:, nodes]) if len(nodes) > leaf_size else None
        children: tuple[int, ...] = ()
        if sides is not None:
            for side in sides:
                children += visit(nodes[side], part[side][:, side])
            nodes = np.delete(nodes, np.concatenate(sides))
        if len(nodes) == 0:
            return children
        clusters.append(Cluster(nodes, children))
        return (len(clusters) - 1,)

    visit(np.arange(graph.shape[0]), graph)
    return clusters


def _heights(coordinates: NDArray[np.float64]) -> NDArray[np.int32]:
    """Positions along each direction of cutting, rounded so that units do not alter the order."""
    if len(coordinates) == 0:
        return np.zeros((1, 0), dtype=np.int32)
    plane = coordinates[:, :2] - coordinates[:, :2].min(axis=0)
    plane = plane * (100_003 / (plane.max() or 1.0))
    angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    along = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane.T
    return np.rint(np.vstack([along, coordinates[:, 2]])).astype(np.int32)


def _best_cut(
    graph: sparse.csr_array, heights: NDArray[np.int32]
) -> tuple[Indices, Indices] | None:
    """Return the two sides of the cut with the smallest separator for its balance, if any."""
    count = graph.shape[0]
    best_score, best = np.inf, None
    for height in (*heights, *-heights):
        reach = np.maximum.reduceat(height[graph.indices], graph.indptr[:-1])
        levels = np.unique(height)
        below = np.searchsorted(np.sort(reach), levels, side="right")
        above = count - np.searchsorted(np.sort(height), levels, side="right")
        separator = count - below - above
        usable = np.minimum(below, above) >= np.maximum(_SMALLEST_SHARE * (count - separator), 1)
        usable &= 2 * separator < count
        score = np.where(usable, (separator + 1) / np.maximum(below * above, 1) ** 0.75, np.inf)
        if score.min() < best_score:
            best_score, level = score.min(), levels[score.argmin()]
            best = np.flatnonzero(reach <= level), np.flatnonzero(height > level)
    return best

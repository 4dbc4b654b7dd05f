"""Nested dissection: an elimination order that keeps a Cholesky factor sparse.

A set of variables is cut by a plane; those on one side that have a neighbour on the other form a
separator, which is eliminated after both sides. Each separator, and each small set that is left
uncut, becomes one dense front of the factorisation. Where the variables have no coordinates,
their distances within the graph from a few far-flung ones take the place of planes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from torchassess.inference.factors._pattern import Indices, Pattern

_DIRECTIONS = 6
_SMALLEST_SHARE = 0.2
_LANDMARKS = 4
# A variable with this many times the usual number of neighbours is a separator by itself.
_HUB = 8


@dataclass(frozen=True)
class Cluster:
    """Variables eliminated together, after the clusters numbered in `children`."""

    members: Indices
    children: tuple[int, ...]


def dissect(
    graph: sparse.csr_array, coordinates: NDArray[np.float64] | None, leaf_size: int
) -> list[Cluster]:
    """Order a graph's nodes; children come before their parents.

    Parameters
    ----------
    graph : (n, n) symmetric, with a full diagonal
    coordinates : (n, 3)
        Two spatial coordinates and time. They affect only the cost of the factorisation.
    """
    clusters: list[Cluster] = []
    heights = None if coordinates is None else _heights(coordinates)

    def cut(nodes: Indices, part: sparse.csr_array) -> tuple[Indices, ...] | None:
        return _graph_cut(part) if heights is None else _best_cut(part, heights[:, nodes])

    def visit(nodes: Indices, part: sparse.csr_array) -> tuple[int, ...]:
        sides = cut(nodes, part) if len(nodes) > leaf_size else None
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


def local_graph(pattern: Pattern) -> sparse.csr_array:
    """Return which of one copy's variables meet."""
    local = pattern.layout.local
    inside = pattern.columns < local
    rows, columns = pattern.rows[inside], pattern.columns[inside]
    upper = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(local,) * 2)
    return (upper + upper.T).tocsr()


def _graph_cut(graph: sparse.csr_array) -> tuple[Indices, ...] | None:
    """Part what is not connected; else take out the hubs; else cut at a distance from some node."""
    weighted, degree = graph.astype(float), np.diff(graph.indptr)
    # SciPy 1.13 takes only 32-bit indices.
    weighted.indices, weighted.indptr = (
        graph.indices.astype(np.int32),
        graph.indptr.astype(np.int32),
    )
    count, part = csgraph.connected_components(weighted, connection="strong")
    if count > 1:
        return np.flatnonzero(part < count // 2), np.flatnonzero(part >= count // 2)
    if not (ordinary := degree <= _HUB * np.median(degree)).all():
        return (np.flatnonzero(ordinary),)
    found = [csgraph.dijkstra(weighted, indices=0)]
    for _ in range(_LANDMARKS):
        found.append(csgraph.dijkstra(weighted, indices=np.min(found[1:] or found, 0).argmax()))
    return _best_cut(graph, np.array(found[1:], dtype=np.int32))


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

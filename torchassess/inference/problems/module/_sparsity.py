"""Where a Hessian is not zero, found from a few products with it; and a colouring of its columns.

Deal the columns at random into classes, and multiply the matrix by two vectors for each class: one
of random weights on its columns, and one of those weights times each column's rank in the class.
Where a row meets a class in just one column, the ratio of its two products is that rank, a whole
number, and the first gives the entry. Entries that are known, and their mirror images, are taken
away from the products, which leaves others alone in their cells. A few deals find them all, at a
cost that follows the entries in a usual row and not the size of the matrix. (This is an invertible
Bloom lookup table.) It sees through any operation that autograd can differentiate.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torchassess.inference.factors._pattern import Indices

Array = NDArray[np.float64]

_FIRST_CLASSES, _MOST_CLASSES, _MOST_DEALS = 16, 512, 30
# A product this small beside the largest in its row is rounding error.
_NOISE = 1e-11


def find_pattern(times: Callable[[Array], Array], size: int) -> Indices | None:
    """Return the (2, count) places of a symmetric matrix's entries, or None if they are too many.

    `times` multiplies the matrix by each row of an array (count, size).
    """
    rng, known = np.random.default_rng(0), sparse.csr_array((size, size))
    classes, budget = _FIRST_CLASSES, 2 * size
    for _ in range(_MOST_DEALS):
        if classes > _MOST_CLASSES or (budget := budget - 2 * classes) < 0:
            break
        deal = _Deal(times, size, classes, rng)
        if not np.isfinite(deal.products).all():
            break
        found, left = deal.peel(known)
        if not found.nnz and not left:
            return np.array(known.nonzero(), dtype=np.int64)
        known = known + found
        # A last small deal confirms the whole.
        classes = 2 * classes if left > found.nnz else classes if left else 2
    return None


class _Deal:
    """The products for one random division of the columns: (2, size, classes)."""

    def __init__(
        self, times: Callable[[Array], Array], size: int, classes: int, rng: np.random.Generator
    ) -> None:
        self._column, self._weight = rng.permutation(size), rng.uniform(1, 2, size)
        rank, group = np.divmod(np.argsort(self._column), classes)
        self._seeds = [
            sparse.csr_array((values, (np.arange(size), group)), shape=(size, classes))
            for values in (self._weight, self._weight * (rank + 1))
        ]
        self.products = np.array([times(seeds.T.toarray()).T for seeds in self._seeds])

    def peel(self, known: sparse.csr_array) -> tuple[sparse.csr_array, int]:
        """Return the entries that this deal adds, and how many cells it leaves unexplained."""
        size, classes = self.products.shape[1:]
        floor = _NOISE * np.abs(self.products[0]).max(axis=1, keepdims=True)
        found, fresh, rest = sparse.csr_array((size, size)), known, self.products.copy()
        for _ in range(_MOST_DEALS):
            rest -= [(fresh @ seeds).toarray() for seeds in self._seeds]
            # An entry read from its mirror image has the rounding error of that row.
            row, group = np.nonzero(np.abs(rest[0]) > floor)
            ratio = rest[1, row, group] / rest[0, row, group]
            place = (np.rint(ratio) - 1) * classes + group
            alone = (np.abs(ratio - np.rint(ratio)) < 1e-6) & (place >= 0) & (place < size)
            if not alone.any():
                break
            rows, columns = row[alone], self._column[place[alone].astype(np.int64)]
            values = rest[0, rows, group[alone]] / self._weight[columns]
            ends = np.sort([rows, columns], axis=0)
            first = np.unique(ends[0] * size + ends[1], return_index=True)[1]
            upper = sparse.csr_array((values[first], tuple(ends[:, first])), shape=(size, size))
            fresh = upper + sparse.triu(upper, 1).T
            found = found + fresh
        return found, len(row)


def colour_columns(rows: Indices, columns: Indices, size: int) -> tuple[Indices, NDArray[np.bool_]]:
    """Colour the columns so that no row meets a colour twice, and return the hubs too.

    A hub is a variable that meets so many that it is cheaper to give it a colour of its own. Its
    row is then exempt, since its entries can be read from its column.
    """
    upper = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(size, size))
    graph = (upper + upper.T).tocsr()
    degree = np.diff(graph.indptr)
    busiest = np.argsort(-degree, kind="stable")
    hubs = busiest[: np.argmin(np.arange(size) + degree[busiest] / 2)]
    is_hub = np.isin(np.arange(size), hubs)
    ordinary = np.flatnonzero(~is_hub)
    graph = graph[ordinary][:, ordinary]
    neighbours, starts = graph.indices.tolist(), graph.indptr.tolist()
    met, chosen = [0] * len(ordinary), []  # Each row's colours so far, as the bits of an integer.
    for start, stop in pairwise(starts):
        taken = 0
        for row in neighbours[start:stop]:
            taken |= met[row]
        free = ~taken & (taken + 1)
        for row in neighbours[start:stop]:
            met[row] |= free
        chosen.append(free.bit_length() - 1)
    colours = np.empty(size, dtype=np.int64)
    colours[hubs], colours[ordinary] = np.arange(len(hubs)), len(hubs) + np.array(chosen)
    return colours, is_hub

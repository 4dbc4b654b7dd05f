"""Bases of one covariate: orthogonal polynomials and thin-plate regression splines.

Each is learnt from the hauls as a plain record, which then gives the basis at any values.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MAX_KNOTS = 2_000
_SUBSPACE_ITERATIONS = 12


def learn_polynomials(x: Floats, degree: int) -> dict[str, Any]:
    """The recurrence of the polynomials that are orthonormal over `x`, as in R's ``poly``.

    With p₀ constant, p[j+1] = ((x − shift[j]) p[j] − norm[j] p[j−1]) / norm[j+1].
    """
    shifts, norms = [], [float(np.sqrt(len(x)))]
    previous, current = np.zeros_like(x), np.full_like(x, 1 / norms[0])
    for _ in range(degree):
        shifts.append(float(x @ current**2))
        following = (x - shifts[-1]) * current - norms[-1] * previous
        norms.append(float(np.linalg.norm(following)))
        previous, current = current, following / norms[-1]
    return {"shifts": shifts, "norms": norms}


def polynomials(x: Floats, record: dict[str, Any]) -> Floats:
    """The basis at `x`, of shape (n, degree)."""
    norms = record["norms"]
    columns = [np.zeros_like(x), np.full_like(x, 1 / norms[0])]
    for j, shift in enumerate(record["shifts"]):
        columns.append(((x - shift) * columns[-1] - norms[j] * columns[-2]) / norms[j + 1])
    return np.column_stack(columns[2:])


def learn_spline(x: Floats, size: int) -> dict[str, Any]:
    """A thin-plate regression spline with `size` basis functions, in mixed-model form.

    The full spline is f(x) = a + b x + Σ δ[j] |x − t[j]|³ over the distinct values t, where
    Σ δ = Σ δ t = 0, and its roughness ∫ f″² is proportional to δᵀ E δ, E[i, j] = |t[i] − t[j]|³.
    Keeping δ in the span of E's `size` leading eigenvectors U (eigenvalues D), and meeting the
    two constraints with a basis Z, leaves the penalty Zᵀ D Z. Its inverse square root turns the
    penalty into a sum of squares, so that the size − 2 coefficients are independent normals.

    The columns are centred over `x`, and scaled together so that a coefficient SD of σ gives a
    curve whose root mean square over `x` is σ.
    """
    centre, spread = float(x.mean()), float(x.std())
    standard = (x - centre) / spread
    knots = np.unique(standard)
    if len(knots) > MAX_KNOTS:
        knots = knots[np.linspace(0, len(knots) - 1, MAX_KNOTS).round().astype(int)]
    values, vectors = _leading_eigenpairs(np.abs(knots[:, None] - knots) ** 3, size)
    constraints = vectors.T @ np.column_stack([np.ones_like(knots), knots])
    free = np.linalg.qr(constraints, mode="complete")[0][:, 2:]
    penalties, rotation = np.linalg.eigh(free.T @ (values[:, None] * free))
    # Crowded knots can leave a penalty at the level of rounding error, with either sign.
    floor = np.finfo(np.float64).eps * np.abs(values).max()
    weights = vectors @ free @ rotation / np.sqrt(np.maximum(penalties, floor))
    columns = _sum_of_cubes(standard, knots, weights)
    scale = np.sqrt(columns.var(axis=0).sum())
    return {
        "centre": centre,
        "spread": spread,
        "knots": knots.tolist(),
        "weights": (weights / scale).tolist(),
        "means": (columns.mean(axis=0) / scale).tolist(),
    }


def spline(x: Floats, record: dict[str, Any]) -> tuple[Floats, Floats]:
    """The unpenalized straight line (n,) and the penalized columns (n, size − 2) at `x`."""
    standard = (x - record["centre"]) / record["spread"]
    knots, weights = np.array(record["knots"]), np.array(record["weights"])
    return standard, _sum_of_cubes(standard, knots, weights) - np.array(record["means"])


def _leading_eigenpairs(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """By subspace iteration: the eigenvalues fall as the fourth power of their rank."""
    size = len(matrix)
    ranks = np.arange(min(size, 2 * count + 10))
    basis = np.cos(np.pi * np.outer(np.arange(size) + 0.5, ranks) / size)
    for _ in range(_SUBSPACE_ITERATIONS):
        basis = np.linalg.qr(matrix @ basis)[0]
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    leading = np.argsort(-np.abs(values))[:count]
    return values[leading], basis @ vectors[:, leading]


def _sum_of_cubes(x: Floats, knots: Floats, weights: Floats) -> Floats:
    """Σ weights[j] |x − knots[j]|³, in time that does not grow with the number of knots.

    Between two knots the signs are fixed, so the sum is a cubic in x whose coefficients are
    signed running sums of weights × knotsᵖ.
    """
    interval = np.searchsorted(knots, x)
    total = np.zeros((len(x), weights.shape[1]))
    for power, binomial in enumerate((1, -3, 3, -1)):
        moments = weights * knots[:, None] ** power
        below = np.vstack([np.zeros(weights.shape[1]), np.cumsum(moments, axis=0)])
        total = total * x[:, None] + binomial * (2 * below - below[-1])[interval]
    return total

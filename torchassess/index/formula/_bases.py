"""Bases of covariates: orthogonal polynomials, and thin-plate and cyclic splines.

Each is learnt from the hauls as a plain record, which then gives the basis at any values.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MAX_KNOTS = 2_000
_SUBSPACE_ITERATIONS = 12
_POINTS_AT_ONCE = 128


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
    knots = _distinct(standard)
    weights = _thin_plate_weights(np.abs(knots[:, None] - knots) ** 3, knots, size)
    columns = _sum_of_cubes(standard, knots, weights)
    return {"centre": centre, "spread": spread, **_standardised(knots, weights, columns)}


def spline(x: Floats, record: dict[str, Any]) -> tuple[Floats, Floats]:
    """The unpenalized straight line (n,) and the penalized columns (n, size − 2) at `x`."""
    standard = (x - record["centre"]) / record["spread"]
    knots, weights = np.array(record["knots"]), np.array(record["weights"])
    return standard, _sum_of_cubes(standard, knots, weights) - np.array(record["means"])


def learn_surface(points: Floats, size: int) -> dict[str, Any]:
    """As `learn_spline`, for `points` (n, 2), with the kernel r² log r and size − 3 coefficients.

    The points are not rescaled: that would add a multiple of r² to the kernel, and so change
    which directions lead.
    """
    knots = _distinct(points)
    weights = _thin_plate_weights(_plate(knots, knots), knots - knots.mean(axis=0), size)
    return {
        "centre": points.mean(axis=0).tolist(),
        "spread": points.std(axis=0).tolist(),
        **_standardised(knots, weights, _sum_of_plates(points, knots, weights)),
    }


def surface(points: Floats, record: dict[str, Any]) -> tuple[Floats, Floats]:
    """The unpenalized plane (n, 2) and the penalized columns (n, size − 3) at `points`."""
    columns = _sum_of_plates(points, np.array(record["knots"]), np.array(record["weights"]))
    return (points - record["centre"]) / record["spread"], columns - record["means"]


def learn_cycle(x: Floats, size: int, ends: list[float]) -> dict[str, Any]:
    """A periodic cubic spline on `size` knots, of which the first and the last are one point.

    The knots are evenly ranked among the distinct values of `x` and `ends`. The second derivative
    is linear between them, which gives the roughness ∫ f″² exactly. Only constants have none, so
    there are size − 2 coefficients. They are standardised as in `learn_spline`.
    """
    knots = np.quantile(np.union1d(x, ends), np.linspace(0, 1, size))
    bends = _periodic(knots, np.eye(size - 1))(knots, 2)
    widths, left, right = np.diff(knots)[:, None], bends[:-1], bends[1:]
    roughness = left.T @ (widths * (2 * left + right)) + right.T @ (widths * (left + 2 * right))
    penalties, rotation = np.linalg.eigh(roughness / 6)
    weights = rotation[:, 1:] / np.sqrt(penalties[1:])
    return _standardised(knots, weights, _periodic(knots, weights)(x))


def cycle(x: Floats, record: dict[str, Any]) -> Floats:
    """The penalized columns (n, size − 2) at `x`, which wraps round."""
    return _periodic(np.array(record["knots"]), np.array(record["weights"]))(x) - record["means"]


def _periodic(knots: Floats, heights: Floats) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, np.vstack([heights, heights[:1]]), bc_type="periodic")


def _distinct(points: Floats) -> Floats:
    knots = np.unique(points, axis=0)
    return knots[np.linspace(0, len(knots) - 1, min(len(knots), MAX_KNOTS)).round().astype(int)]


def _thin_plate_weights(kernel: Floats, knots: Floats, size: int) -> Floats:
    """The kernel's weights δ for each coefficient, as `learn_spline` derives them."""
    values, vectors = _leading_eigenpairs(kernel, size)
    constraints = vectors.T @ np.column_stack([np.ones(len(knots)), knots])
    free = np.linalg.qr(constraints, mode="complete")[0][:, constraints.shape[1] :]
    penalties, rotation = np.linalg.eigh(free.T @ (values[:, None] * free))
    # Crowded knots can leave a penalty at the level of rounding error, with either sign.
    floor = np.finfo(np.float64).eps * np.abs(values).max()
    return vectors @ free @ rotation / np.sqrt(np.maximum(penalties, floor))


def _standardised(knots: Floats, weights: Floats, columns: Floats) -> dict[str, Any]:
    scale = np.sqrt(columns.var(axis=0).sum())
    return {
        "knots": knots.tolist(),
        "weights": (weights / scale).tolist(),
        "means": (columns.mean(axis=0) / scale).tolist(),
    }


def _plate(points: Floats, knots: Floats) -> Floats:
    """r² log r between each point and each knot."""
    squares = (points[:, :1] - knots[:, 0]) ** 2 + (points[:, 1:] - knots[:, 1]) ** 2
    return squares * np.log(np.maximum(squares, 1e-300)) / 2


def _sum_of_plates(points: Floats, knots: Floats, weights: Floats) -> Floats:
    pieces = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
    return np.vstack([_plate(piece, knots) @ weights for piece in pieces])


def _leading_eigenpairs(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """By subspace iteration: the eigenvalues fall as the square of their rank, or faster."""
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

"""The curvature of ½ log|H| in many fixed effects, from a few of its products with vectors.

Beside the rest of the Hessian it is large in only a few directions: those of the variances, and of
whatever else changes how well the data fix the random effects. Lanczos's method finds them. In
coordinates that whiten the rest, let Q hold the directions taken so far. Their products give all
of the matrix but its block outside Q, which is left at zero once a random direction shows that it
is small. If that never happens, Q grows to span every direction, and the matrix is exact.
"""

from collections.abc import Callable

import numpy as np

from torchassess._progress import counted
from torchassess.inference.optimize._steps import Array, Mask

# The Frobenius norm of the block that is left out: about the worst relative error of a variance.
_LEFT_OUT = 0.01


def from_products(times: Callable[[Array], Array], beside: Array, together: Mask) -> Array:
    """A symmetric matrix, closely enough for the inverse of its sum with `beside` (p, p).

    `times` multiplies it by a vector (p,). Only the elements marked `together` share a vector.
    """
    matrix, units, block = np.zeros_like(beside), np.eye(len(beside)), np.ix_(together, together)
    for place in counted("Standard errors", np.flatnonzero(~together).tolist()):
        matrix[place] = matrix[:, place] = times(units[place])
    if together.any():
        matrix[block] = _lanczos(
            lambda some: times(some @ units[together])[together], beside[block]
        )
    return matrix


def _lanczos(times: Callable[[Array], Array], beside: Array) -> Array:
    size, rng = len(beside), np.random.default_rng(0)
    scale = np.sqrt(np.abs(beside.diagonal()))
    values, vectors = np.linalg.eigh(beside / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.abs(values).clip(min=1e-10))
    whitening = np.linalg.inv(root)
    taken, images = np.zeros((2, 0, size))
    unseen, is_random = rng.standard_normal(size), True
    for done in counted("Standard errors", range(size)):
        direction = _outside(taken, unseen)
        taken = np.vstack([taken, direction / np.linalg.norm(direction)])
        images = np.vstack([images, whitening @ times(taken[-1] @ whitening)])
        unseen = _outside(taken, images[-1])
        # If the direction was random, this is about the norm of the block outside the others.
        norm = np.hypot(np.linalg.norm(unseen), taken[-1] @ images[-1]) * np.sqrt(size - done)
        if not np.isfinite(norm) or (is_random and norm < _LEFT_OUT):
            break
        if is_random := np.linalg.norm(unseen) * np.sqrt(size - done) < _LEFT_OUT:
            unseen = rng.standard_normal(size)
    half = taken.T @ (images - images @ taken.T @ taken / 2)
    return root @ (half + half.T) @ root.T


def _outside(basis: Array, vector: Array) -> Array:
    """The part of a vector that is orthogonal to some orthonormal rows."""
    return vector - vector @ basis.T @ basis

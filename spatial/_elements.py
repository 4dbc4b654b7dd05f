"""Linear finite elements on a mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._errors import GeometryError, require
from ._mesh import Mesh
from ._points import opposite_edges, signed_areas


@dataclass(frozen=True, eq=False)
class FiniteElements:
    """Integrals of the mesh's hat functions ψ. The four matrices store the same entries.

    Attributes
    ----------
    mass : ndarray, shape (n,)
        The lumped mass ∫ψᵢ, in km².
    stiffness : csr_array, shape (n, n)
        ∫∇ψᵢ′∇ψⱼ, which is ``xx + yy``.
    xx, xy, yy : csr_array, shape (n, n)
        Symmetric pieces: ∫∇ψᵢ′H∇ψⱼ is ``H[0, 0] * xx + H[0, 1] * xy + H[1, 1] * yy``.
    """

    mass: np.ndarray
    stiffness: sparse.csr_array
    xx: sparse.csr_array
    xy: sparse.csr_array
    yy: sparse.csr_array


def finite_elements(
    mesh: Mesh,
    *,
    mass_weights: ArrayLike | None = None,
    stiffness_weights: ArrayLike | None = None,
) -> FiniteElements:
    """The mass and stiffness matrices of ``mesh``.

    In a triangle of area A, ∇ψᵢ is the edge eᵢ that faces corner i, turned a quarter and divided
    by 2A. So the triangle adds A/3 to each corner's mass, and eᵢ′ adj(H) eⱼ / 4A to the stiffness.

    Parameters
    ----------
    mesh : Mesh
    mass_weights, stiffness_weights : array_like, shape (m,), optional
        A factor for each triangle's share of the integrals, as a barrier model needs.
    """
    require("mesh", mesh, Mesh, "a Mesh")
    size = len(mesh.vertices)
    corners = mesh.vertices[mesh.triangles]
    areas = np.abs(signed_areas(corners))
    shares = areas / 3 * _per_triangle(mass_weights, len(areas), "mass_weights")
    mass = np.bincount(mesh.triangles.ravel(), np.repeat(shares, 3), minlength=size)

    scale = _per_triangle(stiffness_weights, len(areas), "stiffness_weights") / (4 * areas)
    rows = np.repeat(mesh.triangles, 3, axis=1).ravel()
    columns = np.tile(mesh.triangles, 3).ravel()

    def assemble(blocks: np.ndarray) -> sparse.csr_array:
        values = (blocks * scale[:, None, None]).ravel()
        return sparse.csr_array((values, (rows, columns)), shape=(size, size))

    edges = opposite_edges(corners)
    along_x, along_y = -edges[:, :, 1, None], edges[:, :, 0, None]
    xx = along_x * along_x.swapaxes(1, 2)
    xy = along_x * along_y.swapaxes(1, 2) + along_y * along_x.swapaxes(1, 2)
    yy = along_y * along_y.swapaxes(1, 2)
    return FiniteElements(mass, assemble(xx + yy), assemble(xx), assemble(xy), assemble(yy))


def _per_triangle(weights: ArrayLike | None, count: int, name: str) -> np.ndarray:
    try:
        values = np.ones(count) if weights is None else np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (count,) or not (np.isfinite(values) & (values >= 0)).all():
        raise GeometryError(f"{name} needs one finite number, 0 or more, for each triangle.")
    return values

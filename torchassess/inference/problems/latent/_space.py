"""Sparse precisions of unit variance within one time step of a random effect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from torchassess.inference.factors._factor import Factor
from torchassess.inference.factors._multifrontal import Multifrontal
from torchassess.inference.factors._pattern import Indices, Layout, Pattern


class SpacePrecision(Protocol):
    """A precision Q with entries at (`rows`, `columns`), each pair listed once."""

    parameters: tuple[int, ...]
    size: int
    rows: Indices
    columns: Indices

    def values(self, theta: Tensor) -> Tensor:
        """Return Q's entries."""

    def log_determinant(self, theta: Tensor) -> Tensor:
        """Return log|Q| by sparse algebra; autograd gives its first derivative only."""

    def negative_log_density(self, theta: Tensor, values: Tensor) -> Tensor:
        """Return ½x′Qx − ½log|Q| for each x in `values` (..., count, size), to any derivative."""

    def colour(self, theta: Tensor, noise: Tensor) -> Tensor:
        """Map (size, count) standard normal noise to draws of precision Q."""

    def colour_transposed(self, theta: Tensor, right: Tensor) -> Tensor:
        """Apply the transpose of `colour`."""


class Exchangeable:
    """Independent levels: Q = I."""

    parameters: tuple[int, ...] = ()

    def __init__(self, size: int) -> None:
        self.size = size
        self.rows = self.columns = np.arange(size)

    def values(self, theta: Tensor) -> Tensor:
        return theta.new_ones(*theta.shape[:-1], self.size)

    def log_determinant(self, theta: Tensor) -> Tensor:
        return theta.new_zeros(())

    def negative_log_density(self, theta: Tensor, values: Tensor) -> Tensor:
        return values.square().sum(dim=-1) / 2

    def colour(self, theta: Tensor, noise: Tensor) -> Tensor:
        return noise

    def colour_transposed(self, theta: Tensor, right: Tensor) -> Tensor:
        return right


@dataclass(frozen=True)
class Elements:
    """Finite elements of a mesh with n vertices.

    Attributes
    ----------
    vertices : (n, 2)
    edges : (2, count)
        Each pair of vertices that share a triangle, once; a vertex is paired with itself too.
    mass, noise_mass : (n,)
        Lumped masses C and C̃. They differ only where a barrier damps the noise.
    stiffness : three (n, n) matrices
        Their sum with weights H₀₀, H₀₁ and H₁₁ is the stiffness G under anisotropy H.
    """

    vertices: NDArray[np.float64]
    edges: Indices
    mass: NDArray[np.float64]
    noise_mass: NDArray[np.float64]
    stiffness: tuple[sparse.csr_array, ...]


class MaternOperator:
    """What all Matérn fields on one mesh share: the patterns of K and of K C̃⁻¹ K."""

    def __init__(self, elements: Elements, device: torch.device) -> None:
        self.size = size = len(elements.mass)
        pattern = Pattern(Layout(1, size, 0), *elements.edges)
        self.plan = Multifrontal(
            pattern, device, np.column_stack([elements.vertices, np.zeros(size)])
        )
        rows, columns = pattern.rows, pattern.columns
        matrices = [sparse.diags_array(elements.mass).tocsr(), *elements.stiffness]
        self.pieces = torch.as_tensor(_entries_of(matrices, rows, columns), device=device)
        self.multiplicity = torch.as_tensor(2.0 - (rows == columns), device=device)
        self.noise_mass = torch.as_tensor(elements.noise_mass, device=device)
        self._places = torch.as_tensor(
            np.r_[rows * size + columns, columns * size + rows], device=device
        )

        # K is a weighted sum of the pieces, so its square is one of their products in pairs.
        near = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        self.rows, self.columns = np.array(
            sparse.triu((near + near.T) @ (near + near.T)).nonzero(), np.int64
        )
        between = sparse.diags_array(1 / elements.noise_mass)
        products = [left @ between @ right for left in matrices for right in matrices]
        self.products = self.pieces.new_tensor(_entries_of(products, self.rows, self.columns))

    def dense(self, entries: Tensor) -> Tensor:
        """Return K as (..., n, n) from its entries (..., count)."""
        flat = entries.new_zeros(*entries.shape[:-1], self.size**2)
        flat = flat.index_add(-1, self._places, (entries * self.multiplicity / 2).tile(2))
        return flat.unflatten(-1, (self.size, self.size))

    @cached_property
    def spectrum(self) -> Tensor:
        """The eigenvalues of C^−½ G C^−½ without anisotropy."""
        scale = self.dense(self.pieces[0]).diagonal().rsqrt()
        stiffness = self.dense(self.pieces[1] + self.pieces[3])
        return torch.linalg.eigvalsh(scale[:, None] * stiffness * scale).clamp(min=0)


def _entries_of(matrices: Sequence[sparse.csr_array], rows: Indices, columns: Indices) -> NDArray:
    return np.array([np.asarray(each[rows, columns]).ravel() for each in matrices])


class Matern:
    """A Matérn field (ν = 1): Q = K C̃⁻¹ K, with K = (κ²C + G) / (κ √(4π)) and range √8/κ.

    Parameters
    ----------
    log_range : int
        The place of the log range in `theta`.
    anisotropy : () or two places (a, b)
        They give H = [[eᵃ, b], [b, (1 + b²) e⁻ᵃ]], which has determinant 1.
    """

    def __init__(
        self, operator: MaternOperator, log_range: int, anisotropy: tuple[int, ...] = ()
    ) -> None:
        self.operator = operator
        self.parameters: tuple[int, ...] = (log_range, *anisotropy)
        self.size, self.rows, self.columns = operator.size, operator.rows, operator.columns
        self._factored: tuple[Tensor, Factor, Tensor] | None = None

    def weights(self, theta: Tensor) -> Tensor:
        """Return the weights (..., 4) of C and of the three stiffness pieces in K."""
        kappa = math.sqrt(8) * torch.exp(-theta[..., self.parameters[0]])
        stretch, shear = torch.ones_like(kappa), torch.zeros_like(kappa)
        if len(self.parameters) > 1:
            stretch, shear = theta[..., self.parameters[1]].exp(), theta[..., self.parameters[2]]
        weights = torch.stack([kappa**2, stretch, shear, (1 + shear**2) / stretch], dim=-1)
        return weights / (math.sqrt(4 * math.pi) * kappa[..., None])

    def values(self, theta: Tensor) -> Tensor:
        weights = self.weights(theta)
        return (weights[..., None] * weights[..., None, :]).flatten(-2) @ self.operator.products

    def log_determinant(self, theta: Tensor) -> Tensor:
        # d log|K| = tr(K⁻¹ dK), which needs K⁻¹ only on the pattern of K.
        factor, inverse = self._factor(theta)
        entries = self._entries(theta)
        change = ((entries - entries.detach()) * (self.operator.multiplicity * inverse)).sum(-1)
        return 2 * (factor.log_determinant + change) - self.operator.noise_mass.log().sum()

    def negative_log_density(self, theta: Tensor, values: Tensor) -> Tensor:
        operator = self.operator
        matrix = operator.dense(self._entries(theta))
        if len(self.parameters) > 1:
            log_determinant = 2 * torch.linalg.cholesky(matrix).diagonal(0, -2, -1).log().sum(-1)
        else:
            weights = self.weights(theta)
            scaled = weights[..., :1] + weights[..., 1:2] * operator.spectrum
            mass = operator.pieces[0][operator.multiplicity == 1]
            log_determinant = scaled.log().sum(dim=-1) + mass.log().sum()
        constant = operator.noise_mass.log().sum() / 2 - log_determinant
        return ((values @ matrix).square() / operator.noise_mass).sum(-1) / 2 + constant[..., None]

    def colour(self, theta: Tensor, noise: Tensor) -> Tensor:
        return self._factor(theta)[0].solve(self.operator.noise_mass.sqrt()[:, None] * noise)

    def colour_transposed(self, theta: Tensor, right: Tensor) -> Tensor:
        return self.operator.noise_mass.sqrt()[:, None] * self._factor(theta)[0].solve(right)

    def _entries(self, theta: Tensor) -> Tensor:
        return self.weights(theta) @ self.operator.pieces

    def _factor(self, theta: Tensor) -> tuple[Factor, Tensor]:
        """K's factor and selected inverse, kept for an expansion, whose θ cannot change."""
        if self._factored is None or self._factored[0] is not theta or not theta.requires_grad:
            factor = self.operator.plan.factorise(self._entries(theta.detach()))
            self._factored = theta, factor, factor.selected_inverse()
        return self._factored[1:]

"""A latent Gaussian model: Gaussian effects u, seen through predictors η = Xβ + offset + Au.

The joint negative log density is Σᵢ ℓᵢ(ηᵢ) + ½u′Qu − ½log|Q| + const, and its Hessian in u is
H = Q + A′WA, where W holds each row's ∇²ℓ.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from torchassess.inference.factors._multifrontal import Multifrontal
from torchassess.inference.factors._pattern import Indices, Layout, Pattern
from torchassess.inference.factors._sparse import SymmetricAssembler, compressed_rows
from torchassess.inference.problems.latent._effect import Effect
from torchassess.inference.problems.latent._pointwise import pairs


@dataclass(frozen=True)
class Likelihood:
    """The observations' negative log density, split by whether it depends on the predictors.

    Attributes
    ----------
    kernel : (predictors (..., predictors, rows), theta) -> (..., rows)
    constant : theta -> (...)
        It includes any priors on the fixed effects.
    parameters
        The places in `theta` that the two use, apart from coefficients.
    precisions
        The curvature of `constant` in each coefficient that has a normal prior, by place.
    """

    kernel: Callable[[Tensor, Tensor], Tensor]
    constant: Callable[[Tensor], Tensor]
    parameters: tuple[int, ...]
    precisions: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Predictor:
    """One linear predictor of every row.

    Attributes
    ----------
    design : (rows, p)
    coefficients : p places in `theta`
    offset : (rows,)
    slots, weights : (rows, k)
        Each row adds `weights` times the random effects numbered in `slots`, which are distinct.
    """

    design: NDArray[np.float64]
    coefficients: tuple[int, ...]
    offset: NDArray[np.float64]
    slots: Indices
    weights: NDArray[np.float64]

    def select(self, rows: NDArray[np.bool_]) -> "Predictor":
        """Return the predictor of some rows."""
        return Predictor(
            self.design[rows],
            self.coefficients,
            self.offset[rows],
            self.slots[rows],
            self.weights[rows],
        )


class LatentModel:
    """The fixed structure of one model, with the sparse maps that its Hessian needs.

    Parameters
    ----------
    coordinates : (layout.local, 3)
        Place and time of the local variables.
    wanted : (2, count)
        Further pairs of random effects whose covariance will be asked for.
    """

    def __init__(
        self,
        effects: Sequence[Effect],
        predictors: Sequence[Predictor],
        likelihood: Likelihood,
        layout: Layout,
        coordinates: NDArray[np.float64],
        wanted: Indices,
        device: torch.device,
    ) -> None:
        self.effects, self.likelihood, self.device = tuple(effects), likelihood, device
        self.size, self.coordinates = layout.size, coordinates
        self.shape = (len(predictors), len(predictors[0].offset))
        self.coefficients = [place for each in predictors for place in each.coefficients]
        self.hyperparameters = sorted({place for each in effects for place in each.parameters})
        self.variances = [*likelihood.parameters, *self.hyperparameters]
        self.parameters = [*self.coefficients, *self.variances]
        precisions = [likelihood.precisions.get(place, 0.0) for place in self.coefficients]
        self.coefficient_precision = self._tensor(np.diag(precisions))
        self.offset = self._tensor(np.array([each.offset for each in predictors]))
        self.design = self._tensor(_side_by_side(predictors))

        loading = sparse.vstack([_loading(each, self.size) for each in predictors])
        self._loading = compressed_rows(loading, device)
        self._loading_transposed = compressed_rows(loading.T, device)

        prior = np.hstack([np.empty((2, 0), np.int64), *(each.entries() for each in effects)])
        observed, row, product = _observed_entries(predictors)
        self.pattern = Pattern(layout, *np.hstack([prior, observed, wanted]))
        self.plan = Multifrontal(self.pattern, device, coordinates)
        self.prior_entries = self._tensor(prior)
        self.prior_positions = self._tensor(self.pattern.positions(*prior))
        self.assemble_prior = SymmetricAssembler(prior[0], prior[1], self.size, device)

        position = self.pattern.positions(*observed)
        shape = (self.pattern.size, len(pairs(self.shape[0])) * self.shape[1])
        doubled = product * (2 - (observed[0] == observed[1]))
        self._to_hessian = compressed_rows(
            sparse.coo_array((product, (position, row)), shape=shape), device
        )
        self._to_spread = compressed_rows(
            sparse.coo_array((doubled, (row, position)), shape=shape[::-1]), device
        )

    def fixed_predictors(self, theta: Tensor) -> Tensor:
        """Return Xβ + offset, of shape (..., predictors, rows)."""
        flat = theta[..., self.coefficients] @ self.design.flatten(0, 1).T
        return flat.unflatten(-1, self.shape) + self.offset

    def load(self, random: Tensor) -> Tensor:
        """Return Au, of shape (predictors, rows, ...), for u of shape (size, ...)."""
        return (self._loading @ random).unflatten(0, self.shape)

    def load_transposed(self, values: Tensor) -> Tensor:
        """Return A′ values."""
        return self._loading_transposed @ values.flatten(0, 1)

    def prior_values(self, theta: Tensor) -> Tensor:
        """Return Q at `prior_entries`."""
        return torch.cat([theta[..., :0], *(each.values(theta) for each in self.effects)], dim=-1)

    def observed_hessian(self, curvature: Tensor) -> Tensor:
        """Return A′WA in the order of `pattern`; a last axis of members is kept."""
        return self._to_hessian @ curvature.flatten(0, 1)

    def spread(self, covariance: Tensor) -> Tensor:
        """Return each row's AΣA′ by pairs, off-diagonals doubled, from Σ on `pattern`."""
        return (self._to_spread @ covariance).unflatten(
            0, (len(pairs(self.shape[0])), self.shape[1])
        )

    def _tensor(self, array: NDArray) -> Tensor:
        return torch.as_tensor(array, device=self.device)


def _side_by_side(predictors: Sequence[Predictor]) -> NDArray[np.float64]:
    """Return each predictor's design over all the model's coefficients: (predictors, rows, p)."""
    ends = np.cumsum([len(each.coefficients) for each in predictors])
    design = np.zeros((len(predictors), len(predictors[0].offset), ends[-1]))
    for block, each, end in zip(design, predictors, ends, strict=True):
        block[:, end - len(each.coefficients) : end] = each.design
    return design


def _loading(predictor: Predictor, size: int) -> sparse.coo_array:
    rows, slots = predictor.slots.shape
    places = (np.repeat(np.arange(rows), slots), predictor.slots.ravel())
    return sparse.coo_array((predictor.weights.ravel(), places), shape=(rows, size))


def _observed_entries(
    predictors: Sequence[Predictor],
) -> tuple[Indices, Indices, NDArray[np.float64]]:
    """List the terms of A′WA: the pair of effects, the element of W, and its multiplier."""
    entries, elements, products = [], [], []
    for number, (i, j) in enumerate(pairs(len(predictors))):
        one, other = predictors[i], predictors[j]
        meet = np.ones((one.slots.shape[1], other.slots.shape[1]))
        left, right = np.nonzero(np.triu(meet) if i == j else meet)
        rows = len(one.offset)
        entries.append(np.array([one.slots[:, left].ravel(), other.slots[:, right].ravel()]))
        elements.append(np.repeat(number * rows + np.arange(rows), len(left)))
        products.append((one.weights[:, left] * other.weights[:, right]).ravel())
    return np.hstack(entries), np.concatenate(elements), np.concatenate(products)

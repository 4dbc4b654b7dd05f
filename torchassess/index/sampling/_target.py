"""The index model as a target for the sampler, recording its sums over a grid."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchassess._errors import InputError
from torchassess.index._data import TOTAL, Array, Cells
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._cells import Chunk, chunks, empty_sums
from torchassess.index.predict._distribution import distribution_measures, distribution_summands
from torchassess.index.sampling._priors import choose_priors
from torchassess.inference import (
    Check,
    LatentPosterior,
    LatentRandomEffects,
    Prior,
    Target,
    compressed_rows,
)


def element_name(quantity: str, year: float, stratum: str) -> str:
    """``index[2003]`` for the whole grid, and ``index[2003, north]`` for a stratum."""
    return f"{quantity}[{year}]" if stratum == TOTAL else f"{quantity}[{year}, {stratum}]"


class GridSums:
    """The index and the measures of distribution, for draws of all the effects.

    `fitted` must cover the `years`. A year in which nothing was caught has an index of zero, and
    no distribution.
    """

    def __init__(
        self, fitted: FittedGLMM, cells: Cells, years: Sequence[float], scale: float
    ) -> None:
        self._strata, self._scale, self._years = cells.strata, scale, list(years)
        caught = ~empty_sums(fitted.glmm, cells, years)
        self._caught = torch.as_tensor(caught[0], device=fitted.glmm.device)
        self._counted = torch.as_tensor(caught[bool(cells.strata) :].T, device=fitted.glmm.device)
        self._summands = distribution_summands(cells)
        self._pieces: list[_Piece] = []
        patches = None
        for chunk in chunks(fitted.glmm, cells, years):
            if chunk.patches is not patches:
                patches = chunk.patches
                adders = [_adder(chunk, cells, summand.weights) for summand in self._summands]
            self._pieces.append(_Piece(chunk, adders))
        self.labels = {
            "index": [element_name("index", y, s) for s in (TOTAL, *cells.strata) for y in years]
        }
        caught_years = np.asarray(years)[caught[0]].tolist()
        for quantity, stratum in distribution_measures(self._zeros(0), cells.strata):
            names = [element_name(quantity, year, stratum) for year in caught_years]
            self.labels.setdefault(quantity, []).extend(names)

    def __call__(self, theta: Tensor, random: Sequence[Tensor]) -> dict[str, Tensor]:
        sums = self._zeros(theta.shape[1])
        for piece in self._pieces:
            density, year = piece.density(theta, random), self._years.index(piece.year)
            for total, adder, summand in zip(sums, piece.adders, self._summands, strict=True):
                total[:, year] += (adder @ density.pow(summand.power)).T
        by_stratum = sums[0] * self._scale * self._counted
        pieces = {"index": [by_stratum.sum(2), *by_stratum.unbind(2)[: len(self._strata)]]}
        for (quantity, _), values in distribution_measures(sums, self._strata).items():
            pieces.setdefault(quantity, []).append(values[:, self._caught])
        return {quantity: torch.cat(values, dim=1) for quantity, values in pieces.items()}

    def _zeros(self, chains: int) -> Tensor:
        shape = (len(self._summands), chains, len(self._years), max(len(self._strata), 1))
        return self._caught.new_zeros(shape, dtype=torch.float64)


class _Piece:
    """A chunk of the grid as sparse matrices, which are quicker when it is used again and again."""

    def __init__(self, chunk: Chunk, adders: list[Tensor]) -> None:
        self.year, self.adders = chunk.year, adders
        self._glmm, self._step = chunk.glmm, chunk.step
        self._design, self._offset, self._loadings = chunk.design, chunk.offset, []
        for part, basis in zip(chunk.glmm.parts, chunk.basis, strict=True):
            columns = part.positions(chunk.patches.corners)[chunk.patches.patch]
            rows = np.indices(columns.shape)[0]
            shape = (len(columns), part.vertex_count + len(part.extras(0)))
            entries = basis.numpy(force=True).ravel(), (rows.ravel(), columns.ravel())
            self._loadings.append(compressed_rows(sparse.coo_array(entries, shape), basis.device))

    def density(self, theta: Tensor, random: Sequence[Tensor]) -> Tensor:
        """Return (cells, chains)."""
        predictors = [
            (loading @ part.year_vector(random[part.model], self._step)).add_(
                design @ theta[list(part.coefficients)] + offset[:, None]
            )
            for part, loading, design, offset in zip(
                self._glmm.parts, self._loadings, self._design, self._offset, strict=True
            )
        ]
        return self._glmm.family.mean(torch.stack(predictors).flatten(1)).view_as(predictors[0])


def _adder(chunk: Chunk, cells: Cells, weights: Array) -> Tensor:
    """The (strata, cells) matrix that makes weighted sums of a chunk."""
    rows = chunk.patches.rows
    entries = weights[rows], (cells.stratum[rows], np.arange(len(rows)))
    shape = (max(len(cells.strata), 1), len(rows))
    return compressed_rows(sparse.coo_array(entries, shape), chunk.glmm.device)


class IndexTarget(Target):
    """A fit's posterior. Draws of the fields are not kept: only the parameters and the sums."""

    def __init__(
        self,
        fitted: FittedGLMM,
        sums: GridSums | None,
        *,
        random_only: bool,
        priors: Mapping[str, Prior],
    ) -> None:
        self._parameters, self._sums = fitted.glmm.parameters, sums
        self._to_ordinary = fitted.glmm.to_ordinary
        self.device, self.findings = fitted.glmm.device, Check()
        self.labels = {} if sums is None else sums.labels
        self._density: LatentPosterior | LatentRandomEffects
        if random_only:
            _require_random_only_possible(fitted, sums, priors)
            self._density, self._free = LatentRandomEffects(fitted.estimate), []
        else:
            chosen, self.findings = choose_priors(fitted, priors)
            self._density = LatentPosterior(fitted.estimate, self._parameters, chosen)
            self._free = np.flatnonzero(fitted.estimate.free).tolist()
            self.labels = {"parameters": [fitted.names[p] for p in self._free], **self.labels}
        self.dimension, self.dense = self._density.dimension, self._density.dense

    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self._density.potential(position)

    @torch.no_grad()
    def record(self, position: Tensor) -> dict[str, Tensor]:
        theta, random = self._density.unwhiten(position)
        recorded = {} if self._sums is None else self._sums(theta, random)
        if self._free:
            natural = [self._parameters[place].natural(theta[place]) for place in self._free]
            recorded["parameters"] = (
                torch.stack(natural, dim=1) - self._to_ordinary(theta.T)[:, self._free]
            )
        return recorded


def _require_random_only_possible(
    fitted: FittedGLMM, sums: GridSums | None, priors: Mapping[str, Prior]
) -> None:
    if not any(model.size for model in fitted.glmm.models):
        raise InputError("The model has no random effects. Sample all its parameters instead.")
    if sums is None:
        raise InputError("Sampling only the random effects needs a grid to sum them over.")
    if priors:
        raise InputError("Priors have no effect when only the random effects are sampled.")

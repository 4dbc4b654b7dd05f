"""Weighted sums of density over a grid, by year and stratum, under the three estimators.

Plug-in
    φ(û).
Epsilon
    φ(û) + δ′∇φ + ½ tr(Σ∇²φ): the derivative at ε = 0 of the Laplace objective with εφ added.
Quadrature
    The mean of φ when each cell's predictors are normal, with mean η̂ + a′δ and covariance a′Σa.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchassess.index._data import Array, Cells, Integers
from torchassess.index.model._glmm import SpatialGLMM
from torchassess.index.predict._cells import Chunk, chunks
from torchassess.index.predict._quadrature import doubts
from torchassess.inference import (
    LatentEstimate,
    Linearised,
    compressed_rows,
    derivative,
    epsilon_covariance,
    expand,
    pairs,
)


@dataclass(frozen=True)
class Summand:
    """The sum over cells of `weights` × density^`power`."""

    weights: Array
    power: int = 1


class Totals:
    """One pass over the grid. Quantities are ordered by year, and within a year by stratum.

    Parameters
    ----------
    regrouped
        For years in which they are not `cells.stratum`, the strata of `cells.rows_of(year)`.

    Attributes
    ----------
    plugin, epsilon, quadrature : Linearised
        Quadrature's slopes hold each cell's ratio to the plug-in, which is exact for a log link.
    doubts : (count, 3)
        The sums by which quadrature is judged.
    """

    def __init__(
        self,
        glmm: SpatialGLMM,
        estimate: LatentEstimate,
        cells: Cells,
        years: Sequence[float],
        summand: Summand,
        *,
        regrouped: Mapping[float, Integers] | None = None,
        for_covariance: bool = False,
    ) -> None:
        self._glmm, self._estimate, self._summand = glmm, estimate, summand
        self._strata = max(len(cells.strata), 1)
        count = len(years) * self._strata
        self.plugin = Linearised.zeros(estimate, count)
        self.epsilon = Linearised.zeros(estimate, count)
        self.quadrature = Linearised.zeros(estimate, count)
        self.doubts = estimate.theta.new_zeros(count, 3)
        if for_covariance:
            self._sketch = estimate.theta.new_zeros(count, estimate.probes[0].pair_count)
            self._spread_slopes = torch.zeros_like(self.plugin.by_fixed)
        for chunk in _regrouped_chunks(glmm, cells, years, regrouped or {}):
            first = list(years).index(chunk.year) * self._strata
            self._add(chunk, slice(first, first + self._strata), for_covariance)

    def epsilon_covariance(self) -> tuple[Tensor, Tensor]:
        """Return the epsilon estimates' covariance and slopes in θ, in a pass `for_covariance`."""
        return epsilon_covariance(
            self._estimate, self.plugin, self.epsilon, self._sketch, self._spread_slopes
        )

    def _add(self, chunk: Chunk, columns: slice, for_covariance: bool) -> None:
        states, family, power = self._estimate.states, self._glmm.family, self._summand.power
        predictors = chunk.predictors(self._estimate.theta, [state.mode for state in states])
        shift, spread = chunk.load([state.shift for state in states]), chunk.spread(states)
        sums = _Sums(chunk, self._summand.weights, self._strata)
        expected = family.expected_mean(predictors + shift, spread, power)
        density = family.mean(predictors.requires_grad_())
        rows = expand(density if power == 1 else density**power, predictors, further=True)
        corrected = rows.corrected(shift, spread)
        corrected_slope = derivative(corrected, predictors)
        with torch.no_grad():
            self._linearise(self.plugin, columns, chunk, sums, rows.value, rows.slope)
            self._linearise(self.epsilon, columns, chunk, sums, corrected, corrected_slope)
            expected_slope = (rows.slope / rows.value).nan_to_num_().mul_(expected)
            self._linearise(self.quadrature, columns, chunk, sums, expected, expected_slope)
            self.doubts[columns] += sums.by_stratum(
                doubts(expected, corrected, rows, shift, spread)
            )
            if for_covariance:
                self._add_curvature(columns, chunk, sums, rows.curvature)

    def _linearise(
        self,
        into: Linearised,
        columns: slice,
        chunk: Chunk,
        sums: "_Sums",
        value: Tensor,
        slope: Tensor,
    ) -> None:
        into.value[columns] += sums.by_stratum(value)
        for number, part in enumerate(self._glmm.parts):
            design, basis = chunk.design[number], chunk.basis[number]
            if len(design) == 1:
                by_fixed = torch.outer(design[0], sums.by_stratum(slope[number]))
            else:
                by_fixed = sums.by_stratum(design * slope[number, :, None]).T
            into.by_fixed[list(part.coefficients), columns] += by_fixed
            vector = value.new_zeros(part.vertex_count + len(part.extras(0)), self._strata)
            places = chunk.positions[number] * self._strata + sums.patch_stratum[:, None]
            on_patches = sums.by_patch(basis * slope[number, :, None])
            vector.view(-1).index_add_(0, places.flatten(), on_patches.flatten())
            part.add_year_vector(into.by_random[part.model][:, columns], vector, chunk.step)

    def _add_curvature(
        self, columns: slice, chunk: Chunk, sums: "_Sums", curvature: Tensor
    ) -> None:
        """Add what ∇²φ gives to the epsilon estimator's covariance."""
        estimate, count = self._estimate, len(chunk.basis)
        blocks = {}
        for entry, (i, j) in zip(curvature, pairs(count), strict=True):
            outer = (chunk.basis[i] * entry[:, None])[:, :, None] * chunk.basis[j][:, None, :]
            blocks[i, j] = sums.by_patch(outer.flatten(1)).unflatten(1, outer.shape[1:])

        for place in {place for drifts in estimate.drifts for place in drifts}:
            changes = [d[place].covariance if place in d else None for d in estimate.drifts]
            for (i, j), change in chunk.patch_covariances(changes).items():
                trace = (change * blocks[i, j]).sum(dim=(1, 2)) / (2 if i == j else 1)
                self._spread_slopes[place, columns].index_add_(0, sums.patch_stratum, trace)

        left, right = (
            torch.cat([chunk.on_patches(number, side) for number in range(count)], dim=1)
            for side in ([p.left for p in estimate.probes], [p.right for p in estimate.probes])
        )
        bands = [
            [blocks[i, j] if i <= j else blocks[j, i].mT for j in range(count)]
            for i in range(count)
        ]
        hessian = torch.cat([torch.cat(band, dim=2) for band in bands], dim=1)
        right = (hessian @ right.flatten(2)).view(right.shape)
        strata, sizes = np.unique(chunk.patches.stratum, return_counts=True)
        pieces = zip(strata, left.split(sizes.tolist()), right.split(sizes.tolist()), strict=True)
        for stratum, x, y in pieces:
            products = x.flatten(0, 1).permute(1, 2, 0) @ y.flatten(0, 1).transpose(0, 1)
            self._sketch[columns.start + stratum] += products.flatten()


def _regrouped_chunks(
    glmm: SpatialGLMM, cells: Cells, years: Sequence[float], regrouped: Mapping[float, Integers]
) -> Iterator[Chunk]:
    """Years that are grouped alike share their patches."""
    alike: dict[bytes | None, list[float]] = {}
    for year in years:
        key = regrouped[year].tobytes() if year in regrouped else None
        alike.setdefault(key, []).append(year)
    for own in alike.values():
        stratum = cells.stratum.copy()
        for year in regrouped.keys() & own:
            stratum[cells.rows_of(year)] = regrouped[year]
        yield from chunks(glmm, replace(cells, stratum=stratum), own)


class _Sums:
    """Weighted sums of values over a chunk's cells."""

    def __init__(self, chunk: Chunk, weights: Array, strata: int) -> None:
        patches, device = chunk.patches, chunk.glmm.device
        cells = len(patches.rows)

        def summing(group: np.ndarray, count: int) -> Tensor:
            starts = np.searchsorted(group, np.arange(count + 1))
            entries = (weights[patches.rows], np.arange(cells), starts)
            return compressed_rows(sparse.csr_array(entries, shape=(count, cells)), device)

        self.by_patch = summing(patches.patch, len(patches.stratum)).matmul
        self.by_stratum = summing(patches.stratum[patches.patch], strata).matmul
        self.patch_stratum = chunk.tensor(patches.stratum)

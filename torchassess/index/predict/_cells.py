"""A fitted model's linear predictors on a grid, a year and a chunk of cells at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchassess._progress import counted
from torchassess.index._data import Array, Cells, Integers
from torchassess.index.formula._matrices import Matrices
from torchassess.index.model._glmm import SpatialGLMM
from torchassess.inference import LatentState, pairs

CHUNK_CELLS = 2**14


@dataclass(frozen=True, eq=False)
class Patches:
    """Some cells, grouped into patches that share a triangle and a stratum.

    Attributes
    ----------
    rows, patch : (cells,)
        Each cell's row in the grid, and its patch. Patches are sorted by stratum.
    corners : (patches, 3)
    stratum : (patches,)
    """

    rows: Integers
    patch: Integers
    barycentric: Array
    corners: Integers
    stratum: Integers


class Chunk:
    """Some cells in one year. Lists hold one item for each part.

    Attributes
    ----------
    design : (cells, p) each
    offset : (cells,) each
    basis : (cells, k) each
        A cell's weights on the elements `positions[patch]` of the year's vector.
    positions : (patches, k) each
    empty : (cells,) bool
        Where density is zero, since no haul of that year, or of that part of it, caught anything.
    """

    def __init__(self, glmm: SpatialGLMM, cells: Cells, patches: Patches, year: float) -> None:
        self.glmm, self.patches, self.year = glmm, patches, year
        self.step = int(np.searchsorted(glmm.years, year))
        self.patch = self.tensor(patches.patch)
        self.design, self.offset, self.basis, self.positions = [], [], [], []
        coded = code_cells(glmm, cells, patches.rows, year)
        self.empty = np.broadcast_to(_is_empty(glmm, coded, year), len(patches.rows))
        for part, matrices, stand_in in zip(
            glmm.parts, coded, glmm.year_offsets(year), strict=True
        ):
            design, offset = part.fixed(matrices)
            self.design.append(self.tensor(design))
            self.offset.append(self.tensor(offset + stand_in))
            self.basis.append(self.tensor(part.basis(matrices, patches.barycentric)))
            self.positions.append(self.tensor(part.positions(patches.corners)))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.glmm.device)

    def predictors(self, theta: Tensor, random: Sequence[Tensor]) -> Tensor:
        """Return (parts, cells, ...) from theta (count, ...) and each model's u (size, ...)."""
        loaded = self.load(random)
        for number, part in enumerate(self.glmm.parts):
            offset = self.offset[number].view(-1, *[1] * (theta.dim() - 1))
            loaded[number] += self.design[number] @ theta[list(part.coefficients)] + offset
        return loaded

    def load(self, random: Sequence[Tensor]) -> Tensor:
        """Return the random effects' share of the predictors."""
        rows = []
        for number, basis in enumerate(self.basis):
            values = self.on_patches(number, random).index_select(0, self.patch)
            rows.append((basis.view(*basis.shape, *[1] * (values.dim() - 2)) * values).sum(dim=1))
        return torch.stack(rows)

    def on_patches(self, number: int, random: Sequence[Tensor]) -> Tensor:
        """Return a part's year vector at each patch's positions: (patches, k, ...)."""
        part = self.glmm.parts[number]
        return part.year_vector(random[part.model], self.step)[self.positions[number]]

    def spread(self, states: Sequence[LatentState]) -> Tensor:
        """Return the predictors' covariance given theta, by pairs, off-diagonals doubled."""
        rows = self.basis[0].new_zeros(len(pairs(len(self.basis))), len(self.patch))
        covariances = [state.covariance for state in states]
        for (i, j), block in self.patch_covariances(covariances).items():
            weighted = block.index_select(0, self.patch).mul_(self.basis[j][:, None, :]).sum(dim=2)
            rows[pairs(len(self.basis)).index((i, j))] = (weighted * self.basis[i]).sum(1) * (
                1 + (i != j)
            )
        return rows

    def patch_covariances(
        self, covariances: Sequence[Tensor | None]
    ) -> dict[tuple[int, int], Tensor]:
        """Return (patches, k, k) blocks, by pairs of parts, of matrices on the patterns."""
        parts, blocks = self.glmm.parts, {}
        for (i, j), places in self._pattern_places.items():
            if (covariance := covariances[parts[i].model]) is not None:
                fold = self.tensor(np.kron(parts[i].fold, parts[j].fold))
                shape = (len(places), len(parts[i].fold), len(parts[j].fold))
                blocks[i, j] = (covariance[places.flatten(1)] @ fold.T).view(shape)
        return blocks

    @cached_property
    def _pattern_places(self) -> dict[tuple[int, int], Tensor]:
        parts = self.glmm.parts
        slots = [part.slots(self.step, self.patches.corners) for part in parts]
        return {
            (i, j): self.tensor(
                self.glmm.models[parts[i].model].pattern.positions(
                    slots[i][:, :, None], slots[j][:, None, :]
                )
            )
            for i, j in pairs(len(parts))
            if parts[i].model == parts[j].model
        }


def chunks(
    glmm: SpatialGLMM, cells: Cells, years: Sequence[float], size: int | None = None
) -> Iterator[Chunk]:
    """Cover these years of the grid with chunks of at most `size` cells."""
    size = size or CHUNK_CELLS
    corners, triangle, barycentric = glmm.locate(cells.points)
    keys = cells.stratum * len(corners) + triangle
    groups = [(np.arange(len(keys)), years)]
    if cells.years is not None:
        groups = [(np.flatnonzero(cells.years == year), [year]) for year in years]
    pieces = []
    for members, own_years in groups:
        members = members[np.argsort(keys[members], kind="stable")]
        for rows in np.array_split(members, -(-len(members) // size)):
            distinct, patch = np.unique(keys[rows], return_inverse=True)
            stratum, within = np.divmod(distinct, len(corners))
            patches = Patches(rows, patch, barycentric[rows], corners[within], stratum)
            pieces += [(patches, year) for year in own_years]
    for patches, year in counted("Predicting on the grid", pieces):
        yield Chunk(glmm, cells, patches, year)


def code_cells(glmm: SpatialGLMM, cells: Cells, rows: Integers, year: float) -> list[Matrices]:
    """Return each part's design at these cells; one row serves all if only the year matters."""
    frame = cells.covariates.iloc[rows if len(cells.covariates.columns) else rows[:1]]
    frame = frame.assign(**dict.fromkeys(glmm.survey.year_variables, year))
    for name in glmm.survey.by_year.columns.difference(frame.columns):
        frame[name] = glmm.survey.by_year[name].get(year)
    designs = {part.design.formula.text: part.design for part in glmm.parts}
    coded = {
        text: design.matrices(frame, random_intercepts=False, name="the grid")
        for text, design in designs.items()
    }
    return [coded[part.design.formula.text] for part in glmm.parts]


def empty_sums(glmm: SpatialGLMM, cells: Cells, years: Sequence[float]) -> np.ndarray:
    """Return (1 + strata, years): whether the total, and each stratum, is a marked zero."""
    empty = np.tile(np.isin(years, glmm.fixed_effects.empty_years), (1 + len(cells.strata), 1))
    for column, year in enumerate(years if glmm.fixed_effects.empty_cells else ()):
        rows = cells.rows_of(year)
        is_empty = np.broadcast_to(
            _is_empty(glmm, code_cells(glmm, cells, rows, year), year), len(rows)
        )
        with_zero, with_more = (
            np.isin(np.arange(len(cells.strata)), cells.stratum[rows[which]])
            for which in (is_empty, ~is_empty)
        )
        empty[:, column] |= [is_empty.all(), *(with_zero & ~with_more)]
    return empty


def _is_empty(glmm: SpatialGLMM, coded: Sequence[Matrices], year: float) -> np.ndarray:
    in_cells = [p.limits.is_empty(m.fixed) for p, m in zip(glmm.parts, coded, strict=True)]
    return np.any(in_cells, axis=0) | (year in glmm.fixed_effects.empty_years)

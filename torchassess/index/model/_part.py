"""How one part's linear predictor is made from the fixed and random effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchassess._errors import InputError
from torchassess.index._data import Array, Integers
from torchassess.index.formula._design import Design
from torchassess.index.formula._matrices import Matrices
from torchassess.index.model._limits import Limits
from torchassess.index.model._random_effects import Kind
from torchassess.inference import Effect


@dataclass(frozen=True, eq=False)
class PartModel:
    """One part of a model.

    Within a year, prediction sees the random effects as a *year's vector*: the fields' sum at
    each vertex, followed by the extras: each varying coefficient at each vertex, the year effects,
    and the smooths' coefficients. Random intercepts and slopes are left out of it, unless their
    groups are the years.

    Attributes
    ----------
    model, predictor
        The latent model that holds this part, and the part's row among its predictors.
    columns, units, coefficients
        The design's columns that are used, what each is multiplied by, and their places in theta.
    takes_offset
        Whether the formula's ``offset()`` applies to this part.
    yearly_groups
        The names of the random intercepts and slopes that are year effects.
    """

    name: str
    design: Design
    model: int
    predictor: int
    columns: Integers
    units: Array
    coefficients: tuple[int, ...]
    takes_offset: bool
    effects: tuple[tuple[Kind, Effect], ...]
    limits: Limits
    yearly_groups: tuple[str, ...]

    def of_kind(self, *kinds: Kind) -> list[Effect]:
        return [effect for kind, effect in self.effects if kind in kinds]

    @cached_property
    def fields(self) -> list[Effect]:
        return self.of_kind("spatial", "spatiotemporal")

    @cached_property
    def vertex_count(self) -> int:
        return self.fields[0].index.shape[1] if self.fields else 0

    def fixed(self, matrices: Matrices) -> tuple[Array, Array]:
        """Return the scaled design and the offset: the formula's, and that of a cell's limit."""
        offset = matrices.offset * self.takes_offset + self.limits.offset(matrices.fixed)
        return matrices.fixed[:, self.columns] * self.units, offset

    def require_seen(self, matrices: Matrices, name: str, remedy: str) -> None:
        """Refuse rows in a crossing of levels that no haul had. `name` is their table's."""
        if (unseen := self.limits.is_unseen(matrices.fixed)).any():
            row, crossed = unseen.argmax(), [c for c in matrices.crossings if len(c.factors) > 1]
            cells = [each.name(f.codes[row] for f in each.factors.values()) for each in crossed]
            raise InputError(
                f"Part of {name} is in {' and '.join(cells)}. No fitted haul is, so the formula "
                f"has no coefficient for it. {remedy}"
            )

    def new_group_variance(self, matrices: Matrices, theta: Tensor) -> Tensor:
        """Return the variance that each row's predictor has from groups that no haul was in."""
        variance = theta.new_zeros(len(matrices.offset))
        for effect, codes, columns in self.groups(matrices):
            relative = theta.new_tensor(columns.T * (codes < 0))
            if len(relative) > 1:
                relative = effect.space.colour_transposed(theta, relative)
            variance += relative.square().sum(dim=0) * torch.exp(2 * theta[effect.log_sd])
        return variance

    def extras(self, step: int) -> Integers:
        """Return the places in u of a year's extras."""
        places = [_in_year(effect, step) for effect in self.of_kind("varying", "year", "smooth")]
        return np.concatenate([np.empty(0, dtype=np.int64), *places])

    def basis(self, matrices: Matrices, barycentric: Array) -> Array:
        """Return each row's weights on the elements of a year's vector that reach it."""

        def columns(kind: str) -> list[Array]:
            return [block.matrix for block in matrices.random if block.kind == kind]

        rows = len(barycentric)
        blocks = [block for block in matrices.random if block.name in self.yearly_groups]
        slopes = [block.matrix for block in blocks if block.kind == "slope"]
        pieces = [
            barycentric[:, : 3 if self.fields else 0],
            *(covariate * barycentric for covariate in columns("varying")),
            np.ones((rows, len(self.of_kind("year")) - len(slopes))),
            *slopes,
            *columns("smooth"),
        ]
        return np.hstack([np.broadcast_to(piece, (rows, piece.shape[1])) for piece in pieces])

    def positions(self, corners: Integers) -> Integers:
        """Return the places in a year's vector that `basis` weights, for each triangle."""
        extras = self.vertex_count + self._reaching(corners)
        return np.hstack([corners[:, : 3 if self.fields else 0], extras])

    def slots(self, step: int, corners: Integers) -> Integers:
        """Return the places in u that reach each triangle in a year."""
        on_corners = [_in_year(field, step)[corners] for field in self.fields]
        return np.hstack([*on_corners, self.extras(step)[self._reaching(corners)]])

    @cached_property
    def fold(self) -> Array:
        """The matrix of zeros and ones that sums values at `slots` into values at `positions`."""
        corners = 3 if self.fields else 0
        size = self.positions(np.zeros((0, 3), dtype=np.int64)).shape[1]
        return np.eye(size)[:, [*range(corners)] * len(self.fields) + [*range(corners, size)]]

    def year_vector(self, values: Tensor, step: int) -> Tensor:
        """Map values over u, of shape (size, ...), to a year's vector."""
        first = [_in_year(field, step) for field in self.fields[:1]]
        vector = values[np.concatenate([*first, self.extras(step)])]
        for field in self.fields[1:]:
            vector[: self.vertex_count] += values[_in_year(field, step)]
        return vector

    def add_year_vector(self, values: Tensor, vector: Tensor, step: int) -> None:
        """Add the transpose of `year_vector`, applied to `vector`, into `values`."""
        for field in self.fields:
            values[_in_year(field, step)] += vector[: self.vertex_count]
        values[self.extras(step)] += vector[self.vertex_count :]

    def haul_loading(
        self, matrices: Matrices, steps: Integers, corners: Integers, barycentric: Array
    ) -> tuple[Integers, Array]:
        """Return the places in u that each haul sees, its groups' too, and its weights on them.

        A new group has the places of the last one, and no weight.
        """
        weights = self.basis(matrices, barycentric) @ self.fold
        slots = np.empty(weights.shape, dtype=np.int64)
        for step in np.unique(steps):
            slots[steps == step] = self.slots(step, corners[steps == step])
        for effect, codes, columns in self.groups(matrices):
            slots = np.hstack([slots, effect.index.reshape(-1, columns.shape[1])[codes]])
            weights = np.hstack([weights, columns * (codes >= 0)[:, None]])
        return slots, weights

    def groups(self, matrices: Matrices) -> Iterator[tuple[Effect, Integers, Array]]:
        """Yield each effect that the index leaves out, the rows' groups, and their columns."""
        blocks = [block for block in matrices.random if block.codes is not None]
        blocks = [block for block in blocks if block.name not in self.yearly_groups]
        for effect, block in zip(self.of_kind("intercept", "slope"), blocks, strict=True):
            codes = np.asarray(block.codes)
            yield (
                effect,
                codes,
                np.ones((len(codes), 1)) if block.columns is None else block.columns,
            )

    def _reaching(self, corners: Integers) -> Integers:
        """Return which extras reach each triangle: of a varying field, only its corners."""
        starts = np.cumsum([0, *(field.index.size for field in self.of_kind("varying"))])
        everywhere = np.tile(np.arange(starts[-1], len(self.extras(0))), (len(corners), 1))
        return np.hstack([*(start + corners for start in starts[:-1]), everywhere])


def _in_year(effect: Effect, step: int) -> Integers:
    return effect.index[step if len(effect.index) > 1 else 0]

"""How one part's linear predictor is made from the fixed and random effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from torchassess._errors import InputError
from torchassess.index._data import Array, Integers
from torchassess.index.formula._design import Design, Matrices
from torchassess.index.model._limits import Limits
from torchassess.index.model._random_effects import Kind
from torchassess.inference import Effect


@dataclass(frozen=True, eq=False)
class PartModel:
    """One part of a model.

    Within a year, prediction sees the random effects as a *year's vector*: the fields' sum at
    each vertex, followed by the extras (the year effect and the smooths' coefficients). Random
    intercepts are left out of it, unless their groups are the years.

    Attributes
    ----------
    model, predictor
        The latent model that holds this part, and the part's row among its predictors.
    columns, units, coefficients
        The design's columns that are used, what each is multiplied by, and their places in theta.
    takes_offset
        Whether the formula's ``offset()`` applies to this part.
    yearly_groups
        The names of the random intercepts that are year effects.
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

    def groups(self, matrices: Matrices) -> list[Integers]:
        """Return each row's level in each effect of the kind ``"intercept"``."""
        blocks = [block for block in matrices.random if block.name not in self.yearly_groups]
        return [np.asarray(block.codes) for block in blocks if block.kind == "intercept"]

    def extras(self, step: int) -> Integers:
        """Return the places in u of a year's extras."""
        places = [_in_year(effect, step) for effect in self.of_kind("year", "smooth")]
        return np.concatenate([np.empty(0, dtype=np.int64), *places])

    def basis(self, matrices: Matrices, barycentric: Array) -> Array:
        """Return each row's weights on its triangle's corners and on the extras."""
        rows = len(barycentric)
        pieces = [
            barycentric[:, : 3 if self.fields else 0],
            np.ones((rows, len(self.of_kind("year")))),
        ]
        smooths = [block.matrix for block in matrices.random if block.kind == "smooth"]
        return np.hstack([*pieces, *(np.broadcast_to(s, (rows, s.shape[1])) for s in smooths)])

    def positions(self, corners: Integers) -> Integers:
        """Return the places in a year's vector that `basis` weights, for each triangle."""
        extras = self.vertex_count + np.arange(len(self.extras(0)))
        return np.hstack(
            [corners[:, : 3 if self.fields else 0], np.tile(extras, (len(corners), 1))]
        )

    def slots(self, step: int, corners: Integers) -> Integers:
        """Return the places in u that reach each triangle in a year."""
        on_corners = [_in_year(field, step)[corners] for field in self.fields]
        return np.hstack([*on_corners, np.tile(self.extras(step), (len(corners), 1))])

    @cached_property
    def fold(self) -> Array:
        """The matrix of zeros and ones that sums values at `slots` into values at `positions`."""
        corners = 3 if self.fields else 0
        size = corners + len(self.extras(0))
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
        """Return the places in u that each haul sees, intercepts too, and its weights on them."""
        weights = self.basis(matrices, barycentric) @ self.fold
        slots = np.empty(weights.shape, dtype=np.int64)
        for step in np.unique(steps):
            slots[steps == step] = self.slots(step, corners[steps == step])
        groups = self.groups(matrices)
        levels = [
            e.index[0][codes] for e, codes in zip(self.of_kind("intercept"), groups, strict=True)
        ]
        return np.column_stack([slots, *levels]), np.hstack(
            [weights, np.ones((len(slots), len(levels)))]
        )


def _in_year(effect: Effect, step: int) -> Integers:
    return effect.index[step if len(effect.index) > 1 else 0]

"""Many models' fits, those of one structure as one tensor program."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import FitError, InputError
from torchassess.inference._model import Fit, Model, joint_of
from torchassess.inference.laplace.module._epsilon import Derived
from torchassess.inference.laplace.module._fitting import search, why_failed
from torchassess.inference.laplace.module._marginal import Marginal
from torchassess.inference.laplace.module._solution import COLUMNS, Solution, derived_columns
from torchassess.inference.problems.module._joint import Quantities
from torchassess.inference.problems.module._lanes import most_members
from torchassess.inference.problems.module._stack import Stack, kind_of

_Item = TypeVar("_Item")


def fit_each(
    models: Sequence[Model], *, errors: bool = True, at: bool = False, batch_size: int | None = None
) -> list[Fit | FitError]:
    """Do what `Model.fit` does for each model or, with `at`, what `Model.at` does.

    Without `errors`, a fit's Hessian is left to be computed singly, on first use.
    """
    results: dict[int, Fit | FitError] = {}
    for positions, stack in stacks(models, batch_size):
        batch = Batch([models[each] for each in positions], stack, errors=errors, at=at)
        results.update(zip(positions, batch.fits, strict=True))
    return [results[position] for position in range(len(models))]


def grouped(items: Sequence[_Item], key: Callable[[_Item], Hashable]) -> list[list[int]]:
    """The positions of the items, gathered by their keys."""
    groups: dict[Hashable, list[int]] = {}
    for position, item in enumerate(items):
        groups.setdefault(key(item), []).append(position)
    return list(groups.values())


def batches(positions: list[int], most: int) -> list[list[int]]:
    """Split positions evenly into batches of at most this many."""
    if most < 1:
        raise InputError(f"A batch needs room for one member or more, not {most}.")
    count = -(-len(positions) // most)
    return [positions[start::count] for start in range(count)]


def stacks(models: Sequence[Model], batch_size: int | None) -> Iterator[tuple[list[int], Stack]]:
    """Batches of the models that fit in memory, each with its members' positions."""
    joints = [joint_of(model) for model in models]
    for joint in joints:
        joint.require_within_bounds()
    for group in grouped(joints, kind_of):
        most = most_members(joints[group[0]]) if batch_size is None else batch_size
        for positions in batches(group, most):
            yield positions, Stack([joints[at] for at in positions])


class Batch:
    """The fits of a stack's members, each from its row of `points` or else from its own start.

    Attributes
    ----------
    fits
        For each member an ordinary `Fit`, or the error that its single fit would have raised.
    """

    def __init__(
        self,
        models: Sequence[Model],
        stack: Stack,
        points: Tensor | None = None,
        *,
        errors: bool,
        at: bool = False,
        tolerance: float = 1e-4,
    ) -> None:
        points = stack.start if points is None else points
        found, counts = search(stack, points, None if at else tolerance)
        alive = np.flatnonzero(found.value.isfinite().numpy(force=True))
        self._errors, self._marginal = errors, Marginal(found.problem, found.laplace.select(alive))
        if errors and len(alive):
            _ = self._marginal.hessian
        self._solutions = {
            member: Solution(self._marginal.member(row), int(counts[member]))
            for row, member in enumerate(alive.tolist())
        }
        self.fits: list[Fit | FitError] = [
            Fit(model, self._solutions[member])
            if member in self._solutions
            else why_failed(stack, points, member)
            for member, model in enumerate(models)
        ]

    def derived(self) -> dict[int, pd.DataFrame]:
        """By member, what ``fit.derived(errors="delta")`` gives; without `errors`, no errors."""
        if not self._solutions:
            return {}
        marginal, solutions = self._marginal, list(self._solutions.values())
        quantities = Quantities.of(solutions[0].joint, None, solutions[0].natural)
        derived = Derived(marginal.problem, marginal.laplace, quantities.flat)
        covariance = torch.stack([each.covariance for each in solutions]) if self._errors else None
        tables = derived_columns(marginal, derived, covariance, correct=True).numpy(force=True)
        index, columns = quantities.index(), pd.Index(COLUMNS)
        pairs = zip(self._solutions, tables, strict=True)
        return {member: pd.DataFrame(table, index, columns) for member, table in pairs}

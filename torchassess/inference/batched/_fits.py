"""From a stack of models to an ordinary `Fit` of each, with its derived quantities."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import FitError, InputError
from torchassess.inference._derivatives import pull_back
from torchassess.inference._fit import Fit, _index
from torchassess.inference._laplace import _STEPS_PER_HESSIAN, Expansion
from torchassess.inference._marginal import LaplaceMarginal
from torchassess.inference._model import Model, _require_within_bounds
from torchassess.inference.batched._laplace import (
    LaplaceObjectives,
    expand,
    objective_hessians,
)
from torchassess.inference.batched._minimise import minimise, where
from torchassess.inference.batched._stack import Stack, StackSection, structure
from torchassess.inference.problems.module._joint import Joint, Quantities, to_numpy
from torchassess.inference.problems.module._lanes import lanes

_Item = TypeVar("_Item")


class _Marginal(LaplaceMarginal):
    """One member's marginal likelihood, with its Hessian if the batch has computed that."""

    def __init__(self, joint: Joint, expansion: Expansion, hessian: Tensor | None) -> None:
        super().__init__(joint, expansion)
        self._known = hessian

    def hessian(self) -> Tensor:
        return super().hessian() if self._known is None else self._known


def fit_models(
    models: Sequence[Model], *, errors: bool = True, batch_size: int | None = None
) -> list[Fit | FitError]:
    """Do what `Model.fit` does for each model, those of one `structure` together.

    Without `errors`, a fit's Hessian is left to be computed singly, on first use.
    """
    results: dict[int, Fit | FitError] = {}
    for positions, stack in stacks(models, batch_size):
        fits = fit_stack([models[at] for at in positions], stack, stack.start, errors=errors)
        results.update(zip(positions, fits, strict=True))
    return [results[at] for at in range(len(models))]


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
    joints = [model._joint(None) for model in models]
    for joint in joints:
        _require_within_bounds(joint)
    for group in grouped(joints, structure):
        width = lanes(joints[group[0]])
        for positions in batches(group, width if batch_size is None else batch_size):
            yield positions, Stack([joints[at] for at in positions], width)


def minimise_joint(
    stack: Stack, points: Tensor, indices: slice | list[int], tolerance: float, max_hessians: int
) -> tuple[Tensor, Tensor]:
    """Minimise the joint density over some elements. Gives the points, and the iterations."""
    section = StackSection(stack, points, indices)
    minima = minimise(
        section,
        stack.members,
        points[:, indices],
        (stack.lower[:, indices], stack.upper[:, indices]),
        tolerance=tolerance,
        max_hessians=max_hessians,
        steps_per_hessian=_STEPS_PER_HESSIAN,
    )
    return section.points(minima.x, stack.members), minima.iterations


def fit_stack(
    models: Sequence[Model], stack: Stack, points: Tensor, *, errors: bool, tolerance: float = 1e-4
) -> list[Fit | FitError]:
    """Fit each member from its row of `points`."""
    if stack.layout.random_count:
        objectives, fixed = LaplaceObjectives(stack, points), stack.fixed
        box = (stack.lower[:, fixed], stack.upper[:, fixed])
        minima = minimise(objectives, stack.members, points[:, fixed], box, tolerance=tolerance)
        found, iterations = objectives.best, minima.iterations
    else:
        points, iterations = minimise_joint(stack, points, stack.fixed, tolerance, 200)
        found = expand(stack, points, stack.members, profile=errors)
    alive = where(found.value.isfinite() & found.gradient.isfinite().all(1))
    hessians: dict[int, Tensor | None] = dict.fromkeys(alive.tolist())
    if errors and len(alive):
        exact = objective_hessians(stack, found.select(alive), alive)
        hessians = dict(zip(alive.tolist(), exact, strict=True))
    return [
        Fit(model, _Marginal(stack.joints[row], found.single(row), hessians[row]), count)
        if row in hessians
        else _failure(stack, points, row)
        for row, (model, count) in enumerate(zip(models, iterations.tolist(), strict=True))
    ]


def _failure(stack: Stack, points: Tensor, row: int) -> FitError:
    with torch.no_grad():
        finite = stack.joints[row](points[row]).isfinite()
    if finite and stack.layout.random_count:
        return FitError(
            "The random effects have no mode with a positive definite Hessian at the starting "
            "values. Check that the module adds a density for each, or start from other values."
        )
    return FitError(
        "The objective or its gradient is not finite at the starting values. Start from values at "
        "which the data are possible."
    )


@torch.enable_grad()
def derived_tables(
    stack: Stack, fits: Sequence[Fit | FitError], *, errors: bool
) -> dict[int, pd.DataFrame]:
    """By member, what ``fit.derived(errors="delta")`` gives; without `errors`, no errors."""
    alive = {row: fit for row, fit in enumerate(fits) if isinstance(fit, Fit)}
    if not alive:
        return {}
    members, first = stack.members[list(alive)], next(iter(alive.values()))
    point, axes, tangents, shift = (
        torch.stack([getattr(fit._expansion, name) for fit in alive.values()])
        for name in ("point", "axes", "tangents", "shift")
    )
    source = point.requires_grad_()

    def weighted(order: int) -> tuple[Tensor, Tensor, Tensor]:
        """The quantities φ, and the gradient of ε′φ with its ε, in which it is linear."""
        values = stack.apply(_flat_quantities, source, members, order)
        epsilon = torch.zeros_like(values, requires_grad=True)
        return values.detach(), pull_back(values, source, epsilon, graph=True), epsilon

    plugin, slope, epsilon = weighted(1)
    estimate, error = plugin, torch.full_like(plugin, torch.nan)
    if errors:
        covariance = torch.stack([fit._covariance for fit in alive.values()])
        random, fixed = (stack.pull_back_rows(slope, epsilon, rows) for rows in (axes, tangents))
        error = (random.square().sum(1) + (fixed * (covariance @ fixed)).sum(1)).sqrt()
    if stack.layout.random_count:
        _, slope, epsilon = weighted(2)
        skew = pull_back(slope, epsilon, shift)
        estimate = plugin + skew + stack.trace_gradient(slope, source, axes, epsilon)
    index = _index(Quantities(first._joint, None, first._expansion.point))
    columns = pd.Index(["estimate", "se", "plugin", "plugin_se"])
    tables = to_numpy(torch.stack([estimate, error, plugin, error], -1))
    return {row: pd.DataFrame(t, index, columns) for row, t in zip(alive, tables, strict=True)}


def _flat_quantities(module: Any, natural: Tensor) -> Tensor:
    return torch.cat([value.reshape(-1) for value in module.derived().values()])

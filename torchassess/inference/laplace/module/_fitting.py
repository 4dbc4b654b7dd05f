"""The search for the estimates of a stack of modules."""

import numpy as np
import torch
from torch import Tensor

from torchassess._errors import FitError
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.laplace._approximation import approximate_at_mode
from torchassess.inference.laplace._objective import Objective
from torchassess.inference.laplace.module._marginal import Marginal
from torchassess.inference.optimize._search import OnStep, minimise
from torchassess.inference.optimize._steps import Array
from torchassess.inference.problems.module._joint import Joint
from torchassess.inference.problems.module._problem import ModuleProblem
from torchassess.inference.problems.module._stack import Section, Stack

# A small model's Hessian costs about this many gradients with their steps; none serves for more.
_STEPS_PER_HESSIAN, _MOST_STEPS_PER_HESSIAN = 6, 40


def minimise_joint(
    stack: Stack,
    points: Tensor,
    indices: slice | list[int],
    tolerance: float,
    max_hessians: int,
    progress: OnStep = None,
    hessian: Array | None = None,
) -> tuple[Tensor, Indices]:
    """Minimise the joint density over some elements. Gives the points, and the iterations.

    A large model takes as many steps as a small one would with `max_hessians`, on fewer of them.
    A `hessian` (members, elements, elements) from a similar model takes the place of the first.
    """
    section, start = Section(stack, points, indices), points[:, indices].numpy(force=True)
    # As measured: a gradient costs two rows of a Hessian, and its calls as much as a pass's share.
    cost = round(start.shape[1] / (2 + stack.lanes / 4))
    steps = _STEPS_PER_HESSIAN * max_hessians
    lifetime = max(_STEPS_PER_HESSIAN, min(cost, _MOST_STEPS_PER_HESSIAN, steps))
    minima = minimise(
        section,
        start,
        stack.lower[:, indices],
        stack.upper[:, indices],
        tolerance=tolerance,
        max_hessians=round(steps / lifetime),
        steps_per_hessian=lifetime,
        hessian=hessian,
        progress=progress,
    )
    return section.points(minima.x, stack.members), minima.iterations


def marginal_at(problem: ModuleProblem, points: Tensor, members: Indices) -> Marginal:
    """Move the random effects of `points` to their modes, and approximate there."""
    theta, start = points[:, problem.stack.fixed], points[:, problem.stack.random]
    found = approximate_at_mode(problem, theta, members, start, curvature=problem.size > 0)
    return Marginal(problem, found)


def search(
    stack: Stack,
    points: Tensor,
    tolerance: float | None,
    max_iterations: int = 200,
    progress: OnStep = None,
) -> tuple[Marginal, Indices]:
    """Return the marginal likelihood at each member's estimate, and the counts of iterations.

    The value is infinite for a member that could not start. With no `tolerance`, the fixed effects
    stay as they are.
    """
    problem, fixed, members = ModuleProblem(stack, points), stack.fixed, stack.members
    if tolerance is None:
        return marginal_at(problem, points, members), 0 * members
    if not problem.size:
        points, counts = minimise_joint(stack, points, fixed, tolerance, max_iterations, progress)
        return marginal_at(problem, points, members), counts
    lower, upper = stack.lower[:, fixed], stack.upper[:, fixed]
    start = np.clip(points[:, fixed].numpy(force=True), lower, upper)
    objective = Objective([problem], start, [points[:, stack.random]])
    minima = minimise(
        objective,
        start,
        lower,
        upper,
        tolerance=tolerance,
        max_hessians=max_iterations,
        progress=progress,
    )
    return Marginal(problem, objective.settled(members)[0]), minima.iterations


def solve(
    joint: Joint, tolerance: float | None, max_iterations: int = 200, progress: OnStep = None
) -> tuple[Marginal, int]:
    """`search`, for a batch of one, whose failure is an error."""
    if tolerance is not None:
        joint.require_within_bounds()
    stack = Stack([joint])
    if stack.density(stack.start, stack.members, 0).isfinite():
        marginal, counts = search(stack, stack.start, tolerance, max_iterations, progress)
        if marginal.value.isfinite():
            return marginal, int(counts[0])
    raise why_failed(stack, stack.start, 0)


@torch.no_grad()
def why_failed(stack: Stack, points: Tensor, member: int) -> FitError:
    """Say why a member has no approximation at its row of `points`."""
    value = stack.joints[member](points[member])
    if not value.isfinite():
        return FitError(
            f"The objective is not finite: the joint negative log density is {value.item()} at the "
            "starting values. Start from values at which the data are possible."
        )
    if not stack.layout.random_count:
        return FitError(
            "The objective's gradient is not finite at the starting values. Start from others."
        )
    return FitError(
        "The random effects have no mode with a positive definite Hessian at these values. "
        "Check that the module adds a density for every random effect, or try other values."
    )

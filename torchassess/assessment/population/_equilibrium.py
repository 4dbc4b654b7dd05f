"""The stock that one recruit a year builds up under constant conditions."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchassess.assessment.population._arrays import Moment, before
from torchassess.assessment.population._arrivals import Arrivals
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons


def per_recruit(
    fisheries: Fisheries, arrivals: Arrivals, schedule: Schedule, f: Tensor | None, lag: bool
) -> Seasons:
    """Return the equilibrium under the schedule's first year and `f` (S, F), or no fishing.

    With `lag`, fish move at the end of the year by the age that they have just left.
    """
    natural, shares = schedule.natural[0, :, None], schedule.shares[0]
    if f is None:
        f = fisheries.catch.new_zeros(fisheries.catch.shape[1:])
        total = exposure = natural * fisheries.span  # with no F, nothing depends on the exposure
    else:
        fished = fisheries.fished(f, schedule.dead[0])
        total, exposure = fisheries.removals.mortality(fished, natural, fisheries.span)
    felt = total
    if not arrivals.prompt:
        felt, shares = (
            total * arrivals.present[:, None],
            shares * arrivals.raising(schedule.natural)[0],
        )
    if schedule.movement is None and schedule.steady_sex_change is None:
        numbers = _in_place(felt, shares)
    else:
        numbers = _with_transitions(felt, shares, schedule, arrivals, lag)
    numbers = numbers if arrivals.prompt else numbers * arrivals.present[:, None]
    return Seasons(numbers, total, exposure, f)


def _in_place(total: Tensor, shares: Tensor) -> Tensor:
    annual = total.sum(0)
    plus = pad((-torch.expm1(-annual[..., -1:])).log(), (annual.shape[-1] - 1, 0))
    lost = before(annual, -1) + plus
    lost = lost + before(total, 0) if len(total) > 1 else lost[None]
    return shares[..., None] * torch.exp(-lost)


def _with_transitions(
    total: Tensor, shares: Tensor, schedule: Schedule, arrivals: Arrivals, lag: bool
) -> Tensor:
    """Return the numbers (S, P, G, A) of fish that move, change sex, or both."""
    (seasons, _, _, ages), (areas, groups) = total.shape, shares.shape
    stay = torch.eye(areas, dtype=total.dtype, device=total.device)
    matrices = stay.expand(seasons, groups, ages, -1, -1)
    if schedule.movement is not None:
        matrices = (schedule.movement if lag else by_age_left(schedule.movement[:1]))[0]
        if not arrivals.prompt:
            matrices = torch.where(arrivals.present[..., None, None] > 0, matrices, stay)
    if schedule.steady_sex_change is None:
        return _chained(total, shares, matrices)
    # A change of sex is a move like any other, between states that are an area and a group.
    states, change = areas * groups, schedule.steady_sex_change[0]
    same = torch.eye(groups, dtype=total.dtype, device=total.device)
    change = torch.where(arrivals.present.mT[..., None] > 0, change, same)
    joint = torch.einsum("sagh,shapq->sapgqh", change, matrices.expand(-1, groups, -1, -1, -1))
    joint = joint.reshape(seasons, 1, ages, states, states)
    numbers = _chained(
        total.expand(-1, areas, groups, -1).reshape(seasons, states, 1, ages),
        shares.reshape(states, 1),
        joint,
    )
    return numbers.reshape(seasons, areas, groups, ages)


def by_age_left(movement: Tensor) -> Tensor:
    """Index the year's last move (Y, S, G, A, from, to) by the age left, not the age reached."""
    within, last = movement.split([movement.shape[1] - 1, 1], 1)
    return torch.cat([within, torch.cat([last[:, :, :, 1:], last[:, :, :, -1:]], 3)], 1)


def _chained(total: Tensor, shares: Tensor, matrices: Tensor) -> Tensor:
    """Follow `shares` through each season's survival and `matrices` (S, G, A, from, to)."""
    survival = torch.exp(-total).movedim(1, -1)[..., None]
    steps = [each * matrix for each, matrix in zip(survival, matrices, strict=True)]
    year = steps[0]
    for step in steps[1:]:
        year = year @ step
    *young, plus = year.unbind(1)
    ages = [shares.T[:, None]]  # each a row of numbers by area, (G, 1, P)
    for matrix in young:
        ages.append(ages[-1] @ matrix)
    identity = torch.eye(len(shares), dtype=plus.dtype, device=plus.device)
    ages[-1] = ages[-1] @ torch.linalg.inv_ex(identity - plus).inverse
    seasons = [torch.stack(ages, 1)]
    for step in steps[:-1]:
        seasons.append(seasons[-1] @ step)
    return torch.stack(seasons)[..., 0, :].movedim(-1, 1)


def spawning_by_area(seasons: Seasons, output: Tensor, moment: Moment) -> Tensor:
    """Return the spawning output (…, P), given that of one fish (…, G, A)."""
    numbers = seasons.numbers.select(-4, moment.season)
    if moment.elapsed:
        numbers = numbers * torch.exp(-moment.elapsed * seasons.total.select(-4, moment.season))
    return (numbers * output.unsqueeze(-3)).sum((-2, -1))

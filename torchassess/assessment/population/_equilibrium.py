"""The stock that one recruit a year builds up under constant conditions."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchassess.assessment.population._arrays import Moment, before
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons


def per_recruit(fisheries: Fisheries, schedule: Schedule, f: Tensor | None, lag: bool) -> Seasons:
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
    if schedule.movement is not None:
        return Seasons(_with_movement(total, shares, schedule.movement[0], lag), total, exposure, f)
    annual = total.sum(0)
    plus = pad((-torch.expm1(-annual[..., -1:])).log(), (annual.shape[-1] - 1, 0))
    lost = before(annual, -1) + plus
    lost = lost + before(total, 0) if len(total) > 1 else lost[None]
    return Seasons(shares[..., None] * torch.exp(-lost), total, exposure, f)


def _with_movement(total: Tensor, shares: Tensor, movement: Tensor, lag: bool) -> Tensor:
    matrices = list(movement.unbind())  # each (G, A, from, to)
    if not lag:
        matrices[-1] = torch.cat([matrices[-1][:, 1:], matrices[-1][:, -1:]], 1)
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

"""When each group's recruits join the stock.

A group is a sex of a growth pattern with one time of settlement. Its fish are absent, so neither
die nor move, until the season and age at which they settle.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import moment_of, register, season_spans


class Arrivals(nn.Module):
    """The calendar of settlement.

    Attributes
    ----------
    prompt
        All recruits settle on 1 January of their own year, at the first age.
    entry, present : (S, G, A)
        Mark the season and age of settlement, and all from then on.
    sampled : (S, K, G, A)
        Marks the fish that have settled by the start of a growth step.
    unborn : (G, A) or None
        Marks the recruits that would otherwise count among their own parents.
    """

    entry: Tensor
    present: Tensor
    sampled: Tensor
    older: Tensor
    wait: Tensor
    delayed: Tensor
    second_age: Tensor
    unborn: Tensor | None

    def __init__(self, model: StockModel) -> None:
        super().__init__()
        timings, spans = [group.timing for group in model.groups], season_spans(model)
        self.prompt = all(timing == (1, model.first_age, 0) for timing in timings)
        month, age, delay = (np.array(column)[:, None] for column in zip(*timings, strict=True))
        season = np.array([[moment_of(model, each.month).season] for each in timings])
        ages, seasons = np.array(model.ages), np.arange(len(spans))[:, None, None]
        starts, time = spans.cumsum() - spans, (month - 1) / 12
        steps = (
            starts[:, None] + np.outer(spans, np.arange(model.growth_steps)) / model.growth_steps
        )
        own = (ages == age) & (delay == 0) & (model.first_age == 0)
        spawns = own & ((ages > 0) | model.recruitment.age_zero_spawns)
        #: The seasons in which recruits settle, for each delay.
        self.seasons = [set(season[delay == years].tolist()) for years in (0, 1)]
        #: By how many cohorts each group's fish are younger than their year of recruitment.
        self.shift = (delay - age + model.first_age)[:, 0]
        register(
            self,
            entry=1.0 * ((ages == age) & (seasons == season)),
            present=1.0 * ((ages > age) | ((ages == age) & (seasons >= season))),
            sampled=1.0 * (ages + steps[..., None, None] + 1e-9 >= age + time),
            older=1.0 * (ages > age),
            wait=np.maximum(time - starts[season], 0)[:, 0],
            delayed=1.0 * delay[:, 0],
            second_age=age > model.first_age,
            unborn=1.0 * spawns if spawns.any() else None,
        )

    def raising(self, natural: Tensor) -> Tensor:
        """Return the fish (Y, G) placed for each recruit, under mortality (Y, S, G, A)."""
        return ((natural * self.entry).sum((1, 3)) * self.wait).exp()

    def parents(self, output: Tensor) -> Tensor:
        """Return the spawning output (…, G, A) of one fish, as it counts in the model's years."""
        return output if self.unborn is None else output * (1 - self.unborn)

    def entrants(self, born: Tensor, natural: Tensor, numbers: Tensor, waiting: Tensor) -> Tensor:
        """Return each cohort's numbers when first seen, oldest first: (P, G, A − 1 + Y).

        `born` (P, G, Y) are each year's recruits, `waiting` (P, G) those of the year before, and
        `numbers` (P, G, A) the fish on the first 1 January.
        """
        earlier = numbers[..., 1:].flip(-1)
        if self.prompt:
            return torch.cat([earlier, born], -1)
        last_year = torch.cat([waiting[..., None], born[..., :-1]], -1)
        placed = torch.lerp(born, last_year, self.delayed[:, None]) * self.raising(natural).T
        at_second_age = pad(torch.cat([earlier[..., :-1], placed], -1), (0, 1))
        return torch.where(self.second_age, at_second_age, torch.cat([earlier, placed], -1))

"""Equilibria and projections, under the average conditions of chosen years."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchassess.assessment.population._arrays import map_tensors
from torchassess.assessment.population._dynamics import Dynamics, Run
from torchassess.assessment.population._harvest import Schedule, Seasons
from torchassess.assessment.population._recruits import Drivers
from torchassess.assessment.population._year_loop import GivenConditions, Orders

Years = tuple[int, int]


class Reference(NamedTuple):
    """Constant conditions. Every tensor has a year axis of length one."""

    schedule: Schedule
    weight: Tensor  # (1, G, A), on 1 January
    retained: Tensor  # (1, S, F, G, A), biomass per fish and unit of F
    dead: Tensor  # likewise, with the discards that die


class Equilibrium(NamedTuple):
    """The stock under constant fishing.

    `spawning_ratio` is spawning per recruit over its unfished value under the same conditions.
    `retained` and `dead` are each fishery's biomass a year, (F,). All but the per-recruit
    quantities are zero if the stock cannot sustain the fishing.
    """

    spawning_per_recruit: Tensor
    spawning_ratio: Tensor
    recruits: Tensor
    spawning: Tensor
    biomass: Tensor
    retained: Tensor
    dead: Tensor
    retained_per_recruit: Tensor
    dead_per_recruit: Tensor


class Harvest(NamedTuple):
    """One projected year's fishing, (S, F). A catch above zero, in its own measure, overrides F."""

    f: Tensor | None = None
    catch: Tensor | None = None


class Projection(NamedTuple):
    """The years after the last: (years,), but `f` (years, S, F) and the catches (years, F)."""

    spawning: Tensor
    recruits: Tensor
    biomass: Tensor
    f: Tensor
    retained: Tensor
    dead: Tensor


def reference(dynamics: Dynamics, run: Run, biology: Years, selectivity: Years) -> Reference:
    """Average biology and selectivity over their own years. Catch weights count as biology."""
    first, fisheries = dynamics.model.first_year, dynamics.fisheries

    def over(years: Years) -> Callable[[Tensor], Tensor]:
        rows = slice(years[0] - first, years[1] - first + 1)
        return lambda each: each if len(each) == 1 else each[rows].mean(0, keepdim=True)

    body = map_tensors(over(biology), run.body)
    gears = {
        name: gear._replace(
            shares=map_tensors(over(selectivity), gear.shares),
            weight=map_tensors(over(biology), gear.weight),
        )
        for name, gear in run.gears.items()
    }
    schedule = map_tensors(over(biology), run.schedule)._replace(
        dead=fisheries.per_fish(gears, body, "dead", "numbers"),
        landed=fisheries.per_fish(gears, body, "retained"),
    )
    biomass = (fisheries.per_fish(gears, body, part, "biomass") for part in ("retained", "dead"))
    return Reference(schedule, body.weight[:, 0, 0], *biomass)


def _totals(dynamics: Dynamics, seasons: Seasons, given: Reference) -> tuple[Tensor, ...]:
    """Return the biomass on 1 January, and the retained and dead catch of each fishery."""
    fisheries = dynamics.fisheries
    exposed = fisheries.exposed(seasons, given.schedule.dead[0])
    catches = (
        (seasons.f * fisheries.available(exposed, each[0])).sum(-2)
        for each in (given.retained, given.dead)
    )
    return (seasons.numbers.select(-4, 0) * given.weight).sum((-3, -2, -1)), *catches


def equilibrium(
    dynamics: Dynamics, run: Run, given: Reference, f: Tensor, rescale: bool
) -> Equilibrium:
    """Return the equilibrium under `f` (S, F), on the recruitment curve of the last year.

    With `rescale`, steepness refers to the unfished stock of these conditions, not the first
    year's.
    """
    seasons, spawning = dynamics.per_recruit(given.schedule, f)
    _, unfished = dynamics.per_recruit(given.schedule, None)
    r0 = run.drivers.log_r0[-1].exp()
    ratio = spawning / (unfished if rescale else run.drivers.unfished[-1] / r0)
    relative = dynamics.model.recruitment.curve.equilibrium(ratio, run.drivers.shape[-1])
    recruits = r0 * relative.clamp(min=0)
    biomass, retained, dead = _totals(dynamics, seasons, given)
    return Equilibrium(
        spawning_per_recruit=spawning,
        spawning_ratio=spawning / unfished,
        recruits=recruits,
        spawning=recruits * spawning,
        biomass=recruits * biomass,
        retained=recruits * retained,
        dead=recruits * dead,
        retained_per_recruit=retained,
        dead_per_recruit=dead,
    )


def project(
    dynamics: Dynamics,
    run: Run,
    given: Reference,
    rule: Callable[[int, Tensor], Harvest],
    log_multipliers: Tensor,
    order: int,
) -> Projection:
    """Run on for a year for each of `log_multipliers`, which shift recruitment from its curve."""
    years, lag, loop = len(log_multipliers), dynamics.recruits.lag, dynamics.year_loop(order)
    last = Drivers._make(each[-1:].expand(years) for each in run.drivers)
    numbers = loop.next_year(
        map_tensors(lambda each: each[-1], run.seasons),
        map_tensors(lambda each: each[-1:], run.schedule),
    )
    past = [run.initial_spawning] * lag + list(run.spawning.sum(-1))
    zero = torch.zeros_like(dynamics.fisheries.catch[0])

    def orders(year: int, spawning: Tensor) -> Orders:
        f, catch = (zero if each is None else each + zero for each in rule(year, spawning))
        solved = catch.detach() > 0
        return Orders(f * ~solved, catch, np.array(solved.tolist()))

    history = loop.run(
        GivenConditions([given.schedule] * years),
        numbers,
        past[len(past) - lag :],
        last._replace(level=last.log_r0 + log_multipliers),
        np.ones(years, dtype=bool),
        orders,
    )
    biomass, retained, dead = _totals(dynamics, history.seasons, given)
    spawning = history.spawning.sum(-1)
    return Projection(spawning, history.recruits, biomass, history.seasons.f, retained, dead)

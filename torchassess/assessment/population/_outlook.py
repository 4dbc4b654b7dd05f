"""The conditions of chosen years, what fishing takes under them, and their equilibria."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchassess.assessment.population._arrays import map_tensors
from torchassess.assessment.population._dynamics import Dynamics, Run
from torchassess.assessment.population._gear import Gear
from torchassess.assessment.population._harvest import Fisheries, Schedule, Seasons
from torchassess.assessment.population._life import Body

Years = tuple[int, int]
#: A way to count a catch: "retained" or "dead", in "biomass" or "numbers".
Basis = tuple[str, str]

BASES = [(part, measure) for part in ("retained", "dead") for measure in ("biomass", "numbers")]


class Traits(NamedTuple):
    """The fish and the gears. Every tensor has a year axis, which may have length one."""

    schedule: Schedule
    body: Body
    gears: dict[str, Gear]


class Reference(NamedTuple):
    """Conditions to fish under. Every tensor has a year axis, usually of length one."""

    schedule: Schedule
    weight: Tensor  # (Y, G, A), on 1 January
    takes: dict[Basis, Tensor]  # (Y, S, F, G, A), per fish and unit of F
    survival: Tensor | None = None  # (Y, A), multiplies the fish that reach 1 January


class Tally(NamedTuple):
    """What a year's fishing finds and takes. Several years add a leading axis."""

    numbers: Tensor  # (A,), on 1 January
    biomass: Tensor  # (A,)
    survivors: Tensor  # (A,), of those numbers, at the year's end
    spared: Tensor  # (A,), the survivors that there would be with no fishing
    f: Tensor  # (S, F)
    catch: dict[Basis, Tensor]  # (S, F)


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
    dead_per_recruit: Tensor
    per_recruit: Tally


def averaged(traits: Traits, rows: slice) -> Traits:
    """Return the mean over some rows of the year axis."""
    return map_tensors(
        lambda each: each if len(each) == 1 else each[rows].mean(0, keepdim=True), traits
    )


def traits_over(dynamics: Dynamics, run: Run, years: Years | None = None) -> Traits:
    """Return the history's traits: their mean from a first to a last year, or every year's."""
    gears = {name: run.gears[name] for name in dynamics.fisheries.fleets}
    traits, first = Traits(run.schedule, run.body, gears), dynamics.model.first_year
    if years is None:
        return traits
    return averaged(traits, slice(years[0] - first, years[1] - first + 1))


def combine(
    fisheries: Fisheries,
    biology: Traits,
    selectivity: Traits,
    distribution: Traits,
    mortality: Traits,
) -> Reference:
    """Take each of four things from its own source. Catch weights count as biology.

    The distribution is the recruits' shares and the fish's movement.
    """
    gears = {
        name: gear._replace(shares=selectivity.gears[name].shares)
        for name, gear in biology.gears.items()
    }
    takes = {basis: fisheries.per_fish(gears, biology.body, *basis) for basis in BASES}
    schedule = biology.schedule._replace(
        natural=mortality.schedule.natural,
        dead=takes["dead", "numbers"],
        landed=fisheries.per_fish(gears, biology.body, "retained"),
        shares=distribution.schedule.shares,
        movement=distribution.schedule.movement,
    )
    return Reference(schedule, biology.body.weight[:, 0, 0], takes)


def tally(fisheries: Fisheries, seasons: Seasons, given: Reference) -> Tally:
    """Count the stock and its catches. `seasons` and `given` both have a year axis, or neither."""
    exposed, start = fisheries.exposed(seasons, given.schedule.dead), seasons.numbers.select(-4, 0)
    end = seasons.numbers.select(-4, -1) * torch.exp(-seasons.total.select(-4, -1))
    natural = (given.schedule.natural * fisheries.span[:, 0]).sum(-3)
    by_group = start.sum(-3)
    return Tally(
        numbers=by_group.sum(-2),
        biomass=(by_group * given.weight).sum(-2),
        survivors=end.sum((-3, -2)),
        spared=(by_group * torch.exp(-natural)).sum(-2),
        f=seasons.f,
        catch={
            basis: seasons.f * fisheries.available(exposed, take)
            for basis, take in given.takes.items()
        },
    )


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
    counts = tally(dynamics.fisheries, seasons, map_tensors(lambda each: each[0], given))
    retained, dead = (counts.catch[part, "biomass"].sum(0) for part in ("retained", "dead"))
    return Equilibrium(
        spawning_per_recruit=spawning,
        spawning_ratio=spawning / unfished,
        recruits=recruits,
        spawning=recruits * spawning,
        biomass=recruits * counts.biomass.sum(),
        retained=recruits * retained,
        dead=recruits * dead,
        dead_per_recruit=dead,
        per_recruit=counts,
    )


def spawning_ratios(dynamics: Dynamics, schedule: Schedule, f: Tensor) -> Tensor:
    """Return the SPR (Y,) that each year's conditions and F (Y, S, F) would lead to."""

    def ratio(row: Tensor, f: Tensor) -> Tensor:
        year = map_tensors(lambda x: x if len(x) == 1 else x.index_select(0, row), schedule)
        return dynamics.per_recruit(year, f)[1] / dynamics.per_recruit(year, None)[1]

    return torch.vmap(ratio)(torch.arange(len(f), device=f.device)[:, None], f)

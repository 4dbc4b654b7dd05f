"""Random survival, mortality and selectivity in the years to come.

A forecast starts from mean conditions, and multiplies them year by year. Multipliers are passed
as their logarithms (years, A), by their part's name in the model.
"""

import torch
from torch import Tensor

from torchassess.assessment.population._age_effects import AgeEffect
from torchassess.assessment.population._dynamics import Dynamics, Run
from torchassess.assessment.population._outlook import Reference
from torchassess.assessment.population._population import Population

Logs = dict[str, Tensor]


def ongoing(module: Population) -> dict[str, AgeEffect]:
    """Return the effects that reach the model's last year. The others have ended."""
    last = module.named_model.last_year
    return {name: one for name, one in module.age_effects.items() if one.part.last_year == last}


def at_mean_rates(dynamics: Dynamics, run: Run) -> Run:
    """Return the run with the natural mortality and the gears that it has without deviations."""
    if dynamics.mortality is not None:
        natural = dynamics.life.natural_mortality(run.values)
        run = run._replace(schedule=run.schedule._replace(natural=natural))
    if dynamics.gears.effects:
        run = run._replace(gears=dynamics.gears(run.values, deviations=False))
    return run


def carried_on(module: Population, run: Run, years: int) -> Logs:
    """Return the mean multipliers of these many years, given the last year's deviations."""
    deviations = module.age_deviations(run)
    return {
        name: effect.carried(deviations[name][-1], run.values, years)
        for name, effect in ongoing(module).items()
    }


def deviating(dynamics: Dynamics, given: Reference, logs: Logs, year: int) -> Reference:
    """Return the conditions times the multipliers of one year, counted from zero."""
    if not logs:
        return given
    none = torch.zeros_like(next(iter(logs.values()))[year])

    def multiplier(*effects: AgeEffect | None) -> Tensor:
        names = [effect.part.dotted_name for effect in effects if effect is not None]
        return sum((logs[name][year] for name in names if name in logs), none).exp()

    effects = map(dynamics.gears.effects_on, dynamics.fisheries.fleets)
    selected = torch.stack([multiplier(*own) for own in effects])[:, None]  # (F, 1, A)
    schedule = given.schedule._replace(
        natural=given.schedule.natural * multiplier(dynamics.mortality),
        dead=given.schedule.dead * selected,
        landed=given.schedule.landed * selected,
    )
    survival = multiplier(dynamics.survival)[None]
    return given._replace(
        schedule=schedule,
        takes={basis: take * selected for basis, take in given.takes.items()},
        survival=survival if given.survival is None else given.survival * survival,
    )

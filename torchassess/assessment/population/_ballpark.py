"""The fishing mortality that a ballpark is compared with."""

import torch
from torch import Tensor

from torchassess.assessment.parts._priors import Ballpark
from torchassess.assessment.population._arrays import map_tensors
from torchassess.assessment.population._dynamics import Dynamics, Run


def mean_f(dynamics: Dynamics, run: Run, part: Ballpark) -> Tensor:
    """Return log(survivors of natural mortality alone / real survivors) over the part's ages."""
    assert part.ages is not None
    model, numbers = dynamics.model, run.seasons.numbers
    year = part.year - model.first_year
    first, last = (age - model.first_age for age in part.ages)
    schedule = map_tensors(lambda each: each[min(year, len(each) - 1)][None], run.schedule)
    seasons = map_tensors(lambda each: each[year], run.seasons)
    natural = (schedule.natural[0] * dynamics.fisheries.span[..., 0]).sum(0)
    unfished = (numbers[year, 0] * torch.exp(-natural)).sum((0, 1))[first : last + 1]
    fished = dynamics.year_loop(0).next_year(seasons, schedule).sum((0, 1))[first + 1 : last + 2]
    if part.average == "numbers":
        unfished, fished = unfished.sum(), fished.sum()
    return (unfished / fished).log().mean()

"""A whole stock model."""

from typing import Self

from pydantic import model_validator

from torchassess.assessment.parts._consistency import check_consistency
from torchassess.assessment.parts._structure import UncheckedStock


class StockModel(UncheckedStock):
    """Everything about an assessment but how it is fitted: its structure, parameters and data.

    Attributes
    ----------
    first_age, last_age
        Recruits enter at `first_age`, that many years after they were spawned: on 1 January,
        unless their settlements say otherwise. `last_age` is a plus group.
    seasons
        The length of each in months; they sum to 12.
    spawning_month, spawning_exposure
        When spawning output is counted, and what share of that season's mortality the spawners
        have then borne. By default it is the share of the season that has passed.
    length_bins
        Lower edges; the first and last bins are open-ended. Without them the model has no length
        distributions, and a function of length is taken at the mean length.
    growth_steps
        Lengths are updated this many times a season. A sample sees the last update.
    size_selective_survival
        Let fishing that selects by length shift the mean length of the survivors (Methot 2000,
        eq 49).
    biology
        By name: one for each sex of each growth pattern. A single one is named "all".
    sampled_weights
        With "first_pattern", indices and samples weigh every fish by the first growth pattern's
        weight at length, as Stock Synthesis does. Catches never do.
    survival_deviations, mortality_deviations
        Random effects over years and ages, on the numbers that survive and on natural mortality.
    ageing_errors
        By the names that age data use.
    ballpark
        Draws one year's fishing mortality towards a given value.
    shared
        Parameters that belong to no one part, for others to be `relative_to`.
    prior_emphasis, deviation_emphasis
        Weights of all priors, and of the penalties on parameters' deviations.
    log_sd_emphasis
        The weight of log SD in the terms of indices, discards, mean sizes and the "adjusted"
        penalty of recruitment. An SD can be estimated only if it is one.
    biomass_unit, numbers_unit
        Labels. Numbers times body weight must give biomass: thousands and kilograms give tonnes.
    """

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        check_consistency(self)
        return self

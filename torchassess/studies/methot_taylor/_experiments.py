"""The survey of recruits, the six bias adjustments, σR's profile, three ways to it, and MCMC."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from torchassess.assessment import (
    BiasAdjustment,
    ConstantBias,
    Estimate,
    Laplace,
    Penalized,
    Population,
    StockModel,
    edit,
    implied_sigma,
)
from torchassess.studies._chains import ChainPlan, sample_each
from torchassess.studies._design import estimated
from torchassess.studies._fitting import fit_stocks, row
from torchassess.studies._replicates import Row, stream
from torchassess.studies.methot_taylor._stock import (
    COHORTS,
    FISH_AGED,
    SIGMA_R,
    WELL_SEEN,
    Replicate,
    adjusted,
    draw_recruit_survey,
    draw_replicate,
    ramp,
)

SURVEYS = {f"survey SD {sd}": sd for sd in (0.1, 0.5, 0.9, 5.0)}
#: The paper's table 2: the adjustment, and the weight of the penalty.
ADJUSTMENTS: dict[str, tuple[BiasAdjustment, float]] = {
    "0": (ConstantBias(share=0), 1.0),
    "0 (SCAA)": (ConstantBias(share=0), 0.1),
    "ramp 0.52": (ramp(0.52), 1.0),
    "ramp 0.72": (ramp(0.72), 1.0),
    "ramp 1": (ramp(1.0), 1.0),
    "1 (no ramp)": (ConstantBias(), 1.0),
}
SIGMA_METHODS = {
    "σR estimated": Penalized(sigma="estimate"),
    "σR tuned to spread": Penalized(sigma="spread", tuning_years=WELL_SEEN),
    "σR tuned to spread and errors": Penalized(sigma="spread_and_errors", tuning_years=WELL_SEEN),
}
#: The height of the ramp that suits each set of data.
B_MAX = {"data-poor": 0.52, "data-rich": 0.72}
PROFILE = {f"σR held at {sigma}": sigma for sigma in (0.5, 0.6, 0.7, 0.8, 0.9)}
BY_COHORT = [f"mean_square[{year}]" for year in COHORTS]

_WELL_SEEN = slice(WELL_SEEN[0] - COHORTS[0], WELL_SEEN[1] - COHORTS[0] + 1)
_WARMUP, _DRAWS = 25, 75


@lru_cache(maxsize=512)
def _replicate(seed: int, number: int) -> Replicate:
    """The age-structured experiments use the same stocks."""
    return draw_replicate(stream(seed, "methot-taylor", number))


def run_surveys(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """The paper's simple experiment."""
    for scenario, sd in SURVEYS.items():
        models = [draw_recruit_survey(stream(seed, scenario, n), sd) for n in replicates]
        fits = fit_stocks(models, Penalized(), errors=True)
        for number, fit in zip(replicates, fits, strict=True):
            yield row(number, scenario, "penalized", fit, partial(_spreads, cohorts=slice(None)))


def _spreads(fit: Estimate, cohorts: slice, errors: bool = True) -> Row:
    table = fit.deviations(errors=errors).iloc[cohorts]
    return {"spread": table["estimate"].std(), "mean_se": table["se"].mean()}


@lru_cache(maxsize=8)
def _first_fits(
    replicates: tuple[int, ...], seed: int, scenario: str
) -> tuple[list[Estimate | None], list[StockModel]]:
    """The fits with no adjustment, and the models at their estimates, where others start."""
    bias, _ = ADJUSTMENTS["0"]
    models = [adjusted(_replicate(seed, number).models[scenario], bias) for number in replicates]
    fits = fit_stocks(models, Penalized(), errors=True, warm=True)
    return fits, [fit.model if fit else model for fit, model in zip(fits, models, strict=True)]


def run_adjustments(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """Each of the six estimation models, on each stock's two sets of data."""
    for scenario in FISH_AGED:
        fits, starts = _first_fits(tuple(replicates), seed, scenario)
        for name, (bias, emphasis) in ADJUSTMENTS.items():
            if name != "0":
                models = [adjusted(start, bias, emphasis) for start in starts]
                fits = fit_stocks(models, Penalized(), warm=True)
            for number, fit in zip(replicates, fits, strict=True):
                measure = partial(_performance, _replicate(seed, number), name == "0")
                yield row(number, scenario, name, fit, measure)


def _performance(stock: Replicate, errors: bool, fit: Estimate) -> Row:
    unfished, depletion = fit.plugin["unfished_spawning_biomass"], fit.plugin["depletion"][-1]
    return _errors(stock, unfished, depletion) | _spreads(fit, _WELL_SEEN, errors)


def _errors(stock: Replicate, unfished: np.ndarray, depletion: np.ndarray) -> Row:
    return {
        "b0_error": float(unfished / stock.truth["unfished_spawning_biomass"] - 1),
        "depletion_error": float(depletion / stock.truth["depletion"][-1] - 1),
        "least_true_depletion": stock.truth["depletion"].min(),
        "last_true_depletion": stock.truth["depletion"][-1],
    }


def run_profile(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """Each σR's fit starts from the one before."""
    for scenario in FISH_AGED:
        _, first = _first_fits(tuple(replicates), seed, scenario)
        starts = [adjusted(model, ramp(B_MAX[scenario])) for model in first]
        for name, sigma in PROFILE.items():
            models = [edit(start, {"recruitment.sigma.value": sigma}) for start in starts]
            fits = fit_stocks(models, Penalized(), errors=True, warm=True)
            starts = [fit.model if fit else model for fit, model in zip(fits, models, strict=True)]
            for number, fit in zip(replicates, fits, strict=True):
                yield row(number, scenario, name, fit, _combined_variance)


def _combined_variance(fit: Estimate) -> Row:
    """The deviations' variance plus their mean squared error (eq 9), over the true σR²."""
    implied = implied_sigma(fit.deviations().iloc[_WELL_SEEN], with_errors=True)
    return {"variance_ratio": (implied / SIGMA_R) ** 2}


def run_sigma(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """Each way starts from the true σR, on the data-poor stocks."""
    bounded = {"recruitment.sigma": estimated(SIGMA_R, 0.1, 1.5)}
    _, first = _first_fits(tuple(replicates), seed, "data-poor")
    starts = [edit(adjusted(model, ramp(B_MAX["data-poor"])), bounded) for model in first]
    for name, method in SIGMA_METHODS.items():
        for number, fit in zip(replicates, fit_stocks(starts, method, warm=True), strict=True):
            yield row(number, "data-poor", name, fit, _sigma)


def _sigma(fit: Estimate) -> Row:
    return {"sigma_r": fit.model.recruitment.sigma.value}


def run_mcmc(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """The data-poor stocks, with the whole adjustment and no constraint on the sum."""
    stocks = [_replicate(seed, number) for number in replicates]
    _, first = _first_fits(tuple(replicates), seed, "data-poor")
    modules = [Population(Laplace().prepare(adjusted(m, ConstantBias()))[0]) for m in first]
    streams = [stream(seed, "methot-taylor chain", number) for number in replicates]
    chains = sample_each(modules, ChainPlan(_recorded, _WARMUP, _DRAWS), streams)
    for number, stock, draws in zip(replicates, stocks, chains, strict=True):
        yield row(number, "data-poor", "MCMC", draws, partial(_posterior, stock))


def _recorded(module: Population) -> Tensor:
    found = module.derived()
    ends = torch.stack([found["unfished_spawning_biomass"], found["depletion"][-1]])
    return torch.cat([ends, found["recruitment_deviation"]])


def _posterior(stock: Replicate, draws: np.ndarray) -> Row:
    deviations = draws[:, 2:]
    squares = np.square(deviations).mean(0)
    return {
        **_errors(stock, *np.median(draws[:, :2], axis=0)),
        "spread": np.median(deviations[:, _WELL_SEEN], axis=0).std(ddof=1),
        "mean_se": deviations[:, _WELL_SEEN].std(0, ddof=1).mean(),
        "mean_square_seen": squares[_WELL_SEEN].mean(),
        "mean_square_unseen": squares[COHORTS <= 1960].mean(),
        **dict(zip(BY_COHORT, squares, strict=True)),
    }

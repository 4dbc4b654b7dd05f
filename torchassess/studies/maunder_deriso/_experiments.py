"""The four methods, under each kind of recruitment, length of age data and prior on σR."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchassess.assessment import (
    Estimate,
    Laplace,
    Penalized,
    Population,
    StockModel,
    edit,
    inference_model,
)
from torchassess.inference import solution_of
from torchassess.studies._chains import ChainPlan, sample_each
from torchassess.studies._fitting import fit_stocks, row
from torchassess.studies._replicates import Row, stream
from torchassess.studies.maunder_deriso._modules import UniformMean, YearByYear, fit_freely
from torchassess.studies.maunder_deriso._stock import (
    GIVEN_INDEX_SD,
    LOG_MEAN_RECRUITS,
    PRIOR_SD,
    SIGMA_INDEX,
    SIGMA_R,
    YEARS,
    as_assessed,
    draw_stock,
)


class Scenario(NamedTuple):
    """The true recruitment's distribution, the years with ages, and the mean of any prior."""

    uniform: bool
    years_aged: int
    prior_mean: float | None = None


SCENARIOS = {
    "all ages": Scenario(False, 20),
    "ten years missing": Scenario(False, 10),
    "all ages, uniform": Scenario(True, 20),
    "ten years missing, uniform": Scenario(True, 10),
    "ten years missing, right prior": Scenario(False, 10, 0.6),
    "ten years missing, wrong prior": Scenario(False, 10, 0.3),
}
METHODS = ("full", "penalized", "Laplace", "importance", "importance, step 6", "Bayesian")
BY_YEAR = [f"recruitment_error[{year}]" for year in YEARS]

_SPREADS = ("recruitment.sigma.value", "fleets.fishery.index.extra_sd.value")
_IMPORTANCE_DRAWS = 1000
# This gradient leaves an estimate about 0.03 standard errors from the top.
_IMPORTANCE_TOLERANCE = 0.3
_WARMUP, _DRAWS = 60, 240
_MEAN_RECRUITS, _YEARLY = 3, slice(-len(YEARS), None)


class _Case(NamedTuple):
    replicate: int
    scenario: str
    truth: np.ndarray
    model: StockModel


def _recorded(module: Population) -> Tensor:
    """σR, the index's SD, last over first biomass, mean recruitment, and each year's."""
    run, model = module.run(), module.named_model
    index = model.fleets["fishery"].index
    assert index is not None
    sigma = run.values(model.recruitment.sigma)
    index_sd = sigma.new_tensor(SIGMA_INDEX)
    if index.extra_sd is not None:
        index_sd = GIVEN_INDEX_SD + run.values(index.extra_sd)
    biomass = module.derived(run)["total_biomass"]
    scalars = [sigma, index_sd, biomass[-1] / biomass[0], run.drivers.log_r0[0].exp()]
    return torch.cat([torch.stack(scalars), run.recruits])


@torch.no_grad()
def _cases(replicates: Sequence[int], seed: int) -> list[_Case]:
    """The scenarios with one distribution of recruitment share their stocks and data."""
    cases = []
    for number in replicates:
        for uniform in (False, True):
            purpose = f"maunder-deriso {'uniform' if uniform else 'lognormal'}"
            stock = draw_stock(stream(seed, purpose, number), uniform=uniform)
            truth = _recorded(Population(stock)).numpy()
            truth[0] = 1.0 if uniform else SIGMA_R  # The log of a uniform variable has an SD of 1.
            for name, one in SCENARIOS.items():
                if one.uniform == uniform:
                    model = as_assessed(stock, years_aged=one.years_aged, prior_mean=one.prior_mean)
                    cases.append(_Case(number, name, truth, model))
    return cases


def _row(case: _Case, method: str, values: np.ndarray | None) -> Row:
    return row(case.replicate, case.scenario, method, values, partial(_errors, case.truth))


def _errors(truth: np.ndarray, values: np.ndarray) -> Row:
    errors = values / truth - 1
    return {
        "sigma_r": values[0],
        "sigma_r_error": errors[0],
        "index_sd_error": errors[1],
        "depletion_error": errors[2],
        "mean_recruitment_error": errors[_MEAN_RECRUITS],
        **dict(zip(BY_YEAR, errors[_YEARLY], strict=True)),
    }


def _at_estimates(fit: Estimate | None) -> np.ndarray | None:
    return None if fit is None else fit.apply(_recorded).numpy()


def _has_prior(case: _Case) -> bool:
    return SCENARIOS[case.scenario].prior_mean is not None


def run_joint(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """Penalized likelihood from the paper's starting values, and full likelihood from there."""
    cases, starts = _cases(replicates, seed), []
    fits = fit_stocks([case.model for case in cases], Penalized())
    for case, fit in zip(cases, fits, strict=True):
        yield _row(case, "penalized", _at_estimates(fit))
        if not _has_prior(case):
            starts.append(case._replace(model=fit.model) if fit else case)
    for case, values in zip(
        starts, fit_freely([case.model for case in starts], _recorded), strict=True
    ):
        if values is not None:
            values[0] = np.log(values[_YEARLY]).std(ddof=1)  # eq 9
        yield _row(case, "full", values)


def _nearer(model: StockModel) -> StockModel:
    """The integrated methods do not depend on where σR starts, and are quicker from nearby."""
    return edit(model, {"recruitment.sigma.value": 0.5})


def run_marginal(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """The Laplace fit at its mode, importance sampling from there, and the paper's last step."""
    cases, sampled = _cases(replicates, seed), []
    fits = fit_stocks([_nearer(case.model) for case in cases], Laplace())
    for case, fit in zip(cases, fits, strict=True):
        draw_seed = int(stream(seed, "maunder-deriso draws", case.replicate).integers(2**63))
        means = None if fit is None else importance_means(fit, draw_seed)
        yield _row(case, "Laplace", _at_estimates(fit))
        yield _row(case, "importance", means)
        if fit is None or means is None:
            yield _row(case, "importance, step 6", None)
        else:
            sampled.append((case._replace(model=fit.model), means))
    refits = refit_with_spreads_held([(case.model, means) for case, means in sampled])
    for (case, _), values in zip(sampled, refits, strict=True):
        yield _row(case, "importance, step 6", values)


def refit_with_spreads_held(
    sampled: Sequence[tuple[StockModel, np.ndarray]],
) -> list[np.ndarray | None]:
    """Step 6 for each model with its `importance_means`: a penalized fit with both SDs held.

    What depends on the deviations comes from this fit. Mean recruitment and the SDs stay those
    of importance sampling.
    """
    models = [
        edit(
            model,
            {
                "recruitment.sigma": means[0],
                "fleets.fishery.index.extra_sd": means[1] - GIVEN_INDEX_SD,
            },
        )
        for model, means in sampled
    ]
    found = [_at_estimates(fit) for fit in fit_stocks(models, Penalized(), warm=True)]
    for values, (_, means) in zip(found, sampled, strict=True):
        if values is not None:
            values[_MEAN_RECRUITS] = means[_MEAN_RECRUITS]
    return found


def importance_means(start: Estimate, seed: int) -> np.ndarray | None:
    """The weighted means of `_recorded`, or None if the search failed or few draws count."""
    fit = inference_model(start.model, integrate=True, module=YearByYear).fit_importance(
        draws=_IMPORTANCE_DRAWS, seed=seed, tolerance=_IMPORTANCE_TOLERANCE
    )
    if fit.max_gradient >= _IMPORTANCE_TOLERANCE or not solution_of(fit).marginal.check().ok:
        return None
    means = fit.derived(lambda module: {"kept": _recorded(module)}, errors=False)
    return means["estimate"].to_numpy()


def run_bayesian(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """Posterior means. A prior on σR reweights the draws of the same data without one."""
    cases, chains = _cases(replicates, seed), {}
    changes = {
        "recruitment.log_r0.upper": LOG_MEAN_RECRUITS + math.log(2),
        "recruitment.deviations.direct": True,
    }
    for years in (20, 10):
        chosen = [c for c in cases if SCENARIOS[c.scenario][1:] == (years, None)]
        modules = [UniformMean(edit(_nearer(case.model), changes)) for case in chosen]
        streams = [stream(seed, f"chain, {case.scenario}", case.replicate) for case in chosen]
        found = sample_each(modules, ChainPlan(_recorded, _WARMUP, _DRAWS, _SPREADS), streams)
        for case, draws in zip(chosen, found, strict=True):
            chains[case.replicate, SCENARIOS[case.scenario]] = draws
    for case in cases:
        scenario = SCENARIOS[case.scenario]
        draws = chains[case.replicate, scenario._replace(prior_mean=None)]
        yield _row(case, "Bayesian", None if draws is None else _mean(draws, scenario.prior_mean))


def _mean(draws: np.ndarray, prior_mean: float | None) -> np.ndarray:
    if prior_mean is None:
        return draws.mean(0)
    # The chain's prior is 1 / σR, which the normal one replaces.
    sigma = draws[:, 0]
    return np.average(draws, 0, sigma * np.exp(-0.5 * np.square((sigma - prior_mean) / PRIOR_SD)))

"""One-step-ahead residuals of a stock's catches, indices and compositions.

One Laplace approximation for each year gives the random effects' distribution given all earlier
years. It makes that year's predictions normal, on the scale of a standardized error or a logit,
and `_filter` takes the year's observations in turn. A composition is a chain of binomial counts
(Trijoulet et al. 2023), which `_one_step`, being for continuous data, cannot serve.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchassess._errors import FitError, InputError
from torchassess._wording import listed
from torchassess.assessment.fitting._estimate import Context, Estimate, inference_model
from torchassess.assessment.fitting._filter import Count, Observed, Value, filtered_residuals
from torchassess.assessment.fitting._residuals import residual_table
from torchassess.assessment.parts._likelihoods import TINY, DirichletMultinomial, RobustNormal
from torchassess.assessment.parts._observations import Index
from torchassess.assessment.parts._parameters import Series
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit, walk
from torchassess.assessment.population._arrays import register
from torchassess.assessment.population._population import Population
from torchassess.inference import Fit, Model, fit_each, solution_of

# Only this many approximations are held at once.
_AT_A_TIME = 16


class _Before(nn.Module):
    """The density of the data before a year. `whole` must give its own data no emphasis."""

    weights: Tensor

    def __init__(self, whole: Population, weights: np.ndarray) -> None:
        super().__init__()
        self.whole = whole
        register(self, weights=whole.dynamics.fisheries.catch.new_tensor(weights))

    def forward(self) -> Tensor:
        run = self.whole.run()
        terms = torch.cat([one.terms for one in self.whole.comparisons(run).values()])
        return self.weights @ terms + torch.stack(list(self.whole.components(run).values())).sum()


class _Cell(NamedTuple):
    """An observation, its row in the table of residuals, and its place among all predictions."""

    year: int
    row: int
    place: int
    observed: Observed
    emphasis: float


def year_ahead_table(estimate: Estimate, context: Context, seed: int) -> pd.DataFrame:
    """The table of `residual_table`, with one-step-ahead residuals where there are any."""
    require_one_step(estimate.model, integrated=bool(estimate.fit.model.random))
    table, compared = residual_table(estimate), estimate.comparisons
    inferred = inference_model(_with_known_q(estimate), integrate=True, device=context.device)
    whole = inferred.module
    assert isinstance(whole, Population)
    whole.derivative_order = 2
    for name, parameter in whole.named_parameters():
        parameter.requires_grad_(name in inferred.random)
    for term in whole.terms.values():
        term.emphasis = 0.0
    parts, random = dict(walk(estimate.model)), [f"whole.{name}" for name in inferred.random]
    cells = list(_cells(estimate, parts, table, np.random.default_rng(seed)))
    dated = np.concatenate([one.year for one in compared.values()])
    emphasis = np.concatenate([[one.emphasis] * len(one.year) for one in compared.values()])
    years, residuals = sorted({cell.year for cell in cells}), np.full(len(table), np.nan)
    for first in range(0, len(years), _AT_A_TIME):
        if context.progress is not None:
            context.progress(f"One-step residuals: {first} of {len(years)} years")
        some = years[first : first + _AT_A_TIME]
        models = [Model(_Before(whole, emphasis * (dated < year)), random=random) for year in some]
        for year, fit in zip(some, fit_each(models, errors=False, at=True), strict=True):
            if isinstance(fit, FitError):
                raise FitError(f"The data before {year} give no prediction of it. {fit}")
            own = [cell for cell in cells if cell.year == year]
            moments = _moments(fit, parts, [cell.place for cell in own])
            data = [(cell.observed, cell.emphasis) for cell in own]
            residuals[[cell.row for cell in own]] = filtered_residuals(*moments, data)
    return table.drop(columns=["expected", "sd"]).assign(residual=residuals)


def require_one_step(model: StockModel, *, integrated: bool) -> None:
    """Stop unless a fit of this model, by a method that is `integrated` or not, has them."""
    if not (integrated and any(isinstance(p, Series) and not p.fixed for _, p in walk(model))):
        raise InputError(
            "One-step residuals need a fit that integrates deviations out: use the Laplace method."
        )
    if model.tagging is not None:
        raise InputError("One-step residuals are not available for a model with tagging.")
    unordered = [
        name
        for name, part in walk(model)
        if isinstance(part, Index)
        and part.data.correlation
        and list(part.data.year) != sorted(part.data.year)
    ]
    if unordered:
        raise InputError(f"For one-step residuals, sort the rows of {listed(unordered)} by year.")


def _with_known_q(estimate: Estimate) -> StockModel:
    """Hold each catchability that is worked out from the data, since later years are among them."""
    changes: dict[str, Any] = {}
    for name, part in walk(estimate.model):
        if isinstance(part, Index) and part.q is None and (part.log_q is None or part.floating):
            log_q = estimate.comparisons[name].log_q
            if log_q is None or log_q.max() > log_q.min():
                raise InputError(f"One-step residuals need floating = false in {name}.")
            changes |= {f"{name}.log_q": float(log_q.max()), f"{name}.floating": False}
            changes |= {f"{name}.added": 0.0} if part.log_q is None else {}
            changes[f"{name}.mean_q"] = False
    return edit(estimate.model, changes)


def _cells(
    estimate: Estimate, parts: dict[str, Any], table: pd.DataFrame, rng: np.random.Generator
) -> Iterator[_Cell]:
    start = 0
    for name, one in estimate.comparisons.items():
        part, rows = parts[name], iter(np.flatnonzero(table["data"] == name).tolist())
        is_exact = getattr(estimate.module.terms[name], "drives_f", False)
        if one.observed.dim() == 1 and not is_exact and one.component != "initial_catch":
            value = Value(part.error.degrees_of_freedom if hasattr(part, "error") else None)
            for k, (year, row) in enumerate(zip(one.year, rows, strict=True)):
                yield _Cell(year, row, start + k, value, one.emphasis)
        elif one.sample_size is not None and not isinstance(part.likelihood, RobustNormal):
            for k, column, count in _counts(estimate, name, part, rng):
                row, place = next(rows), start + k * one.observed.shape[1] + column
                if count is not None:
                    yield _Cell(one.year[k], row, place, count, one.emphasis)
        start += one.observed.numel()


def _counts(
    estimate: Estimate, name: str, part: Any, rng: np.random.Generator
) -> Iterator[tuple[int, int, Count | None]]:
    """Each used bin's row, column and count, in whole fish; None if earlier bins settle it."""
    one = estimate.comparisons[name]
    assert one.sample_size is not None and one.used is not None
    sizes, wholes = one.sample_size.numpy(force=True), None
    if isinstance(likelihood := part.likelihood, DirichletMultinomial):

        def concentration(module: Population) -> Tensor:
            term = module.terms[name]
            log_theta = module.resolver().in_year(term.part.likelihood.log_theta, term.sampler.year)
            return likelihood.concentration(log_theta, term.sample_size)

        wholes = (estimate.apply(concentration)[:, None] * _from_here(one.expected)).tolist()
    for k, size in enumerate(sizes):
        columns = np.flatnonzero(one.used[k].numpy(force=True)).tolist()
        shares = _from_here(one.observed[k]).numpy(force=True)[columns]
        left = np.rint(max(1, round(size)) * shares).astype(int).tolist()
        for column, here, later in zip(columns, left, [*left[1:], None], strict=True):
            whole = None if wholes is None else wholes[k][column]
            free = here and later is not None
            yield k, column, Count(here - later, here, whole, rng.random()) if free else None


def _from_here(shares: Tensor) -> Tensor:
    """The sum over each bin and all later ones."""
    return shares.flip(-1).cumsum(-1).flip(-1)


def _predictions(whole: Population, parts: dict[str, Any]) -> Tensor:
    """For all data: each value's standardized error, and each bin's logit against later bins."""
    found = []
    for name, one in whole.comparisons().items():
        if one.used is not None:
            shares = one.expected * one.used
            later = nn.functional.pad(_from_here(shares)[:, 1:], (0, 1))
            found.append(((shares.abs() + TINY) / (later.abs() + TINY)).log().flatten())
            continue
        assert one.sd is not None
        gap, part = one.observed - one.expected, parts[name]
        if one.scale == "log":
            gap = (one.observed / (one.expected + TINY)).log()
        if isinstance(part, Index) and part.centre == "mean":
            gap = gap + 0.5 * one.sd.square()
        if isinstance(part, Index) and part.data.correlation:
            factor = whole.terms[name].factor(one.sd)
            found.append(torch.linalg.solve_triangular(factor, gap[:, None], upper=False)[:, 0])
        else:
            found.append(gap / one.sd)
    return torch.cat(found)


def _moments(fit: Fit, parts: dict[str, Any], places: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of some predictions, to first order in the random effects."""
    solution = solution_of(fit)
    with torch.enable_grad():
        point = solution.natural.clone().requires_grad_()
        mean = solution.joint.apply(lambda own: _predictions(own.whole, parts)[places], point)
        slopes = [torch.autograd.grad(each, point, retain_graph=True)[0] for each in mean]
    root = solution.marginal.laplace.factor.member(0).colour_transposed(torch.stack(slopes, 1))
    return mean.numpy(force=True), (root.T @ root).numpy(force=True)

"""Residuals of every set of data, and the weights that they suggest."""

from typing import Any

import numpy as np
import pandas as pd

from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.parts._likelihoods import DirichletMultinomial
from torchassess.assessment.parts._observations import Compositions, Index
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._tree import estimables, walk
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._samples import DataFit, Scene

_COLUMNS = (
    *("data", "component", "fleet", "year", "season", "row", "sex", "bin"),
    *("observed", "expected", "sd", "sample_size", "residual"),
)


def residual_table(estimate: Estimate) -> pd.DataFrame:
    """One row for each observed value, or each bin of a sample, or each period of a tag release."""
    parts = dict(walk(estimate.model))
    frames = [_frame(estimate, name, parts[name]) for name in estimate.comparisons]
    frames += estimate.apply(_tag_frames)
    return pd.concat(frames or [pd.DataFrame()], ignore_index=True).reindex(columns=_COLUMNS)


def _tag_frames(module: Population) -> list[pd.DataFrame]:
    if module.tags is None:
        return []
    table = pd.DataFrame(module.tags.recaptures(Scene(module.dynamics, module.run())))
    residual = (table["observed"] - table["expected"]) / table["sd"]
    return [table.assign(data="tagging", component="tag_totals", fleet="all", residual=residual)]


def _frame(estimate: Estimate, name: str, part: Any) -> pd.DataFrame:
    one = estimate.comparisons[name]
    observed, expected = _arrays(one)
    rows, width = observed.shape
    columns: dict[str, Any] = {
        "year": np.array(one.year)[:, None],
        "season": np.array(one.season)[:, None],
        "row": np.arange(rows)[:, None],
        "observed": observed,
        "expected": expected,
    }
    if one.sample_size is not None:
        columns["sample_size"] = size = effective_sizes(estimate, name, part)[:, None]
        sd = np.sqrt(expected * (1 - expected) / size)
    else:
        assert one.sd is not None
        sd = one.sd.numpy(force=True).reshape(rows, -1)
    columns |= {"sd": sd, "residual": standardized_residuals(one, part, sd)}
    if one.bins:
        columns |= {"bin": np.array(one.bins), "sex": _sexes(one, part)}
    used = np.ones((rows, width), bool) if one.used is None else one.used.numpy(force=True) > 0
    table = {key: np.broadcast_to(column, used.shape)[used] for key, column in columns.items()}
    return pd.DataFrame({"data": name, "component": one.component, "fleet": one.fleet, **table})


def standardized_residuals(one: DataFit, part: Any, sd: np.ndarray | None = None) -> np.ndarray:
    """The gaps (rows, columns) over `sd`, which by default is the data's own."""
    observed, expected = _arrays(one)
    if sd is None:
        assert one.sd is not None
        sd = one.sd.numpy(force=True).reshape(len(observed), -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.log(observed / expected) if one.scale == "log" else observed - expected
        if getattr(part, "centre", None) == "mean":
            gap = gap + sd**2 / 2
        return gap / sd


def _arrays(one: DataFit) -> tuple[np.ndarray, np.ndarray]:
    shape = (len(one.year), -1)
    return one.observed.numpy(force=True).reshape(shape), one.expected.numpy(force=True).reshape(
        shape
    )


def _sexes(one: DataFit, part: Any) -> np.ndarray:
    given = np.array(part.data.column("sex", "both"))[:, None]
    halves = np.where(np.arange(len(one.bins)) < len(one.bins) / 2, "female", "male")
    return np.where(given == "split", halves, given)


def effective_sizes(estimate: Estimate, name: str, part: Compositions) -> np.ndarray:
    """The multinomial sample size with the likelihood's variance: n (1 + α) / (n + α)."""
    one = estimate.comparisons[name]
    assert one.sample_size is not None
    size, likelihood = one.sample_size.numpy(force=True), part.likelihood
    if not isinstance(likelihood, DirichletMultinomial):
        return size
    rows = np.array(one.year) - estimate.model.first_year

    def resolve(module: Population) -> np.ndarray:
        named = estimables(module.named_model)[f"{name}.likelihood.log_theta"]
        assert isinstance(named, Parameter)
        value = module.resolver()(named).numpy(force=True)
        return value[rows] if value.ndim else value

    concentration = np.exp(estimate.apply(resolve)) * (size if likelihood.linear else 1.0)
    return size * (1 + concentration) / (size + concentration)


def suggested_weights(estimate: Estimate) -> pd.DataFrame:
    """For each index and set of compositions, what its residuals say of its weight.

    ``francis`` and ``mcallister_ianelli`` multiply the sample sizes now in use. ``rmse`` is an
    index's root mean squared residual, and ``added_sd`` what that exceeds its mean SD by.
    """
    parts, rows = dict(walk(estimate.model)), []
    for name, one in estimate.comparisons.items():
        part = parts[name]
        row: dict[str, Any] = {"data": name, "component": one.component, "fleet": one.fleet}
        if isinstance(part, Compositions):
            size = effective_sizes(estimate, name, part)
            row |= {"francis": _francis(one, size), "mcallister_ianelli": _harmonic(one, size)}
        elif isinstance(part, Index):
            table = _frame(estimate, name, part)
            rmse = np.sqrt(np.square(table["residual"] * table["sd"]).mean())
            row |= {"rmse": rmse, "added_sd": rmse - table["sd"].mean()}
        else:
            continue
        rows.append(row | {"rows": len(one.year)})
    names = ["data", "component", "fleet", "rows", "francis", "mcallister_ianelli", "rmse"]
    return pd.DataFrame(rows, columns=[*names, "added_sd"])


def _francis(one: DataFit, size: np.ndarray) -> float:
    """One over the variance of the standardized residuals of mean age or length, by time.

    Rows of the same year and season, such as ages by length, are pooled by their sample sizes.
    """
    (observed, expected), bins = _arrays(one), np.array(one.bins)
    mean = expected @ bins
    sums = pd.DataFrame(
        {"gap": size * (observed @ bins - mean), "variance": size * (expected @ bins**2 - mean**2)}
    )
    pooled = sums.groupby([np.array(one.year), np.array(one.season)]).sum()
    variance = (pooled["gap"] / np.sqrt(pooled["variance"])).var()
    return float(1 / variance) if variance > 0 else np.nan


def _harmonic(one: DataFit, size: np.ndarray) -> float:
    """The harmonic mean of Σ p(1 − p) / Σ (observed − p)², over the mean sample size in use."""
    observed, expected = _arrays(one)
    inverse = np.square(observed - expected).sum(1) / (expected * (1 - expected)).sum(1)
    return float(1 / inverse.mean() / size.mean())

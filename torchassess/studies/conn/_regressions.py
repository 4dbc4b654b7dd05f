"""The paper's two regressions of the external estimate on a stock's settings (its eq 2).

The logit of the chance of ending on the bound is a sum of cubic splines. An estimate that does not
end there is a truncated normal about the truth, and the logit of its SD is linear. Both have a
level and a slope in σR for each regime of fishing.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.preprocessing import SplineTransformer
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchassess.inference import Fit, Model
from torchassess.studies.conn._stock import RANGES, REGIMES, STEEPNESS_BOUNDS
from torchassess.studies.steepness._external import BOUND_MARGIN
from torchassess.studies.steepness._inverse import truncated_normal_log_density

#: With fewer fits than this, the splines' thirty-odd coefficients mean little.
LEAST_FITS = 300
ON_BOUND, SPREAD = "chance of the bound", "SD off the bound"
_INTERACTION = "sigma_r by regime"


class _Likelihood(nn.Module):
    design: Tensor

    def __init__(self, design: np.ndarray, log_density: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.register_buffer("design", torch.tensor(design))
        self.beta, self._log_density = nn.Parameter(self.design[0] * 0), log_density

    def forward(self) -> Tensor:
        return -self._log_density(self.design @ self.beta).sum()


class Regression(NamedTuple):
    """A fit with every term, so that each setting's effect has an error.

    Attributes
    ----------
    aic_changes
        What leaving each term out adds to the AIC, in a backward selection. A term whose change
        is below zero was dropped. While their interaction stays, σR and the regime have none.
    """

    fit: Fit
    smooth: bool
    aic_changes: Mapping[str, float]

    def predict(self, setting: str, shares: np.ndarray) -> np.ndarray:
        """The curves (regimes, shares) along one setting, with the rest at their middles."""
        return self.fit.apply(lambda module: self._curves(module, setting, shares).detach()).numpy()

    def effects(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of each regime's level, and of each setting's effect.

        An effect is the change from 10% to 90% of the range, averaged over the regimes.
        """

        def quantities(module: _Likelihood) -> dict[str, Tensor]:
            levels = self._curves(module, "years", np.array([0.5]))
            found = {f"under {name}": level for name, level in zip(REGIMES, levels, strict=True)}
            for name in RANGES:
                ends = self._curves(module, name, np.array([0.1, 0.9]))
                found[f"change over {name}"] = ends.diff().mean()
            return found

        return self.fit.derived(quantities).droplevel("element")[["estimate", "se"]]

    def _curves(self, module: _Likelihood, setting: str, shares: np.ndarray) -> Tensor:
        places = pd.DataFrame({setting: np.tile(shares, len(REGIMES))})
        places = places.reindex(columns=list(RANGES), fill_value=0.5)
        terms = _terms(places, np.repeat(list(REGIMES), len(shares)), smooth=self.smooth)
        predictor = module.beta.new_tensor(_design(terms)) @ module.beta
        return predictor.sigmoid().reshape(len(REGIMES), -1)


def regressions(rows: pd.DataFrame) -> dict[str, Regression]:
    """Those that converge, of the study's rows; none if there are under `LEAST_FITS`."""
    rows = rows[(rows["method"] == "external") & rows["ok"]]
    if len(rows) < LEAST_FITS:
        return {}
    on_bound = rows["estimate"] > 1 - BOUND_MARGIN
    sign = torch.tensor(2.0 * on_bound.to_numpy() - 1)
    estimates, truths = torch.tensor(rows.loc[~on_bound, ["estimate", "steepness"]].to_numpy()).T

    def off_bound(logit: Tensor) -> Tensor:
        return truncated_normal_log_density(estimates, truths, logit.sigmoid(), *STEEPNESS_BOUNDS)

    found = {
        ON_BOUND: _regress(rows, lambda logit: logsigmoid(sign * logit), smooth=True),
        SPREAD: _regress(rows[~on_bound], off_bound, smooth=False),
    }
    return {name: each for name, each in found.items() if each.fit.converged}


def _regress(
    rows: pd.DataFrame, log_density: Callable[[Tensor], Tensor], *, smooth: bool
) -> Regression:
    shares = {name: (rows[name] - low) / (high - low) for name, (low, high) in RANGES.items()}
    terms = _terms(pd.DataFrame(shares), rows["regime"].to_numpy(), smooth=smooth)

    def fit(names: list[str]) -> Fit:
        design = _design({name: terms[name] for name in ("intercept", *names)})
        return Model(_Likelihood(design, log_density)).fit()

    def aic(names: list[str]) -> float:
        return 2 * (fit(names).nll + sum(terms[name].shape[1] for name in names))

    kept, changes = list(terms)[1:], dict[str, float]()
    full = fit(kept)
    while kept:
        needed = ("sigma_r", "regime") if _INTERACTION in kept else ()
        present = aic(kept)
        tried = {
            name: aic([other for other in kept if other != name]) - present
            for name in kept
            if name not in needed
        }
        changes |= tried
        if tried[weakest := min(tried, key=tried.__getitem__)] >= 0:
            break
        kept.remove(weakest)
    return Regression(full, smooth, changes)


def _terms(shares: pd.DataFrame, regimes: np.ndarray, *, smooth: bool) -> dict[str, np.ndarray]:
    """Each term's columns. A spline has four, the degrees of freedom that R's `gam` gives one."""
    splines = SplineTransformer(n_knots=3, include_bias=False).fit([[0.0], [1.0]])
    columns = {name: shares[[name]].to_numpy() for name in RANGES}
    levels = 1.0 * (regimes[:, None] == np.array(list(REGIMES)[1:]))
    return {
        "intercept": np.ones((len(regimes), 1)),
        **{name: splines.transform(x) if smooth else x - 0.5 for name, x in columns.items()},
        "regime": levels,
        _INTERACTION: levels * (columns["sigma_r"] - 0.5),
    }


def _design(terms: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.hstack(list(terms.values()))

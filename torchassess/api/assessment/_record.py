"""What a fitted assessment holds, as a plain value."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from torch import Tensor

from torchassess._errors import FitWarning, InputError, caller_level
from torchassess.assessment import (
    Context,
    Device,
    Estimate,
    ForecastPlan,
    Levels,
    Outlook,
    Population,
    Refined,
    Reporter,
    Reporting,
    Settings,
    check_estimate,
    check_levels,
    check_result,
    closure_notes,
    columns_with_errors,
    derived_quantities,
    forecast_table,
    hold_flat,
    reference_quantities,
    refined_series,
    require_finite_objective,
)
from torchassess.inference import Check, Finding
from torchassess.io import ModelFile, StoredFit

NOT_FITTED = Finding(
    "evaluation", "note", "The model was evaluated at its given values, so it has no errors."
)


@dataclass(frozen=True, eq=False)
class StockRecord:
    """An estimate, what is saved of it, and the costly results that follow from it.

    `known` is the table of `derived`, and `measured` is `refined`, if they were found already.
    """

    estimate: Estimate
    stored: StoredFit
    device: Device
    known: pd.DataFrame | None = None
    measured: Refined | None = None

    @property
    def settings(self) -> Settings:
        """The method, and the basis of the reference points."""
        return self.stored.content.settings

    @cached_property
    def derived(self) -> pd.DataFrame:
        """The time series and deviations, with errors if the model was fitted."""
        if self.known is not None:
            return self.known
        if (
            self.settings.reporting
            and self.estimate.model.fisheries
            and not self.estimate.fit.model.random
        ):
            table = self._together["derived"]
            return table.assign(plugin=table["estimate"], plugin_se=table["se"])
        return derived_quantities(self.estimate, "delta" if self.stored.fitted else None)

    @cached_property
    def refined(self) -> Refined:
        """The time series' means, by a better correction than epsilon where that is needed."""
        return self.measured or refined_series(self.estimate, self.derived)

    @cached_property
    def levels(self) -> Levels:
        """The fishing mortality of each target."""
        levels = Levels(self.estimate, self.settings.reference_points)
        if levels.limited:
            warnings.warn(
                f"Yield is still rising at {levels.basis.msy_limit:g} times the target's F, where "
                "the search for MSY ends. MSY is given at that F: prefer another reference point.",
                FitWarning,
                stacklevel=caller_level(),
            )
        if levels.stopped_short:
            warnings.warn(
                "MSY is given where Stock Synthesis's search ends, which is short of the greatest "
                "yield. A fit of its folder finds that, as does short_msy_search = false.",
                FitWarning,
                stacklevel=caller_level(),
            )
        return levels

    @cached_property
    def management(self) -> pd.DataFrame:
        """The reference points, and the stock's ratios to them."""
        if self.settings.reporting is None:
            return self.estimate.delta(self._points(), errors=self.stored.fitted)
        table = self._together["management"]
        if self.estimate.fit.model.random:  # These are values at the mode, and not means.
            plugin = self.estimate.delta(self._points(), errors=False)["estimate"]
            table = table.assign(estimate=plugin)
        return table

    @cached_property
    def refined_management(self) -> pd.Series | None:
        """The means of `management` over the deviations, if there are `refined` series.

        Reference points feel the deviations only through the fleets' shares of F and through
        parameters that vary, which epsilon corrects well. A ratio to one is then moved as its
        series is refined.
        """
        if not (series := self.refined.series):
            return None
        model = self.estimate.model
        is_steady = len(model.fisheries) == len(model.seasons) == 1 and not (
            self.estimate.module.parameter_deviation_names
            or self.settings.reference_points.bycatch
            or any(one.growth for one in model.biology.values())
        )
        means, start = self.management["estimate"].copy(), "plugin"
        if self.settings.reporting:
            means, start = self._together["management"]["estimate"].copy(), "estimate"
        elif not is_steady:
            table = self.estimate.delta(self._points(), errors=False, correct=True)
            means, start = table["estimate"].copy(), "estimate"
        for name in means.index.unique("quantity"):
            if "_over_" in name:
                source = "spawning_biomass" if name.startswith("b") else "fishing_mortality"
                before = self.derived.loc[source, start].to_numpy()
                factor = series[source] / np.where(before == 0, 1.0, before)
                means.loc[name] = means.loc[name].to_numpy() * factor
        return means

    def _points(self) -> Callable[[Population], dict[str, Tensor]]:
        levels, units = self.levels, self.settings.reporting
        return lambda module: _management(Outlook(module, levels.basis), levels, units)

    @cached_property
    def _together(self) -> dict[str, pd.DataFrame]:
        """What a model with `reporting` always needs, from one sweep of derivatives.

        Values are means over any random effects, whose fit has its "derived" table already.
        """
        levels, units = self.levels, self.settings.reporting
        assert units is not None

        def quantities(module: Population) -> dict[str, Tensor]:
            outlook = Outlook(module, levels.basis)
            groups = {
                "derived": {} if self.estimate.fit.model.random else module.derived(outlook.run),
                "management": _management(outlook, levels, units),
                "reported": Reporter(outlook, levels, units).history(),
            }
            return {f"{key}.{name}": own[name] for key, own in groups.items() for name in own}

        table = self.estimate.delta(quantities, errors=self.stored.fitted, correct=True)
        names, elements = (table.index.get_level_values(level) for level in (0, 1))
        keys, names = zip(*(name.split(".", 1) for name in names), strict=True)
        table.index = pd.MultiIndex.from_arrays([names, elements], names=table.index.names)
        return {key: table[np.array(keys) == key] for key in set(keys)}

    def forecast(self, plan: ForecastPlan) -> tuple[pd.DataFrame, Sequence[str]]:
        """A forecast's table and its doubts. The model's own is run only once."""
        table, doubts = self._advice if plan == self.settings.forecast else self._projected(plan)
        return table.copy(), doubts

    @cached_property
    def _advice(self) -> tuple[pd.DataFrame, Sequence[str]]:
        assert self.settings.forecast is not None
        return self._projected(self.settings.forecast)

    def _projected(self, plan: ForecastPlan) -> tuple[pd.DataFrame, Sequence[str]]:
        units, errors = self.settings.reporting, self.stored.fitted
        return forecast_table(self.estimate, self.levels, plan, units, errors=errors)

    @cached_property
    def reported(self) -> dict[str, np.ndarray]:
        """The time series in the units of the model's `reporting`, and their errors."""
        if self.settings.reporting is None:
            return {}
        return columns_with_errors(self._together["reported"])


def _management(outlook: Outlook, levels: Levels, units: Reporting | None) -> dict[str, Tensor]:
    reported = Reporter(outlook, levels, units).points() if units else {}
    return reference_quantities(outlook, levels) | reported


def checked_record(
    estimate: Estimate, given: ModelFile, device: Device, started: float, *, fitted: bool
) -> StockRecord:
    """An estimate with its findings. `started` is the fit's start by `time.perf_counter`."""
    require_finite_objective(estimate)
    flat = Check()
    if fitted:
        estimate, flat = hold_flat(estimate, given.settings.method, Context(device))
    closed = closure_notes(estimate, given.settings.reference_points)
    notes = tuple(dict.fromkeys((*given.notes, *estimate.notes, *closed)))
    content = replace(given, model=estimate.model, notes=notes)
    check = check_levels(estimate.model, given.doubts) + flat
    derived = refined = None
    if fitted and estimate.fit.model.random and estimate.fit.check().ok:
        derived = derived_quantities(estimate, "delta")
        refined = refined_series(estimate, derived)
    if fitted:
        check += check_estimate(estimate, refined.check if refined else None)
    else:
        check += Check((NOT_FITTED,)) + check_result(estimate, fitted=False)
    covariance = estimate.fit.covariance if fitted else None
    seconds = time.perf_counter() - started
    stored = StoredFit(content, estimate.fit.nll, fitted, seconds, check, covariance)
    return StockRecord(estimate, stored, device, derived, refined)


def reopened_record(stored: StoredFit, folder: Path, device: Device) -> StockRecord:
    """Rebuild the fit that was saved in a folder."""
    method, model = stored.content.settings.method, stored.content.model
    estimate = method.evaluate(model, Context(device), stored.covariance)
    require_unchanged(stored, estimate.fit.nll, folder)
    return StockRecord(estimate, stored, device)


def require_unchanged(stored: StoredFit, nll: float, folder: Path) -> None:
    """Make sure that a saved model still gives its objective."""
    if not abs(nll - stored.nll) < 1e-3:
        raise InputError(
            f"The model in {folder} gives an objective of {nll:.4f}, not the "
            f"saved {stored.nll:.4f}, so it was changed after the fit. Fit it again."
        )

"""Diagnostics that fit a state-space model again, all as one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchassess._errors import FitError, InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.assessment.fitting._estimate import Context
from torchassess.assessment.fitting._refits import (
    Retrospective,
    compared_peels,
    jittered_values,
    require_parameter,
    require_peels,
)
from torchassess.assessment.fitting._tables import columns_with_errors
from torchassess.assessment.parts._tree import edit
from torchassess.assessment.state_space.fitting._estimate import (
    StateSpaceEstimate,
    fit_state_spaces,
)
from torchassess.assessment.state_space.parts._stock import StateSpaceModel
from torchassess.assessment.state_space.population._module import StateSpace
from torchassess.assessment.state_space.population._partial import Partial
from torchassess.inference import Fit, fit_each


@dataclass(frozen=True, eq=False)
class Refits:
    """The refits that were asked for. Their series are plug-in estimates, as SAM's are.

    Attributes
    ----------
    retrospective
        Peel k drops each fleet's own last k years.
    leave_out
        The series ``without`` each survey, with the fit's ``nll`` and whether it ``converged``.
    jitter
        A row for each ``run`` from a random start; run 0 is the first fit.
    """

    retrospective: Retrospective | None = None
    leave_out: pd.DataFrame | None = None
    jitter: pd.DataFrame | None = None


class _Refit(NamedTuple):
    """A fit's objective, gradient and last spawning biomass, and its series."""

    outcome: dict[str, Any]
    series: pd.DataFrame


@dataclass(frozen=True)
class StateSpaceRefitter:
    """Fits changed copies of a model, from the estimates of the first fit."""

    base: StateSpaceEstimate
    context: Context

    def retrospective(self, peels: int) -> Retrospective | None:
        """Leave out each fleet's last 1 to `peels` years."""
        require_peels(self.base.model, peels)
        return self.together(peels, [], []).retrospective

    def jitter(self, runs: int, scale: float, seed: int) -> pd.DataFrame | None:
        """Start from the estimates moved at random."""
        return self.together(0, [], self.starts(runs, scale, seed)).jitter

    def starts(self, runs: int, scale: float, seed: int) -> list[StateSpaceModel]:
        """The fitted model with its parameters moved at random, within their bounds."""
        model, module = self.base.model, self.base.module
        parts = {name: require_parameter(model, name) for name in module.free}
        limits = {f"{name}.value": module.slots.limits(name) for name in parts}
        return [
            edit(model, {name: _inside(value, *limits[name]) for name, value in moved.items()})
            for moved in jittered_values(parts, runs, scale, seed)
        ]

    def together(
        self,
        peels: int,
        surveys: Sequence[str],
        starts: Sequence[StateSpaceModel],
        *,
        errors: bool = False,
    ) -> Refits:
        """Fit the peels, the model without each of the `surveys`, and each of the `starts`."""
        model, whole = self.base.model, StateSpace(self.base.model).to(self.context.device)
        rows, ends = whole.design.rows, {k: one.data.year[-1] for k, one in model.fleets.items()}
        to_go = (rows["fleet"].map(ends) - rows["year"]).to_numpy()
        members = [(whole, to_go >= k, max(ends.values()) - k) for k in range(1, peels + 1)]
        for name in surveys:
            last = max(year for other, year in ends.items() if other != name)
            members.append((whole, (rows["fleet"] != name).to_numpy(), last))
        moved = [StateSpace(start).to(self.context.device) for start in starts]
        members += [(module, to_go >= 0, model.last_year) for module in moved]
        if self.context.progress is not None:
            self.context.progress(f"Making {len(members)} refits")
        fits = fit_each([Partial(*member).marginal() for member in members], errors=errors)
        found = [
            self._refit(fit, last, errors=errors)
            for fit, (*_, last) in zip(fits, members, strict=True)
        ]
        first = self._refit(self.base.fit, model.last_year, errors=errors)
        peeled, left = [first, *found[:peels]], found[peels : peels + len(surveys)]
        return Refits(
            _retrospective(peeled) if peels else None,
            _leave_out(surveys, left) if surveys else None,
            _jitter([first, *found[peels + len(surveys) :]]) if starts else None,
        )

    def profile(self, name: str, values: Sequence[float]) -> pd.DataFrame:
        """Hold a parameter at each value."""
        model = self.base.model
        name = require_parameter(model, name).relative_to or name
        if not (ordered := sorted(set(map(float, values)))):
            raise InputError("Give the profile one value or more.")
        held = [edit(model, {f"{name}.value": one, f"{name}.fixed": True}) for one in ordered]
        rows = []
        for value, found in zip(
            ordered, fit_state_spaces(held, self.context, errors=False), strict=True
        ):
            fit, parts = (
                (found, {}) if isinstance(found, FitError) else (found.fit, found.components)
            )
            rows.append({"value": value, **self._refit(fit, model.last_year).outcome, **parts})
        return pd.DataFrame(rows)

    def _refit(self, fit: Fit | FitError, last_year: int, *, errors: bool = False) -> _Refit:
        if isinstance(fit, FitError):
            outcome = {"nll": np.nan, "max_gradient": np.nan, "converged": False}
            return _Refit(
                outcome | {"spawning_biomass": np.nan}, pd.DataFrame({"year": [last_year]})
            )
        series = pd.DataFrame({"year": self.base.model.years, **_series(fit, errors=errors)})
        series = series[series["year"] <= last_year]
        outcome = {"nll": fit.nll, "max_gradient": fit.max_gradient, "converged": fit.converged}
        last = series.filter(like="spawning_biomass").iloc[-1].to_dict()
        return _Refit(outcome | last, series)


def _series(fit: Fit, *, errors: bool) -> dict[str, np.ndarray]:
    """The plug-in series of a whole model or of a `Partial` one."""

    def derived(module: Any) -> Any:
        return getattr(module, "whole", module).derived()

    if not errors:
        with torch.no_grad():
            return {name: values.numpy(force=True) for name, values in fit.apply(derived).items()}
    return columns_with_errors(fit.derived(derived, correct=False, errors="delta"))


def require_surveys(model: StateSpaceModel, names: Sequence[str] | str | None) -> list[str]:
    """The surveys of these names; by default all."""
    surveys = [name for name, fleet in model.fleets.items() if fleet.kind != "catch"]
    chosen = surveys if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in surveys:
            raise InputError(
                f"The model has no survey {quoted(name)}.{suggest(str(name), surveys)} Its surveys "
                f"are {listed(surveys) or 'none'}."
            )
    if not chosen:
        raise InputError("There is no survey to leave out.")
    return chosen


def _inside(value: float, lower: float, upper: float) -> float:
    margin = min(0.01, (upper - lower) / 100)
    return float(np.clip(value, lower + margin, upper - margin))


def _retrospective(refits: Sequence[_Refit]) -> Retrospective:
    return compared_peels(
        [
            one.series.assign(peel=k, converged=one.outcome["converged"])
            for k, one in enumerate(refits)
        ]
    )


def _leave_out(surveys: Sequence[str], refits: Sequence[_Refit]) -> pd.DataFrame:
    tables = [
        one.series.assign(nll=one.outcome["nll"], converged=one.outcome["converged"])
        for one in refits
    ]
    table = pd.concat(tables, keys=surveys, names=["without"])
    return table.reset_index(level="without").reset_index(drop=True)


def _jitter(refits: Sequence[_Refit]) -> pd.DataFrame:
    table = pd.DataFrame([one.outcome for one in refits]).rename_axis("run").reset_index()
    return table.assign(change=table["nll"] - table["nll"].iloc[0])

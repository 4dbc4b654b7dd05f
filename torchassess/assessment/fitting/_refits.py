"""Diagnostics that fit the model again: retrospectives, profiles, jitter and reweighting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchassess._errors import FitError, InputError
from torchassess._wording import quoted, suggest
from torchassess.assessment.checks._finite import check_finite
from torchassess.assessment.checks._sense import require_possible
from torchassess.assessment.fitting._checks import check_catches
from torchassess.assessment.fitting._estimate import Context, Estimate
from torchassess.assessment.fitting._methods import Method
from torchassess.assessment.fitting._requests import follow
from torchassess.assessment.fitting._residuals import suggested_weights
from torchassess.assessment.fitting._tables import SERIES
from torchassess.assessment.parts._base import Part, YearSpan
from torchassess.assessment.parts._likelihoods import DirichletMultinomial
from torchassess.assessment.parts._observations import Compositions, Index
from torchassess.assessment.parts._parameters import Estimable, Parameter
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit, estimables, walk, with_values
from torchassess.assessment.parts._truncate import truncate
from torchassess.assessment.population._values import leaf_of

# How far a profile's line is followed, in multiples of the span between its two fits.
_FURTHEST_REACH = 3.0


@dataclass(frozen=True, eq=False)
class Retrospective:
    """Fits that each leave out one more of the last years.

    Attributes
    ----------
    table : DataFrame
        The time series of each ``peel`` (0 is the whole fit), and whether it ``converged``.
    rho : Series
        Mohn's ρ for each series: the mean, over the peels that converged, of the relative
        difference from the whole fit in the peel's last year.
    """

    table: pd.DataFrame
    rho: pd.Series

    def __repr__(self) -> str:
        peels = self.table[self.table["peel"] > 0].groupby("peel")["converged"].all()
        return f"Mohn's ρ ({peels.sum()} of {len(peels)} peels converged)\n{self.rho.to_string()}"


@dataclass(frozen=True)
class Refitter:
    """Fits changed copies of a model by the method of the first fit."""

    base: Estimate
    method: Method
    context: Context

    def retrospective(self, peels: int) -> Retrospective:
        """Leave out the last 1 to `peels` years."""
        model = self.base.model
        require_peels(model, peels)
        tables = [_series(self.base).assign(peel=0, converged=_converged(self.base))]
        for peel in range(1, peels + 1):
            year = self.base.model.last_year - peel
            estimate = self.attempt(truncate(model, year), f"Peel {peel}")
            table = pd.DataFrame({"year": [year]}) if estimate is None else _series(estimate)
            tables.append(table.assign(peel=peel, converged=_converged(estimate)))
            model = estimate.model if estimate and _converged(estimate) else model
        return compared_peels(tables)

    def profile(self, name: str, values: Sequence[float]) -> pd.DataFrame:
        """Hold a parameter at each value, working outward from its estimate."""
        centre = require_parameter(self.base.model, name).value
        ordered = sorted(set(map(float, values)))
        require_profile(self.base.model, name, ordered)
        rows, fitted = [], {centre: self.base.model}
        for value in [v for v in ordered if v >= centre] + [v for v in ordered[::-1] if v < centre]:
            hold = {f"{name}.value": value, f"{name}.fixed": True}
            foreseen, safe = (
                edit(one, hold) for one in (_foreseen(fitted, value), self.base.model)
            )
            estimate = self._holding(name).attempt(foreseen, f"{name} = {value:g}", afresh=safe)
            components = {} if estimate is None else estimate.components
            rows.append({"value": value, **_outcome(estimate), **components})
            if estimate and _converged(estimate):
                fitted[value] = estimate.model
        return pd.DataFrame(rows).sort_values("value", ignore_index=True)

    def jitter(self, runs: int, scale: float, seed: int) -> pd.DataFrame:
        """Start from the estimates moved at random. Run 0 is the first fit."""
        starts = jittered_values(_scalars(self.base.model), runs, scale, seed)
        rows = [_outcome(self.base)]
        for run, moved in enumerate(starts, start=1):
            rows.append(
                _outcome(self.attempt(edit(self.base.model, moved), f"Run {run}", warm=False))
            )
        table = pd.DataFrame(rows).rename_axis("run").reset_index()
        return table.assign(change=table["nll"] - self.base.fit.nll)

    def reweight(self, compositions: str | None, indices: bool, rounds: int) -> Estimate:
        """Apply the weights that the residuals suggest and fit again, `rounds` times."""
        if compositions not in ("francis", "mcallister_ianelli", None) or rounds < 1:
            raise InputError(
                "Reweight compositions by 'francis', 'mcallister_ianelli' or None, in 1 or more "
                "rounds."
            )
        estimate = self.base
        for number in range(1, rounds + 1):
            changes = _weight_changes(estimate, compositions, indices)
            if not changes:
                raise InputError(
                    "Nothing can be reweighted. That needs two or more years of compositions "
                    "without an estimated dispersion, or with indices=True of an index without an "
                    "estimated extra SD."
                )
            context = self.context.within(f"Round {number}")
            estimate = self.method.fit(edit(estimate.model, changes), context, warm=True)
        return estimate

    def _holding(self, name: str) -> "Refitter":
        """The same, with a method that leaves this parameter where it is put."""
        if name != "recruitment.sigma":
            return self
        holds = {"estimate_sigma": False, "sigma": "given"}
        update = {key: value for key, value in holds.items() if hasattr(self.method, key)}
        return replace(self, method=self.method.model_copy(update=update))

    def attempt(
        self, model: StockModel, task: str, *, warm: bool = True, afresh: StockModel | None = None
    ) -> Estimate | None:
        """A fit, or None if there is none. One that fails from a warm start is begun `afresh`."""
        context = self.context.within(task)
        try:
            estimate = follow(self.method.recipe(model, context, warm=warm), context, self.base)
        except FitError:
            estimate = None
        if warm and not _converged(estimate):
            return self.attempt(afresh or model, task, warm=False)
        return estimate


def compared_peels(tables: list[pd.DataFrame]) -> Retrospective:
    """Mohn's ρ, from the series of the whole fit and then of each ``peel``."""
    series = [name for name in SERIES if name in tables[0]]
    errors = [f"{name}_se" for name in series if f"{name}_se" in tables[0]]
    table = pd.concat(tables, ignore_index=True)[["peel", "year", *series, *errors, "converged"]]
    last = table[(table["peel"] > 0) & table["converged"]].groupby("peel").tail(1)
    ends, whole = (one.set_index("year")[series] for one in (last, tables[0]))
    return Retrospective(table, (ends / whole.loc[ends.index] - 1).mean().rename("rho"))


def jittered_values(
    parts: Mapping[str, Parameter], runs: int, scale: float, seed: int
) -> list[dict[str, float]]:
    """For each run, the changes that move every free parameter at random."""
    if runs < 1 or not scale > 0 or seed < 0:
        raise InputError("Jitter needs 1 or more runs, a scale above 0 and a seed of 0 or more.")
    rng, free = np.random.default_rng(seed), {k: v for k, v in parts.items() if not v.fixed}
    return [
        {
            f"{name}.value": _jittered(one, scale * rng.standard_normal())
            for name, one in free.items()
        }
        for _ in range(runs)
    ]


def require_peels(model: YearSpan, peels: int) -> None:
    """Stop unless the model has years enough."""
    if not 1 <= peels < len(model.years) - 1:
        raise InputError(f"Choose from 1 to {len(model.years) - 2} peels, not {peels}.")


def require_parameter(model: Part, name: str) -> Parameter:
    """The parameter of this dotted name."""
    scalars = _scalars(model)
    if name not in scalars:
        raise InputError(f"The model has no parameter {quoted(name)}.{suggest(name, scalars)}")
    return scalars[name]


def require_profile(model: Part, name: str, values: Sequence[float]) -> None:
    """Stop unless the parameter can have these values."""
    require_parameter(model, name)
    for value in (min(values), max(values)):
        held = edit(model, {f"{name}.value": value, f"{name}.fixed": True})
        if isinstance(held, StockModel):
            require_possible(held, "The profile")


def _foreseen(fitted: Mapping[float, StockModel], value: float) -> StockModel:
    """The start for a profile's next fit, on the line through the nearest two that it has."""
    near, *others = sorted(fitted, key=lambda known: abs(known - value))
    if not others:
        return fitted[near]
    reach = np.clip((value - near) / (near - others[0]), -_FURTHEST_REACH, _FURTHEST_REACH)
    before, moved = estimables(fitted[others[0]]), {}
    for name, part in estimables(fitted[near]).items():
        now, then = (np.array(getattr(one, leaf_of(one))) for one in (part, before[name]))
        if not part.fixed and now.shape == then.shape:
            moved[name] = _within_bounds(part, now, now + reach * (now - then))
    return with_values(fitted[near], moved)


def _within_bounds(part: Estimable, now: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The wanted numbers, unless any would reach a bound or change the sign of a parameter."""
    lower = -np.inf if part.lower is None else part.lower
    upper = np.inf if part.upper is None else part.upper
    inside = ((lower < wanted) & (wanted < upper)).all()
    return wanted if inside and (now.ndim or now * wanted > 0) else now


def _scalars(model: Part) -> dict[str, Parameter]:
    return {name: part for name, part in estimables(model).items() if isinstance(part, Parameter)}


def _converged(estimate: Estimate | None) -> bool:
    if estimate is None or not (estimate.fit.converged and np.isfinite(estimate.fit.nll)):
        return False
    return check_finite(estimate).ok and check_catches(estimate).ok


def _series(estimate: Estimate) -> pd.DataFrame:
    """Corrected for bias where there are random effects."""
    table = estimate.fit.derived(errors=False)["estimate"]
    return pd.DataFrame({"year": estimate.model.years} | {n: table[n].to_numpy() for n in SERIES})


def _outcome(estimate: Estimate | None) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(("nll", "max_gradient"), np.nan)
    row |= {"converged": _converged(estimate), "spawning_biomass": np.nan, "depletion": np.nan}
    if estimate is not None:
        row |= {"nll": estimate.fit.nll, "max_gradient": estimate.fit.max_gradient}
        row |= {name: estimate.plugin[name][-1] for name in ("spawning_biomass", "depletion")}
    return row


def _jittered(part: Parameter, shift: float) -> float:
    """Move by `shift` on a scale that keeps the value within its bounds."""
    lower, upper, value = part.lower, part.upper, part.value
    if lower is not None and upper is not None:
        if lower == upper:
            return value
        share = np.clip((value - lower) / (upper - lower), 0.01, 0.99)
        return float(lower + (upper - lower) / (1 + (1 / share - 1) * np.exp(-2 * shift)))
    bound = upper if lower is None else lower
    if bound is not None:
        return float(bound + (value - bound) * np.exp(shift))
    return value + shift * min(max(abs(value), 0.1), 3.0)


def _weight_changes(estimate: Estimate, compositions: str | None, indices: bool) -> dict[str, Any]:
    parts, changes = dict(walk(estimate.model)), dict[str, Any]()
    for row in suggested_weights(estimate).query("rows > 1").to_dict("records"):
        name, part = row["data"], parts[row["data"]]
        if isinstance(part, Compositions) and compositions and np.isfinite(row[compositions]):
            if not isinstance(part.likelihood, DirichletMultinomial):
                multiplier = part.sample_size_multiplier * row[compositions]
                changes[f"{name}.sample_size_multiplier"] = multiplier
        elif isinstance(part, Index) and indices and (part.extra_sd is None or part.extra_sd.fixed):
            extra = 0.0 if part.extra_sd is None else part.extra_sd.value
            changes[f"{name}.extra_sd"] = max(extra + row["added_sd"], 0.0)
    return changes

"""The tables of a state-space forecast: a year by year projection, and catch options."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from torchassess._arguments import as_count, as_number, refuse_argument
from torchassess._errors import InputError
from torchassess.assessment.state_space._forecast import Forecaster, YearTarget, summarised
from torchassess.assessment.state_space.parts._stock import StateSpaceModel

RECENT = "recent"
#: One value, or one for each of several years or options.
Targets = float | str | Sequence[float | str | None] | None

_MOST_YEARS = 100
_DEFAULT_MULTIPLES = (0.0, 0.5, 0.75, 1.0, 1.25)


class ForecastTables:
    """Turns what was asked into targets, and gathers in `warnings` what had to give way."""

    def __init__(self, model: StateSpaceModel, forecaster: Forecaster) -> None:
        self._model, self._forecaster = model, forecaster
        self.warnings: dict[str, None] = {}

    def forecast(self, years: int, f: Targets, catch: Targets, biomass: Targets) -> pd.DataFrame:
        """A row a year. Where a year has no target, the last F that was given holds."""
        given = {"f": f, "catch": catch, "biomass": biomass}
        plans = {basis: _by_year(basis, value, years) for basis, value in given.items()}
        standing, targets = RECENT if _is_list(f) or f is None else f, []
        for step in range(years):
            own = {basis: plan[step] for basis, plan in plans.items() if plan[step] is not None}
            standing = own.get("f", standing)
            if not _is_list(f):
                own.pop("f", None)
            if len(own) > 1:
                raise InputError(
                    f"{self._forecaster.first_year + step} has a target for both "
                    f"{' and '.join(own)}. Give one, with None in the other's list."
                )
            targets.append(self._target(*next(iter(own.items()), ("f", standing))))
        rows = [
            {"year": year}
            | {k: v for name in result for k, v in summarised(result[name], name).items()}
            for year, result in enumerate(self._run(targets), self._forecaster.first_year)
        ]
        return pd.DataFrame(rows)

    def catch_options(
        self, interim: tuple[str, Any], options: dict[str, Any], limit: float | None
    ) -> pd.DataFrame:
        """A row for each option, which applies in the year after the `interim` one."""
        targets = [
            self._target(basis, value)
            for basis, given in options.items()
            for value in (given if _is_list(given) else [given] * (given is not None))
        ]
        if not targets:
            recent = self._target("f", RECENT).value
            targets = [YearTarget("f", multiple * recent) for multiple in _DEFAULT_MULTIPLES]
        first, rows = self._target(*interim), []
        for target in targets:
            before, year, following = self._run([first, target], hold=True)
            row: dict[str, Any] = {"basis": target.basis, "target": target.value}
            row["year"] = self._forecaster.first_year + 1
            for name in ("catch", "landings", "discards", "fishing_mortality", "spawning_biomass"):
                row[name] = summarised(year[name], name)[name]
            row |= summarised(following["spawning_biomass"], "next_spawning_biomass")
            row["biomass_change"] = row["next_spawning_biomass"] / row["spawning_biomass"] - 1
            for name, own in (("interim_f", "fishing_mortality"), ("interim_catch", "catch")):
                row[name] = summarised(before[own], name)[name]
            if limit is not None:
                row["limit"] = limit
                row["risk"] = float((following["spawning_biomass"] < limit).double().mean())
            rows.append(row)
        return pd.DataFrame(rows)

    def _run(self, targets: list[YearTarget], *, hold: bool = False) -> list[dict[str, Any]]:
        results, missed = self._forecaster.run(targets, hold=hold)
        self.warnings |= dict.fromkeys(missed)
        return results

    def _target(self, basis: Any, value: Any) -> YearTarget:
        forecaster, last_row = self._forecaster, self._model.catches.data.year[-1]
        if basis == "f" and isinstance(value, str) and value == RECENT:
            if forecaster.recent_year < last_row:
                line = (
                    f"There is no catch in {last_row}, so 'recent' F falls back on that of "
                    f"{forecaster.recent_year}, {forecaster.recent_f:.3g}."
                )
                self.warnings[line] = None
            return YearTarget("f", forecaster.recent_f)
        return YearTarget(basis, _as_target(basis, value))


def require_forecast_years(years: Any) -> int:
    """A forecast's length."""
    if as_count("years", years) > _MOST_YEARS:
        raise InputError(f"A forecast has at most {_MOST_YEARS} years, not {years}.")
    return int(years)


def _as_target(basis: str, value: Any) -> float:
    """A target's value."""
    wanted = "a number from 0" + f", or '{RECENT}'" * (basis == "f")
    if as_number(basis, value, wanted) < 0:
        refuse_argument(basis, wanted, value)
    return float(value)


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _by_year(basis: str, given: Any, years: int) -> list[Any]:
    plan = list(given) if _is_list(given) else [given] * years
    if len(plan) > years:
        raise InputError(f"{basis} has {len(plan)} values, but the forecast has {years} years.")
    return plan + [None] * (years - len(plan))

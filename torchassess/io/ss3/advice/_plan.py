"""The forecast of ``forecast.ss`` as a plan."""

from typing import Any

import numpy as np

from torchassess._wording import listed
from torchassess.assessment import StockModel
from torchassess.io.ss3.advice._benchmarks import (
    forecast_fishing,
    gives_msy,
    level_of,
    other_target,
)
from torchassess.io.ss3.files._folder import ModelFiles
from torchassess.io.ss3.files._forecast import (
    APPORTIONMENT,
    MORTALITY,
    MOVEMENT,
    RECENT_F,
    RECRUITMENT,
    RELATIVE_F,
    SELECTIVITY,
)
from torchassess.io.ss3.files._parameters import DeviationVector, ParameterLine

Fields = dict[str, Any]

_DEAD, _RETAINED = 2, 3
_FLOOR = 1e-4
_QUOTA_BASES = {
    2: ("dead", "biomass"),
    3: ("retained", "biomass"),
    5: ("dead", "numbers"),
    6: ("retained", "numbers"),
}
_AVERAGED = {MORTALITY, APPORTIONMENT, MOVEMENT, SELECTIVITY, RELATIVE_F, RECRUITMENT}
_ANCHORS = {1: "first_year", 3: "msy"}


class PlanReader:
    """Makes the settings of ``[forecast]``.

    Attributes
    ----------
    refusals
        What cannot be run. If there is any, the settings must not be used.
    """

    def __init__(self, files: ModelFiles, model: StockModel, notes: list[str]) -> None:
        self._files, self._given, self._model = files, files.forecast, model
        self._notes, self.refusals = notes, list[str]()
        self._years = range(model.last_year + 1, model.last_year + 1 + self._given.years)
        fleets = enumerate(model.fleets, start=1)
        self._fisheries = {number: name for number, name in fleets if name in model.fisheries}
        # Releases before 3.30.24 have no compatibility flag in starter.ss.
        self._is_old = files.starter.benchmark_biology_in_recruitment is None

    def fields(self) -> Fields:
        """Return the settings."""
        given, model = self._given, self._model
        years, shares = forecast_fishing(self._files, model)
        self._check_variation()
        if given.rebuilder:
            self._notes.append("The file for the rebuilding program is not written.")
        if given.loops not in (1, 2, 3):
            self.refusals.append(f"{given.loops} forecast loops")
        fields = {
            "years": given.years,
            "f": self._f(),
            "most_f": model.removals.maximum,
            "counts": "dead",
            "fishing_years": years,
            "fleet_shares": shares,
            "recruitment": self._recruitment(),
            **self._conditions(),
        }
        if given.loops == 1:
            self._notes.append(
                "forecast.ss asks for one loop, so the catch is the OFL: as in Stock Synthesis, no "
                "control rule, given catch or cap applies."
            )
            return fields
        return fields | {
            "rule": self._rule(),
            "fixed": self._fixed(),
            "quotas": self._quotas(),
            "feedback": self._has_deviations(loop=2),
            "implementation_sd": max(given.implementation_error, 0) * (given.loops == 3),
        }

    def _has_deviations(self, loop: int) -> bool:
        """Where spawning falls within a season, Stock Synthesis's every loop has them."""
        starts = np.cumsum([1, *self._model.seasons])
        within = not np.isclose(starts, self._model.spawning_month, rtol=0, atol=1e-3).any()
        return self._given.first_random_loop <= loop or within

    def _f(self) -> str | float | None:
        given = self._given
        if given.method == 2:
            self._require_msy()
        targets = {1: "spr", 2: "msy", 3: other_target(given.benchmarks), RECENT_F: "recent"}
        found = targets.get(given.method, level_of(given.f_multiplier, self._model))
        if found is None:
            self.refusals.append("forecast method 5 with seasons of unequal length")
        return found

    def _require_msy(self) -> None:
        if not gives_msy(self._files, self._model):
            self.refusals.append(f"MSY method {self._given.benchmarks.msy_method}")

    def _conditions(self) -> Fields:
        averages, model = self._given.averages, self._model
        if others := sorted(set(averages) - _AVERAGED):
            self.refusals.append(f"the averaging of factor {listed(others)}")
        shares, movement = averages.get(APPORTIONMENT), averages.get(MOVEMENT)
        if self._is_old and self._given.recruitment_option == 3:
            shares = averages.get(RECRUITMENT)
        settles_apart = len(model.recruitment.settlements) > 1
        if model.movement is not None and settles_apart and shares != movement:
            self.refusals.append("movement and recruits' shares averaged over different years")
        return {
            "biology_years": "continued",
            "selectivity_years": averages.get(SELECTIVITY, "continued"),
            "mortality_years": averages.get(MORTALITY),
            "distribution_years": shares if model.movement is None else movement,
        }

    def _check_variation(self) -> None:
        """The model's deviations and estimated blocks end with its last year."""
        groups = ["MGparm", "SRparm", *["selparm"] * (SELECTIVITY not in self._given.averages)]
        for group in groups:
            for one in self._files.control.groups.get(group, []):
                if self._changes_unseen(one):
                    self.refusals.append(f"changes of {one.label} within the forecast")

    def _changes_unseen(self, parameter: ParameterLine) -> bool:
        variation, end = parameter.variation, self._model.last_year
        if variation is None:
            return False
        blocks = zip(variation.blocks, variation.block_parameters, strict=False)
        if any(first > end and own.phase >= 0 for (first, _), own in blocks):
            return True
        deviations = variation.deviations
        if deviations is None or not (deviations.years > end).any():
            return False
        return variation.deviation_link not in (1, 2) or bool(self._to_come(deviations))

    def _to_come(self, deviations: DeviationVector) -> list[float]:
        """The forecast's deviations, unless all are zero or only a search's start."""
        values = deviations.values[deviations.years > self._model.last_year]
        stands = deviations.phase < 0 or self._files.from_par
        return values.tolist() if stands and (abs(values) > 1e-6).any() else []

    def _recruitment(self) -> Fields:
        given, late = self._given, self._files.control.recruitment.late
        option, last = max(given.recruitment_option, 0), (self._model.last_year,) * 2
        if option > 4:
            self.refusals.append(f"forecast recruitment option {option}")
        mean = given.averages.get(RECRUITMENT, last)
        # Those that are estimated only carry on the last one, as any forecast here does.
        carried = late.phase >= 0 and self._model.recruitment.autocorrelation is not None
        if not (random := late.phase >= 0 and self._has_deviations(given.loops)):
            self._notes.append(
                "The forecast's recruitment deviations are not estimated. As in Stock Synthesis, "
                "a penalized fit's errors then leave out recruitment to come, and are too small."
            )
        return {
            "random": random,
            "level": "curve" if option < 2 else "unfished" if option == 2 else mean,
            "multiplier": given.recruitment_multiplier if option in (1, 2, 4) else 1.0,
            "deviations": [] if carried else self._to_come(late),
        }

    def _rule(self) -> Fields | None:
        rule = self._given.rule
        if rule.kind not in range(5):
            self.refusals.append(f"control rule {rule.kind}")
        if not rule.kind and rule.protection <= 0:
            return None
        threshold: float | str = rule.inflection
        anchor = _ANCHORS.get(self._given.anchor, "unfished")
        if rule.inflection < 0:
            threshold, anchor = ("msy", "unfished") if self._is_old else (1.0, "msy")
        if "msy" in (threshold, anchor):
            self._require_msy()
        fields = {"relative_to": anchor, "closure": max(rule.protection, 0)}
        if not rule.kind:
            return fields | {"threshold": rule.protection, "limit": 0}
        buffers = [max(rule.buffer, 0)] * len(self._years)
        for year, value in rule.buffers.tuples("year", "value") if rule.buffers else ():
            first = int(np.clip(year - self._years[0], 0, len(buffers) - 1))
            buffers[first:] = [value] * (len(buffers) - first)
        return fields | {
            "threshold": threshold,
            "limit": rule.cutoff,
            "floor": _FLOOR,
            "buffer": rule.buffer if rule.buffer > 0 else buffers,
            "ramp": "catch" if rule.kind in (1, 3) else "f",
            "buffer_on": "catch" if rule.kind > 2 else "f",
        }

    def _fixed(self) -> list[Fields]:
        rows, basis = self._given.catches, self._given.catch_basis
        if not rows:
            return []
        bases = rows["basis"].tolist() if basis == -1 else [basis] * len(rows)
        found, unused = dict[tuple[int, int, int], Fields](), []
        for row, (year, season, fleet, value) in enumerate(
            rows.tuples("year", "season", "fleet", "value")
        ):
            found.pop((year, season, fleet), None)
            if year not in self._years or fleet not in self._fisheries or value <= -1:
                unused.append(int(rows.lines[row]))
                continue
            if bases[row] < _DEAD:
                self.refusals.append(f"forecast catches of basis {bases[row]}")
            amount = {"f" if bases[row] > _RETAINED else "catch": value}
            counts = {"counts": "retained"} if bases[row] == _RETAINED else {}
            place = {"fleet": self._fisheries[fleet], "year": year, "season": season}
            found[year, season, fleet] = place | amount | counts
        if unused:
            self._notes.append(
                f"{rows.file}, line {listed(unused)}: as in Stock Synthesis, a catch is not used "
                "if it is outside the forecast's years, negative, or not a fishery's."
            )
        return list(found.values())

    def fishing_seasons(self) -> set[tuple[str, int]]:
        """Return each fishery and season that has a share of the forecast's F."""
        model = self._model
        (first, last), shares = forecast_fishing(self._files, model)
        if shares is not None:
            return {(name, s) for name, row in shares.items() for s, x in enumerate(row, 1) if x}
        return {
            (name, season)
            for name, fleet in model.fisheries.items()
            for year, season in model.fished_times(fleet)
            if first <= year <= last
        }

    def _quotas(self) -> Fields:
        limits, fisheries = self._given.limits, self._fisheries
        if limits is None:
            return {}
        if limits.basis not in _QUOTA_BASES:
            self.refusals.append(f"caps and allocations of basis {limits.basis}")
            return {}
        fields: Fields = dict(zip(("counts", "measure"), _QUOTA_BASES[limits.basis], strict=True))
        by_fleet = dict(limits.fleet_caps.tuples("fleet", "value"))
        caps = [([name], by_fleet.get(number, 0)) for number, name in fisheries.items()]
        for area, most in dict(limits.area_caps.tuples("area", "value")).items():
            inside = [name for name, fleet in self._model.fisheries.items() if fleet.area == area]
            caps.append((inside, most))
        fields["caps"] = [{"fleets": names, "most": most} for names, most in caps if most > 0]
        if (table := limits.allocations) is not None:
            group_of = dict(limits.groups.tuples("fleet", "group"))
            groups = [
                [name for number, name in fisheries.items() if group_of.get(number) == group + 1]
                for group in range(table["values"].shape[1])
            ]
            fishing = {name for name, _ in self.fishing_seasons()}
            if not all(fishing.intersection(group) for group in groups):
                self.refusals.append("an allocation to a group of fleets that has no share of F")
            fields["allocations"] = [
                {"first_year": year, "groups": groups, "shares": shares}
                for year, shares in table.tuples("year", "values")
            ]
        limited = fields["caps"] or table is not None
        return fields | ({"first_year": limits.first_year} if limited else {})

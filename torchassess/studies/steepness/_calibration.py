"""The calibration experiment: the user's assessment, fitted to stocks of known steepness."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchassess._errors import FitError, InputError
from torchassess.assessment import (
    BevertonHolt,
    ConstantBias,
    Estimate,
    EstimatedF,
    FromCatch,
    Method,
    Population,
    StockModel,
    edit,
    explained,
    simulate,
)
from torchassess.studies._fitting import fit_stocks, row
from torchassess.studies._replicates import Row, stream
from torchassess.studies.steepness._external import Pairs, fit_curve, stock_and_recruits

STEEPNESS = "recruitment.curve.steepness"

# At 0.2 no fishing at all is sustainable, so the paper's simulations start just above it.
_WIDEST = (0.21, 1.0)


def steepness_of(model: StockModel) -> float:
    """The model's steepness."""
    assert isinstance(model.recruitment.curve, BevertonHolt)
    return model.recruitment.curve.steepness.value


def with_free_steepness(model: StockModel) -> StockModel:
    """The model with steepness estimated, under no prior. Bounds that were in use are kept."""
    curve = model.recruitment.curve
    if not isinstance(curve, BevertonHolt):
        raise InputError(
            f"This analysis needs a Beverton–Holt curve, and the model's is '{curve.kind}'. Set "
            "recruitment.curve to kind 'beverton_holt', and fit again."
        )
    given, (lower, upper) = curve.steepness, _WIDEST
    if given.varies or given.relative_to is not None:
        raise InputError(
            f"This analysis needs {STEEPNESS} to be one number, the same in all years."
        )
    if not given.fixed:
        lower, upper = max(lower, given.lower or lower), min(upper, given.upper or upper)
    value = min(max(given.value, lower), upper)
    return edit(model, {STEEPNESS: {"value": value, "lower": lower, "upper": upper}})


@dataclass(frozen=True)
class Calibration:
    """A stock at its estimates with steepness free, its method, and the external fit's years."""

    model: StockModel
    method: Method
    years: range

    @property
    def bounds(self) -> tuple[float, float]:
        """Those of every estimate, and of the prior."""
        curve = self.model.recruitment.curve
        assert isinstance(curve, BevertonHolt)
        assert curve.steepness.lower is not None and curve.steepness.upper is not None
        return curve.steepness.lower, curve.steepness.upper

    @property
    def fingerprint(self) -> str:
        """Differs between calibrations whose simulations could differ."""
        text = f"{self.model.model_dump_json()}{self.method.model_dump_json()}{self.years}"
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def pairs(self, fit: Estimate) -> Pairs:
        """A fit's spawners and recruits."""
        return fit.apply(lambda module: stock_and_recruits(module, self.years))

    def estimates(self, fit: Estimate) -> Row:
        """A fit's ``internal`` and ``external`` steepness."""
        external = fit_curve(*self.pairs(fit)[1:]).steepness.clip(*self.bounds)
        return {"internal": steepness_of(fit.model), "external": float(external)}

    def run(self, replicates: Sequence[int], seed: int) -> Iterator[Row]:
        """Simulate and fit. Each fit starts from its stock's true values."""
        truths, stocks, changes = {}, {}, self._conditions()
        for number in replicates:
            random = stream(seed, "calibration", number)
            truths[number] = random.uniform(*self.bounds)
            if (stock := self._draw(changes, truths[number], random)) is not None:
                stocks[number] = stock
        fits = dict(
            zip(stocks, fit_stocks([*stocks.values()], self.method, warm=True), strict=True)
        )
        for number, truth in truths.items():
            found = row(number, "calibration", "assessment", fits.get(number), self.estimates)
            yield {"steepness": truth, "internal": np.nan, "external": np.nan} | found

    @torch.no_grad()
    def _conditions(self) -> dict[str, tuple[Any, Any]]:
        """Each setting that a true stock has otherwise than its assessment: (true, assessed).

        A less productive stock could not give the real catches, so it is fished at the real F.
        """
        model, f = self.model, Population(self.model).run().seasons.f
        changes: dict[str, tuple[Any, Any]] = {
            "recruitment.bias_adjustment": (ConstantBias(), model.recruitment.bias_adjustment)
        }
        for at, (name, fleet) in enumerate(model.fisheries.items()):
            if isinstance(fleet.f_source, FromCatch):
                times = model.fished_times(fleet)
                logs = [float(f[y - model.first_year, s - 1, at].log()) for y, s in times]
                changes[f"fleets.{name}.fishing"] = (EstimatedF(values=tuple(logs)), fleet.fishing)
        return changes

    def _draw(
        self, changes: dict[str, tuple[Any, Any]], steepness: float, random: np.random.Generator
    ) -> StockModel | None:
        """None for a stock that dies out, and so gives no data that a model could read."""
        true = {name: pair[0] for name, pair in changes.items()}
        stock = edit(self.model, true | {f"{STEEPNESS}.value": steepness})
        try:
            with explained("A simulated stock"):
                drawn = simulate(stock, seed=int(random.integers(2**63)))
                return edit(drawn, {name: pair[1] for name, pair in changes.items()})
        except (InputError, FitError):
            return None

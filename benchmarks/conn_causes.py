"""Conn et al.'s estimates of steepness with perfect data, under changes to their simulator.

The curve is fitted to each stock's true spawners and recruits, so no assessment is involved. That
shows which of the paper's figures any assessment could give. The dynamics are plain NumPy, apart
from the population model, and so check the study's as well.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
from _harness import markdown_table

from torchassess.studies.conn._stock import REGIMES, draw_design
from torchassess.studies.steepness._external import BOUND_MARGIN, fit_curve

_AGES = np.arange(1, 41)
_TRIAL_F = np.geomspace(0.002, 6, 200)[:, None]


class Stock:
    """One point of the design, with its recruitment deviations."""

    def __init__(self, random: np.random.Generator) -> None:
        self.design = design = draw_design(random)
        self.deviations = random.normal(0, design.sigma_r, design.years)
        growth = design.natural_mortality / 1.65
        self.selected = 1 / (1 + np.exp(np.log1p(3 / 1.65) / growth - _AGES))
        self.fecundity = (1 - np.exp(-growth * (_AGES + 0.5))) ** 3 * self.selected
        self.fecundity /= self.per_recruit(0.0) @ self.fecundity
        total = self.mortality(_TRIAL_F)
        caught = self.equilibrium(_TRIAL_F) * _TRIAL_F / total * -np.expm1(-total)
        self.f_msy = _TRIAL_F[(caught @ self.fecundity).argmax(), 0]

    def mortality(self, f):
        return self.design.natural_mortality + f * self.selected

    def per_recruit(self, f):
        total = self.mortality(f)
        alive = np.exp(total - total.cumsum(-1))
        alive[..., -1] /= -np.expm1(-total[..., -1])
        return alive

    def equilibrium(self, f):
        alive, h = self.per_recruit(f), self.design.steepness
        return alive * ((4 * h - (1 - h) / (alive @ self.fecundity)) / (5 * h - 1))[..., None]

    def estimate(self, *, spread=1.0, unfished=False, by_mortality=False, internal=False) -> float:
        """Steepness, or NaN if the first year's F leaves no stock.

        The `internal` estimate has no bias correction, and counts the first equilibrium as a pair.
        """
        design, h = self.design, self.design.steepness
        trend = np.interp(np.linspace(0, 2, design.years), range(3), REGIMES[design.regime])
        f = trend * (design.natural_mortality if by_mortality else self.f_msy)
        luck = np.exp(spread * self.deviations)
        numbers = self.equilibrium(0.0 if unfished else f[0]) * luck[0]
        if numbers[0] <= 0:
            return np.nan
        pairs = [(numbers @ self.fecundity, numbers[0])] * internal
        for year in range(design.years - 1):
            parents, left = numbers @ self.fecundity, numbers * np.exp(-self.mortality(f[year]))
            recruits = 4 * h * parents / (1 - h + (5 * h - 1) * parents) * luck[year + 1]
            numbers = np.r_[recruits, left[:-2], left[-2:].sum()]
            pairs.append((parents, recruits))
        curve = fit_curve(*np.array(pairs).T)
        odds = curve.steepness / (1 - curve.steepness) * np.exp(-internal * curve.sigma**2 / 2)
        return float(odds / (1 + odds))


VARIANTS = {
    "as printed": {},
    "as printed, by the internal estimate's criterion": {"internal": True},
    "σR halved": {"spread": 0.5},
    "starting unfished": {"unfished": True},
    "F a multiple of M, not of F_MSY": {"by_mortality": True},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stocks", type=int, default=4000)
    random = np.random.default_rng(0)
    stocks = [Stock(random) for _ in range(parser.parse_args().stocks)]
    rows = []
    for name, options in VARIANTS.items():
        pairs = [(each.design.steepness, each.estimate(**options)) for each in stocks]
        true, found = pd.DataFrame(pairs).dropna().to_numpy().T
        on_bound, errors = 100.0 * (found > 1 - BOUND_MARGIN), np.abs(found / true - 1)
        medians = np.median(random.choice(errors, (200, len(errors))), axis=1)
        thirds = pd.Series(on_bound).groupby(np.digitize(true, [0.47, 0.74])).mean()
        share = f"{on_bound.mean():.1f} ± {on_bound.std() / len(true) ** 0.5:.1f}"
        error = f"{np.median(errors):.3f} ± {medians.std():.3f}"
        rows.append((name, len(true), share, ", ".join(f"{x:.0f}" for x in thirds), error))
    print(markdown_table(("Stocks", "Count", "On the bound, %", "By third of h", "Error"), rows))
    print(f"The largest F_MSY is {max(each.f_msy for each in stocks):.2f}.")


if __name__ == "__main__":
    main()

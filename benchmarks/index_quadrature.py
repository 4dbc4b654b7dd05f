"""Quadrature against HMC over the random effects, on the real trawl surveys.

A case is a survey, a family and a number of knots, such as ``pcod_gamma_100``; by default all 32.
The fits in ``--keep`` are shared with ``index_real_levels.py``. A later run resumes.

A mean of exp(η) over draws is noisy, so each cell's has the control variate of `lognormal_control`,
whose mean is zero under any posterior. The last column is a check without it.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
import torch
from _harness import markdown_table
from _real_fits import MODELS, SURVEYS, kept_fit, survey_parser
from _surveys import read_survey, thin_grid

import torchassess as ta
from torchassess.api import fit_record, index_record
from torchassess.index.predict._cells import chunks
from torchassess.inference import LatentRandomEffects, Sampler, Target
from torchassess.inference.hmc._means import lognormal_control

CASES = [f"{survey}_{family}_{knots}" for survey in SURVEYS for family, knots in MODELS]
CELLS, CHAINS, WARMUP = 1000, 8, 8
_WIDE_RATIO = 1.1  # Above this ratio to epsilon, the draws vary more and more are taken.
HEADER = ("Case", "Over epsilon", "Over HMC", "By year", "Error in a year", "Over the plain mean")


class YearlyTotals(Target):
    """A delta model's random effects. It records each year's total, plain and controlled."""

    def __init__(self, fit: ta.IndexFit, index: ta.Index) -> None:
        fitted, cells, years = fit_record(fit).fitted, index_record(index).cells, [*index["year"]]
        self._effects, self._mean = LatentRandomEffects(fitted.estimate), fitted.glmm.family.mean
        self.dimension, self.dense, self.device = self._effects.dimension, 0, fitted.glmm.device
        self.labels = dict.fromkeys(("plain", "controlled"), years)
        centre = self._effects.unwhiten(fitted.estimate.theta.new_zeros(1, self.dimension))
        self._years = [
            (
                chunk,
                chunk.tensor(cells.area[chunk.patches.rows]),
                chunk.predictors(*centre)[1],
                chunk.spread(fitted.estimate.states)[-1, :, None].clamp(min=1e-12).sqrt(),
            )
            for chunk in chunks(fitted.glmm, cells, years)
        ]

    def potential(self, position: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self._effects.potential(position)

    def record(self, position: torch.Tensor) -> dict[str, torch.Tensor]:
        draw, pulled = map(self._effects.unwhiten, (position, self.potential(position)[1]))
        plain, controlled = [], []
        for chunk, area, m, s in self._years:
            predictors = chunk.predictors(*draw)
            density = self._mean(predictors.flatten(1)).view_as(predictors[0])
            x, slope = (predictors[1] - m) / s, (chunk.predictors(*pulled)[1] - m) / s
            if_normal = density * (s**2 / 2 - s * x).exp()
            plain.append(area @ density)
            controlled.append(area @ (density + if_normal * lognormal_control(x, slope, s)))
        return {"plain": torch.stack(plain, 1), "controlled": torch.stack(controlled, 1)}


def beside_hmc(fit: ta.IndexFit, grid: pd.DataFrame, draws: int) -> pd.DataFrame:
    """The index on a thinned grid and, unless quadrature is withheld, the posterior mean."""
    index = fit.index(thin_grid(grid, max(1, len(grid) // CELLS)), design=False)
    table = index[["year", "estimate", "quadrature"]]
    if table["quadrature"].isna().all():
        return table
    if (table["quadrature"] / table["estimate"]).mean() > _WIDE_RATIO:
        draws *= 3
    sampled, _ = Sampler(chains=CHAINS, draws=draws, warmup=WARMUP).run(YearlyTotals(fit, index))
    by_chain = sampled["controlled"].mean(axis=1)
    error = by_chain.std(axis=0, ddof=1) / CHAINS**0.5
    return table.assign(hmc=by_chain.mean(axis=0), se=error, plain=sampled["plain"].mean((0, 1)))


def row(case: str, options: argparse.Namespace) -> list[str]:
    if not (path := options.keep / f"{case}.hmc.csv").exists():
        survey, family, knots = case.split("_")
        fit, grid = (
            kept_fit(options, survey, family, int(knots)),
            read_survey(options.shared, survey),
        )
        beside_hmc(fit, grid[1], options.draws).to_csv(path, index=False)
    if "hmc" not in (table := pd.read_csv(path).query("estimate > 0")):
        return [f"`{case}`", "withheld", "", "", "", ""]
    over = {name: table["quadrature"] / table[name] for name in ("estimate", "hmc", "plain")}
    return [
        f"`{case}`",
        f"{over['estimate'].mean():.2f}",
        f"{over['hmc'].mean():.3f}",
        f"{over['hmc'].min():.2f}–{over['hmc'].max():.2f}",
        f"{np.mean(table['se'] / table['hmc']):.1%}",
        f"{over['plain'].mean():.3f}",
    ]


def main() -> None:
    parser = survey_parser(__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE")
    parser.add_argument("--draws", type=int, default=10, help="of each chain, or a third of them")
    options = parser.parse_args()
    print(markdown_table(HEADER, [row(case, options) for case in options.cases]))


if __name__ == "__main__":
    main()

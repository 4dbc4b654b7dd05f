"""The stocks of Conn, Williams & Shertzer (2010, tables 1 to 3)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchassess.assessment import Population, ReferenceBasis, Run, StockModel, edit
from torchassess.studies._design import (
    age_design,
    catch_design,
    estimated,
    index_design,
    observe,
)
from torchassess.studies.steepness._msy import f_msy

#: F over F_MSY at the start, middle and end.
REGIMES = {
    "constant low": (0.5, 0.5, 0.5),
    "constant high": (2.0, 2.0, 2.0),
    "two-way trip": (0.5, 2.0, 0.5),
    "one-way trip": (0.5, 1.25, 2.0),
}
#: Each setting's range. An index's SD cannot be zero, so it starts at 0.01.
RANGES: dict[str, tuple[float, float]] = {
    "steepness": (0.21, 1.0),
    "index_sd": (0.01, 0.5),
    "years": (10, 45),
    "natural_mortality": (0.1, 0.4),
    "sigma_r": (0.2, 0.8),
    "fish_aged": (50, 1000),
}
STEEPNESS_BOUNDS = (0.2001, 1.0)

_F = "fleets.fishery.fishing.f"
# The paper's penalty is the plain sum of squared deviations.
_PENALTY_SD = math.sqrt(0.5)
# Where yield per recruit hardly turns down, F_MSY grows without limit as steepness nears one.
_MOST_F_MSY = 2.0


class DesignPoint(NamedTuple):
    """One point of the paper's table 1."""

    years: int
    natural_mortality: float
    steepness: float
    sigma_r: float
    index_sd: float
    fish_aged: int
    regime: str


def draw_design(random: np.random.Generator) -> DesignPoint:
    """Each setting uniform over its range."""

    def whole(name: str) -> int:
        low, high = RANGES[name]
        return int(random.integers(int(low), int(high) + 1))

    return DesignPoint(
        years=whole("years"),
        natural_mortality=random.uniform(*RANGES["natural_mortality"]),
        steepness=random.uniform(*RANGES["steepness"]),
        sigma_r=random.uniform(*RANGES["sigma_r"]),
        index_sd=random.uniform(*RANGES["index_sd"]),
        fish_aged=whole("fish_aged"),
        regime=list(REGIMES)[random.integers(len(REGIMES))],
    )


def _stock(design: DesignPoint, random: np.random.Generator) -> StockModel:
    """The stock at an F of one. Log F is a run of deviations, so the initial F can follow it."""
    mortality, years = design.natural_mortality, range(1, design.years + 1)
    ages = np.arange(1, 2 + (np.exp(-mortality * np.arange(1, 40)) > 0.02).sum())
    growth = mortality / 1.65
    midpoint = math.log((3 * growth + mortality) / mortality) / growth
    span = {"first_year": 1, "last_year": design.years}
    f = {"value": 1.0, "fixed": True, "deviations": {**span, "sd": 1.0, "effect": "multiply"}}
    fishery = {
        "catches": {"data": catch_design(years), "log_sd": 0.05},
        "fishing": {"kind": "constant", "f": f},
        "initial": {"f": {"relative_to": _F}},
        "age_selectivity": {
            "kind": "logistic",
            "midpoint": estimated(midpoint),
            "width": estimated(math.log(19), 0.1),
        },
        "index": {
            "data": index_design(years, design.index_sd, month=1),
            "measure": "numbers",
            "log_q": math.log(1e-5),
        },
        "ages": {"data": age_design(years, design.fish_aged, len(ages)), "added": 1e-5},
    }
    first, *deviations = random.normal(0, design.sigma_r, design.years + 1)
    truth = {
        **span,
        "first_age": 1,
        "last_age": ages[-1],
        "biology": {
            "natural_mortality": mortality,
            "weight": 1e-6 * (1000 * (1 - np.exp(-growth * (ages + 0.5)))) ** 3,
            "maturity": 1 / (1 + np.exp(midpoint - ages)),
        },
        "recruitment": {
            "log_r0": estimated(math.log(1e5), 0.0, 25.0),
            "curve": {
                "kind": "beverton_holt",
                "steepness": estimated(design.steepness, *STEEPNESS_BOUNDS),
            },
            "sigma": _PENALTY_SD,
            "bias_adjustment": {"kind": "constant", "share": 0},
            "deviations": {**span, "values": deviations},
        },
        "initial": {"on_curve": True, "log_offset": estimated(first)},
        "fleets": {"fishery": fishery},
        "deviation_emphasis": 0,
    }
    return StockModel.model_validate(truth)


def draw_assessment(design: DesignPoint, random: np.random.Generator) -> StockModel:
    """The model for `InitialDeviation`, with its data. It starts from the true values."""
    stock = _stock(design, random)
    best = f_msy(Population(stock), ReferenceBasis(), np.array([design.steepness]))[0]
    relative = np.interp(np.linspace(0, 2, design.years), range(3), REGIMES[design.regime])
    truth = edit(stock, {f"{_F}.deviations.values": np.log(relative * min(best, _MOST_F_MSY))})
    with torch.no_grad():
        run = Population(truth).run()
    changes = {
        "fleets.fishery.index.log_q": None,
        "recruitment.deviations.direct": True,
        "recruitment.deviations.values": run.recruits.log() - run.drivers.log_r0,
        "initial.on_curve": False,
        "initial.log_offset.value": _initial_log_recruits(run).item(),
    }
    return edit(observe(truth, random), changes)


def _initial_log_recruits(run: Run) -> Tensor:
    """Log(R / R0) in the initial equilibrium."""
    return run.initial.numbers[0, 0, 0, 0].log() - run.drivers.log_r0[0]


class InitialDeviation(Population):
    """Penalizes the initial recruitment's log deviation from the curve's equilibrium.

    The paper's parameter is that deviation. Ours is the initial recruitment itself, which is the
    same model but takes steepness out of the data's likelihood, so a search is far shorter.
    """

    def components(self, run: Run | None = None) -> dict[str, Tensor]:
        """Return the parts of the objective by name."""
        run = run or self.run()
        log_recruits = _initial_log_recruits(run)
        ratio = run.initial_spawning / run.drivers.unfished[0] / log_recruits.exp()
        expected = self.specification.recruitment.curve.equilibrium(ratio, run.drivers.shape[0])
        deviation = log_recruits - expected.log()
        return super().components(run) | {"initial_recruitment": deviation.square()}

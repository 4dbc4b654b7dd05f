"""Equilibrium reference points.

Each is the equilibrium under one level x of fishing, shared among fleets and seasons as in chosen
years. The level is in the units of the time series' fishing mortality. It solves g(x, θ) = 0, which
is done once without autograd; the step x − g(x, θ) / g′, with g′ held, then has x's derivative.
"""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from torch import Tensor

from torchassess._errors import InputError
from torchassess._wording import listed
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.parts._base import NonNegative, Part
from torchassess.assessment.parts._fishing import Pope
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._outlook import Equilibrium
from torchassess.assessment.population._population import Population

Share = Annotated[float, Field(gt=0, lt=1)]
Span = tuple[int, int] | None

TARGETS = ("msy", "spr", "target")
_RELATIVE_STEP = 1e-4
_GRID, _PASSES = 32, 3
# The most F that is searched, and the least as a share of that.
_MOST_F, _LEAST_F = 20.0, 5e-5


class Bycatch(Part):
    """A fishery that managers of this stock do not steer.

    Its F is held at `f`, or at its mean over `years`; with neither it moves with the rest. Its
    dead catch counts towards the yield that MSY maximises only if `in_yield`.
    """

    f: NonNegative | None = None
    years: Span = None
    in_yield: bool = False


class ReferenceBasis(Part):
    """The targets of the reference points, and the conditions that they assume.

    Attributes
    ----------
    spr_target
        Spawning per recruit, as a share of its unfished value.
    biomass_target
        Spawning biomass, as a share of its unfished value.
    biology_years, selectivity_years, fishing_years
        The first and last years to average over; by default the model's last year. Fishing is
        shared among fleets and seasons as F was in `fishing_years`.
    fleet_shares
        By fishery, a relative F for each season, to use in place of those.
    bycatch
        By fishery. An F that is held is no part of the reference points' F.
    rescale_curve
        Steepness refers to the unfished stock under these conditions, not the first year's.
    target_of_first_year
        The biomass target is a share of the first year's unfished stock, not of this one.
    """

    spr_target: Share = 0.4
    biomass_target: Share = 0.4
    biology_years: Span = None
    selectivity_years: Span = None
    fishing_years: Span = None
    fleet_shares: dict[str, tuple[NonNegative, ...]] | None = None
    bycatch: dict[str, Bycatch] = Field(default_factory=dict)
    rescale_curve: bool = False
    target_of_first_year: bool = False

    def require_fit_to(self, model: StockModel) -> None:
        first_year, last_year, seasons = model.first_year, model.last_year, len(model.seasons)
        fisheries = list(model.fisheries)
        if unknown := sorted(set(self.bycatch) - set(fisheries)):
            raise InputError(f"reference_points.bycatch names {listed(unknown)}, not a fishery.")
        spans = {name: span for name, span in self if name.endswith("_years")}
        spans |= {f"bycatch.{name}.years": one.years for name, one in self.bycatch.items()}
        for name, span in spans.items():
            first, last = span or (last_year, last_year)
            if not first_year <= first <= last <= last_year:
                raise InputError(
                    f"reference_points.{name} is {first}–{last}. Choose years, in order, within "
                    f"{first_year}–{last_year}."
                )
        shares = self.fleet_shares
        if shares is not None and not (
            set(shares) <= set(fisheries)
            and all(len(row) == seasons for row in shares.values())
            and any(map(any, shares.values()))
        ):
            raise InputError(
                f"reference_points.fleet_shares must give {seasons} number(s), one a season and "
                f"not all zero, to fleets among {listed(fisheries)}."
            )


class Outlook:
    """The stock under the basis's conditions, at the module's present parameter values."""

    def __init__(self, module: Population, basis: ReferenceBasis) -> None:
        self.module, self.basis, self.run = module, basis, module.run()
        if not module.specification.fisheries:
            raise InputError("Reference points and forecasts need a fishery; the model has none.")
        self.conditions = module.reference_schedule(
            self.run, biology_years=basis.biology_years, selectivity_years=basis.selectivity_years
        )
        self.held, self.steered, self._counted = self._bycatch()
        self.recent_f, self.pattern = self._fishing()
        self.unfished = self._equilibrium(torch.zeros_like(self.held))

    def level(self, f: Tensor) -> Tensor:
        """The year's fishing mortality that `f` (…, seasons, fisheries) amounts to."""
        model = self.module.specification
        spans = [1.0 if isinstance(model.removals, Pope) else m / 12 for m in model.seasons]
        return f.sum(-1) @ f.new_tensor(spans)

    def _mean_f(self, years: Span) -> Tensor:
        model = self.module.specification
        first, last = years or (model.last_year,) * 2
        return self.run.seasons.f[first - model.first_year : last - model.first_year + 1].mean(0)

    def _bycatch(self) -> tuple[Tensor, Tensor, Tensor]:
        """The F that is held (seasons, fisheries), and which fisheries are steered and counted."""
        held = torch.zeros_like(self.run.seasons.f[0])
        names = list(self.module.specification.fisheries)
        parts = [self.basis.bycatch.get(name, Bycatch(in_yield=True)) for name in names]
        for column, one in zip(torch.eye(len(names)).to(held), parts, strict=True):
            held = held + column * (self._mean_f(one.years) if one.years else one.f or 0.0)
        steered = held.new_tensor([one.f is None and one.years is None for one in parts])
        if not steered.any():
            raise InputError("Reference points need a fishery whose F is not held as bycatch.")
        return held, steered, held.new_tensor([one.in_yield for one in parts])

    def _fishing(self) -> tuple[Tensor, Tensor]:
        """The mean level of the basis's years, and the F (seasons, fisheries) of a level of one."""
        model = self.module.specification
        shares = self._mean_f(self.basis.fishing_years) * self.steered
        recent = self.level(shares)
        if (given := self.basis.fleet_shares) is not None:
            idle = (0.0,) * len(model.seasons)
            shares = shares.new_tensor([given.get(name, idle) for name in model.fisheries]).T
        elif not recent > 0:  # Closed in those years: share it as over the whole history.
            shares = self.run.seasons.f.mean(0) + 1e-12
        shares = shares * self.steered
        return recent, shares / self.level(shares)

    def _equilibrium(self, f: Tensor) -> Equilibrium:
        return self.module.equilibrium(
            self.run, self.conditions, f, rescale=self.basis.rescale_curve
        )

    def at(self, level: Tensor | float) -> Equilibrium:
        """The equilibrium under this level of fishing, and any bycatch."""
        return self._equilibrium(level * self.pattern + self.held)

    def yield_of(self, state: Equilibrium) -> Tensor:
        """The dead catch that counts."""
        return state.dead @ self._counted

    @property
    def highest_level(self) -> float:
        """The most fishing that is searched."""
        removals = self.module.specification.removals
        most = removals.maximum if isinstance(removals, Pope) else _MOST_F
        return most / float(self.pattern.detach().sum(-1).max())

    def condition(self, target: str) -> Callable[[Tensor | float], Tensor]:
        """g(x), which is above zero until the level x reaches the target."""
        if target == "spr":
            return lambda x: self.at(x).spawning_ratio - self.basis.spr_target
        if target == "target":
            first = self.basis.target_of_first_year
            unfished = self.run.drivers.unfished[0] if first else self.unfished.spawning
            return lambda x: self.at(x).spawning / unfished - self.basis.biomass_target
        scale = self.unfished.biomass.detach()

        def slope(x: Tensor | float) -> Tensor:
            above, below = (self.yield_of(self.at(x * (1 + s * _RELATIVE_STEP))) for s in (1, -1))
            # Past collapse the yield is flat at zero, which must still count as too much fishing.
            return (above - below) / (2 * _RELATIVE_STEP * x * scale) - (above <= 0).to(above)

        return slope


class Levels:
    """The level of fishing at each target, where there is one."""

    def __init__(self, estimate: Estimate, basis: ReferenceBasis) -> None:
        self.basis = basis
        self._roots = estimate.apply(lambda module: _solve(Outlook(module, basis)))

    def __contains__(self, target: str) -> bool:
        return target in self._roots

    def level(self, outlook: Outlook, target: str) -> Tensor:
        """The level, with its first derivatives in the parameters."""
        root, slope = self._roots[target]
        return root - outlook.condition(target)(root) / slope


def _solve(outlook: Outlook) -> dict[str, tuple[float, float]]:
    """Each target's root and g′ there. A target that no fishing reaches is left out.

    A whole grid of levels costs about as much as one, so each pass lays a finer grid over the
    first change of sign.
    """
    roots = {}
    for target in TARGETS:
        condition = torch.vmap(outlook.condition(target))
        levels = np.geomspace(_LEAST_F, 1, _GRID) * outlook.highest_level
        for _ in range(_PASSES):
            values = condition(outlook.held.new_tensor(levels)).numpy(force=True)
            crossings = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0))
            if not len(crossings):
                break
            ends = slice(crossings[0], crossings[0] + 2)
            (low, high), (above, below) = levels[ends], values[ends]
            slope = float((below - above) / (high - low))
            roots[target] = (float(low - above / slope), slope)
            levels = np.linspace(low, high, _GRID)
    return roots


def reference_quantities(module: Population, levels: Levels) -> dict[str, Tensor]:
    """The reference points, then the stock's status against MSY in each year."""
    outlook = Outlook(module, levels.basis)
    unfished, series = outlook.unfished, module.derived(outlook.run)
    found = {
        "spawning_biomass_unfished": unfished.spawning,
        "total_biomass_unfished": unfished.biomass,
        "recruitment_unfished": unfished.recruits,
    }
    for target in (target for target in TARGETS if target in levels):
        level = levels.level(outlook, target)
        state = outlook.at(level)
        found |= {
            "msy" if target == "msy" else f"yield_{target}": outlook.yield_of(state),
            f"f_{target}": level,
            f"spawning_biomass_{target}": state.spawning,
            f"depletion_{target}": state.spawning / unfished.spawning,
            f"retained_{target}": state.retained.sum(),
        }
        if target != "spr":
            found[f"spr_{target}"] = state.spawning_ratio
    fishing = outlook.level(outlook.run.seasons.f * outlook.steered)
    for target in (target for target in TARGETS if target in levels):
        biomass = found[f"spawning_biomass_{target}"]
        if biomass > 0:
            found[f"b_over_b_{target}"] = series["spawning_biomass"] / biomass
        found[f"f_over_f_{target}"] = fishing / found[f"f_{target}"]
    return found


def yield_curve(module: Population, basis: ReferenceBasis, points: int) -> pd.DataFrame:
    """Equilibria from no fishing to collapse, or to a spawning potential ratio of 5%."""
    outlook = Outlook(module, basis)

    def states(levels: np.ndarray) -> Equilibrium:
        return torch.vmap(outlook.at)(outlook.held.new_tensor(levels))

    search = np.geomspace(_LEAST_F, 1, 4 * _GRID) * outlook.highest_level
    state = states(search)
    spent = ((state.recruits <= 0) | (state.spawning_ratio <= 0.05)).numpy(force=True)
    # The stock falls fastest at first.
    levels = search[spent.argmax() if spent.any() else -1] * np.linspace(0, 1, points) ** 3
    state = states(levels)
    table = {
        "yield": outlook.yield_of(state),
        "retained": state.retained.sum(-1),
        "spawning_biomass": state.spawning,
        "depletion": state.spawning / outlook.unfished.spawning,
        "recruitment": state.recruits,
        "spr": state.spawning_ratio,
        "yield_per_recruit": state.dead_per_recruit.sum(-1),
    }
    columns = {name: column.numpy(force=True) for name, column in table.items()}
    return pd.DataFrame({"fishing_mortality": levels, **columns})

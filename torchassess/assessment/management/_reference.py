"""Equilibrium reference points.

Each is the equilibrium under one level x of fishing, shared among fleets and seasons as in chosen
years. The level is in the units of the time series' fishing mortality. It solves g(x, θ) = 0, which
is done once without autograd; the step x − g(x, θ) / g′, with g′ held, then has x's derivative.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import InputError
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.management._basis import Bycatch, FleetShares, ReferenceBasis, Span
from torchassess.assessment.management._msy_search import SMALL_YIELD, searched_share
from torchassess.assessment.parts._fishing import Pope
from torchassess.assessment.population._outlook import Equilibrium
from torchassess.assessment.population._population import Population

_RELATIVE_STEP = 1e-4
_GRID, _PASSES = 32, 3
# The most F that is searched, and the least as a share of that.
_MOST_F, _LEAST_F = 20.0, 5e-5
_FIRST_F, _SAME_F = 1e-6, 1e-3


class Outlook:
    """The stock under the basis's conditions, at the module's present parameter values."""

    def __init__(self, module: Population, basis: ReferenceBasis) -> None:
        self.module, self.basis, self.run = module, basis, module.run()
        if not module.specification.fisheries:
            raise InputError("Reference points and forecasts need a fishery; the model has none.")
        life, run = module.dynamics.life, self.run
        steady = life.lengths.binned and life.lengths.first_change is None
        self.last_spread = basis.last_settlers_spread and steady
        if self.last_spread:
            run = run._replace(
                body=run.body._replace(key=life.body_with_last_spread(run.values).key)
            )
        self.conditions = module.reference_schedule(
            run,
            biology_years=basis.biology_years,
            selectivity_years=basis.selectivity_years,
            distribution_years=basis.distribution_years,
        )
        self.held, self.steered, self.counted = self._bycatch()
        _, self.pattern = self.fishing(basis.fishing_years, basis.fleet_shares)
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
        steered = held.new_tensor([one.steered for one in parts])
        if not steered.any():
            raise InputError("Reference points need a fishery whose F is not held as bycatch.")
        return held, steered, held.new_tensor([one.in_yield for one in parts])

    def fishing(self, years: Span, given: FleetShares) -> tuple[Tensor, Tensor]:
        """The mean level of some years, and the F (seasons, fisheries) of a level of one."""
        model = self.module.specification
        shares = self._mean_f(years) * self.steered
        recent = self.level(shares)
        if given is not None:
            idle = (0.0,) * len(model.seasons)
            shares = shares.new_tensor([given.get(name, idle) for name in model.fisheries]).T
        elif not recent > 0:  # Closed in those years: share it as over the whole history.
            shares = self.run.seasons.f.mean(0) + 1e-12
        shares = shares * self.steered
        return recent, shares / self.level(shares)

    def _equilibrium(self, f: Tensor) -> Equilibrium:
        basis = self.basis
        state = self.module.equilibrium(self.run, self.conditions, f, rescale=basis.rescale_curve)
        return self._as_of_old(state) if basis.old_survival_equilibrium else state

    def _as_of_old(self, state: Equilibrium) -> Equilibrium:
        """Depletion is (1 + log SPR / c) ^ (1 / power), which was 1 + log SPR / c ^ (1 / power)."""
        drivers, counts = self.run.drivers, state.per_recruit
        r0, shape = drivers.log_r0[-1].exp(), drivers.shape[-1]
        depletion = (1 + state.spawning_ratio.log() / shape[0] ** (1 / shape[1])).clamp(min=1e-12)
        curve = self.module.named_model.recruitment.curve
        recruits = r0 * curve.log_relative(depletion, shape).exp()
        return state._replace(
            recruits=recruits,
            spawning=depletion * r0 * state.spawning_per_recruit / state.spawning_ratio,
            biomass=recruits * counts.biomass.sum(),
            retained=recruits * counts.catch["retained", "biomass"].sum(0),
            dead=recruits * state.dead_per_recruit,
        )

    def at(self, level: Tensor | float) -> Equilibrium:
        """The equilibrium under this level of fishing, and any bycatch."""
        return self._equilibrium(level * self.pattern + self.held)

    def unfished_biomass(self, ages: slice = slice(None)) -> Tensor:
        """The unfished biomass of some ages."""
        at_r0, unfished = self.basis.biomass_at_r0, self.unfished
        recruits = self.run.drivers.log_r0[-1].exp() if at_r0 else unfished.recruits
        return recruits * unfished.per_recruit.biomass[ages].sum()

    def yield_of(self, state: Equilibrium) -> Tensor:
        """The dead catch that counts."""
        return state.dead @ self.counted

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
        if target == "f01":
            origin = self._slope_per_recruit(_FIRST_F)
            return lambda x: self._slope_per_recruit(x) / origin - 0.1
        scale = self.unfished.biomass.detach()

        def slope(x: Tensor | float) -> Tensor:
            above, below = (self.yield_of(self.at(x * (1 + s * _RELATIVE_STEP))) for s in (1, -1))
            # Past collapse the yield is flat at zero, which must still count as too much fishing.
            return (above - below) / (2 * _RELATIVE_STEP * x * scale) - (above <= 0).to(above)

        return slope

    def _slope_per_recruit(self, x: Tensor | float) -> Tensor:
        above, below = (self.at(x * (1 + s * _RELATIVE_STEP)).dead_per_recruit for s in (1, -1))
        return (above - below) @ self.counted / (2 * _RELATIVE_STEP * x)


class Levels:
    """The level of fishing at each target, where there is one."""

    def __init__(self, estimate: Estimate, basis: ReferenceBasis) -> None:
        self.basis = basis
        self._roots = roots = estimate.apply(lambda module: _solve(Outlook(module, basis)))
        self._msy: tuple[str | float, float] = (basis.msy_proxy or "msy", 1.0)
        bound = basis.targets[-1]
        #: Whether F at MSY is held at the basis's limit.
        self.limited = False
        #: Whether it is where Stock Synthesis's search ends, and that is short of MSY.
        self.stopped_short = False
        if basis.msy_limit and basis.msy_proxy is None and bound in roots:
            found, _ = roots.get("msy", (np.inf, 0))
            self.limited = found > basis.msy_limit * roots[bound][0]
            self._msy = (bound, basis.msy_limit) if self.limited else self._msy
            if basis.short_msy_search:
                estimate.apply(lambda module: self._search(Outlook(module, basis), bound))

    def _search(self, outlook: Outlook, bound: str) -> None:
        """Take F at MSY from Stock Synthesis's search, if that ends elsewhere."""
        limit, exact = self.basis.msy_limit or 1.0, self.level(outlook, "msy")
        if not self.limited and outlook.yield_of(outlook.at(exact)) > SMALL_YIELD:
            return
        start, yields = self._roots[bound][0], torch.vmap(lambda x: outlook.yield_of(outlook.at(x)))
        multiple = limit * searched_share(
            lambda shares: yields(exact.new_tensor(shares * limit * start)).numpy(force=True),
            1 / limit,
        )
        if abs(multiple * start / exact - 1) > _SAME_F:
            self._msy, self.stopped_short = (bound, multiple), not self.limited

    def __contains__(self, target: str) -> bool:
        source = self._msy[0] if target == "msy" else target
        return not isinstance(source, str) or source in self._roots

    def level(self, outlook: Outlook, target: str) -> Tensor:
        """The level, with its first derivatives in the parameters; or two, at that order."""
        source, multiple = self._msy if target == "msy" else (target, 1.0)
        if not isinstance(source, str):
            return outlook.held.new_tensor(source)
        root, slope = self._roots[source]
        level = root - outlook.condition(source)(root) / slope
        if outlook.module.derivative_order == 2 and torch.is_grad_enabled():
            level = level - outlook.condition(source)(level) / slope
        return multiple * level


def _solve(outlook: Outlook) -> dict[str, tuple[float, float]]:
    """Each target's root and g′ there. A target that no fishing reaches is left out.

    A whole grid of levels costs about as much as one, so each pass lays a finer grid over the
    first change of sign.
    """
    roots = {}
    for target in outlook.basis.targets[outlook.basis.msy_proxy is not None :]:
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


def reference_quantities(outlook: Outlook, levels: Levels) -> dict[str, Tensor]:
    """The reference points, then the stock's status against MSY in each year."""
    unfished, series = outlook.unfished, outlook.module.derived(outlook.run)
    found = {
        "spawning_biomass_unfished": unfished.spawning,
        "total_biomass_unfished": outlook.unfished_biomass(),
        "recruitment_unfished": unfished.recruits,
    }
    reached = [target for target in levels.basis.targets if target in levels]
    for target in reached:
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
    for target in reached:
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

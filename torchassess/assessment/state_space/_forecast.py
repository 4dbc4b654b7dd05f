"""A stochastic forecast of a state-space fit.

The last year's states are drawn from their normal approximation, which counts the parameters'
errors, and then move on by the model's own processes. In each year one multiplier on every draw's
F brings the median over the draws to that year's target.
"""

from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy  # It loads `optimize` on first use.
import torch
from pydantic import Field
from torch import Tensor

from torchassess._errors import FitError, InputError
from torchassess.assessment.parts._base import Ordinal, Part
from torchassess.assessment.parts._biology import AtAge
from torchassess.assessment.state_space.fitting._estimate import StateSpaceEstimate
from torchassess.assessment.state_space.parts._processes import RecruitmentWalk
from torchassess.assessment.state_space.parts._stock import Floats, StateSpaceModel
from torchassess.assessment.state_space.population._dynamics import StateDynamics
from torchassess.assessment.state_space.population._module import StateSpace

_HIGHEST_MEAN_F, _RESAMPLED_YEARS = 5.0, 10


class YearTarget(NamedTuple):
    """A year's median mean F, its median catch, or the next year's median spawning biomass."""

    basis: Literal["f", "catch", "biomass"]
    value: float


class Assumptions(Part):
    """What a forecast assumes.

    Attributes
    ----------
    averaged_years
        Future biology, and the catch's weights, are the means of this many last years.
    recruitment_years
        The first and last of the years whose recruitments are resampled.
    """

    draws: Annotated[int, Field(ge=10, le=20_000)] = 2000
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    averaged_years: Ordinal = 5
    recruitment_years: tuple[int, int] | None = None


class _Start(NamedTuple):
    """How a year begins: log N (draws, ages), and the spawning biomass of the years before.

    Unless they are `recruited`, the first column is still last year's recruits.
    """

    log_n: Tensor
    spawning: tuple[Tensor, ...]
    recruited: bool


class Forecaster:
    """Projects one set of draws, so that options differ by their targets alone.

    Attributes
    ----------
    first_year
        The model's last year if the catches end before it, and otherwise the next.
    recent_year, recent_f
        The last year with a catch, and its mean F.
    """

    def __init__(
        self, estimate: StateSpaceEstimate, years: int, conditions: Assumptions, *, errors: bool
    ) -> None:
        model = self._model = estimate.model
        module, catches = StateSpace(model).requires_grad_(False), model.catches.data
        self.recent_year = max(
            y for y, row in zip(catches.year, catches.values, strict=True) if any(row)
        )
        self.recent_f = float(
            module.derived()["fishing_mortality"][self.recent_year - model.first_year]
        )
        self._skipped = int(self.recent_year == model.last_year)
        self.first_year = model.last_year + self._skipped
        self._parameters, span = module.parameter_vector(), years + self._skipped + 1
        self._level = self._parameters[module.dynamics.level_slots[-1]]
        self._dynamics = StateDynamics(
            _extended(model, span, conditions.averaged_years), module.slots
        )
        self._weights = _catch_weights(model, self.recent_year, conditions.averaged_years)

        generator, draws = torch.Generator().manual_seed(conditions.seed), conditions.draws
        log_n, log_f, log_spawning = _last_states(estimate, draws, generator, errors=errors)
        self._start = _Start(log_n, tuple(log_spawning.exp().T), recruited=True)
        # Drawn year by year, so that a forecast's first years do not depend on its length.
        sizes = [log_f.shape[1], log_n.shape[1], 1]
        normals = torch.stack([_normals(generator, draws, sum(sizes)) for _ in range(span)], 1)
        of_f, of_n, of_year = normals.split(sizes, -1)
        steps = self._dynamics.f_steps(self._parameters, of_f)
        self._pattern = (log_f + steps.cumsum(1).sub(steps[:, :1]).transpose(0, 1)).exp()
        self._noise = self._dynamics.n_steps(self._parameters, of_n).transpose(0, 1)
        self._resampled = None
        if (rows := _resampled_rows(model, conditions.recruitment_years)) is not None:
            chosen = (torch.special.ndtr(of_year[..., 0].T) * len(rows)).long()
            self._resampled = module.log_n[rows.start + chosen.clamp(max=len(rows) - 1), 0]

    def run(
        self, targets: Sequence[YearTarget], *, hold: bool
    ) -> tuple[list[dict[str, Tensor]], list[str]]:
        """Each year's results for every draw, and a line for each target that cannot be met.

        With `hold`, one more year follows at the last one's F.
        """
        start, results, missed = self._start, [], []
        if self._skipped:
            start = self._year(0, start, None)[1]
        for step, target in enumerate(targets, start=self._skipped):
            mean_f, met = self._meet(step, start, target)
            result, start = self._year(step, start, mean_f)
            results.append(result)
            if not met:
                missed.append(
                    f"The {target.basis} target of {target.value:g} cannot be met by fishing in "
                    f"{self._model.last_year + step}, so mean F there is {mean_f:g}."
                )
        if hold:
            results.append(self._year(step + 1, start, mean_f)[0])
        return results, missed

    def _meet(self, step: int, start: _Start, target: YearTarget) -> tuple[float, bool]:
        """The median mean F that comes nearest to a target, and whether that meets it."""
        if target.basis == "f":
            return target.value, True

        def excess(mean_f: float) -> float:
            result, following = self._year(step, start, mean_f)
            if target.basis == "catch":
                return _median(result["catch"]) - target.value
            return target.value - _median(
                self._year(step + 1, following, mean_f)[0]["spawning_biomass"]
            )

        if (lowest := excess(0.0)) >= 0:
            return 0.0, lowest == 0
        if excess(_HIGHEST_MEAN_F) < 0:
            return _HIGHEST_MEAN_F, False
        return scipy.optimize.brentq(excess, 0.0, _HIGHEST_MEAN_F, xtol=1e-10), True

    def _year(
        self, step: int, start: _Start, mean_f: float | None
    ) -> tuple[dict[str, Tensor], _Start]:
        """The year `step` after the model's last, at this median mean F or else as estimated."""
        dynamics, row = self._dynamics, len(self._model.years) - 1 + step
        rates, log_n = self._pattern[step], start.log_n
        if mean_f is not None:
            rates = rates * (mean_f / _median(rates @ dynamics.mean_f))
        f = rates @ dynamics.f_at_age
        if not start.recruited:
            history = (*start.spawning, dynamics.spawning(log_n, f, row))
            parents = history[max(len(history) - 1 - self._model.first_age, 0)]
            mean = dynamics.recruits(self._parameters, self._level, log_n[:, 0], parents)
            recruits = mean + self._noise[step, :, 0]
            if self._resampled is not None:
                recruits = self._resampled[step]
            log_n = torch.cat([recruits[:, None], log_n[:, 1:]], 1)
        z, numbers = f + dynamics.mortality[row], log_n.exp()
        caught = numbers * f * -torch.expm1(-z) / z.clamp(min=1e-300)
        result = {
            **{name: caught @ weight for name, weight in self._weights.items()},
            "fishing_mortality": rates @ dynamics.mean_f,
            "spawning_biomass": dynamics.spawning(log_n, f, row),
            "recruitment": numbers[:, 0],
            "total_biomass": numbers @ dynamics.weight[row],
        }
        older = torch.cat(dynamics.survivors(log_n, z), 1) + self._noise[step, :, 1:]
        history = (*start.spawning, result["spawning_biomass"])
        return result, _Start(torch.cat([log_n[:, :1], older], 1), history, recruited=False)


def summarised(draws: Tensor, name: str) -> dict[str, float]:
    """The median of a quantity's draws, their SD, and the bounds of the middle 95%."""
    lower, median, upper = np.quantile(draws.numpy(), [0.025, 0.5, 0.975])
    sd = float(draws.std())
    return {name: median, f"{name}_se": sd, f"{name}_lower": lower, f"{name}_upper": upper}


def _median(draws: Tensor) -> float:
    return float(np.median(draws.numpy()))


def _normals(generator: torch.Generator, draws: int, size: int) -> Tensor:
    """In pairs of opposite sign, which keeps medians steady."""
    half = torch.randn((-(-draws // 2), size), generator=generator, dtype=torch.float64)
    return torch.cat([half, -half])[:draws]


def _last_states(
    estimate: StateSpaceEstimate, draws: int, generator: torch.Generator, *, errors: bool
) -> Sequence[Tensor]:
    """Draws of the last year's log N and log F, and of the earlier parents' log biomass."""
    before = slice(-max(estimate.model.first_age, 1), -1)

    def states(module: StateSpace) -> dict[str, Tensor]:
        spawning = module.derived()["spawning_biomass"][before].clamp(min=1e-300)
        return {"n": module.log_n[-1], "f": module.log_f[-1], "spawning": spawning.log()}

    centre = [values.detach().cpu() for values in estimate.apply(states).values()]
    drawn = torch.cat(centre).expand(draws, -1)
    if errors:
        covariance = estimate.fit.derived_covariance(states).to_numpy()
        if not np.isfinite(covariance).all():
            raise FitError("The fit has no errors to draw a forecast from. Its checks say why.")
        values, vectors = np.linalg.eigh(covariance)
        root = torch.tensor((vectors * np.sqrt(values.clip(0))) @ vectors.T)
        drawn = drawn + _normals(generator, draws, len(root)) @ root
    return drawn.split([len(values) for values in centre], 1)


def _resampled_rows(model: StateSpaceModel, years: tuple[int, int] | None) -> range | None:
    """A random walk would wander far, so by default it gives way to its last years."""
    count = len(model.years)
    if years is None:
        walks = isinstance(model.recruitment.curve, RecruitmentWalk)
        return range(max(count - _RESAMPLED_YEARS, 0), count) if walks else None
    if not model.first_year <= years[0] <= years[1] <= model.last_year:
        raise InputError(
            f"recruitment_years are a first and a last year within {model.first_year}–"
            f"{model.last_year}, not {years[0]} and {years[1]}."
        )
    return range(years[0] - model.first_year, years[1] - model.first_year + 1)


def _extended(model: StateSpaceModel, years: int, averaged: int) -> StateSpaceModel:
    """The model for some more years, whose biology is the mean of the last."""
    tables = {}
    for name, table in model.biology:
        values = model.by_year(table)
        rows = np.vstack([values, values[-averaged:].mean(0)])
        tables[name] = AtAge.model_validate(
            {"year": [*model.years, model.last_year + 1], "values": rows}
        )
    biology = model.biology.model_copy(update=tables)
    return model.model_copy(update={"last_year": model.last_year + years, "biology": biology})


def _catch_weights(model: StateSpaceModel, last_year: int, averaged: int) -> dict[str, Tensor]:
    """What one fish caught at each age adds to the catch, the landings and the discards."""
    fleet, end = model.catches, last_year - model.first_year + 1

    def mean(table: AtAge | None, otherwise: Floats) -> Floats:
        recent = pd.DataFrame(model.by_year(table)[:end][-averaged:])
        known = recent.where(recent > 0).mean().to_numpy()
        return np.where(np.isnan(known), otherwise, known)

    weight = mean(fleet.weight, mean(model.biology.weight, np.zeros(len(model.ages))))
    share = model.by_year(fleet.landed_share, 1.0)[:end][-averaged:].mean(0)
    weights = {
        "catch": weight,
        "landings": share * mean(fleet.landed_weight, weight),
        "discards": (1 - share) * mean(fleet.discard_weight, weight),
    }
    return {name: torch.tensor(values) for name, values in weights.items()}

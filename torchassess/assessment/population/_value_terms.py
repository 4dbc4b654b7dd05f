"""Likelihoods of data with one value a row: catches, indices, discards and mean sizes.

Each term's `forward` gives a comparison, and its `simulate` the columns of a new table.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.parts._fishing import Catches, FromCatch
from torchassess.assessment.parts._likelihoods import TINY
from torchassess.assessment.parts._observations import Discards, Index, MeanSize
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._arrays import log_sd_term, register
from torchassess.assessment.population._samples import DataFit, RowPicker, Scene


class CatchTerm(nn.Module):
    """The catches that are above zero."""

    component = "catch"
    time: Tensor
    observed: Tensor
    sd: Tensor

    def __init__(self, model: StockModel, fleet: str, part: Catches) -> None:
        super().__init__()
        self.fleet, self.part, self.emphasis = fleet, part, part.emphasis
        self.drives_f = isinstance(model.fleets[fleet].f_source, FromCatch)
        self.rows = np.flatnonzero(part.data.catch)
        years, seasons = np.array(part.data.times)[self.rows].T
        self.years, self.seasons = tuple(years.tolist()), tuple(seasons.tolist())
        register(
            self,
            time=(years - model.first_year) * len(model.seasons) + seasons - 1,
            observed=np.array(part.data.catch)[self.rows],
            sd=np.array(part.data.column("log_sd", part.log_sd))[self.rows],
        )

    def forward(self, scene: Scene) -> DataFit:
        """Compare the catches with the model's."""
        landed = scene.landings[..., scene.fishery(self.fleet)]
        if self.part.multiplier is not None:
            landed = landed * scene.values(self.part.multiplier, 2)
        expected = landed.flatten()[self.time]
        terms = _catch_misfit(self.observed, expected, self.sd, self.part.cushion)
        fit = (self.observed, expected, terms, self.emphasis)
        labels = (self.component, self.fleet, self.years, self.seasons)
        return DataFit(*labels, *fit, self.sd, "log")

    def simulate(self, scene: Scene, generator: torch.Generator) -> dict[str, Any]:
        """Draw new catches. Those that drive F stay, unless the stock could not give them."""
        expected = self(scene).expected
        if self.drives_f:
            drawn = torch.where(expected < 0.999 * self.observed, expected, self.observed)
        else:
            drawn = (
                expected * (self.sd * torch.empty_like(self.sd).normal_(generator=generator)).exp()
            )
        catch = np.array(self.part.data.catch)
        catch[self.rows] = drawn.cpu().numpy()
        return {"catch": catch}


def _catch_misfit(observed: Tensor, expected: Tensor, sd: Tensor, cushion: float) -> Tensor:
    ratio = (expected / observed + (cushion + TINY)) / (1 + cushion)
    return 0.5 * (ratio.log() / sd).square()


class InitialCatchTerm(nn.Module):
    """One season's catch in the initial equilibrium."""

    component = "initial_catch"
    observed: Tensor
    sd: Tensor

    def __init__(self, model: StockModel, fleet: str, position: int) -> None:
        super().__init__()
        self.fleet, self.year = fleet, model.first_year - 1
        self.part, self.catches = model.fleets[fleet].initial[position], model.fleets[fleet].catches
        self.emphasis = self.part.emphasis
        register(self, observed=np.array([self.part.catch]), sd=[self.part.log_sd])

    def forward(self, scene: Scene) -> DataFit:
        """Compare the catch with the equilibrium's."""
        fisheries, run, season = scene.dynamics.fisheries, scene.run, self.part.season
        exposed = fisheries.exposed(run.initial, run.schedule.dead[0])
        taken = run.schedule.landed
        if self.part.partition == "dead":
            taken = fisheries.per_fish(run.gears, run.body, "dead")
        landed = run.initial.f * fisheries.available(exposed, taken[0])
        expected = landed[season - 1, scene.fishery(self.fleet)][None]
        if self.part.multiplied and self.catches and self.catches.multiplier is not None:
            expected = expected * scene.values.in_year(self.catches.multiplier, 0)
        cushion = 0.0 if self.catches is None else self.catches.cushion
        terms = _catch_misfit(self.observed, expected, self.sd, cushion)
        fit = (self.observed, expected, terms, self.emphasis)
        return DataFit(self.component, self.fleet, (self.year,), (season,), *fit, self.sd, "log")


class _ValueTerm(nn.Module):
    """Values with a normal or Student's t error."""

    component: str
    observed: Tensor
    given_sd: Tensor
    time: Tensor

    def __init__(
        self, model: StockModel, fleet: str, part: Index | Discards | MeanSize, partition: str
    ) -> None:
        super().__init__()
        self.error, self.emphasis = part.error, part.emphasis
        self.log_sd = log_sd_term(model)
        self.sampler = RowPicker(model, fleet, part.data, partition)
        years, seasons = np.array(part.data.year), np.array(self.sampler.seasons)
        time = (years - model.first_year) * len(model.seasons) + seasons - 1
        register(self, observed=part.data.value, given_sd=part.data.sd, time=time)

    def _sd(self) -> Tensor:
        return self.given_sd * self.observed if self.error.scale == "cv" else self.given_sd

    def _residual(self, expected: Tensor) -> Tensor:
        if self.error.scale == "log":
            return self.observed.log() - (expected + TINY).log()
        return self.observed - expected

    def _comparison(self, expected: Tensor, sd: Tensor, terms: Tensor | None = None) -> DataFit:
        if terms is None:
            terms = self.error.misfit(self._residual(expected) / sd) + self.log_sd(sd)
        sampler = self.sampler
        labels = (self.component, sampler.fleet, sampler.years, sampler.seasons)
        scale = "log" if self.error.scale == "log" else "natural"
        return DataFit(*labels, self.observed, expected, terms, self.emphasis, sd, scale)

    def _noise(self, fit: DataFit, generator: torch.Generator) -> Tensor:
        assert fit.sd is not None
        return fit.sd * self.error.noise(fit.sd, generator)

    def simulate(self, scene: Scene, generator: torch.Generator) -> dict[str, Any]:
        """Draw new values. With a CV they are kept above zero."""
        fit = self(scene)
        noise = self._noise(fit, generator)
        if self.error.scale == "log":
            return {"value": (fit.expected + TINY) * noise.exp()}
        if self.error.scale == "cv":
            return {"value": (fit.expected + TINY) * (1 + noise / self.observed).clamp(min=0.01)}
        return {"value": fit.expected + noise}


class IndexTerm(_ValueTerm):
    """An index of abundance or effort."""

    component = "survey"
    correlation: Tensor | None
    seen: Tensor | None

    def __init__(self, model: StockModel, fleet: str, part: Index) -> None:
        super().__init__(model, fleet, part, "retained")
        self.part = part
        main, seen = model.recruitment.deviations, None
        if part.main_deviations_only:
            seen = 1.0 * np.isin(model.years, main.years if main else ())
        register(self, correlation=part.data.correlation, seen=seen)

    def _measured(self, scene: Scene) -> Tensor:
        run, sampler, measure = scene.run, self.sampler, self.part.measure
        if measure in ("biomass", "numbers"):
            return sampler(scene).total(measure)
        if measure == "effort":
            return run.seasons.f[..., scene.fishery(sampler.fleet)].flatten()[self.time]
        if measure == "recruitment":
            return run.recruits[sampler.year]
        if measure in ("spawning", "depletion"):
            spawning = run.spawning[sampler.year, sampler.area]
            return spawning if measure == "spawning" else spawning / run.drivers.unfished[0]
        deviations = scene.dynamics.recruits.by_year(run.deviations)
        if self.seen is not None:
            deviations = deviations * self.seen
        if measure == "recruitment_deviation":
            return deviations[sampler.year]
        multiplier = deviations.exp()
        if measure == "spawning_multiplier":
            multiplier = multiplier * run.spawning.sum(-1)
        return multiplier[sampler.year]

    def factor(self, sd: Tensor) -> Tensor:
        """Return the Cholesky factor of the errors' covariance."""
        assert self.correlation is not None
        given = self._sd()
        covariance = self.correlation * given * given[:, None]
        return torch.linalg.cholesky_ex(covariance + torch.diag(sd.square() - given.square())).L

    def forward(self, scene: Scene) -> DataFit:
        """Compare the index with what it measures."""
        part, values, year = self.part, scene.values, self.sampler.year
        measured, sd = self._measured(scene), self._sd()
        if part.offset is not None:
            measured = measured + values.in_year(part.offset, year)
        if part.power is not None:
            measured = (measured + TINY) ** (1 + values.in_year(part.power, year))
        if part.extra_sd is not None:
            sd = sd + values.in_year(part.extra_sd, year)
        factor = None if self.correlation is None else self.factor(sd)

        def whiten(vector: Tensor) -> Tensor:
            if factor is None:
                return vector / sd
            return torch.linalg.solve_triangular(factor, vector[:, None], upper=False)[:, 0]

        shift = 0.5 * sd.square() if part.centre == "mean" else 0.0
        if part.q is not None:
            q = values.in_year(part.q, year)
            log_q, measured = q.detach().abs().log(), measured + part.added
        else:
            log_q = measured.new_zeros(())
            if part.log_q is not None:
                log_q, measured = values.in_year(part.log_q, year), measured + part.added
            if part.log_q is None or part.floating:  # generalized least squares for a constant
                ones, residual = whiten(torch.ones_like(sd)), self._residual(measured) - log_q
                summed = ones @ whiten(residual + shift) + 0.5 * len(sd) * part.mean_q
                log_q = log_q + summed / (ones @ ones)
        expected = (log_q.exp() if part.q is None else q) * measured
        scale = sd if factor is None else factor.diagonal()
        terms = self.error.misfit(whiten(self._residual(expected) + shift)) + self.log_sd(scale)
        return self._comparison(expected, sd, terms)._replace(log_q=log_q)

    def _noise(self, fit: DataFit, generator: torch.Generator) -> Tensor:
        assert fit.sd is not None
        noise = self.error.noise(fit.sd, generator)
        noise = fit.sd * noise if self.correlation is None else self.factor(fit.sd) @ noise
        return noise - 0.5 * fit.sd.square() if self.part.centre == "mean" else noise


class DiscardTerm(_ValueTerm):
    """A fishery's discards."""

    component = "discard"
    averaging: Tensor

    def __init__(self, model: StockModel, fleet: str, part: Discards) -> None:
        super().__init__(model, fleet, part, "discarded")
        self.part, seasons = part, len(model.seasons)
        averaging = np.eye(len(model.years) * seasons)[self.time.numpy()]
        for period in part.periods:
            row = part.data.year.index(period.year)
            times = int(self.time[row]) + (np.array(period.years) - period.year) * seasons
            averaging[row] = np.bincount(times, period.shares, averaging.shape[1])
        register(self, averaging=averaging)

    def forward(self, scene: Scene) -> DataFit:
        """Compare the discards with the model's."""
        fleet, measure = self.sampler.fleet, self.part.measure
        discarded = scene.caught(fleet, "discarded", measure)
        if self.part.as_share:
            discarded = discarded / (scene.caught(fleet, "all", measure) + TINY)
        return self._comparison(self.averaging @ discarded.flatten(), self._sd())


class MeanSizeTerm(_ValueTerm):
    """Mean body weight or length."""

    component = "mean_size"

    def __init__(self, model: StockModel, fleet: str, part: MeanSize) -> None:
        super().__init__(model, fleet, part, "all")
        self.measure = "biomass" if part.measure == "weight" else "length"

    def forward(self, scene: Scene) -> DataFit:
        """Compare the mean sizes with those of the selected fish."""
        sample = self.sampler(scene)
        expected = sample.total(self.measure) / (sample.total("numbers") + TINY)
        return self._comparison(expected, self._sd())

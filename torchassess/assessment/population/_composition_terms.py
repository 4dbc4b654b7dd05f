"""Likelihoods of data by bin: age, length and market compositions, and mean size at age.

Each term's `forward` gives a comparison, and its `simulate` the columns of a new table.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.parts._likelihoods import TINY, DirichletMultinomial
from torchassess.assessment.parts._observations import (
    AgeCompositions,
    LengthCompositions,
    MarketCompositions,
    Period,
    SizeAtAge,
)
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import select_rows
from torchassess.assessment.population._arrays import log_sd_term, register, stack
from torchassess.assessment.population._binning import Readings, age_bins, gather_bins, size_matrix
from torchassess.assessment.population._samples import DataFit, RowPicker, Scene

AnyCompositions = AgeCompositions | LengthCompositions | MarketCompositions


def _row_for_each_year(part: AnyCompositions) -> tuple[AnyCompositions, np.ndarray]:
    """Return the part with N rows, a period's repeated for each year, and their weights (R, N)."""
    periods = {period.year: period for period in part.periods}
    spans = [periods.get(year, Period(year=year, years=(year,))) for year in part.data.year]
    rows = [row for row, span in enumerate(spans) for _ in span.years]
    years = tuple(year for span in spans for year in span.years)
    data = select_rows(part.data, rows).model_copy(update={"year": years})
    pooling = np.eye(len(spans))[:, rows] * np.concatenate([span.shares for span in spans])
    return part.model_copy(update={"data": data, "periods": ()}), pooling


class _CompositionTerm(nn.Module):
    """Proportions by sex and bin, compared after the same gathering of bins on both sides."""

    component: str
    least = TINY
    bins: tuple[float, ...]
    observed: Tensor
    sample_size: Tensor
    target: Tensor
    counted: Tensor
    used: Tensor
    pooling: Tensor

    def __init__(self, model: StockModel, fleet: str, part: AnyCompositions) -> None:
        super().__init__()
        self.part, self.emphasis, data = part, part.emphasis, part.data
        self.sampler = RowPicker(model, fleet, data, "all")
        self.row_sexes = data.column("sex", "both")
        counts = np.zeros((len(data), model.sexes, len(data.values[0])))
        counts[np.arange(len(data)), [int(sex == "male") for sex in self.row_sexes]] = data.values
        if data.male_values is not None and model.sexes == 2:
            counts[:, 1] += data.male_values
        rows = zip(counts, self.row_sexes, strict=True)
        target = np.array([gather_bins(part, row, sex) for row, sex in rows])
        counted, target = target >= 0, target.clip(min=0)
        observed, used = np.zeros(target.shape), np.zeros(target.shape)
        places = (np.arange(len(data))[:, None], target)
        np.add.at(observed, places, counts.reshape(target.shape))
        np.maximum.at(used, places, counted)
        observed = observed / observed.sum(1, keepdims=True) + part.added * used
        unused = part.added * part.added_to_unused * (1 - used).sum(1, keepdims=True)
        self.gathers = not used.all()
        register(
            self,
            observed=observed / (observed.sum(1, keepdims=True) + unused),
            sample_size=np.array(data.sample_size) * part.sample_size_multiplier,
            target=target,
            counted=counted.astype(float),
            used=used,
        )
        self.by_year: _CompositionTerm | None = None
        if part.periods:
            yearly, pooling = _row_for_each_year(part)
            self.by_year = type(self)(model, fleet, yearly)
            register(self, pooling=pooling)

    def numbers(self, scene: Scene) -> Tensor:
        """Return the expected numbers (R, sexes, bins), on any scale."""
        raise NotImplementedError

    def _recorded(self, scene: Scene) -> Tensor:
        """Return the numbers by recorded sex, (R, sexes × bins)."""
        if self.by_year is None:
            numbers = self.numbers(scene)
        else:
            numbers = torch.einsum("rn,nsb->rsb", self.pooling, self.by_year.numbers(scene))
        if self.part.mis_sexing is not None:
            wrong = scene.values.in_year(self.part.mis_sexing, self.sampler.year).reshape(-1, 1, 1)
            numbers = numbers + wrong * (numbers.flip(1) - numbers)
        return numbers.flatten(1)

    def _extras(self, scene: Scene) -> tuple[Tensor, ...]:
        """Return what the likelihood needs beyond proportions and sample sizes."""
        if not isinstance(likelihood := self.part.likelihood, DirichletMultinomial):
            return ()
        log_theta = scene.values.in_year(likelihood.log_theta, self.sampler.year)
        return (likelihood.concentration(log_theta, self.sample_size),)

    def forward(self, scene: Scene) -> DataFit:
        """Compare the proportions with those of the selected fish."""
        part, sampler, numbers = self.part, self.sampler, self._recorded(scene)
        if self.gathers:
            numbers = torch.zeros_like(numbers).scatter_add(1, self.target, numbers * self.counted)
        # Where next to no fish are expected, the added constant leaves the bins equally likely.
        found = numbers.sum(1, keepdim=True)
        scale = (found + self.least).reciprocal()
        if part.added:
            total = found * scale + part.added * self.used.sum(1, keepdim=True)
            expected = (numbers * scale + part.added * self.used) * total.reciprocal()
        else:
            expected = numbers * scale
        fit = (self.observed, expected)
        terms = part.likelihood.terms(*fit, self.used, self.sample_size, *self._extras(scene))
        labels = (self.component, sampler.fleet, sampler.years, sampler.seasons)
        return DataFit(
            *labels,
            *fit,
            terms,
            self.emphasis,
            sample_size=self.sample_size,
            used=self.used,
            bins=self.bins * sampler.sexes,
        )

    def simulate(self, scene: Scene, generator: torch.Generator) -> dict[str, Any]:
        """Draw new counts, as many in each row as its sample size."""
        numbers = (self._recorded(scene) + TINY) * self.counted
        chances = numbers / numbers.sum(1, keepdim=True)
        drawn = self.part.likelihood.draw(
            chances, self.sample_size, generator, *self._extras(scene)
        )
        counts = drawn.unflatten(1, (self.sampler.sexes, -1)).cpu().numpy()
        split = np.array([sex == "split" for sex in self.row_sexes])[:, None]
        males = counts[:, -1] * split
        return {"values": counts.sum(1) - males, "male_values": males if split.any() else None}


class AgeTerm(_CompositionTerm):
    """Age compositions, which may be conditional on length."""

    component = "age_comp"
    least = 1e-15  # as in Stock Synthesis, for lengths that no fish reach
    lengths: Tensor | None

    def __init__(self, model: StockModel, fleet: str, part: AgeCompositions) -> None:
        super().__init__(model, fleet, part)
        self.bins, data, lengths = age_bins(model, part), part.data, None
        if data.min_length or data.max_length:
            low = np.array(data.column("min_length", 0.0))[:, None, None]
            high = np.array(data.column("max_length", np.inf))[:, None, None]
            edges = np.array(model.length_bins)
            lengths = ((edges >= low) & (edges <= high)).astype(float)
        self.ageing = Readings(model, part)
        register(self, lengths=lengths)

    def numbers(self, scene: Scene) -> Tensor:
        at_age = self.sampler(scene).at_age(self.lengths)
        return self.ageing(self.sampler.by_sex(at_age), scene.values)


class LengthTerm(_CompositionTerm):
    """Length compositions."""

    binning: Tensor

    def __init__(self, model: StockModel, fleet: str, part: LengthCompositions) -> None:
        super().__init__(model, fleet, part)
        self.component, self.bins = part.component, part.bins or model.length_bins
        register(self, binning=size_matrix(model, part))

    def numbers(self, scene: Scene) -> Tensor:
        numbers = self.sampler.by_sex(self.sampler(scene).at_length())
        if self.binning.dim() == 2:
            return numbers @ self.binning
        return torch.einsum("rsl,slb->rsb", numbers, self.binning)


class MarketTerm(_CompositionTerm):
    """Numbers or weight by market category."""

    component = "market_comp"

    def __init__(self, model: StockModel, fleet: str, part: MarketCompositions) -> None:
        super().__init__(model, fleet, part)
        self.bins = tuple(float(number + 1) for number in range(len(part.data.values[0])))
        self.measure, rows = part.measure, part.data.model_copy(update={"partition": None})
        self.categories = nn.ModuleList(
            RowPicker(model, fleet, rows, f"market_{number:.0f}") for number in self.bins
        )

    def numbers(self, scene: Scene) -> Tensor:
        totals = [category(scene).by_group(self.measure) for category in self.categories]
        return self.sampler.by_sex(stack(totals, -1))


class SizeAtAgeTerm(nn.Module):
    """Mean length or weight in each bin of read age."""

    component = "size_at_age"
    observed: Tensor
    counts: Tensor
    used: Tensor
    sexes: Tensor

    def __init__(self, model: StockModel, fleet: str, part: SizeAtAge) -> None:
        super().__init__()
        self.measure, self.emphasis, data = part.measure, part.emphasis, part.data
        self.sampler, self.bins = RowPicker(model, fleet, data, "all"), age_bins(model, part)
        used = np.array(data.counts) > 0
        sexes = [[sex != "male", sex != "female"] for sex in data.column("sex", "both")]
        register(
            self,
            observed=data.values,
            counts=np.where(used, data.counts, 1.0),
            used=used.astype(float),
            sexes=np.array(sexes, dtype=float)[:, : model.sexes, None],
        )
        self.ageing, self.log_sd = Readings(model, part), log_sd_term(model)

    def forward(self, scene: Scene) -> DataFit:
        """Compare the means with those of the selected fish, as the readers would bin them."""
        sampler, sample = self.sampler, self.sampler(scene)
        size = sample.size(self.measure)

        def summed(factor: Tensor | None) -> Tensor:
            chosen = (sampler.by_sex(sample.at_age(factor)) * self.sexes).sum(1, keepdim=True)
            return self.ageing(chosen, scene.values)[:, 0] + 1e-6

        count = summed(None)
        mean = summed(size) / count
        variance = (summed(size.square()) / count - mean.square()).clamp(min=1e-12)
        sd = (variance / self.counts).sqrt()
        misfit = 0.5 * ((self.observed - mean) / sd).square()
        terms = (self.used * (misfit + self.log_sd(sd))).sum(-1)
        labels = (self.component, sampler.fleet, sampler.years, sampler.seasons)
        return DataFit(
            *labels,
            self.observed,
            mean,
            terms,
            self.emphasis,
            sd,
            "natural",
            used=self.used,
            bins=self.bins,
        )

    def simulate(self, scene: Scene, generator: torch.Generator) -> dict[str, Any]:
        """Draw new means."""
        fit = self(scene)
        noise = torch.empty_like(fit.sd).normal_(generator=generator)
        return {"values": (fit.expected + fit.sd * noise).clamp(min=0) * self.used}

"""Error distributions: each one's negative log likelihood, and its simulator."""

from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from torchassess.assessment.parts._base import NonNegative, Part, Positive
from torchassess.assessment.parts._parameters import Parameter
from torchassess.inference import standard_gamma

#: Keeps the logarithm of an expected value finite where nothing is expected.
TINY = 1e-20


class Error(Part):
    """A normal error, or with `degrees_of_freedom` a Student's t.

    `scale` says what the data's `sd` means: that of the "log", a "cv" of the observed value, or
    an SD on the "natural" scale. The likelihood keeps log SD and drops the constant.
    """

    scale: Literal["log", "cv", "natural"] = "log"
    degrees_of_freedom: Positive | None = None

    def misfit(self, standardized: Tensor) -> Tensor:
        freedom = self.degrees_of_freedom
        if freedom is None:
            return 0.5 * standardized.square()
        return 0.5 * (freedom + 1) * torch.log1p(standardized.square() / freedom)

    def noise(self, like: Tensor, generator: torch.Generator) -> Tensor:
        noise = torch.empty_like(like).normal_(generator=generator)
        if self.degrees_of_freedom is None:
            return noise
        half = torch.full_like(like, self.degrees_of_freedom / 2)
        return noise * (half / standard_gamma(half, generator)).sqrt()


def _count(chances: Tensor, size: Tensor, generator: torch.Generator) -> Tensor:
    """Draw multinomial counts of shape (rows, bins), with sizes rounded and at least one."""
    rows = [
        torch.multinomial(row, max(1, round(number)), True, generator=generator)
        for row, number in zip(chances, size.tolist(), strict=True)
    ]
    return torch.stack([row.bincount(minlength=chances.shape[1]) for row in rows]).to(chances)


# In the composition likelihoods `observed` and `expected` are proportions (rows, bins), `used`
# marks the bins that count, `size` is (rows,), and the result is one term a row.


class Multinomial(Part):
    """The multinomial likelihood, less its value at a perfect fit."""

    kind: Literal["multinomial"] = "multinomial"

    def terms(self, observed: Tensor, expected: Tensor, used: Tensor, size: Tensor) -> Tensor:
        best = torch.xlogy(observed, observed).sum(-1)
        return size * (best - (observed * (expected + TINY).log()).sum(-1))

    def draw(self, expected: Tensor, size: Tensor, generator: torch.Generator) -> Tensor:
        return _count(expected, size, generator)


class DirichletMultinomial(Part):
    """A multinomial with estimated overdispersion.

    Its concentration is exp(`log_theta`) times the sample size, or if not `linear` just
    exp(`log_theta`), so that the effective sample size saturates. With `entropy_constant`, the
    entropy of the sample stands for its multinomial coefficient, as in Stock Synthesis before
    3.30.17. That moves no estimate.
    """

    kind: Literal["dirichlet_multinomial"] = "dirichlet_multinomial"
    log_theta: Parameter
    linear: bool = True
    entropy_constant: bool = False

    def concentration(self, log_theta: Tensor, size: Tensor) -> Tensor:
        return log_theta.exp() * (size if self.linear else torch.ones_like(size))

    def terms(
        self, observed: Tensor, expected: Tensor, used: Tensor, size: Tensor, concentration: Tensor
    ) -> Tensor:
        counts = size[:, None] * observed
        weight = concentration[:, None] * expected + TINY
        if self.entropy_constant:
            constant = torch.xlogy(counts, observed).sum(-1)
        else:
            constant = (counts + 1).lgamma().sum(-1) - (size + 1).lgamma()
        whole = (size + concentration).lgamma() - concentration.lgamma()
        return constant + whole + (weight.lgamma() - (counts + weight).lgamma()).sum(-1)

    def draw(
        self, expected: Tensor, size: Tensor, generator: torch.Generator, concentration: Tensor
    ) -> Tensor:
        chances = standard_gamma(concentration[:, None] * expected + TINY, generator)
        return _count(chances * (expected > 0), size, generator)


class RobustNormal(Part):
    """A normal likelihood for proportions, with heavy tails.

    The variance is (p (1 − p) + `added` / bins) / sample size, where p is the "observed" or the
    "expected" proportion; `floor` is added to the normal kernel.
    """

    kind: Literal["robust_normal"] = "robust_normal"
    variance: Literal["observed", "expected"] = "observed"
    added: Positive = 0.1
    floor: NonNegative = 0.01

    def terms(self, observed: Tensor, expected: Tensor, used: Tensor, size: Tensor) -> Tensor:
        share = observed if self.variance == "observed" else expected
        variance = (share * (1 - share) + self.added / used.sum(-1, keepdim=True)) / size[:, None]
        misfit = 0.5 * (observed - expected).square() / variance
        if self.floor:
            misfit = -(torch.exp(-misfit) + self.floor).log()
        return (used * (0.5 * variance.log() + misfit)).sum(-1)

    def draw(self, expected: Tensor, size: Tensor, generator: torch.Generator) -> Tensor:
        return _count(expected, size, generator)


CompositionLikelihood = Annotated[
    Multinomial | DirichletMultinomial | RobustNormal, Field(discriminator="kind")
]

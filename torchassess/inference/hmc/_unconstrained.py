"""A model restated on the whole real line, with the Jacobian that keeps its posterior the same."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchassess.inference.problems.module._joint import Joint


class Box:
    """The map from real numbers into bounds: logistic for two, exponential for one."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        has_lower, has_upper = lower.isfinite(), upper.isfinite()
        self._both, self._one = has_lower & has_upper, has_lower ^ has_upper
        self._origin = torch.where(has_lower, lower, torch.where(has_upper, upper, 0.0))
        self._scale = torch.where(has_upper & ~has_lower, -1.0, torch.ones_like(lower))
        self._scale = torch.where(self._both, upper - lower, self._scale)

    def __call__(self, real: Tensor) -> tuple[Tensor, Tensor]:
        """The natural values, and the log of the size of each one's derivative."""
        log_share = logsigmoid(real)
        log_reach = torch.where(self._both, log_share, real * self._one)
        natural = torch.where(self._both | self._one, log_reach.exp(), real)
        log_slope = torch.where(self._both, 2 * log_share - real, log_reach)
        return self._origin + self._scale * natural, log_slope + self._scale.abs().log()

    def inverse(self, natural: Tensor) -> Tensor:
        """Real numbers for natural values, which are first moved a little off any bound."""
        reach = (natural - self._origin) / self._scale
        one_sided = torch.where(reach > 0, reach, 1e-3).log()
        return torch.where(
            self._both, reach.logit(eps=1e-6), torch.where(self._one, one_sided, reach)
        )


class Unconstrained(torch.nn.Module):
    """The posterior of a joint density, as a module that can itself be fitted.

    Its mode is never on a bound, so a Laplace fit of it whitens the very density that the chains
    follow. The elements listed in `inner` are held in one parameter, and the rest in `outer`.
    """

    def __init__(self, joint: Joint, natural: Tensor, inner: list[int]) -> None:
        super().__init__()
        self._joint, self._box = joint, Box(joint.layout.lower, joint.layout.upper)
        outer = sorted(set(range(len(natural))) - set(inner))
        self.order = outer + inner
        self._restore = torch.tensor(self.order, device=natural.device).argsort()
        real = self._box.inverse(natural)
        self.outer, self.inner = torch.nn.Parameter(real[outer]), torch.nn.Parameter(real[inner])

    def forward(self) -> Tensor:
        return self.density(torch.cat([self.outer, self.inner]))

    def natural(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """`Box` applied to points (..., outer + inner), in the joint density's own order."""
        return self._box(point.index_select(-1, self._restore))

    def density(self, point: Tensor) -> Tensor:
        natural, log_slope = self.natural(point)
        return self._joint.at_natural(natural) - log_slope.sum()

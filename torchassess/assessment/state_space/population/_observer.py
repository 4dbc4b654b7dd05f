"""What each observation is expected to be, and how far from that it may lie."""

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.population._arrays import register
from torchassess.assessment.state_space.population._design import ObservationPlan
from torchassess.assessment.state_space.population._slots import ZERO


class Observer(nn.Module):
    """The rows of an `ObservationPlan` as tensors. Work that no row needs is skipped."""

    source: Tensor
    cell: Tensor
    time: Tensor
    sign: Tensor
    offset: Tensor
    power: Tensor
    sd: Tensor
    link: Tensor
    extra_sd: Tensor
    log_sd_shift: Tensor
    sum_year: Tensor
    sum_time: Tensor
    sum_weight: Tensor
    unfished: Tensor

    def __init__(self, design: ObservationPlan, f_at_age: Tensor) -> None:
        super().__init__()
        rows, sums = design.rows, design.sums
        names = ("source", "cell", "time", "sign", "offset", "power", "sd", "link", "extra_sd")
        register(
            self,
            **{name: rows[name].to_numpy() for name in (*names, "log_sd_shift")},
            sum_year=np.array(sums.year, dtype=np.int64),
            sum_time=np.array(sums.time)[:, None],
            sum_weight=np.array(sums.weight),
            unfished=1 - f_at_age.sum(0),
        )
        self.uses = {
            name: bool((rows[name] != ZERO).any()) for name in ("power", "link", "extra_sd")
        }
        self.uses["unfished"] = bool(self.unfished.any())

    def expected(
        self, parameters: Tensor, log_n: Tensor, f: Tensor, z: Tensor, spawning: Tensor | None
    ) -> Tensor:
        """Each row's expected logarithm, from tensors (years, ages) and spawning biomass."""
        if self.uses["unfished"]:  # No row reads their catches, but the logarithm must be finite.
            f, killed = f + self.unfished, -(z + self.unfished)
        else:
            killed = -z
        log_catch = log_n + (f * torch.expm1(killed) / killed).log()
        totals = z.new_zeros(len(z)) if spawning is None else spawning.log()
        pieces = [log_n.flatten(), log_catch.flatten(), totals]
        if len(self.sum_year):
            own_n, own_z = (each.index_select(0, self.sum_year) for each in (log_n, z))
            pieces.append(((own_n - self.sum_time * own_z).exp() * self.sum_weight).sum(1).log())
        seen = torch.cat(pieces).gather(0, self.source)
        seen = seen - self.time * z.flatten().gather(0, self.cell)
        if self.uses["power"]:
            seen = seen * parameters.exp().gather(0, self.power)
        return seen + self.sign * parameters.gather(0, self.offset)

    def log_sd(self, parameters: Tensor, expected: Tensor) -> Tensor:
        """Each row's log SD."""
        log_sd = parameters.gather(0, self.sd) + self.log_sd_shift
        if self.uses["extra_sd"]:
            extra = (2 * parameters.gather(0, self.extra_sd)).exp() * (self.extra_sd != ZERO)
            log_sd = ((2 * log_sd).exp() + extra).log() / 2
        if self.uses["link"]:
            slope = parameters.expm1().gather(0, self.link)
            linked = (log_sd + slope * expected).exp().log1p().log() / 2
            log_sd = torch.where(self.link != ZERO, linked, log_sd)
        return log_sd

"""The density of some of a model's data, in the shape of the whole, so that many make a batch.

Terms that are left out get a weight of zero. Whatever no other term depends on, such as a later
year's states or a dropped survey's catchability, is held by a standard normal about its start.
That integrates to one, so the objective is that of the smaller model.
"""

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.population._arrays import register
from torchassess.assessment.state_space.population._module import HALF_LOG_TWO_PI, StateSpace
from torchassess.inference import Model
from torchassess.inference import Parameter as Declaration

# SAM's choice for the first year's log N and log F, whose flat density gives no prediction.
_FIRST_STATE_SD = 10.0


class Partial(nn.Module):
    """The `kept` rows of a module's design, and its states up to `last_year`."""

    keep: Tensor
    idle: Tensor
    anchor: Tensor
    constant: Tensor

    def __init__(self, whole: StateSpace, kept: np.ndarray, last_year: int) -> None:
        super().__init__()
        self.whole = whole
        keep = whole.term_years <= last_year
        keep[whole.observations] = kept
        later = np.array(whole.specification.years) > last_year
        random = {
            "log_n": later.repeat(whole.log_n.shape[1]),
            "log_f": later.repeat(whole.log_f.shape[1]),
            "missing": ~kept[whole.missing_rows.numpy(force=True)],
            "shared": np.zeros(len(whole.shared_rows), bool),
        }
        idle = np.concatenate([random[name] for name in whole.random])
        register(
            self,
            keep=keep * 1.0,
            idle=np.r_[self._idle_parameters(kept, last_year), idle] * 1.0,
            anchor=self._unknowns().detach(),
            constant=(keep.sum() + idle.sum()) * HALF_LOG_TWO_PI,
        )
        self.to(whole.held.device)

    def forward(self) -> Tensor:
        """The joint negative log density."""
        error, log_sd = self.whole.terms(self._log_values())
        drift = self._unknowns() - self.anchor
        squares = self.keep @ (error * error) + self.idle @ (drift * drift)
        return self.whole.with_priors(0.5 * squares + self.keep @ log_sd + self.constant)

    def marginal(self) -> Model:
        """This density with the states as random effects."""
        random = [f"whole.{name}" for name in self.whole.random]
        return Model(self, random=random, parameters={"whole.estimates": self._declaration()})

    def _declaration(self) -> Declaration:
        return self.whole.parameter_declaration()

    def _idle_parameters(self, kept: np.ndarray, last_year: int) -> np.ndarray:
        return ~self.whole.used_slots(kept, last_year)[self.whole.free_slots]

    def _log_values(self) -> Tensor:
        return self.whole.log_values

    def _unknowns(self) -> Tensor:
        whole = self.whole
        return torch.cat(
            [whole.estimates, *(getattr(whole, one).flatten() for one in whole.random)]
        )


class OneStep(Partial):
    """The same at given parameters, as a function of a `shift` in the logarithm of one `row`."""

    moved: Tensor

    def __init__(self, whole: StateSpace, kept: np.ndarray, last_year: int, row: int) -> None:
        super().__init__(whole, kept, last_year)
        self.shift = nn.Parameter(whole.held.new_zeros(()))
        register(self, moved=whole.held.new_tensor(np.arange(len(kept)) == row))

    def forward(self) -> Tensor:
        """The joint negative log density, but for a constant."""
        first = torch.cat([self.whole.log_n[0], self.whole.log_f[0]])
        return super().forward() + first @ first / (2 * _FIRST_STATE_SD**2)

    def _declaration(self) -> Declaration:
        return Declaration(fixed=True)

    def _idle_parameters(self, kept: np.ndarray, last_year: int) -> np.ndarray:
        return np.zeros(len(self.whole.free), bool)

    def _log_values(self) -> Tensor:
        return self.whole.log_values + self.shift * self.moved

"""The proof that chains run on a recording are chains of the model itself.

A leapfrog path is reversible and keeps volume whatever force steers it. So a transition is right
if the densities that decide its acceptance are the model's own. Those, and the quantities kept of
each draw, are computed again by the model, many iterations in one batch. If any differs, the
chains go back to the last iteration that was proved, and go on without the recording.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchassess.inference.hmc._checkpoint import State
from torchassess.inference.hmc._kernel import DIVERGENCE, Chains
from torchassess.inference.hmc._target import Target

# Positions in one batch: enough to make Python's share of the time small.
_POSITIONS = 128
# A recording may take an iterative solver further than the model does.
_TOLERANCE = 1e-6


class _Claim(NamedTuple):
    """What the recording gave in one iteration."""

    chains: Chains
    proposal: Chains
    recorded: Mapping[str, Tensor]


class Audit:
    """The state of a run on `recording`, and how much of the run is known to hold for `model`.

    Attributes
    ----------
    target
        What to sample: the recording, until it is found wrong.
    state, proved
        The newest state, and the newest that needs no more checking.
    """

    def __init__(self, model: Target, recording: Target, state: State) -> None:
        self._model, self.target = model, recording
        self.state = self.proved = state
        self._claims: list[_Claim] = []

    @property
    def is_due(self) -> bool:
        """Whether a whole batch waits to be checked."""
        return len(self._claims) * len(self.state.chains.position) >= _POSITIONS

    def advance(self, state: State, proposal: Chains, recorded: Mapping[str, Tensor]) -> None:
        """Take the state that one more transition led to."""
        if self._model.runs_user_code and self.target is not self._model:
            self._claims.append(_Claim(state.chains, proposal, recorded))
        else:
            self.proved = state
        self.state = state

    @torch.no_grad()
    def settle(self) -> None:
        """Prove the iterations since the last proof, or take them back."""
        if self._claims and not (self._densities_hold() and self._records_hold()):
            self.state, self.target = self.proved, self._model
        self.proved, self._claims = self.state, []

    def _densities_hold(self) -> bool:
        proposals = [claim.proposal for claim in self._claims]
        position = torch.cat([each.position for each in proposals])
        claimed = torch.cat([each.potential + each.excess for each in proposals])
        found = self._model.height(position) + self._model.excess(position)
        # Far above its chain, a proposal is rejected whatever its value.
        ceiling = torch.cat([claim.chains.potential for claim in self._claims]) + DIVERGENCE
        return torch.allclose(
            claimed.fmin(ceiling), found.fmin(ceiling), rtol=1e-9, atol=100 * _TOLERANCE
        )

    def _records_hold(self) -> bool:
        claims = [claim for claim in self._claims if claim.recorded]
        found = claims and self._model.record(torch.cat([c.chains.position for c in claims]))
        return not found or all(
            torch.allclose(
                torch.cat([claim.recorded[name] for claim in claims]),
                values,
                rtol=_TOLERANCE,
                atol=_TOLERANCE * float(values.nan_to_num(0.0, 0.0, 0.0).abs().mean()),
                equal_nan=True,
            )
            for name, values in found.items()
            if values.numel()
        )

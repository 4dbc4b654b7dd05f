"""A state-space model on the inference layer, and the result of fitting it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import torch

from torchassess._errors import FitError
from torchassess._wording import listed
from torchassess.assessment.fitting._estimate import Context, Device
from torchassess.assessment.state_space.parts._stock import StateSpaceModel
from torchassess.assessment.state_space.population._module import StateSpace
from torchassess.assessment.state_space.population._start import started
from torchassess.inference import Fit, Model, fit_each


@dataclass(frozen=True, eq=False)
class StateSpaceEstimate:
    """A fit of a `StateSpace` module."""

    fit: Fit

    @property
    def module(self) -> StateSpace:
        """The module, which still holds the starting values."""
        module = self.fit.model.module
        assert isinstance(module, StateSpace)
        return module

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the fit departed from the model as given."""
        idle = listed(self.module.idle)
        return (f"No data bear on {idle}, so the fit holds the value given.",) if idle else ()

    @cached_property
    def model(self) -> StateSpaceModel:
        """The model at the estimates, with its states at their mode."""
        return self.apply(StateSpace.current)

    @cached_property
    def components(self) -> dict[str, float]:
        """The parts of the joint negative log density."""
        return {name: float(value) for name, value in self.apply(StateSpace.components).items()}

    def apply(self, function: Callable[[StateSpace], Any]) -> Any:
        """``function(module)`` at the estimates, without derivatives."""
        with torch.no_grad():
            return self.fit.apply(function)


def marginal_model(model: StateSpaceModel, device: Device = None) -> Model:
    """The model with its states as random effects."""
    module = StateSpace(started(model)).to(device)
    return Model(module, random=module.random, parameters=module.declarations())


def fit_state_space(model: StateSpaceModel, context: Context) -> StateSpaceEstimate:
    """Fit by Laplace's method."""
    marginal = marginal_model(model, context.device)
    return StateSpaceEstimate(marginal.fit(progress=context.reporter("Laplace")))


def fit_state_spaces(
    models: Sequence[StateSpaceModel],
    context: Context,
    *,
    errors: bool,
    batch_size: int | None = None,
) -> list[StateSpaceEstimate | FitError]:
    """Fit several models, those of one structure as a batch."""
    marginals = [marginal_model(model, context.device) for model in models]
    fits = fit_each(marginals, errors=errors, batch_size=batch_size)
    return [fit if isinstance(fit, FitError) else StateSpaceEstimate(fit) for fit in fits]


def evaluate_state_space(
    model: StateSpaceModel, device: Device, covariance: pd.DataFrame | None = None
) -> StateSpaceEstimate:
    """The model at its given parameters, with its states moved to their mode."""
    return StateSpaceEstimate(marginal_model(model, device).at(covariance=covariance))

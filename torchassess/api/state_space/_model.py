"""The state-space assessment that users build and fit."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchassess._arguments import as_progress, as_switch, refuse_argument
from torchassess._device import resolve_device
from torchassess._errors import FitError, FitWarning, InputError, caller_level
from torchassess._progress import shows_progress
from torchassess.api.assessment._any_fit import Progress
from torchassess.api.assessment._any_stock import AnyStock, simulation_seed
from torchassess.api.assessment._record import require_unchanged
from torchassess.api.state_space._fit import StateSpaceFit
from torchassess.api.state_space._record import StateSpaceRecord, state_space_record
from torchassess.assessment import (
    Context,
    Device,
    Laplace,
    StateSpaceModel,
    check_inputs,
    check_levels,
    edit,
    evaluate_state_space,
    explained,
    feed_state_space,
    fit_state_space,
    simulate_state_space,
    spelled_out,
)
from torchassess.inference import Check
from torchassess.io import ModelFile, StoredFit, validate_state_space

# Steps of a dotted name to a parameter that a model may only imply.
_IMPLIED = (".log_q.", ".log_level.", ".factor.")


class StateSpaceAssessment(AnyStock[StateSpaceModel]):
    """A stock whose numbers and F at age are random effects, ready to fit.

    `Assessment.from_file` gives one for a SAM folder or a state-space model file. Its methods
    return new objects and change none.

    Parameters
    ----------
    model
        A `torchassess.assessment.StateSpaceModel`, or nested dicts laid out like its model file,
        in which a table may also be a data frame.
    """

    _feed = staticmethod(feed_state_space)

    def __init__(self, model: StateSpaceModel | Mapping[str, Any] | ModelFile) -> None:
        if isinstance(model, StateSpaceModel | Mapping):
            model = validate_state_space(dict(model), "The model", Path())
        if not isinstance(model, ModelFile):
            raise InputError(
                "Give a StateSpaceModel or a dict. To read a file, use Assessment.from_file."
            )
        super().__init__(model)

    def check(self) -> Check:
        """What looks like a slip in the data, before any fit. A fit repeats these."""
        return check_levels(self.model, self._content.doubts) + check_inputs(self.model)

    def edit(self, changes: Mapping[str, Any]) -> "StateSpaceAssessment":
        """Change settings by their dotted names, as in ``{"fishing.correlation": "ar1"}``."""
        if not isinstance(changes, Mapping) or not all(isinstance(key, str) for key in changes):
            refuse_argument("changes", "a dict of values by their dotted names", changes)
        implied = any(step in name for name in changes for step in _IMPLIED)
        with explained("The changed model"):
            model = edit(spelled_out(self.model) if implied else self.model, changes)
        doubts = {k: doubt for k, doubt in self._content.doubts.items() if k in model.fleets}
        return type(self)(replace(self._content, model=model, doubts=doubts))

    def simulate(self, *, seed: int | None, deviations: bool = True) -> "StateSpaceAssessment":
        """Draw new data at the model's values, and unless told not to, new states first.

        New states start from the first year's. A model that has no states is fitted first. A
        `seed` of None takes a new one, which `notes` gives.
        """
        seed, states = simulation_seed(seed), as_switch("deviations", deviations)
        with explained("The simulated stock"):
            model = simulate_state_space(with_states(self).model, seed=seed, states=states)
        return type(self)(ModelFile(model, notes=(f"Simulated with seed {seed}.",)))

    @shows_progress("Fitting")
    def fit(
        self,
        method: Any = None,
        *,
        device: str | torch.device | None = None,
        progress: Progress = None,
    ) -> StateSpaceFit:
        """Fit the model. A fit that fails its checks is returned with a `FitWarning`.

        Parameters
        ----------
        method
            Only "laplace", the default, integrates the states out.
        progress
            Called with a line of text after each step.
        """
        require_laplace(method)
        started = time.perf_counter()
        context = Context(resolve_device(device), as_progress(progress))
        estimate = fit_state_space(self.model, context)
        record = state_space_record(estimate, self._content, context.device, started, fitted=True)
        if not record.stored.check.ok:
            warnings.warn(str(record.stored.check), FitWarning, stacklevel=caller_level())
        return StateSpaceFit(record, StateSpaceAssessment)

    @shows_progress("Evaluating")
    def evaluate(
        self, method: Any = None, *, device: str | torch.device | None = None
    ) -> StateSpaceFit:
        """The results at the given parameters, with the states at their mode, and no errors."""
        require_laplace(method)
        started, chosen = time.perf_counter(), resolve_device(device)
        estimate = evaluate_state_space(self.model, chosen)
        record = state_space_record(estimate, self._content, chosen, started, fitted=False)
        return StateSpaceFit(record, StateSpaceAssessment)


def require_laplace(method: Any) -> None:
    """Refuse the other ways to treat random effects."""
    if method is not None and method not in ("laplace", Laplace(), Laplace().model_dump()):
        raise InputError(
            "A state-space model is fitted by the method 'laplace' alone, with no options. To "
            "check that approximation, sample its posterior."
        )


def with_states(stock: StateSpaceAssessment, device: Device = None) -> StateSpaceAssessment:
    """A stock that can be simulated from: this one if it has states, or else its fit."""
    if stock.model.states is not None:
        return stock
    fit = stock.fit(device=device)
    if not fit.converged:
        raise FitError(
            f"The model has no states to simulate from, and its fit failed. {fit.check()}"
        )
    return StateSpaceAssessment(fit.model)


def reopened_state_space(stored: StoredFit, folder: Path, device: Device) -> StateSpaceFit:
    """Rebuild the fit that was saved in a folder."""
    estimate = evaluate_state_space(stored.content.model, device, stored.covariance)
    require_unchanged(stored, estimate.fit.nll, folder)
    return StateSpaceFit(StateSpaceRecord(estimate, stored, device), StateSpaceAssessment)

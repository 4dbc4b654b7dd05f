"""What a fitted state-space assessment holds, as a plain value."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from torchassess.api.assessment._record import NOT_FITTED
from torchassess.assessment import (
    Device,
    StateSpaceEstimate,
    StateSpaceModel,
    check_levels,
    check_state_space,
)
from torchassess.inference import Check
from torchassess.io import ModelFile, StoredFit


@dataclass(frozen=True, eq=False)
class StateSpaceRecord:
    """An estimate, what is saved of it, and the costly results that follow from it."""

    estimate: StateSpaceEstimate
    stored: StoredFit
    device: Device

    @cached_property
    def derived(self) -> pd.DataFrame:
        """The time series, with errors if the model was fitted."""
        return self.estimate.fit.derived(errors="delta" if self.stored.fitted else False)


def state_space_record(
    estimate: StateSpaceEstimate,
    given: ModelFile[StateSpaceModel],
    device: Device,
    started: float,
    *,
    fitted: bool,
) -> StateSpaceRecord:
    """An estimate with its findings. `started` is the fit's start by `time.perf_counter`."""
    notes = tuple(dict.fromkeys(given.notes + estimate.notes))
    content = replace(given, model=estimate.model, notes=notes)
    check = check_levels(estimate.model, given.doubts)
    check += check_state_space(estimate) if fitted else Check((NOT_FITTED,))
    covariance = estimate.fit.covariance if fitted else None
    seconds = time.perf_counter() - started
    stored = StoredFit(content, estimate.fit.nll, fitted, seconds, check, covariance)
    return StateSpaceRecord(estimate, stored, device)

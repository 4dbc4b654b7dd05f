"""Simulate a state-space model's states and data."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess.assessment.parts._tree import edit
from torchassess.assessment.state_space.parts._fleets import TotalIndex
from torchassess.assessment.state_space.parts._stock import StateSpaceModel
from torchassess.assessment.state_space.population._module import StateSpace
from torchassess.assessment.state_space.population._start import started
from torchassess.assessment.state_space.population._whitening import correlated

# A walk in log F can empty the stock, whose numbers must still be above zero.
_LEAST_LOG = -600.0


@torch.no_grad()
def simulate_state_space(model: StateSpaceModel, *, seed: int, states: bool) -> StateSpaceModel:
    """Return the model with new data, drawn at its values; what was missing stays so.

    With `states`, those after the first year are drawn too, and the result holds them.
    """
    generator, module = torch.Generator().manual_seed(seed), StateSpace(started(model))
    if states:
        _draw_states(module, generator)
    rows = module.design.rows.assign(value=_draw_data(module, generator).numpy())
    changes: dict[str, Any] = {}
    for name, own in rows.dropna(subset="log_value").groupby("fleet"):
        fleet = model.fleets[str(name)]
        if isinstance(fleet, TotalIndex):
            drawn: Any = own.set_index("year")["value"].reindex(fleet.data.year)
            changes[f"fleets.{name}.data.value"] = drawn.fillna(0.0).to_numpy()
        else:
            drawn = pd.pivot(own, index="year", columns="age", values="value")
            drawn = drawn.reindex(index=fleet.data.year, columns=model.ages_of(fleet))
            changes[f"fleets.{name}.data.values"] = drawn.fillna(0.0).to_numpy()
    return edit(module.current(), changes)


def _normals(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def _draw_states(module: StateSpace, generator: torch.Generator) -> None:
    dynamics, parameters = module.dynamics, module.parameter_vector()
    log_n, log_f = module.log_n, module.log_f
    steps = dynamics.f_steps(parameters, _normals(generator, *log_f[1:].shape))
    log_f[1:] = log_f[0] + steps.cumsum(0)
    f = log_f.exp() @ dynamics.f_at_age
    noise = dynamics.n_steps(parameters, _normals(generator, *log_n[1:].shape))
    for before, parent in enumerate(dynamics.parents.tolist()):
        now, z = log_n[before + 1], f[before] + dynamics.mortality[before]
        older = torch.cat(dynamics.survivors(log_n[before], z)) + noise[before, 1:]
        now[1:] = older.clamp(min=_LEAST_LOG)
        level = parameters[dynamics.level_slots[before]]
        spawning = dynamics.spawning(log_n[parent], f[parent], parent)
        now[0] = dynamics.recruits(parameters, level, log_n[before, 0], spawning) + noise[before, 0]


def _draw_data(module: StateSpace, generator: torch.Generator) -> Tensor:
    parameters, expected = module.parameter_vector(), module.expected()
    errors = _normals(generator, len(expected))
    for name, whitening in module.correlation_of.items():
        own = torch.tensor(np.flatnonzero(module.design.rows["fleet"] == name))
        years = errors[own].reshape(-1, len(whitening.identity))
        errors[own] = correlated(years, whitening, parameters).flatten()
    values = expected + errors * module.observer.log_sd(parameters, expected).exp()
    shared = module.shared_sd * (module.shared_root @ _normals(generator, len(module.shared_rows)))
    return values.index_add(0, module.shared_rows, shared).clamp(_LEAST_LOG, -_LEAST_LOG).exp()

"""The joint density of a state-space model's states and data.

Every term is a normal density, so the model is one vector of standardized errors with their log
SDs: the steps of log N, the steps of log F, the observations, and the shared errors of indices.
Where a year's ages are correlated, a term is that of an age given the younger ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.parts._tree import edit
from torchassess.assessment.population._arrays import register
from torchassess.assessment.state_space.parts._fleets import AtAgeFleet
from torchassess.assessment.state_space.parts._groups import group_name
from torchassess.assessment.state_space.parts._stock import (
    StateSpaceModel,
)
from torchassess.assessment.state_space.population._design import SLOTS, ObservationPlan
from torchassess.assessment.state_space.population._dynamics import StateDynamics
from torchassess.assessment.state_space.population._observer import Observer
from torchassess.assessment.state_space.population._slots import ZERO, Slots
from torchassess.assessment.state_space.population._whitening import Whitening, whitening
from torchassess.inference import Parameter as Declaration

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class NormalTerms(NamedTuple):
    """Each term's standardized error, and the log of the SD that standardized it."""

    error: Tensor
    log_sd: Tensor


class CorrelatedRun(NamedTuple):
    """A run of terms, whose rows of ages have this correlation."""

    size: int
    whitening: Whitening | None


class StateSpace(nn.Module):
    """A model that is `spelled_out` and has its states.

    Attributes
    ----------
    estimates
        The free parameters, named by `free`. One that no term depends on is held, and `idle`.
    log_n, log_f : (years, ages), (years, groups of ages)
    missing, shared
        The logarithms of the design's missing values, and the shared errors of its indices.
    observations : slice
        The terms that are the design's rows.
    term_years
        Each term's year; that of a shared error is the first.
    """

    held: Tensor
    order: Tensor
    log_values: Tensor
    missing_rows: Tensor
    shared_rows: Tensor
    shared_sd: Tensor
    shared_root: Tensor
    process_slots: Tensor

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        self.specification, self.slots = model, Slots(model)
        self.design = ObservationPlan(model, self.slots)
        self.dynamics = StateDynamics(model, self.slots)
        self.observer = Observer(self.design, self.dynamics.f_at_age)
        self.needs_spawning = self.dynamics.shape_slot is not None or any(
            getattr(fleet, "measure", None) == "spawning" for fleet in model.fleets.values()
        )
        self._lay_out_terms()
        self._lay_out_parameters()
        self._lay_out_random_effects()

    def _lay_out_terms(self) -> None:
        model, rows, dynamics = self.specification, self.design.rows, self.dynamics
        later = np.array(model.years[1:])
        self.correlations = nn.ModuleList()
        self.correlation_of: dict[str, Whitening] = {}
        sizes = {name: len(getattr(dynamics, f"{name}_sd_slots")) for name in "nf"}
        blocks = [CorrelatedRun(len(later) * sizes["n"], None)]
        blocks.append(CorrelatedRun(len(later) * sizes["f"], dynamics.f_whitening))
        for name, fleet in model.fleets.items():
            own = None
            if isinstance(fleet, AtAgeFleet):
                path, ages = f"fleets.{name}.correlation", model.ages_of(fleet)
                own = whitening(path, fleet.correlation, ages, self.slots)
            if own is not None:
                self.correlation_of[name] = own
                self.correlations.append(own)
            blocks.append(CorrelatedRun(int((rows["fleet"] == name).sum()), own))
        self.blocks = _merged(blocks)
        first = blocks[0].size + blocks[1].size
        self.observations = slice(first, first + len(rows))
        shared = np.full(len(self.design.shared_covariance), model.first_year)
        steps = [later.repeat(size) for size in sizes.values()]
        self.term_years = np.concatenate([*steps, rows["year"], shared])
        slots = [dynamics.n_sd_slots.repeat(len(later)), dynamics.f_sd_slots.repeat(len(later))]
        register(self, process_slots=torch.cat(slots))

    def _lay_out_parameters(self) -> None:
        parts = self.slots.parts
        used = self.used_slots(np.ones(len(self.design.rows), bool), self.specification.last_year)
        free = np.array([False, *(not part.fixed for part in parts.values())])
        self.free_slots = np.flatnonzero(free & used)
        names = ["", *parts]
        self.free = [names[slot] for slot in self.free_slots]
        self.idle = [names[slot] for slot in np.flatnonzero(free & ~used)]
        held, values = np.flatnonzero(~(free & used)), self.slots.values()
        self.estimates = nn.Parameter(torch.tensor(values[self.free_slots]))
        register(self, held=values[held], order=np.argsort(np.r_[self.free_slots, held]))
        self.priors = {self.slots[name]: one.prior for name, one in parts.items() if one.prior}

    def _lay_out_random_effects(self) -> None:
        model, rows = self.specification, self.design.rows
        assert model.states is not None
        columns = [group[0] - model.first_age for group in model.fishing_groups]
        f = np.array(model.states.f)[:, columns]
        self.log_n = nn.Parameter(torch.tensor(np.log(model.states.numbers)))
        self.log_f = nn.Parameter(torch.tensor(np.log(np.where(f > 0, f, 0.1))))
        shared_rows = np.flatnonzero(rows["shared_sd"])
        register(
            self,
            log_values=rows["log_value"].fillna(0.0).to_numpy(),
            missing_rows=np.flatnonzero(rows["log_value"].isna()),
            shared_rows=shared_rows,
            shared_sd=rows["shared_sd"].to_numpy()[shared_rows],
            shared_root=np.linalg.cholesky(self.design.shared_covariance),
        )
        self.random = ["log_n", "log_f"]
        if len(self.missing_rows):
            with torch.no_grad():
                self.missing = nn.Parameter(self.expected()[self.missing_rows])
            self.random.append("missing")
        if len(shared_rows):
            self.shared = nn.Parameter(torch.zeros_like(self.shared_sd))
            self.random.append("shared")

    def used_slots(self, kept: np.ndarray, last_year: int) -> np.ndarray:
        """Which parameters matter to the design's `kept` rows, or to the steps to `last_year`."""
        rows = self.design.rows[kept & self.design.rows["log_value"].notna()]
        used = np.array([False, *(not name.startswith("fleets.") for name in self.slots.parts)])
        levels = self.dynamics.level_slots.numpy(force=True)
        used[levels] = False
        used[levels[: last_year - self.specification.first_year]] = True
        used[self.process_slots.numpy(force=True)] = True
        used[rows[list(SLOTS)].to_numpy()] = True
        if self.dynamics.f_whitening is None:
            used[1:] &= [not name.startswith("fishing.correlation.") for name in self.slots.parts]
        for name in set(rows["fleet"]) & set(self.correlation_of):
            used[self.correlation_of[name].slots.numpy(force=True)] = True
        used[ZERO] = False
        return used

    def forward(self) -> Tensor:
        """The joint negative log density."""
        error, log_sd = self.terms()
        return self.with_priors(0.5 * (error @ error) + log_sd.sum() + len(error) * HALF_LOG_TWO_PI)

    def with_priors(self, total: Tensor) -> Tensor:
        """Add the parameters' priors to a negative log density."""
        for slot, prior in self.priors.items():
            total = total + prior.penalty(self.parameter_vector()[slot])
        return total

    def parameter_vector(self) -> Tensor:
        """Every parameter, in the order of `slots`."""
        return torch.cat([self.estimates, self.held]).gather(0, self.order)

    def expected(self) -> Tensor:
        """The expected logarithm of each of the design's rows, but for any shared error."""
        f, z, spawning = self._rates()
        return self.observer.expected(self.parameter_vector(), self.log_n, f, z, spawning)

    def recruitment_errors(self) -> Tensor:
        """Log recruitment less its mean, from the second year on."""
        _, z, spawning = self._rates()
        return self._n_steps(self.parameter_vector(), z, spawning)[:, 0]

    def terms(self, log_values: Tensor | None = None) -> NormalTerms:
        """All terms; with `log_values`, for other observations than the design's."""
        parameters, (f, z, spawning) = self.parameter_vector(), self._rates()
        expected = self.observer.expected(parameters, self.log_n, f, z, spawning)
        observed = self.log_values if log_values is None else log_values
        if "missing" in self.random:
            observed = observed.scatter(0, self.missing_rows, self.missing)
        if "shared" in self.random:
            observed = observed.scatter_add(0, self.shared_rows, -self.shared_sd * self.shared)
        steps = [self._n_steps(parameters, z, spawning), self.log_f[1:] - self.log_f[:-1]]
        gaps = torch.cat([*(step.flatten() for step in steps), observed - expected])
        log_sd = torch.cat(
            [parameters.gather(0, self.process_slots), self.observer.log_sd(parameters, expected)]
        )
        return self._decorrelated(parameters, gaps * (-log_sd).exp(), log_sd)

    def _rates(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """F and Z at age, and spawning biomass if the density needs it."""
        f = self.log_f.exp() @ self.dynamics.f_at_age
        spawning = self.dynamics.spawning(self.log_n, f) if self.needs_spawning else None
        return f, f + self.dynamics.mortality, spawning

    def _n_steps(self, parameters: Tensor, z: Tensor, spawning: Tensor | None) -> Tensor:
        dynamics, before = self.dynamics, self.log_n[:-1]
        parents = None if spawning is None else spawning.gather(0, dynamics.parents)
        level = parameters.gather(0, dynamics.level_slots)
        recruits = dynamics.recruits(parameters, level, before[:, 0], parents)
        return self.log_n[1:] - torch.cat(
            [recruits[:, None], *dynamics.survivors(before, z[:-1])], 1
        )

    def _decorrelated(self, parameters: Tensor, scaled: Tensor, log_sd: Tensor) -> NormalTerms:
        errors, shrinkage = [], []
        pieces = scaled.split([block.size for block in self.blocks])
        for piece, (size, correlation) in zip(pieces, self.blocks, strict=True):
            if correlation is None:
                errors.append(piece)
                shrinkage.append(self.held.new_zeros(size))
                continue
            matrix, log_diagonal = correlation(parameters)
            errors.append((piece.reshape(-1, len(matrix)) @ matrix).flatten())
            shrinkage.append(log_diagonal.repeat(size // len(matrix)))
        log_sd = log_sd - torch.cat(shrinkage)
        if "shared" in self.random:
            root, shared = self.shared_root, self.shared[:, None]
            errors.append(torch.linalg.solve_triangular(root, shared, upper=False)[:, 0])
            log_sd = torch.cat([log_sd, root.diagonal().log()])
        return NormalTerms(torch.cat(errors), log_sd)

    def derived(self) -> dict[str, Tensor]:
        """The time series."""
        dynamics, numbers, f = self.dynamics, self.log_n.exp(), self.log_f.exp()
        return {
            "spawning_biomass": dynamics.spawning(self.log_n, f @ dynamics.f_at_age),
            "recruitment": numbers[:, 0],
            "total_biomass": (numbers * dynamics.weight).sum(1),
            "fishing_mortality": f @ dynamics.mean_f,
        }

    def components(self) -> dict[str, Tensor]:
        """The parts of the joint negative log density: the processes, each fleet, and priors."""
        error, log_sd = self.terms()
        terms, rows = 0.5 * error * error + log_sd + HALF_LOG_TWO_PI, self.design.rows
        numbers = terms[: self.log_n[1:].numel()].reshape(self.log_n[1:].shape)
        found = {
            "recruitment": numbers[:, 0].sum(),
            "survival": numbers[:, 1:].sum(),
            "fishing": terms[numbers.numel() : self.observations.start].sum(),
        }
        observed = terms[self.observations].index_add(
            0, self.shared_rows, terms[self.observations.stop :]
        )
        for name, own in rows.groupby("fleet", sort=False).indices.items():
            found[f"fleets.{name}"] = observed[own].sum()
        return found | ({"priors": self.with_priors(terms.new_zeros(()))} if self.priors else {})

    def declarations(self) -> dict[str, Declaration]:
        """Each torch parameter's bounds and labels, as the inference layer takes them."""
        model, rows = self.specification, self.design.rows
        groups = [group_name(group) for group in model.fishing_groups]
        labels = {
            "log_n": [f"log_n[{y}, {age}]" for y in model.years for age in model.ages],
            "log_f": [f"log_f[{y}, {group}]" for y in model.years for group in groups],
        }
        for name in self.random[2:]:
            own = rows.iloc[getattr(self, f"{name}_rows").tolist()]
            labels[name] = [
                f"fleets.{fleet}.{name}[{year}{'' if np.isnan(age) else f', {age:g}'}]"
                for fleet, year, age in own[["fleet", "year", "age"]].itertuples(index=False)
            ]
        random = {name: Declaration(labels=own) for name, own in labels.items()}
        return {"estimates": self.parameter_declaration(), **random}

    def parameter_declaration(self) -> Declaration:
        """The bounds and labels of `estimates`."""
        limits = np.array([self.slots.limits(name) for name in self.free]).reshape(-1, 2)
        return Declaration(lower=limits[:, 0], upper=limits[:, 1], labels=self.free)

    def current(self) -> StateSpaceModel:
        """The model with the present values of its parameters and states."""
        values = zip(self.free, self.estimates.tolist(), strict=True)
        changes: dict[str, Any] = {f"{name}.value": value for name, value in values}
        changes["states.numbers"] = self.log_n.exp().tolist()
        changes["states.f"] = (self.log_f.exp() @ self.dynamics.f_at_age).tolist()
        return edit(self.specification, changes)


def _merged(blocks: list[CorrelatedRun]) -> list[CorrelatedRun]:
    """Join neighbours that have no correlation."""
    merged = blocks[:1]
    for block in blocks[1:]:
        if block.whitening is None and merged[-1].whitening is None:
            merged[-1] = CorrelatedRun(merged[-1].size + block.size, None)
        else:
            merged.append(block)
    return merged

"""A whole run: start or resume, warm up, draw, and save on the way."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TypedDict

import numpy as np
import torch

from torchassess._errors import FitError, InputError
from torchassess.inference.hmc._audit import Audit
from torchassess.inference.hmc._checkpoint import Arrays, State, read_checkpoint, write_checkpoint
from torchassess.inference.hmc._kernel import Chains, transition
from torchassess.inference.hmc._replayed import replaying
from torchassess.inference.hmc._target import Target
from torchassess.inference.hmc._warmup import Tuning, adapt, trajectory

_STATS = {
    "acceptance_rate": float,
    "diverging": bool,
    "energy": float,
    "lp": float,
    "n_steps": int,
    "step_size": float,
}


@dataclass(frozen=True)
class SamplingProgress:
    """How far a run has come. Iterations count warm-up; divergences count only kept draws."""

    iteration: int
    total: int
    warming_up: bool
    step_size: float
    divergences: int


class Options(TypedDict, total=False):
    """The keywords of `Sampler`, for the ``sample`` methods that pass them on."""

    chains: int
    draws: int
    warmup: int
    seed: int
    target_acceptance: float
    checkpoint: str | os.PathLike[str] | None
    checkpoint_seconds: float
    progress: Callable[[SamplingProgress], None] | None


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """The settings of a run; `torchassess.inference.Fit.sample` describes them."""

    chains: int = 8
    draws: int = 1000
    warmup: int = 300
    seed: int = 0
    target_acceptance: float = 0.8
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_seconds: float = 15.0
    progress: Callable[[SamplingProgress], None] | None = None

    def __post_init__(self) -> None:
        for name, least in {"chains": 1, "draws": 8, "warmup": 0, "seed": 0}.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) < 2**63:
                raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
        if not 0 < self.target_acceptance < 1:
            raise InputError(
                f"The target acceptance must lie between 0 and 1; got {self.target_acceptance}."
            )

    def run(self, target: Target) -> tuple[Arrays, Arrays]:
        """The draws, each (chains, draws, elements), and the statistics, each (chains, draws)."""
        first = _disperse(target, self.chains, np.random.default_rng([self.seed, 0]))
        state, kept = self._begin(target, first)
        with replaying(target, first.position) as quicker:
            self._finish(Audit(target, quicker, state), kept)
        draws = {name: kept[f"draws/{name}"][:, : self.draws] for name in target.labels}
        return draws, {name: kept[f"stats/{name}"][:, : self.draws] for name in _STATS}

    @property
    def _identity(self) -> dict[str, float]:
        """The settings that a resumed run must share. It may ask for more draws."""
        names = ("chains", "warmup", "seed", "target_acceptance")
        return {name: getattr(self, name) for name in names}

    def _begin(self, target: Target, first: Chains) -> tuple[State, Arrays]:
        if self.checkpoint is not None and Path(self.checkpoint).exists():
            state, earlier = read_checkpoint(Path(self.checkpoint), target, self._identity)
        else:
            state, earlier = State(0, first, Tuning.initial(first, target.dense)), {}
        shape = (self.chains, max(self.draws, state.iteration - self.warmup))
        kept: Arrays = {f"stats/{name}": np.zeros(shape, kind) for name, kind in _STATS.items()}
        for name, labels in target.labels.items():
            kept[f"draws/{name}"] = np.zeros((*shape, len(labels)))
        for name in earlier.keys() & kept.keys():
            kept[name][:, : earlier[name].shape[1]] = earlier[name]
        return state, kept

    def _finish(self, audit: Audit, kept: Arrays) -> None:
        saved, total = -math.inf, self.warmup + self.draws
        try:
            while audit.state.iteration < total:
                self._iterate(audit, kept)
                is_due = time.monotonic() - saved >= self.checkpoint_seconds
                if is_due or audit.is_due or audit.state.iteration == total:
                    audit.settle()
                if is_due:
                    self._save(audit.proved, kept)
                    saved = time.monotonic()
                self._report(audit.state, kept)
        except KeyboardInterrupt:
            audit.settle()
            raise
        finally:
            self._save(audit.proved, kept)

    def _iterate(self, audit: Audit, kept: Arrays) -> None:
        """One transition. Its random numbers depend on the seed and iteration alone."""
        target, state = audit.target, audit.state
        iteration, tuning = state.iteration, state.tuning
        random = np.random.default_rng([self.seed, iteration + 1])
        step_size, steps = trajectory(tuning, iteration, self.warmup, random)
        chains, outcome = transition(target, state.chains, tuning.metric, step_size, steps, random)
        if iteration < self.warmup:
            tuning = adapt(tuning, chains, outcome, iteration, self.warmup, self.target_acceptance)
            audit.advance(State(iteration + 1, chains, tuning), outcome.proposal, {})
            return
        recorded = target.record(chains.position)
        row = {f"draws/{name}": value for name, value in recorded.items()}
        row["stats/acceptance_rate"], row["stats/energy"] = outcome.acceptance, outcome.energy
        row["stats/diverging"] = outcome.diverging
        row["stats/lp"] = -chains.potential - chains.excess
        draw = iteration - self.warmup
        for name, value in row.items():
            kept[name][:, draw] = value.numpy(force=True)
        kept["stats/n_steps"][:, draw], kept["stats/step_size"][:, draw] = steps, step_size
        audit.advance(State(iteration + 1, chains, tuning), outcome.proposal, recorded)

    def _save(self, state: State, kept: Arrays) -> None:
        if self.checkpoint is not None:
            done = max(state.iteration - self.warmup, 0)
            so_far = {name: array[:, :done] for name, array in kept.items()}
            write_checkpoint(Path(self.checkpoint), state, so_far, self._identity)

    def _report(self, state: State, kept: Arrays) -> None:
        if self.progress is not None:
            self.progress(
                SamplingProgress(
                    iteration=state.iteration,
                    total=self.warmup + self.draws,
                    warming_up=state.iteration <= self.warmup,
                    step_size=math.exp(state.tuning.log_step),
                    divergences=int(kept["stats/diverging"].sum()),
                )
            )


def _disperse(target: Target, count: int, random: np.random.Generator) -> Chains:
    """Draws from the Laplace approximation, drawn inward where the density is far below it."""
    normals = random.standard_normal((count, target.dimension))
    position = torch.tensor(normals, device=target.device)
    origin = Chains.at(target, torch.zeros_like(position))
    centre = origin.potential + origin.excess
    for _ in range(30):
        chains = Chains.at(target, position)
        plausible = chains.potential + chains.excess - centre < target.dimension + 10
        plausible &= chains.potential.isfinite() & chains.gradient.isfinite().all(1)
        if plausible.all():
            return chains
        position = torch.where(plausible[:, None], position, 0.7 * position)
    raise FitError(
        "The posterior density or its gradient is not finite near the estimates, so the chains "
        "cannot start. Check the fit first."
    )

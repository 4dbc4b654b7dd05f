"""A stock model on the inference layer, and the result of fitting it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import InputError
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.population._dynamics import Run
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._samples import DataFit
from torchassess.assessment.population._states import StatePopulation, has_states
from torchassess.inference import Fit, Model, OnStep

Device = torch.device | str | None


@dataclass(frozen=True)
class Context:
    """Where a fit runs, and whom it tells of its progress."""

    device: Device = None
    progress: Callable[[str], None] | None = None

    def reporter(self, stage: str) -> OnStep:
        """A callback for the optimiser that names the `stage`."""
        if (show := self.progress) is None:
            return None
        return lambda step: show(
            f"{stage}, step {step.iteration}: objective {step.value:.4f}, "
            f"gradient {step.max_gradient:.1e}"
        )

    def within(self, task: str) -> "Context":
        """The same, for one of several fits."""
        if (show := self.progress) is None:
            return self
        return replace(self, progress=lambda line: show(f"{task}: {line}"))


def inference_model(
    model: StockModel,
    *,
    integrate: bool,
    device: Device = None,
    module: type[Population] = Population,
    states: bool = True,
) -> Model:
    """The model with all its deviations as random effects or, unless `integrate`, with none.

    With `states`, random survival is integrated through the log numbers at age where it can be.
    """
    if integrate and states and has_states(model):
        module = StatePopulation
    population = module(model, device=device, derivative_order=3 if integrate else 2)
    declared = population.inference_parameters()
    if not declared:  # Everything is fixed, and the inference layer learns the device from this.
        anchor = torch.zeros((), dtype=torch.float64, device=device)
        population.register_parameter("anchor", torch.nn.Parameter(anchor, requires_grad=False))
    random = population.recruitment_deviation_names + population.parameter_deviation_names
    if not integrate:
        random = ()
    for name in random:
        declared[name] = replace(declared[name], lower=-np.inf, upper=np.inf)
    return Model(population, random=random, parameters=declared)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit, with what the method has to say of it."""

    fit: Fit
    notes: tuple[str, ...] = ()

    @property
    def module(self) -> Population:
        """The module, which still holds the starting values."""
        module = self.fit.model.module
        assert isinstance(module, Population)
        return module

    @cached_property
    def model(self) -> StockModel:
        """The model as it was fitted, at the estimates."""
        return self.apply(lambda module: module.current())

    @cached_property
    def components(self) -> dict[str, float]:
        """The parts of the joint negative log density, each with its emphasis."""
        return {k: float(v) for k, v in self.apply(lambda module: module.components()).items()}

    @cached_property
    def comparisons(self) -> dict[str, DataFit]:
        """Each set of data beside its expected values."""
        return self.apply(lambda module: module.comparisons())

    @cached_property
    def plugin(self) -> dict[str, np.ndarray]:
        """The derived quantities at the estimates."""
        derived = self.apply(lambda module: module.derived())
        return {name: value.numpy(force=True) for name, value in derived.items()}

    def apply(self, function: Callable[[Population], Any]) -> Any:
        """``function(module)`` at the estimates, without derivatives."""
        with torch.no_grad(), self._sharing_the_run():
            return self.fit.apply(function)

    @cached_property
    def _run(self) -> Run:
        with torch.no_grad():
            return self.fit.apply(lambda module: module.run())

    @contextmanager
    def _sharing_the_run(self) -> Iterator[None]:
        """Dozens of results start from the run at the estimates. Importance draws lie elsewhere."""
        module, before = self.module, self.module.known_run
        try:
            module.known_run = self._run if self.fit.effective_sample_size is None else None
            yield
        finally:
            module.known_run = before

    def delta(
        self,
        function: Callable[[Population], Mapping[str, Tensor]],
        *,
        errors: bool = True,
        correct: bool = False,
    ) -> pd.DataFrame:
        """Quantities with delta-method errors, from no more orders of derivatives than they need.

        With `correct`, they are means over any random effects, and not values at their mode.
        """
        correct = correct and bool(self.fit.model.random)
        module, order = self.module, self.module.derivative_order
        if errors:
            _ = self.fit.covariance  # It needs every order, so it is computed and kept first.
        try:
            module.derivative_order = 2 if correct else 1
            with self._sharing_the_run():
                table = self.fit.derived(function, correct=correct, errors=errors and "delta")
        finally:
            module.derivative_order = order
        return table[["estimate", "se"]]

    def deviations(self, *, errors: bool = True) -> pd.DataFrame:
        """``year``, ``estimate`` and ``se`` of the recruitment deviations."""
        years = self.module.deviation_years
        if not years:
            raise InputError(
                "The model has no recruitment deviations. Give recruitment.deviations their years."
            )
        table = self.delta(lambda module: {"deviation": module.run().deviations}, errors=errors)
        return table.reset_index(drop=True).assign(year=years)[["year", "estimate", "se"]]

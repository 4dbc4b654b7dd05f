"""A fitted stock model as a target for the sampler."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from torchassess._wording import listed
from torchassess.assessment.fitting._estimate import Estimate, inference_model
from torchassess.assessment.fitting._methods import Laplace
from torchassess.assessment.fitting._tables import SERIES
from torchassess.assessment.parts._priors import LognormalPrior
from torchassess.assessment.parts._recruitment import RecruitmentDeviations
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit, estimables
from torchassess.assessment.population._dynamics import Run
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._samples import Scene
from torchassess.assessment.population._simulate import as_direct
from torchassess.assessment.population._value_terms import CatchTerm
from torchassess.inference import (
    Batched,
    Check,
    FullTarget,
    Model,
    ModuleTarget,
    RandomEffectsTarget,
    Target,
    joint_of,
    report,
    solution_of,
)

# Trajectories are steered as if the catches that drive F had at least this log SD.
_STEERING_CATCH_SD = 0.1


class AssessmentTarget(Target):
    """The posterior of the fitted model, with its deviations under their true normal density.

    Sampling integrates over the deviations, so the whole bias adjustment applies in every year
    (Methot & Taylor 2011). σR is sampled if the fit estimated it.

    Where σR is held, the chains move in log recruitment, which spares solving for it. The map from
    the deviations is triangular with a unit diagonal, so the posterior is the same.

    A catch that drives F has no misfit until the stock cannot give it, and then a very steep one.
    Most of that wall is made the target's `excess`.

    `states` is as for `inference_model`. Only derived quantities then keep their meaning.
    """

    def __init__(self, estimate: Estimate, *, random_only: bool, states: bool = False) -> None:
        prepared, _ = Laplace().prepare(estimate.model)
        holds_sigma = random_only or prepared.recruitment.sigma.fixed
        runs = {
            name: part
            for name, part in estimables(prepared).items()
            if holds_sigma and isinstance(part, RecruitmentDeviations) and not part.fixed
        }
        inferred = inference_model(
            as_direct(_with_true_medians(prepared), list(runs)),
            integrate=random_only or not holds_sigma or bool(estimate.fit.model.random),
            device=solution_of(estimate.fit).point.device,
            states=states,
        )
        module = inferred.module
        assert isinstance(module, Population)
        inner = self._inner = _module_target(inferred, module, random_only)
        module.derivative_order = 1
        joint, self._withheld = joint_of(inferred), _catch_walls(module)
        self._excess = Batched(partial(joint.apply, self._withheld_misfit))
        self._at_once = Batched(partial(joint.apply, self._measured))
        if self.excess(joint.layout.tensor([[0.0] * inner.dimension])) > 0.1:
            self._withheld = {}  # The estimate lies in the wall, so the wall must steer.
        for name, emphasis in self._withheld.items():
            module.terms[name].emphasis -= emphasis
        self._direct = {
            f"{name}.values": [module.deviation_years.index(year) for year in part.years]
            for name, part in runs.items()
        }
        self.dimension, self.dense, self.device = inner.dimension, inner.dense, inner.device
        self.labels, self.derived_labels = inner.labels, inner.derived_labels
        self.findings = _departures(estimate.model, prepared) + inner.findings

    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self._inner.potential(position)

    def height(self, position: Tensor) -> Tensor:
        return self._inner.height(position)

    @torch.no_grad()
    def excess(self, position: Tensor) -> Tensor:
        if not self._withheld:
            return super().excess(position)
        return self._excess(self._inner.natural(position)[0])

    def record(self, position: Tensor) -> dict[str, Tensor]:
        recorded = self._inner.record(position)
        for name, columns in self._direct.items():
            recorded[name] = recorded["recruitment_deviation"][:, columns]
        return recorded

    def measure(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the fixed effects held: the height, the excess and the `SERIES`, from one run."""
        found = self._at_once(self._inner.natural(position)[0])
        return found[:, 0], found[:, 1], found[:, 2:]

    def _measured(self, module: Population) -> Tensor:
        run = module.run()
        height, series = torch.stack([*module.components(run).values()]).sum(), module.derived(run)
        excess = self._withheld_misfit(module, run) if self._withheld else torch.zeros_like(height)
        return torch.cat([height[None], excess[None], *(series[name] for name in SERIES)])

    def _withheld_misfit(self, module: Population, run: Run | None = None) -> Tensor:
        scene = Scene(module.dynamics, run or module.run())
        return torch.stack(
            [w * module.terms[name](scene).terms.sum() for name, w in self._withheld.items()]
        ).sum()


def _catch_walls(module: Population) -> dict[str, float]:
    """The emphasis to withhold from each series of catches that drives F."""
    return {
        name: term.emphasis * max(0.0, 1 - (float(term.sd.min()) / _STEERING_CATCH_SD) ** 2)
        for name, term in module.terms.items()
        if isinstance(term, CatchTerm) and term.drives_f
    }


def _module_target(inferred: Model, module: Population, random_only: bool) -> ModuleTarget:
    if random_only:
        return RandomEffectsTarget(solution_of(inferred.at()), subscripts=_years(module))
    joint = joint_of(inferred)
    start = joint.layout.to_natural(joint.layout.start())
    return FullTarget(joint, start, subscripts=_years(module), confined=_confined(module))


def _with_true_medians(model: StockModel) -> StockModel:
    """In a fit a lognormal prior is a penalty that lacks the density's factor 1 / x.

    Lowering its log median by log_sd² puts that factor back.
    """
    priors = {name: getattr(part, "prior", None) for name, part in estimables(model).items()}
    changes = {
        f"{name}.prior.median": prior.median * math.exp(-(prior.log_sd**2))
        for name, prior in priors.items()
        if isinstance(prior, LognormalPrior)
    }
    return edit(model, changes)


def _years(module: Population) -> Mapping[str, Sequence[int]]:
    years = list(module.specification.years)
    series = {name: years for name, values in module.derived().items() if values.ndim == 1}
    return series | {"recruitment_deviation": module.deviation_years}


def _confined(module: Population) -> set[str]:
    """The torch parameters whose priors are inside the module."""
    parts = estimables(module.specification)
    with_priors = {f"{name}.value" for name, part in parts.items() if getattr(part, "prior", None)}
    return {*with_priors, *module.recruitment_deviation_names, *module.parameter_deviation_names}


def _departures(fitted: StockModel, sampled: StockModel) -> Check:
    before, after = fitted.recruitment, sampled.recruitment
    changes = {
        "the bias adjustment is 1 in every year": before.bias_adjustment != after.bias_adjustment,
        "recruitment deviations have their normal density": before.penalty != after.penalty
        or before.emphasis != after.emphasis,
        "they need not sum to zero": [run.sum_to_zero for run in before.runs]
        != [run.sum_to_zero for run in after.runs],
        "deviations have no bounds": [(run.lower, run.upper) for run in before.runs]
        != [(run.lower, run.upper) for run in after.runs],
    }
    if made := [change for change, applies in changes.items() if applies]:
        return report("model", "note", f"Unlike in the fit, {listed(made)}.")
    return Check()

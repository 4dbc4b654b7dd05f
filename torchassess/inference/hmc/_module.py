"""Any module's posterior as a target for the sampler, with dense whitening."""

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import InputError
from torchassess.inference._batching import Batched
from torchassess.inference._checks import Check, report
from torchassess.inference._derivatives import gradient
from torchassess.inference.hmc._posterior import Posterior, check_propriety, check_start
from torchassess.inference.hmc._run import Sampler
from torchassess.inference.hmc._target import Target
from torchassess.inference.hmc._unconstrained import Unconstrained
from torchassess.inference.hmc._whitening import Rescaling, covariance_root, indices
from torchassess.inference.laplace.module._fitting import solve
from torchassess.inference.laplace.module._importance import ImportanceMarginal
from torchassess.inference.laplace.module._solution import Solution
from torchassess.inference.parameters._layout import (
    FreeSpread,
    Parameter,
    ParameterLayout,
    element_labels,
)
from torchassess.inference.problems.module._joint import Derive, Joint, Quantities

# The most coordinates whose covariance warm-up refines.
_MOST_DENSE = 600

Subscripts = Mapping[str, Sequence[object]] | None


class ModuleTarget(Target):
    """What the two modes share: the batched density, and the recording of draws.

    `subscripts` name the elements of derived quantities, by year say, in place of their positions.

    Attributes
    ----------
    derived_labels
        The names of the derived quantities' elements, in the order of `Fit.derived`.
    findings
        What is known against the posterior before any draw.
    """

    runs_user_code = True

    def __init__(
        self,
        joint: Joint,
        point: Tensor,
        sampled: slice,
        derive: Derive | None,
        subscripts: Subscripts,
    ) -> None:
        self.device, self.findings = point.device, Check()
        self.dimension = len(point[sampled])
        self.dense = min(self.dimension, _MOST_DENSE)
        self._sampled, self._density = sampled, Batched(joint.at_natural)
        labels: dict[str, list[str]] = {}
        for element in joint.layout.elements[sampled]:
            labels.setdefault(element.parameter, []).append(element.label)
        self._derived: Batched | None = None
        self.derived_labels: list[str] = []
        if derive is not None or hasattr(joint.module, "derived"):
            quantities = Quantities.of(joint, derive, joint.layout.to_natural(point))
            self._derived = Batched(partial(joint.apply, quantities.flat))
            for name, shape in quantities.shapes.items():
                key = f"derived.{name}" if name in labels else name
                labels[key] = element_labels(key, shape)
                if subscripts and name in subscripts:
                    labels[key] = [f"{key}[{each}]" for each in subscripts[name]]
                self.derived_labels += labels[key]
        self.labels = labels

    @abstractmethod
    def natural(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Every free element on its natural scale, and the map's log Jacobian, for a batch."""

    @torch.enable_grad()
    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        source = position.detach().requires_grad_()
        value = self.height(source)
        return value.detach(), gradient(value, source)

    def height(self, position: Tensor) -> Tensor:
        natural, log_jacobian = self.natural(position)
        return self._density(natural) - log_jacobian

    @torch.no_grad()
    def record(self, position: Tensor) -> dict[str, Tensor]:
        natural, _ = self.natural(position)
        values = natural[:, self._sampled]
        if self._derived is not None:
            values = torch.cat([values, self._derived(natural)], dim=1)
        pieces = values.split([len(labels) for labels in self.labels.values()], dim=1)
        return dict(zip(self.labels, pieces, strict=True))


class RandomEffectsTarget(ModuleTarget):
    """The random effects, with the fixed effects at their estimates."""

    def __init__(
        self, fit: Solution, derive: Derive | None = None, *, subscripts: Subscripts = None
    ) -> None:
        if fit.joint.layout.random_count == 0:
            raise InputError("The model has no random effects. Sample all its parameters instead.")
        super().__init__(fit.joint, fit.point, fit.joint.random, derive, subscripts)
        self._mode, self._axes = fit.natural, fit.axes

    def natural(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self._mode + position @ self._axes, position.new_zeros(len(position))

    def measure(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The height, the excess and the derived values."""
        assert self._derived is not None
        values = self._derived(self.natural(position)[0])
        return self.height(position), self.excess(position), values


class FullTarget(ModuleTarget):
    """Every free parameter. One with no prior is uniform between its bounds, on its own scale.

    `confined` names the parameters that are known to have priors inside the module.
    """

    def __init__(
        self,
        joint: Joint,
        natural: Tensor,
        derive: Derive | None = None,
        *,
        subscripts: Subscripts = None,
        confined: Collection[str] = (),
    ) -> None:
        layout = joint.layout
        if not layout.elements:
            raise InputError("Every parameter of the model is fixed: there is nothing to sample.")
        super().__init__(joint, layout.to_working(natural), slice(None), derive, subscripts)
        scaled = {member for spread in layout.spreads for member in spread.members}
        inner = sorted(scaled.union(range(layout.fixed_count, len(layout.elements))))
        self._module = Unconstrained(joint, natural, inner)
        names = [layout.labels[index] for index in self._module.order]
        outer = len(names) - len(inner)
        options = {
            "outer": Parameter(labels=names[:outer]),
            "inner": Parameter(labels=names[outer:]),
        }
        whole = Joint(self._module, ParameterLayout(self._module, ["inner"], options, {}))
        centre = self._centre = Solution(*solve(whole, 1e-2, 50))
        point, self._axes, self._tangents = centre.point, centre.axes, centre.marginal.tangents[0]
        hessian = point.new_tensor(centre.hessian)
        self._root = covariance_root(hessian, widest=100 + point[:outer].abs())
        # Effects that are given two standard deviations follow only one.
        spreads = {s.members: s for s in layout.spreads if s.members and s.index not in inner}
        self._rescalings = [(spread, self._rescaling(spread)) for spread in spreads.values()]
        self.findings = _check_priors(joint, confined) + _check_centre(centre)

    def natural(self, position: Tensor) -> tuple[Tensor, Tensor]:
        centre, outer = self._centre, len(self._root)
        move = position[:, :outer] @ self._root
        mean = centre.point + move @ self._tangents
        noise = position[:, outer:] @ self._axes
        point, log_jacobian = mean + noise, position.new_zeros(len(position))
        for spread, rescaling in self._rescalings:
            at, log_sd = rescaling.members, self._log_sd(spread, mean)
            log_ratio = (log_sd - self._log_sd(spread, centre.point))[:, None]
            effects, log_volume = rescaling(
                mean[:, at], noise[:, at], move[:, rescaling.index, None], log_ratio
            )
            point, log_jacobian = point.index_copy(1, at, effects), log_jacobian + log_volume
        natural, log_slopes = self._module.natural(point)
        return natural, log_jacobian + log_slopes.sum(1)

    def _log_sd(self, spread: FreeSpread, point: Tensor) -> Tensor:
        value = self._module.natural(point)[0][..., spread.index]
        return value if spread.is_log else value.abs().log()

    @torch.enable_grad()
    def _rescaling(self, spread: FreeSpread) -> Rescaling:
        order, source = self._module.order, self._centre.point.clone().requires_grad_()
        index, log_sd = order.index(spread.index), self._log_sd(spread, source)
        members = indices([order.index(member) for member in spread.members], source)
        log_slopes = self._module.natural(source)[1][list(spread.members)]
        sd = (log_sd - log_slopes).detach().exp()
        return Rescaling(self._centre, index, members, sd, gradient(log_sd, source)[index])


def sample_fit(
    fit: Solution,
    derive: Derive | None,
    random_only: bool,
    sampler: Sampler,
    subscripts: Subscripts = None,
) -> Posterior:
    """`Fit.sample`."""
    if random_only:
        target: ModuleTarget = RandomEffectsTarget(fit, derive, subscripts=subscripts)
    else:
        target = FullTarget(fit.joint, fit.natural, derive, subscripts=subscripts)
    estimates = partial(fast_estimates, fit, derive, target.derived_labels)
    findings = check_start(fit.check()) + target.findings
    return Posterior(*sampler.run(target), target.labels, estimates, findings)


def fast_estimates(fit: Solution, derive: Derive | None, names: Sequence[str]) -> pd.DataFrame:
    """The plug-in estimates of the derived quantities, and the corrected ones if there are any."""
    quantities = Quantities.of(fit.joint, derive, fit.natural)
    estimate, _, plugin, _ = fit.derived(quantities, correct=True, errors=False).numpy(force=True).T
    columns = {"name": names, "plugin": plugin}
    if fit.joint.layout.random_count:
        columns["importance" if isinstance(fit.marginal, ImportanceMarginal) else "epsilon"] = (
            estimate
        )
    return pd.DataFrame(columns)


def _check_priors(joint: Joint, confined: Collection[str]) -> Check:
    """A parameter that some standard deviation scales has a prior inside the module."""
    layout = joint.layout
    spreads = {spread.index for spread in layout.spreads}
    scaled = {member for spread in layout.spreads for member in spread.members}
    flat = [
        index
        for index, element in enumerate(layout.elements[joint.fixed])
        if element.prior is None
        and element.parameter not in confined
        and math.isinf(element.upper - element.lower)
    ]
    return check_propriety(
        [layout.labels[index] for index in flat if index not in spreads | scaled],
        [layout.labels[index] for index in flat if index in spreads],
    )


def _check_centre(centre: Solution) -> Check:
    """A density with no peak, even with its Jacobian, levels off or grows in some direction."""
    if centre.max_gradient < 0.1 and centre.hessian_check.ok:
        return Check()
    causes = " ".join(finding.message for finding in centre.check().findings)
    return report(
        "improper",
        "warning",
        f"The posterior may be improper: no peak of it was found. {causes}",
        "Give the parameters named priors, or both bounds.",
    )

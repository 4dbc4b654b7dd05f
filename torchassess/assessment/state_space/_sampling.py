"""The posterior of a state-space model.

The likelihood levels off as an SD nears zero or a correlation nears one, so a flat prior on the
scale of the fit would put its weight there. A parameter of those kinds that has no prior is
uniform as an SD, or as a correlation.
"""

from functools import partial

import numpy as np
from torch import Tensor

from torchassess.assessment.fitting._tables import SERIES
from torchassess.assessment.population._arrays import register
from torchassess.assessment.state_space.fitting._estimate import StateSpaceEstimate
from torchassess.assessment.state_space.parts._stock import StateSpaceModel
from torchassess.assessment.state_space.population._module import StateSpace
from torchassess.assessment.state_space.population._slots import setting_of
from torchassess.inference import (
    FunnelTarget,
    Model,
    Posterior,
    Sampler,
    check_start,
    fast_estimates,
    joint_of,
    sample_fit,
    solution_of,
)


class _WithUniformPriors(StateSpace):
    spreads: Tensor
    rhos: Tensor
    gaps: Tensor

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__(model)
        parts = self.slots.parts
        kinds = np.array(["" if parts[name].prior else setting_of(name) for name in self.free])
        register(
            self,
            spreads=np.isin(kinds, ["log_sd", "log_extra_sd"]) * 1.0,
            rhos=(kinds == "atanh_rho") * 1.0,
            gaps=(kinds == "log_gap") * 1.0,
        )

    def forward(self) -> Tensor:
        """Less the logs of the slopes of exp(x), tanh(x) and ½ to the power exp(x)."""
        values = self.estimates
        log_slopes = (
            values * (self.spreads + self.gaps)
            - 2 * (values * self.rhos).cosh().log()
            - np.log(2) * (values * self.gaps).exp()
        )
        return super().forward() - log_slopes.sum()


def sample_state_space(
    estimate: StateSpaceEstimate, sampler: Sampler, *, random_only: bool
) -> Posterior:
    """Run the chains from a fit's estimate."""
    solution, years = solution_of(estimate.fit), dict.fromkeys(SERIES, estimate.model.years)
    if random_only or not estimate.module.free:
        return sample_fit(solution, None, True, sampler, years)
    module = _WithUniformPriors(estimate.model).to(solution.natural.device)
    joint = joint_of(Model(module, random=module.random, parameters=module.declarations()))
    scales = [name for name in module.free if setting_of(name) in ("log_sd", "atanh_rho")]
    target = FunnelTarget(joint, solution.natural, scales, subscripts=years)
    estimates = partial(fast_estimates, solution, None, target.derived_labels)
    findings = check_start(solution.check()) + target.findings
    return Posterior(*sampler.run(target), target.labels, estimates, findings)

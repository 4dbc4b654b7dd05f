"""Checks of a state-space fit, beside those of the inference layer."""

import numpy as np

from torchassess._wording import listed
from torchassess.assessment.checks._series import check_one_unit, check_sentinels
from torchassess.assessment.state_space.fitting._estimate import StateSpaceEstimate
from torchassess.assessment.state_space.parts._groups import group_name
from torchassess.assessment.state_space.parts._stock import StateSpaceModel
from torchassess.assessment.state_space.population._slots import setting_of
from torchassess.inference import Check, Finding, report

_COLLAPSED_SD, _HIGHEST_F = 0.01, 5.0


def check_inputs(model: StateSpaceModel) -> Check:
    """What looks like a slip in the data: a code for a missing value, or a change of unit."""
    findings: list[Finding] = []
    for name, fleet in model.fleets.items():
        place, years = f"fleets.{name}", fleet.data.year
        values = np.array(fleet.data.value if fleet.kind == "index" else fleet.data.values)
        values = values.reshape(len(years), -1)
        findings += check_one_unit(f"The total of {place}", years, values.sum(1))
        for column in values.T:
            findings += check_sentinels(place, years, column, "Make it missing: write NA, or 0.")
    weights = model.by_year(model.biology.weight)
    findings += check_one_unit("biology.weight", model.years, weights.sum(1))
    return Check(tuple(dict.fromkeys(findings)))


def check_state_space(estimate: StateSpaceEstimate) -> Check:
    """All checks of a fit."""
    own = check_inputs(estimate.model) + _check_spreads(estimate) + _check_states(estimate)
    return estimate.fit.check() + own


def _check_spreads(estimate: StateSpaceEstimate) -> Check:
    values = zip(estimate.module.free, estimate.fit.values["estimates"].tolist(), strict=True)
    collapsed = [
        name
        for name, value in values
        if setting_of(name) == "log_sd"
        and value < np.log(_COLLAPSED_SD)
        and not estimate.module.slots.is_rescaled(name)
    ]
    if not collapsed:
        return Check()
    return report(
        "variance",
        "warning",
        f"{listed(collapsed)} gives an SD under {_COLLAPSED_SD:g}. The data cannot tell that "
        "variation from the others, and the errors of the results may be too small.",
        "Let those ages share an SD with others, or give it a prior.",
    )


def _check_states(estimate: StateSpaceEstimate) -> Check:
    model, found = estimate.model, Check()
    assert model.states is not None
    years, f = np.array(model.years), np.array(model.states.f)
    if (high := (f > _HIGHEST_F).any(1)).any():
        found += report(
            "fishing",
            "warning",
            f"F is above {_HIGHEST_F:g} at some age in {group_name(years[high])}.",
            "Check the catches of those years, or let that age share its F with the one before.",
        )
    errors = estimate.fit.random_effects()["se"].to_numpy()[: f.size].reshape(f.shape)
    if (vague := errors[:, 0] > 1).any():
        found += report(
            "epsilon",
            "warning",
            f"Log recruitment has an error above 1 in {group_name(years[vague])}. The epsilon "
            "correction is first order, so it understates the mean there.",
            "Sample the posterior for these years.",
        )
    return found

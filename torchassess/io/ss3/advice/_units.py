"""The units of ``starter.ss`` as those of reporting."""

from typing import Any

from torchassess.assessment import StockModel
from torchassess.io.ss3.advice._benchmarks import gives_msy, other_target
from torchassess.io.ss3.files._folder import ModelFiles

_F_UNITS = {1: "biomass", 2: "numbers", 3: "full", 4: "pooled_ages", 5: "mean_of_ages"}
_COMPLEMENT, _RATIO = 4, 5


def reporting(files: ModelFiles, model: StockModel, notes: list[str]) -> dict[str, Any] | None:
    """Return the settings of ``[reporting]``, and add to `notes` what is left out."""
    if not model.fisheries:
        return None
    starter, benchmarks = files.starter, files.forecast.benchmarks
    targets: dict[float, str | None] = {0: None, 1: "spr", 3: other_target(benchmarks)}
    depletions: dict[float, str | None] = {0: None, 1: "first_year_unfished", 3: "first_year"}
    improved = starter.benchmark_biology_in_recruitment
    depletions |= {4: "last_year", 6: depletions[1] if improved else "unfished"}
    if gives_msy(files, model):
        targets[2] = depletions[2] = "msy"
    spr_basis = starter.spr_basis
    if not benchmarks.method:  # Stock Synthesis then has nothing to divide by.
        depletions |= dict.fromkeys((2, 6), depletions[1])
        spr_basis = _RATIO if spr_basis in (1, 2, 3) else spr_basis
    fields: dict[str, Any] = {"summary_age": min(starter.summary_age, model.last_age)}

    def refuse(quantity: str, setting: str, code: float) -> None:
        notes.append(
            f"reported_{quantity} is left out: {setting} {code:g} in starter.ss is not supported."
        )

    if starter.f_units and starter.f_basis not in targets:
        refuse("f", "F basis", starter.f_basis)
    elif starter.f_units:
        oldest = max(model.last_age - 2, 0)
        ages = [age if 0 <= age <= oldest else oldest for age in starter.f_ages or ()]
        fields |= {"f": _F_UNITS[starter.f_units], "f_over": targets[starter.f_basis]}
        fields["f_ages"] = sorted(ages) or None
    if spr_basis in (_COMPLEMENT, _RATIO):
        fields["spr"] = "ratio" if spr_basis == _RATIO else "complement"
    elif spr_basis not in targets:
        refuse("spr", "SPR basis", spr_basis)
    elif spr_basis:
        fields |= {"spr": "complement", "spr_over": targets[spr_basis]}
    if starter.depletion_basis not in depletions:
        refuse("depletion", "depletion basis", starter.depletion_basis)
    elif starter.depletion_basis and starter.depletion_fraction <= 0:
        refuse("depletion", "a depletion denominator of", starter.depletion_fraction)
    elif starter.depletion_basis:
        fields["depletion"] = depletions[starter.depletion_basis]
        fields["depletion_share"] = starter.depletion_fraction
    return fields

"""All that a Stock Synthesis folder says beyond its model. No forecast stops it from opening."""

from torchassess._errors import InputError
from torchassess.assessment import Plan, Settings, StockModel, explained
from torchassess.io.ss3._translate import Translation
from torchassess.io.ss3.advice._benchmarks import reference_basis
from torchassess.io.ss3.advice._plan import PlanReader
from torchassess.io.ss3.advice._units import reporting
from torchassess.io.ss3.files._folder import ModelFiles

_MENDED_SURVIVAL = 24
_REPRODUCED = "They are reproduced as published: base no advice on them. A fit gives the true ones."
_MENDED = "These are, so they differ from that run's."


def read_settings(
    files: ModelFiles, translation: Translation, *, as_published: bool = False
) -> tuple[Settings, list[str]]:
    """Return the settings, and notes that name each one that is not followed.

    `as_published` reproduces reference points that the folder's release got wrong.
    """
    model, notes = translation.model, list[str]()
    basis = reference_basis(files, model, notes)
    if model.recruitment.curve.kind == "survival" and translation.release < _MENDED_SURVIVAL:
        basis["old_survival_equilibrium"] = as_published
        notes.append(
            "Before 3.30.24, Stock Synthesis's reference points for spawner-recruit curve 7 were "
            f"not equilibria of the curve. {_REPRODUCED if as_published else _MENDED}"
        )
    fields = {
        "method": "penalized",
        "provisional_sigma": True,
        "provisional_sds": True,
        "reference_points": basis,
        "reporting": reporting(files, model, notes),
        "forecast": _plan(files, model, notes),
    }
    with explained("forecast.ss"):
        settings = Settings.model_validate(fields)
    labels = settings.reporting.labels(settings.reference_points) if settings.reporting else {}
    units = "".join(f" {name} is {label}." for name, label in labels.items())
    notes.append(
        "fishing_mortality is the sum of the fleets' fully selected F."
        + f" In the units of starter.ss:{units}" * bool(units)
    )
    run = [f"{name} {value:g}" for name, value in files.starter.run_settings.items() if value]
    notes.append(
        "Not applied, as they steer Stock Synthesis's own program: starter.ss's choice of reports "
        f"and of years with errors{''.join(f', {each}' for each in run)}."
    )
    return settings, notes


def _plan(files: ModelFiles, model: StockModel, notes: list[str]) -> Plan | None:
    if not files.forecast.years or not model.fisheries:
        return None
    reader = PlanReader(files, model, notes)
    fields = reader.fields()
    reason = f"These are not supported: {'; '.join(dict.fromkeys(reader.refusals))}."
    if not reader.refusals:
        try:
            with explained("Its plan", fields):
                plan = Plan.model_validate(fields)
            plan.require_fit_to(model)
        except InputError as error:
            reason = " ".join(str(error).split())
        else:
            return plan
    notes.append(f"forecast.ss is read, but its forecast is not run. {reason}")
    return None

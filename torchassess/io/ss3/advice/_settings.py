"""All that a Stock Synthesis folder says beyond its model. No forecast stops it from opening."""

from torchassess._errors import InputError
from torchassess.assessment import Plan, Settings, StockModel, explained
from torchassess.io.ss3._translate import Translation
from torchassess.io.ss3.advice._benchmarks import reference_basis
from torchassess.io.ss3.advice._plan import PlanReader
from torchassess.io.ss3.advice._units import reporting
from torchassess.io.ss3.files._folder import ModelFiles

_MENDED_SURVIVAL = 24
_REPRODUCED = "That is reproduced at its own estimates, so take advice from a fit, which mends it."
_MENDED = "That is mended here, so the results differ from its own."


def read_settings(
    files: ModelFiles, translation: Translation, *, as_published: bool = False
) -> tuple[Settings, list[str]]:
    """Return the settings, and notes that name each one that is not followed.

    `as_published` repeats the mistakes in that program's reference points and forecast.
    """
    model, notes = translation.model, list[str]()
    basis = reference_basis(files, model, notes)
    for setting, slip in _slips(translation).items():
        basis[setting] = as_published
        notes.append(f"{slip} {_REPRODUCED if as_published else _MENDED}")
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


def _slips(translation: Translation) -> dict[str, str]:
    """The mistakes that Stock Synthesis makes with this model, by the setting that repeats each."""
    model, found = translation.model, {}
    if model.recruitment.curve.kind == "survival" and translation.release < _MENDED_SURVIVAL:
        found["old_survival_equilibrium"] = (
            "Before 3.30.24, Stock Synthesis's reference points for spawner-recruit curve 7 were "
            "not equilibria of the curve."
        )
    spreads = [one.growth.spread for one in model.biology.values() if one.growth]
    varies = any(spread.young.value != spread.old.value for spread in spreads)
    if varies and model.length_bins and len(model.groups) > len(model.biology):
        found["last_settlers_spread"] = (
            "In its benchmarks and forecast, Stock Synthesis gives all recruits the spread of "
            "length of those that settle last."
        )
    return found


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

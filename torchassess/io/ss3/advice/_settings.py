"""All that a Stock Synthesis folder says beyond its model. No forecast stops it from opening."""

from dataclasses import replace

from torchassess._errors import InputError
from torchassess.assessment import ForecastPlan, Settings, explained
from torchassess.io.ss3._translate import Translation
from torchassess.io.ss3.advice._benchmarks import reference_basis
from torchassess.io.ss3.advice._plan import PlanReader
from torchassess.io.ss3.advice._slips import (
    MISREAD_YEARS,
    UNTAKEN_CATCH,
    misread_benchmarks,
    other_slips,
    repeatable_slips,
)
from torchassess.io.ss3.advice._units import reporting
from torchassess.io.ss3.files._folder import ModelFiles

_REPRODUCED = "That is reproduced at its own estimates, so take advice from a fit, which mends it."
_MENDED = "That is mended here, so the results differ from its own."


def read_settings(
    files: ModelFiles, translation: Translation, *, as_published: bool = False
) -> tuple[Settings, list[str]]:
    """Return the settings, and notes that name each one that is not followed.

    `as_published` repeats the mistakes in that program's reference points and forecast.
    """
    model, notes = translation.model, list[str]()
    if (misread := misread_benchmarks(files, translation)) is not None:
        repeated = as_published and files.named_release == translation.release
        notes.append(f"{MISREAD_YEARS} {_REPRODUCED if repeated else _MENDED}")
        if repeated:
            files = replace(files, forecast=replace(files.forecast, benchmarks=misread))
    basis = reference_basis(files, model, notes)
    basis["short_msy_search"] = as_published and "msy_limit" in basis
    for setting, slip in repeatable_slips(files, translation).items():
        basis[setting] = as_published
        notes.append(f"{slip} {_REPRODUCED if as_published else _MENDED}")
    notes += [f"{slip} {_MENDED}" for slip in other_slips(files, translation)]
    fields = {
        "method": "penalized",
        "provisional_sigma": True,
        "provisional_sds": True,
        "reference_points": basis,
        "reporting": reporting(files, model, notes),
        "forecast": _plan(files, translation, notes, as_published=as_published),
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


def _plan(
    files: ModelFiles, translation: Translation, notes: list[str], *, as_published: bool
) -> ForecastPlan | None:
    model = translation.model
    if not files.forecast.years or not model.fisheries:
        return None
    reader = PlanReader(files, model, notes)
    fields, shared = reader.fields(), reader.fishing_seasons()
    if as_published and "ramp" in (rule := fields.get("rule") or {}):
        rule["joins"] = 10.0 if translation.release < 24 else 100.0
    given = (row for row in fields.get("fixed", ()) if row.get("catch"))
    untaken = [row for row in given if (row["fleet"], row["season"]) not in shared]
    if untaken and translation.release < 16:
        notes.append(f"{UNTAKEN_CATCH} {_REPRODUCED if as_published else _MENDED}")
        for row in untaken if as_published else ():
            row["catch"] = 0.0
    reason = f"These are not supported: {'; '.join(dict.fromkeys(reader.refusals))}."
    if not reader.refusals:
        try:
            with explained("Its plan", fields):
                plan = ForecastPlan.model_validate(fields)
            plan.require_fit_to(model)
        except InputError as error:
            reason = " ".join(str(error).split())
        else:
            return plan
    notes.append(f"forecast.ss is read, but its forecast is not run. {reason}")
    return None

"""The spawner-recruit curve, its deviations and the initial state."""

import numpy as np

from torchassess.assessment import BiasRamp
from torchassess.io.ss3.files._parameters import DeviationVector
from torchassess.io.ss3.translation._biology import age_zero_spawns
from torchassess.io.ss3.translation._context import INITIAL_REGIME, RECRUITMENT, Fields, Reading
from torchassess.io.ss3.translation._parameters import is_constant, series
from torchassess.io.ss3.translation._settlement import settlements

_RICKER, _BEVERTON_HOLT, _MEAN, _FLAT_TOP, _SURVIVAL = 2, 3, 4, 6, 7
_FROM_R0 = 3
_RAMP_YEARS = ("rise_start", "rise_end", "fall_start", "fall_end")


def recruitment(context: Reading) -> Fields:
    """Return the recruitment."""
    given = context.control.recruitment
    _check_options(context)
    curves: dict[int, Fields] = {
        _RICKER: {"kind": "ricker", "beta": given.shape[0]},
        _BEVERTON_HOLT: {"kind": "beverton_holt", "steepness": given.shape[0]},
        _FLAT_TOP: {"kind": "beverton_holt", "steepness": given.shape[0], "flat_top": True},
    }
    if given.curve == _SURVIVAL:
        fraction, power = given.shape
        curves[_SURVIVAL] = {"kind": "survival", "fraction": fraction, "power": power}
        curves[_SURVIVAL]["adjust_twice"] = context.older_than(22)
    runs = {
        "early_deviations": given.early,
        "deviations": given.main,
        "late_deviations": given.late,
    }
    fields = {name: _run(context, run) for name, run in runs.items()}
    emphasis = context.emphasis(RECRUITMENT)
    if (main := fields["deviations"]) and given.deviation_type == 1 and given.main.phase > 0:
        main["sum_to_zero"] = True
        main["values"] = [value - np.mean(main["values"]) for value in main["values"]]
    if late := fields["late_deviations"]:
        if not emphasis:
            context.refuse("late recruitment deviations with a recruitment lambda of 0")
        late["emphasis"] = given.late_emphasis / (emphasis or 1)
    return {
        "log_r0": given.log_r0,
        "curve": curves.get(given.curve, {"kind": "mean"}),
        "sigma": given.sigma,
        "autocorrelation": None if is_constant(given.autocorrelation, 0) else given.autocorrelation,
        "regime": None if is_constant(given.regime, 0) else given.regime,
        **fields,
        "bias_adjustment": _bias(context, [run for name, run in runs.items() if fields[name]]),
        "penalty": "adjusted",
        "emphasis": emphasis,
        "settlements": settlements(context),
        "age_zero_spawns": age_zero_spawns(context),
        "added_spawning": 0.1,
    }


def _check_options(context: Reading) -> None:
    given, forecast = context.control.recruitment, context.files.forecast
    if given.curve not in (_RICKER, _BEVERTON_HOLT, _MEAN, _FLAT_TOP, _SURVIVAL):
        context.refuse(f"spawner-recruit curve {given.curve}")
    if given.curve == _SURVIVAL:
        if _regime_acts(context) and not context.older_than(22):
            context.refuse("SR_regime, which curve 7 ignores", given.regime.place)
        fished = given.steepness_in_initial_equilibrium and context.control.fishing.initial
        if fished and context.older_than(24):
            context.refuse("curve 7 in a fished initial equilibrium, which 3.30.24 corrected")
    if given.deviation_type > _FROM_R0 or (
        given.deviation_type == _FROM_R0 and given.curve == _SURVIVAL
    ):
        what = f"recruitment deviations of type {given.deviation_type}"
        context.refuse(what + " with curve 7" * (given.deviation_type == _FROM_R0))
    for one in (given.log_r0, *given.shape):
        if one.variation is not None:
            context.refuse(f"time variation in {one.label}", one.place)
    has_late = bool(forecast.years) and given.last_main_year < context.size.end_year
    scaled = forecast.recruitment_option == 1 and forecast.recruitment_multiplier != 1
    replaced = scaled or forecast.recruitment_option in (2, 3, 4)
    if has_late and replaced and (given.curve != _SURVIVAL or context.older_than(22)):
        what = f"forecast recruitment option {forecast.recruitment_option}"
        context.refuse(f"{what}, which also applies to the years after the main deviations")
    _check_bias_code(context)
    if given.deviation_type and not is_constant(given.autocorrelation, 0):
        # Stock Synthesis counts the late deviations twice, and the forecast's must be free.
        skips = given.early.phase < 0 <= given.main.phase and len(given.early.years)
        if has_late or skips or given.main.phase < 0 or (forecast.years and given.late.phase < 0):
            context.refuse("recruitment autocorrelation with late or fixed deviations")


def _regime_acts(context: Reading) -> bool:
    """Say whether the regime does more than shift the initial state."""
    regime, start = context.control.recruitment.regime, context.size.start_year
    if (variation := regime.variation) is None:
        return not is_constant(regime, 0)
    others = variation.block_pattern < 0 or variation.environment_variable or variation.deviations
    return bool(others) or any(last >= start for _, last in variation.blocks)


def _bias_code(context: Reading) -> float:
    """Return the greatest adjustment, or its code. Before 3.30.15 every negative one is -1."""
    code = context.control.recruitment.maximum_adjustment
    return -1.0 if code < 0 and code != -1 and context.older_than(15) else code


def _check_bias_code(context: Reading) -> None:
    given, has_forecast = context.control.recruitment, bool(context.files.forecast.years)
    if _bias_code(context) != -1 or not given.deviation_type:
        return
    if has_forecast and given.late.written_phase >= 0:
        what = f"a bias adjustment of {given.maximum_adjustment:g}, which reaches into the forecast"
        context.refuse(f"{what}; write -2, which keeps it out from 3.30.15 on")
    runs = [given.early, given.main, *[given.late] * has_forecast]
    held = any(len(run.years) and run.written_phase < 0 for run in runs)
    if held and context.older_than(15) and not context.older_than(11):
        context.refuse(
            "a negative bias adjustment with fixed deviations, which 3.30.11 to 3.30.14 adjust too"
        )


def _run(context: Reading, run: DeviationVector) -> Fields | None:
    """Return a run of deviations, unless it is held at zero with no bias adjustment."""
    given = context.control.recruitment
    if run is given.late and not context.files.forecast.years:
        return None
    direct = given.deviation_type == _FROM_R0 and run is not given.late
    matters = direct or run.phase >= 0 or run.values.any() or _adjusted_years(context, run)
    fields = series(context, run) if matters else None
    return fields and fields | {"direct": direct}


def _adjusted_years(context: Reading, run: DeviationVector) -> list[int]:
    given = context.control.recruitment
    years = [year for year in run.years.tolist() if year <= context.size.end_year]
    return [year for year in years if run.written_phase >= 0 or year in given.listed_years]


def _bias(context: Reading, runs: list[DeviationVector]) -> Fields:
    given = context.control.recruitment
    ramp = {
        **dict(zip(_RAMP_YEARS, given.ramp_years, strict=True)),
        "maximum": given.maximum_adjustment,
    }
    share = {-1.0: 1.0, -2.0: 1.0, -3.0: 0.0}.get(_bias_code(context))
    adjusted = [year for run in runs for year in _adjusted_years(context, run)]
    if given.curve == _MEAN or not (adjusted and given.deviation_type):
        return {"kind": "constant", "share": 0.0}
    shares = [BiasRamp.model_validate(ramp).at(y) if share is None else share for y in adjusted]
    earlier = (s for y, s in zip(adjusted, shares, strict=True) if y < context.size.start_year)
    if given.deviation_type == _FROM_R0 and any(earlier):
        context.refuse("deviations of type 3 with a bias adjustment before the first year")
    if len(adjusted) == sum((run.years <= context.size.end_year).sum() for run in runs):
        return {"kind": "ramp", **ramp} if share is None else {"kind": "constant", "share": share}
    return {"kind": "yearly", "year": adjusted, "share": shares}


def initial_state(context: Reading) -> Fields:
    """Return the initial state. A regime that varies shifts it, by its value in the year before."""
    given, year = context.control.recruitment, context.size.start_year - 1
    fields: Fields = {"on_curve": given.steepness_in_initial_equilibrium}
    regime, variation = given.regime, given.regime.variation
    if variation is None:
        return fields
    multiplies = variation.environment_link == 1 or (
        variation.blocks and not variation.block_function
    )
    if regime.phase >= 0 or regime.value or multiplies:
        context.refuse(
            "a varying SR_regime that is multiplied, or whose base is not 0", regime.place
        )
    for (first, last), offset in zip(variation.blocks, variation.block_parameters, strict=False):
        if first <= year <= last:
            fields["log_offset"] = offset
    for row in context.data.environment.tuples("year", "variable", "value"):
        if row[:2] == (year, variation.environment_variable) and row[2]:
            fields |= {"slope": variation.environment_parameters[0], "covariate": row[2]}
    if len(fields) > 1:
        penalized = given.deviation_type > 0 or len(given.early.years) > 0
        fields["offset_emphasis"] = penalized * context.emphasis(INITIAL_REGIME)
        fields["last_mortality"] = True
    return fields

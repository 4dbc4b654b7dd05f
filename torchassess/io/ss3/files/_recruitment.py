"""The control file's spawner-recruit curve and recruitment deviations."""

from dataclasses import dataclass

from torchassess.io.ss3.files._data import Dimensions
from torchassess.io.ss3.files._parameters import (
    FIXED,
    DeviationVector,
    ParameterLine,
    ParameterReader,
)

_CURVE_LABELS = {
    2: ("SR_Ricker_beta",),
    3: ("SR_BH_steep",),
    4: ("SR_SCAA_null",),
    5: ("SR_hockey_infl", "SR_hockey_min_R"),
    6: ("SR_BH_flat_steep",),
    7: ("SR_surv_zfrac", "SR_surv_Beta"),
    8: ("SR_steepness", "SR_Shepherd_c"),
    9: ("SR_RkrPower_steep", "SR_RkrPower_gamma"),
    10: ("SR_BH_steep_derived", "SR_BH_ln(alpha)", "SR_BH_ln(beta)"),
}


@dataclass(frozen=True)
class RecruitmentSection:
    """The curve, its parameters and the deviations from it.

    Attributes
    ----------
    shape
        The curve's parameters after ln R0; steepness, for Beverton-Holt.
    deviation_type
        0 none; 1 main deviations sum to zero; 2 they need not; 3 and 4 are deviations from R0.
    early, main, late
        Any may be empty. `late` runs through the forecast.
    last_main_year
        After it the forecast's rule for recruitment applies, even with no deviations.
    late_emphasis
        The weight of the late deviations' penalty before the last phase.
    ramp_years, maximum_adjustment
        The bias adjustment's four break points and its plateau (or a negative code).
    listed_years
        Those whose starting deviations the file gives.
    """

    curve: int
    steepness_in_initial_equilibrium: bool
    log_r0: ParameterLine
    shape: list[ParameterLine]
    sigma: ParameterLine
    regime: ParameterLine
    autocorrelation: ParameterLine
    deviation_type: int
    early: DeviationVector
    main: DeviationVector
    late: DeviationVector
    last_main_year: int
    late_emphasis: float
    ramp_years: tuple[float, ...]
    maximum_adjustment: float
    listed_years: tuple[int, ...]


def read_recruitment(
    reader: ParameterReader, size: Dimensions, last_year: int
) -> RecruitmentSection:
    """Read from the curve's code to the list of starting deviations.

    A phase of 0 in `late` stands for one after the last, and is resolved by the caller.
    """
    tokens = reader.tokens
    curve = tokens.choice("the spawner-recruit curve", _CURVE_LABELS)
    in_equilibrium = tokens.integer("the switch for steepness in the initial equilibrium") != 0
    tokens.integer("the unused spawner-recruit option")
    labels = ["SR_LN(R0)", *_CURVE_LABELS[curve], "SR_sigmaR", "SR_regime", "SR_autocorr"]
    log_r0, *shape, sigma, regime, autocorrelation = reader.full("SRparm", labels)
    sigma.variation = autocorrelation.variation = None  # Stock Synthesis never varies these.
    reader.variations("SRparm")

    kind = tokens.choice("the type of recruitment deviations", range(5))
    oldest = size.start_year - size.max_age
    first = max(tokens.integer("the first main deviation year"), oldest)
    last = min(tokens.integer("the last main deviation year"), size.last_fitted_year)
    if kind and last < first:
        tokens.fail(f"the main recruitment deviations end in {last}, before they start in {first}.")
    phase = tokens.integer("the phase of the main deviations")
    options = [0, -4, 0, 1, size.start_year - 1000, oldest, last, size.end_year + 1, 1, 0, -5, 5, 0]
    settings = [float(value) for value in options]
    if tokens.choice("the switch for advanced recruitment options", (0, 1)):
        settings = tokens.numbers(13, "the advanced recruitment options").tolist()
    early_first, early_phase, late_phase = (int(value) for value in settings[:3])
    cycle, listed, bounds = int(settings[9]), int(settings[12]), (settings[10], settings[11])
    if kind and early_first >= first:
        tokens.fail("the early recruitment deviations must start before the main ones.")
    if early_first <= 0:
        early_first += first

    def series(label: str, start: int, end: int, phase: int) -> DeviationVector:
        if not kind:
            return DeviationVector.zeros(label, 0, -1, FIXED, *bounds)
        return DeviationVector.zeros(label, start, end, phase, *bounds)

    early = series("Early_RecrDev", max(early_first, oldest), first - 1, early_phase)
    if not kind and early_first < first:  # These stay in the .par file.
        early = DeviationVector.zeros(
            "Early_RecrDev", max(early_first, oldest), first - 1, -4, *bounds
        )
    main = series("Main_RecrDev", first, last, phase)
    late = series("Late_RecrDev", last + 1, last_year, late_phase)
    if cycle > 0:
        tokens.unsupported("a cycle in recruitment")
        reader.full("recdev_cycle_parm", (f"RecrDev_Cycle_{k + 1}" for k in range(cycle)))
    rows = tokens.table("the starting deviations", ["year:i", "value"], count=listed)
    for year, value in zip(rows["year"], rows["value"], strict=True):
        for deviations in (early, main, late):
            deviations.values[deviations.years == year] = value
    return RecruitmentSection(
        curve,
        in_equilibrium,
        log_r0,
        shape,
        sigma,
        regime,
        autocorrelation,
        kind,
        early,
        main,
        late,
        last,
        settings[3],
        tuple(settings[4:8]),
        settings[8],
        tuple(rows["year"].tolist()),
    )

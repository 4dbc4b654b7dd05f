"""``starter.ss``: the names of the other files, and settings of the run."""

from dataclasses import dataclass

from torchassess.io.ss3.files._tokens import Tokens

_END = 3.30


@dataclass(frozen=True)
class Starter:
    """The settings that bear on a result.

    `benchmark_biology_in_recruitment` is None in files from before 3.30.24. `run_settings` names
    those that steer Stock Synthesis's own program, each with its value.
    """

    data_file: str
    control_file: str
    start_from_par: bool
    priors_on_fixed_parameters: bool
    soft_bounds: bool
    last_phase: int
    jitter: float
    retrospective_offset: int
    summary_age: int
    depletion_basis: float
    depletion_fraction: float
    spr_basis: int
    f_units: int
    f_ages: tuple[int, int] | None
    f_basis: float
    benchmark_biology_in_recruitment: bool | None
    run_settings: dict[str, float]


def read_starter(tokens: Tokens) -> Starter:
    """Parse a starter file of any 3.30 release."""
    data_file = tokens.word("the data file's name")
    control_file = tokens.word("the control file's name")
    start_from_par = tokens.choice("the source of starting values", (0, 1)) == 1
    tokens.integer("the screen display")
    if tokens.integer("the report detail") == 3:
        tokens.table("the list of reports", ["report"], ends=lambda first: first == -999)
    tokens.numbers(3, "the trace settings")
    all_priors = tokens.integer("the switch for priors on fixed parameters") > 0
    soft_bounds = tokens.integer("the switch for soft bounds") > 0
    run = {"data files to write": float(tokens.integer("the number of bootstrap files"))}
    last_phase = tokens.integer("the last phase")
    run["MCMC burn-in"], run["thinning"] = tokens.numbers(2, "the MCMC burn-in and thinning")
    jitter = tokens.number("the jitter fraction")
    tokens.numbers(2, "the years with standard errors")
    tokens.numbers(tokens.count("the number of extra years with errors"), "the extra years")
    run["convergence criterion"] = tokens.number("the convergence criterion")
    retrospective = tokens.integer("the retrospective year", -1000, 1000)
    summary_age = tokens.count("the youngest age of summary biomass")
    depletion_basis = tokens.number("the depletion basis")
    depletion_fraction = tokens.number("the depletion denominator's fraction")
    spr_basis = tokens.integer("the SPR basis")
    f_units = tokens.choice("the units of reported F", range(6))
    f_ages = None
    if f_units in (4, 5):
        f_ages = (tokens.integer("the first age of F"), tokens.integer("the last age of F"))
    f_basis = tokens.number("the basis of reported F")
    return Starter(
        data_file,
        control_file,
        start_from_par,
        all_priors,
        soft_bounds,
        last_phase,
        jitter,
        retrospective,
        summary_age,
        depletion_basis,
        depletion_fraction,
        spr_basis,
        f_units,
        f_ages,
        f_basis,
        _read_ending(tokens, run),
        run,
    )


def _read_ending(tokens: Tokens, run: dict[str, float]) -> bool | None:
    """Read the lines that later releases added; return the compatibility flag."""
    if tokens.number("the MCMC output detail") == 999:
        tokens.fail(
            "this is a Stock Synthesis 3.24 model. Convert it to 3.30 with ss_trans, then retry."
        )
    run["age-length key tolerance"] = tokens.number("the age-length key tolerance")
    if (seed := tokens.number("the seed, or the closing 3.30")) == _END:
        return None
    run["seed"] = max(seed, 0)
    flag = tokens.number("the compatibility flag, or the closing 3.30")
    if flag == _END:
        return None
    if tokens.number("the closing 3.30") != _END:
        tokens.fail("expected the closing 3.30. Only Stock Synthesis 3.30 files can be read.")
    return flag >= 1

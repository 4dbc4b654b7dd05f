"""Edits of the reference models that exercise the options which those models do not use.

    python -m tests.io.ss3.variants SS3_EXECUTABLE SHARED_FOLDER [NAME ...]

runs Stock Synthesis on each for a few steps, and records what it moved and what it found.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from tests.io.ss3.reference import summary
from torchassess.io.ss3.files._folder import read_files
from torchassess.io.ss3.files._parameters import DeviationVector

RECORDS = Path(__file__).with_name("variants.json")
COMPONENTS = {
    "catch": "Catch",
    "initial_catch": "Equil_catch",
    "survey": "Survey",
    "discard": "Discard",
    "mean_size": "Mean_body_wt",
    "length_comp": "Length_comp",
    "age_comp": "Age_comp",
    "size_at_age": "Size_at_age",
    "size_comp": "Gen_Size_Comp",
    "recruitment": "Recruitment",
    "initial_recruitment": "InitEQ_regime",
    "late_recruitment": "Forecast_Recruitment",
    "priors": "Parm_priors",
    "soft_bounds": "Parm_softbounds",
    "parameter_deviations": "Parm_devs",
}


def line(label, *new, file="control.ss", count=1):
    """Replace the line of values whose comment holds `label`."""
    return file, rf"^[^#\n]*\d[^#\n]*#.*{re.escape(label)}.*$", "\n".join(new), count


def after(label, *new, file="control.ss"):
    """Add lines after the first that holds `label`."""
    return file, rf"^.*{re.escape(label)}.*$", "\n".join([r"\g<0>", *new]), 1


def data(pattern, new, count=0):
    return "data.ss", pattern, new, count


def value(label, number, phase=None):
    """Set a parameter's starting value, and widen its bounds to hold it."""
    return line(label, parameter(number, -2 if phase is None else phase) + f" # {label}")


def parameter(start, phase=-2, *, prior="0 1 0", varies="0 0 0 0 0 0 0", room=None):
    room = room or abs(start) / 2 + 0.05
    return f"{start - room:g} {start + room:g} {start} {prior} {phase} {varies}"


def parameters(*starts, phase=2):
    return [parameter(start, phase if start > -999 else -2) for start in starts]


def setup(fleet, codes, *, age=False):
    """Set a fleet's selectivity codes; the size lines come before the age lines."""
    pattern = rf"^ ?{'11' if age else '[01]'} \d \d \d # {fleet} [A-Z]+\d?\s*$"
    return "control.ss", pattern, codes, 1


def size_curve(codes, *lines):
    return [setup(1, codes), line("Size_inflection_FISHERY", *lines), line("Size_95%width_FISHERY")]


def age_curve(codes, *lines):
    ends = [line("minage@sel=1_FISHERY", *lines), line("maxage@sel=1_FISHERY")]
    return [setup(1, codes, age=True), *ends]


def blocks(*years):
    count = line("_blocks_per_pattern", str(len(years) // 2))
    return [count, ("control.ss", r"^ 1970 1970\s*$", " ".join(map(str, years)), 1)]


def by_age(first, step):
    return " ".join(f"{first + step * age:.4g}" for age in range(41))


POPE = [line("F_Method:", "1"), line("max F (methods", "0.9"), line("N iterations for tuning")]
INITIAL_CATCH = [
    data(r"^-999 1 1 0 0.01", "-999 1 1 800 0.1"),
    after("#_for unconstrained init_F", "0 1 0.03 0.05 0.1 6 1"),
]
ENVIRONMENT = data(
    r"^0 #_N_environ.*",
    "1\n" + "".join(f"{1975 + k} 1 {(k * 7 % 5 - 2) / 20}\n" for k in range(20)) + "-9999 0 0",
)
MALE_OFFSETS = [
    value(f"{name}_Mal", start, 3)
    for name, start in [
        ("NatM_uniform", 0.1),
        ("L_at_Amin", 0.02),
        ("L_at_Amax", -0.03),
        ("VonBert_K", 0.1),
        ("CV_young", 0.1),
        ("CV_old", -0.1),
    ]
]

TRENDS = (48, 1985, 4, 0.3, -0.2, 6)

SIMPLE = {
    "heavy_fishing": [
        line("SR_LN(R0)", parameter(8.92)),
        line("N iterations for tuning", "3"),
        line("_last_estimation_phase", "0", file="starter.ss"),
    ],
    "initial_catch": [*INITIAL_CATCH, line("use steepness in initial", "1")],
    "pope_with_initial_f": [*POPE, *INITIAL_CATCH],
    "ricker_and_early_years": [
        line("_Spawner-Recruitment; Opt", "2"),
        value("SR_BH_steep", 0.9, 4),
        line("_recdev_early_start", "-45"),
        line("_recdev_early_phase", "3"),
        line("last year of main recr", "1997"),
        line("_lambda for Fcast_recr", "2"),
        line("_last_yr_nobias", "1960"),
        line("_first_yr_fullbias", "1980.5"),
        line("_last_yr_fullbias", "1994"),
    ],
    "mean_recruitment": [line("_Spawner-Recruitment; Opt", "4"), value("SR_sigmaR", 0.5, 3)],
    "autocorrelation": [value("SR_autocorr", 0.4), line("_max_bias_adj", "-2")],
    "regime": [
        *blocks(1970, 1974, 1990, 1995),
        line("autogen:", "0 1 0 0 0"),
        line("SR_regime", parameter(0, varies="0 0 0 0 0 1 2")),
        after("#_no timevary SR", "-2 2 -0.2 0 1 0 2", "-2 2 0.3 0 1 0 2"),
    ],
    "priors_and_lambdas": [
        line("NatM_uniform_Fem", parameter(0.1, 2, prior="-2.2 0.2 4", room=0.05)),
        line("NatM_uniform_Mal", parameter(0.1, 2, prior="0.12 0.03 5", room=0.05)),
        line("Mat_slope", parameter(-0.25, 3, prior="-0.3 0.1 6")),
        after("#like_comp fleet", "11 1 2 3 1", "10 1 1 0.5 1", "5 1 3 0.3 1", "7 2 1 2 1"),
        after("#_factor  fleet", "1 2 0.1", "4 1 0.3", "5 2 0.001", "6 1 0.5"),
    ],
    "deviations_from_r0": [line("do_recdev:", "3"), line("last year of main recr", "1997")],
    "survival_curve_from_a_shifted_start": [
        line("_Spawner-Recruitment; Opt", "7"),
        line("SR_BH_steep", *parameters(0.5, 1.2)),
        line("Eggs/kg_inter", parameter(3)),
        *blocks(1970, 1970),
        line("autogen:", "0 1 0 0 0"),
        line("SR_regime", parameter(0, varies="0 0 0 0 0 1 1")),
        after("#_no timevary SR", "-2 2 -0.2 0 1 0 2"),
    ],
    "no_log_sd": [line("_sd_offset", "0")],
    "super_periods": [
        data(r"^ ?(1973|1976) 7 1 3 0 ", r"\1 -7 1 3 0 "),
        data(r"^ ?(197[356] -?7) 1 3 0 ", r"\1 -1 3 0 "),
        after("#_factor  fleet", "4 1 0.01", "5 1 0.5"),
    ],
    "trends": [
        line("NatM_uniform_Mal", parameter(0.1, varies="0 0 0 0 0 -3 0")),
        line("Size_inflection_FISHERY", parameter(53, 2, varies="0 0 0 0 0 -2 0")),
        line("Size_95%width_FISHERY", parameter(19, 2, varies="0 0 0 0 0 -1 0")),
        line("autogen:", "1 0 0 0 1"),
        after("#_no timevary MG", *(f"0 9 {x} 0 1 0 3" for x in (0.7, 0.4, 5))),
        after("#_no timevary selex", *(f"{x - 1} {x + 1} {x} 0 1 0 3" for x in TRENDS)),
    ],
    "straight_lines_and_logits": [
        *size_curve("6 0 0 3", parameter(30), parameter(80), *parameters(-3, -0.5, -0.2)),
        *age_curve("14 0 0 0", *parameters(-8, -5, -1, 1, *[-999] * 37)),
    ],
    "exponential_logistics": [
        *size_curve("25 0 0 0", *parameters(0.2, 0.6, 0.1)),
        *age_curve("26 0 0 0", *parameters(0.8, 0.2, 0.05)),
    ],
    "straight_lines_scaled_to_a_mean": size_curve(
        "43 0 0 3", *map(parameter, (20, 30, 30, 80)), *parameters(-3, -0.5, -0.2)
    ),
    "double_logistic_of_size": size_curve(
        "9 0 0 0", *parameters(50, 0.2, 35, 0.1), parameter(3), parameter(1)
    ),
    "final_level_above_one": size_curve("23 0 0 0", *parameters(60, -1, 5.5, 5, -5, 1.3)),
    "offsets_from_females": [*MALE_OFFSETS, line("_parameter_offset_approach", "2")],
    "offsets_from_young": [
        *MALE_OFFSETS,
        value("CV_old_Fem", -0.2, 3),
        line("_parameter_offset_approach", "3"),
        line("_CV_Growth_Pattern", "1"),
    ],
    "richards_lognormal": [
        line("GrowthModel:", "2"),
        after("VonBert_K_Fem", parameter(0.8, 3)),
        after("VonBert_K_Mal", parameter(1.2, 3)),
        line("_CV_Growth_Pattern", "4"),
        line("for L1 (aka", "1.3"),
        line("_exponential decay", "-998"),
    ],
    "lorenzen_and_subseasons": [
        line("_natM_type", "2", "8"),
        line("_exponential decay", "0.15"),
        line("_SD_add_to_LAA", "0.1"),
        line("for L1 (aka", "0.5"),
        data(r"^2 #_Nsubseasons", "6 #"),
        data(r"^( ?19[789]\d) 7 2 ", r"\1 3.5 2 "),
    ],
    "mortality_and_maturity_by_age": [
        line("_natM_type", "4", by_age(0.2, -0.003), by_age(0.15, -0.001)),
        line("NatM_uniform", count=2),
        line("_maturity_option", "3", by_age(0, 0.025)),
        line("_First_Mature_Age", "4"),
        line("_fecundity_at_length", "3"),
        value("Eggs/kg_slope", 1.2),
    ],
    "maturity_by_age_curve": [
        line("_maturity_option", "2"),
        value("Mat50%", 5),
        value("Mat_slope", -1),
        line("_First_Mature_Age", "3"),
        line("_fecundity_at_length", "4"),
        value("Eggs/kg_inter", -3),
        value("Eggs/kg_slope", 0.1),
        value("FracFemale", 0.4),
    ],
    "maturity_table_by_length": [
        line("_maturity_option", "6", by_age(0, 0.025) + " 1 1"),
        value("Eggs/kg_slope", 0.2),
    ],
    "fecundity_table": [line("_maturity_option", "4", by_age(0, 0.1))],
    "varying_biology": [
        *blocks(1980, 1985, 1990, 2001),
        ENVIRONMENT,
        line("NatM_uniform_Fem", parameter(0.1, varies="101 0 0 0 0 1 3", room=0.05)),
        line("Wtlen_2_Fem", parameter(3.34, varies="0 0 0 0 0 1 1", room=0.05)),
        line("Mat50%", parameter(55, varies="201 0 0 0 0 0 0")),
    ],
    "varying_growth": [
        *blocks(1978, 1985),
        line("for L1 (aka", "1.7"),
        line("L_at_Amin_Fem", parameter(30, 2, varies="0 2 1975 1995 3 0 0")),
        value("L_at_Amin_Mal", 30, 2),
        line("L_at_Amax_Fem", parameter(71, 2, varies="0 0 0 0 0 1 0")),
        line("VonBert_K_Mal", parameter(0.16, 2, varies="0 0 0 0 0 1 2")),
    ],
    "varying_selectivity_and_q": [
        line("Size_inflection_FISHERY", parameter(53, 2, varies="0 23 1975 1990 3 0 0")),
        line("Size_95%width_FISHERY", parameter(19, 2, varies="0 1 1980 2001 3 0 0")),
        line("Size_inflection_SURVEY1", parameter(36, 2, varies="0 4 1980 2001 3 0 0")),
        line("LnQ_base_SURVEY1", parameter(0.5, 1, varies="0 3 1980 1995 3 0 0")),
    ],
    "size_double_normal_males": size_curve(
        "24 0 3 0", *parameters(60, -2, 5.5, 5, -4, 0.5, -3, 0.2, -0.3, 0.4, 0.8)
    ),
    "size_double_normal_codes": size_curve(
        "2 0 1 0", *parameters(60, -2, 5.5, 6, -1006, -1036, 50, 0.1, -0.2, -0.5)
    ),
    "size_logistic_females_and_mirror": [
        *size_curve("1 0 4 0", *parameters(53, 19, 2, -1, 0.9)),
        setup(2, "5 0 0 1"),
        line("Size_inflection_SURVEY1", parameter(3)),
        line("Size_95%width_SURVEY1", parameter(-1)),
    ],
    "age_double_normal_males": age_curve(
        "20 0 3 0", *parameters(5, -1, 2, 4, -2, 0.5, 1, 0.2, -0.3, 0.4, 0.8)
    ),
    "age_double_normal_codes": age_curve(
        "20 0 2 0", *parameters(5, -1, 2, 6, -1001, -1030, 8, 0.1, -0.2, -0.5)
    ),
    "age_walk_codes": age_curve("17 0 0 6", *parameters(-1000, 0.3, 0.5, -999, 0.2, -0.3, -999)),
    "age_double_logistic": age_curve(
        "19 0 0 0", *parameters(2, 1.5, 25, 0.2), parameter(1), parameter(1)
    ),
    "index_errors_and_links": [
        data(r"^2 1 0 1 # SURVEY1", "2 1 5 1"),
        data(r"^3 0 0 0 # SURVEY2", "3 33 1 0"),
        line("SURVEY1", "2 3 0 1 0 0"),
        after("LnQ_base_SURVEY1", parameter(-0.05, 3)),
        value("Q_extraSD", 0.1, 3),
    ],
    "floating_and_mirrored_q": [
        data(r"^3 0 0 0 # SURVEY2", "3 31 0 0"),
        line("SURVEY2", "3 4 2 0 0 0"),
        after("LnQ_base_SURVEY2", parameter(1.5, 2)),
    ],
    "normal_index_and_size_window": [
        data(r"^2 1 0 1 # SURVEY1", "2 1 -1 0"),
        data(r"^(\d{4} 7 2 \S+) 0.3 ", r"\1 90000 "),
        value("LnQ_base_SURVEY1", 0.5),
        data(r"^3 0 0 0 # SURVEY2", "3 32 0 0"),
        *size_curve("11 0 0 0", parameter(5), parameter(40)),
        line("_CV_Growth_Pattern", "3"),
        *(value(f"CV_{age}_{sex}", sd) for age, sd in [("young", 3), ("old", 6)] for sex in "FM"),
    ],
    "listed_deviations_and_f_method_4": [
        line("_recdev phase", "-2"),
        line("_read_recdevs", "2", "1980 0.5", "1990 -0.4"),
        line("F_Method:", "4"),
        line("N iterations for tuning", "1 0.05 99", "-9999 1 1", "4"),
        data(r"^ 1 -1 1 1 0 FISH", " 1 -1 1 2 0 FISH"),
        line("_fecundity_at_length", "5"),
        value("Eggs/kg_inter", -0.5),
        value("Eggs/kg_slope", 1.1),
    ],
    "mean_unbiased_float": [line("SURVEY1", "2 1 0 1 1 1"), value("Q_extraSD", 0.1, 3)],
    "composition_settings": [
        data(r"^0 1e-07 0 0 0 0 1 #_fleet:1.*", "0.02 1e-4 4 3 1 1 1"),
        data(r"^0 1e-07 1 0 0 0 1 #_fleet:1.*", "0.03 1e-3 2 2 2 2 100"),
        data(r"^0 1e-07 1 0 0 0 1 #_fleet:2.*", "-1 1e-3 3 2 1 1 1"),
        after("maxage@sel=1_SURVEY2", *parameters(1, 4)),
    ],
    "sexes_timing_and_ranges": [
        data(r"^( 197\d 7 1) 3 0 (125|2 1 -1)", r"\1 0 0 \2"),
        data(r"^( 198[0-4] 7 1) 3 0 (125|2 1 -1)", r"\1 1 0 \2"),
        data(r"^( 198[5-9] 7 1) 3 0 (125|2 1 -1)", r"\1 2 0 \2"),
        data(r"^( 199[0-3]) 7 1 3 0 ", r"\1 1010 1 3 0 "),
        data(r"^( 199[6-9] 7 1 3 0 2) 1 -1", r"\1 15 30"),
        data(r"^( 1995 7 2 3 0) 1 2 ", r"\1 -2 2 "),
    ],
    "catch_multiplier_and_f_parameters": [
        data(r"^ 1 -1 1 1 0 FISH", " 1 -1 1 1 1 FISH"),
        data(r"^(\d{4} 1 1 \S+) 0.01", r"\1 0.1"),
        after("CohortGrowDev", parameter(0.8)),
        line("F_Method:", "2"),
        line("N iterations for tuning", "0.05 2 0"),
    ],
    "catch_multiplier_and_initial_catch": [
        data(r"^ 1 -1 1 1 0 FISH", " 1 -1 1 1 1 FISH"),
        after("CohortGrowDev", parameter(0.7)),
        *INITIAL_CATCH,
    ],
    "initial_regime_and_varying_mortality": [
        *blocks(1970, 1970, 1990, 2001),
        line("autogen:", "1 1 0 0 0"),
        line("NatM_uniform_Fem", parameter(0.1, varies="0 0 0 0 0 1 1", room=0.05)),
        after("#_no timevary MG", "-1 1 0 0 1 0 -2", "-1 1 0.05 0 1 0 -2"),
        line("SR_regime", parameter(0, varies="0 0 0 0 0 1 2")),
        after("#_no timevary SR", "-2 2 -0.2 0 1 0 -2", "-2 2 0 0 1 0 -2"),
    ],
    "early_deviations_of_type_0": [line("do_recdev:", "0"), line("_recdev_early_start", "-5")],
    "catch_multiplier_and_retrospective": [
        data(r"^ 1 -1 1 1 0 FISH", " 1 -1 1 1 1 FISH"),
        after("CohortGrowDev", parameter(1.2)),
        line("_retro_yr", "-4", file="starter.ss"),
    ],
}
DISCARD = {
    "dome_retention_and_discard_share": [
        setup(1, "1 4 0 0"),
        after("Retain_L_maleoffset", *parameters(75, 5, -3)),
        data(r"^1 1 0 # FISHERY", "1 2 -1"),
        data(r"^(\d{4} 7 1) \S+ \S+ (#_ FISHERY)(?![\s\S]*_N_fleets_with_discard)", r"\1 0.1 0.05"),
    ],
    "retention_only_and_partitions": [
        setup(1, "1 1 0 0"),
        line("DiscMort_L", count=4),
        data(r"^1 1 0 # FISHERY", "1 3 8"),
        data(r"^( 198\d 7 1 3) 0 ", r"\1 2 "),
        data(r"^( 199[0-5] 7 1 3) 0 (125|2 1 -1)", r"\1 1 \2"),
        data(r"^1 2 0 0 # FISHERY", "1 0 0 0"),
        after("#_factor  fleet", "2 1 20", "3 1 0.1"),
    ],
}
AREAS = {
    "movement_at_year_end": [
        # Where a pattern has no recruits, the optimised build reads memory that it has not cleared.
        line("number of recruitment settlement", "4"),
        ("control.ss", r"^ 2 1 2 0\s*$", "2 1 2 0\n1 1 2 0\n2 1 1 0", 1),
        after("RecrDist_GP_2_area_2_month_1", parameter(-2), parameter(-1)),
        ("control.ss", r"^ 1 ([12] [12] [12] 4 10)", r" 2 \1", 3),
        line("first age that moves", "2"),
        line("MoveParm_A_seas_1_GP_1from_1", parameter(2)),
        line("MoveParm_B_seas_1_GP_1from_2", parameter(1)),
        line("MoveParm_B_seas_1_GP_2from_2", parameter(-2)),
        data(r"^(19[89]\d 2 [14]) 0 ", r"\1 100 "),
        data(r"^-999 1 1 0 0.01", "-999 1 1 800 0.1"),
        after("#_for unconstrained init_F", "0 1 0.03 0.05 0.1 6 1"),
    ],
}
VARIANTS = {
    # A larger stock can give its catches from the first step, whatever else is changed.
    name: (model, [line("SR_LN(R0)", parameter(10.3, 1, room=0.2) + " # SR_LN(R0)"), *edits])
    for model, group in [
        ("Simple", SIMPLE),
        ("Simple_with_Discard", DISCARD),
        ("two_morph_seas_areas", AREAS),
    ]
    for name, edits in group.items()
}
VARIANTS["one_sex_with_a_female_fraction"] = (
    "growth_timevary",
    [data(r"^1 #_Nsexes", "-1 #"), value("FracFemale", 0.4)],
)
VARIANTS["all_discarded_by_age"] = (
    "vermillion_snapper",
    [("control.ss", r"^ 0 3 0 0 #", "0 0 0 0 #", 1), ("control.ss", r"^ 19 0 ", "19 3 ", 1)],
)


def write(shared, model, edits, folder):
    """Copy a reference model's input files into `folder`, edited."""
    for path in (shared / "reference" / "ss3" / model).iterdir():
        if path.suffix.lower() in (".ss", ".ctl", ".dat"):
            shutil.copyfile(path, folder / path.name)
    named = re.findall(r"^[^#\s]+", (folder / "starter.ss").read_text(), flags=re.M)
    for role, pattern, new, count in edits:
        name = {"data.ss": named[0], "control.ss": named[1]}.get(role, role)
        text, made = re.subn(pattern, new, (folder / name).read_text(), count=count, flags=re.M)
        assert made, f"{pattern} matches nothing in {name}"
        (folder / name).write_text(text)


def _parameters(files):
    control, recruitment = files.control, files.control.recruitment
    scalars = [one for group in control.groups.values() for one in group]
    return [*scalars, recruitment.early, recruitment.main, recruitment.late, *control.deviations]


def _numbers(item):
    return item.values.tolist() if isinstance(item, DeviationVector) else item.value


def moved(folder):
    """Return, by position, the values of the .par file that differ from the control file's."""
    start, end = (_parameters(read_files(folder, use_par=use)) for use in (False, True))
    return {
        str(position): _numbers(new)
        for position, (old, new) in enumerate(zip(start, end, strict=True))
        if not np.allclose(_numbers(old), _numbers(new), rtol=1e-9, atol=1e-12)
    }


def read_moved(folder, values):
    """Parse a folder as if its .par file held the `moved` values."""
    files = read_files(folder)
    items = _parameters(files)
    for position, numbers in values.items():
        item = items[int(position)]
        if isinstance(item, DeviationVector):
            item.values = np.array(numbers)
        else:
            item.value = numbers
    return replace(files, from_par=True)


def record(executable, shared, name):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write(shared, *VARIANTS[name], folder)
        command = [executable, "-nohess", "-nox", "-maxfn", "4"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, input="")
        if not (folder / "ss_summary.sso").exists():
            raise RuntimeError(done.stdout[-400:])
        results = {label: value for label, (value, _) in summary(folder).items()}
        size = read_files(folder).data.dimensions
        years = range(size.start_year, size.end_year + 1, 10)
        return {
            "moved": moved(folder),
            "components": {ours: results.get(label, 0) for ours, label in COMPONENTS.items()},
            "spawning": [results[f"SSB_{year}"] for year in years],
        }


if __name__ == "__main__":
    records = json.loads(RECORDS.read_text()) if RECORDS.exists() else {}
    for variant in sys.argv[3:] or VARIANTS:
        records[variant] = record(Path(sys.argv[1]).resolve(), Path(sys.argv[2]), variant)
    rows = (f"{json.dumps(name)}: {json.dumps(records[name])}" for name in VARIANTS)
    RECORDS.write_text("{\n" + ",\n".join(rows) + "\n}\n")

"""What releases of Stock Synthesis did in ways of their own, and the combinations refused."""

import re
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.io.ss3.variants import INITIAL_CATCH, after, blocks, data, line, parameter, write
from torchassess import Assessment, FitWarning, InputError
from torchassess.assessment import Population, edit
from torchassess.assessment.management._msy_search import searched_share
from torchassess.io.ss3._translate import translate
from torchassess.io.ss3.advice._settings import read_settings
from torchassess.io.ss3.files._folder import read_files
from torchassess.io.ss3.files._par import read_par

TWO_SEASONS = [data(r"^1 #_Nseas", "2"), data(r"^ ?12 #_months", "6 6 #")]
TWO_SETTLEMENTS = [
    line("recr_dist_method", "3"),
    line("number of recruitment settlement", "2"),
    ("control.ss", "^ 1 1 1 0", "1 1 1 0 1 7 1 0", 1),
    line("CohortGrowDev", parameter(0), parameter(0), parameter(1)),
]
VARYING_GROWTH = [
    *blocks(1978, 1985),
    line("L_at_Amax_Fem", parameter(71, 2, varies="0 0 0 0 0 1 0")),
]
RICHARDS = [
    line("GrowthModel", "2"),
    *(after(f"# VonBert_K_{sex}", parameter(1.3)) for sex in ("Fem", "Mal")),
]
ADDED = "0 0 0 0 0 1 1"
GAMMA_PRIOR = line("NatM_uniform_Mal", parameter(0.1, 2, prior="0.12 0.03 5", room=0.05))


def multiplier(start, varies="0 0 0 0 0 0 0"):
    switch = data(r"^ ?1 -1 1 1 0 FISHERY", "1 -1 1 1 1 FISHERY")
    return [switch, after("# CohortGrowDev", parameter(start, varies=varies))]


@pytest.fixture
def as_release(shared, tmp_path):
    """The edited Simple model's files, as if that release had run them."""

    def read(release, *edits):
        write(shared, "Simple", edits, tmp_path)
        return replace(read_files(tmp_path), releases=(release,), named_release=release)

    return read


def with_old_par(shared, folder, *edits):
    write(shared, "Simple", edits, folder)
    text = (shared / "reference/ss3/Simple/ss3.par").read_text().replace("SRparm", "SR_parm")
    (folder / "ss.par").write_text(text)


def test_a_par_file_before_3_30_23_has_no_f_that_the_hybrid_method_finds(shared, tmp_path):
    method_4 = [line("F_Method:", "4"), line("N iterations for", "1 0.05 99", "-9999 1 1", "4")]
    with_old_par(shared, tmp_path, *method_4)
    assert max(read_files(tmp_path).releases) == 22
    fit = Assessment.from_file(tmp_path, use_estimates=True).evaluate()
    assert fit.nll == pytest.approx(1306.378, abs=0.01)
    fit.save(tmp_path / "out")
    rates = [
        (tmp_path / "out" / name).read_text().count("F_rate") for name in ("ss.par", "ss3.par")
    ]
    assert rates == [0, 30]


def test_the_release_is_told_by_the_results_in_the_folder(shared, tmp_path):
    with_old_par(shared, tmp_path)
    assert read_files(tmp_path).releases[0] == 23
    (tmp_path / "Report.sso.gz").write_text("damaged")
    assert read_files(tmp_path).releases[0] == 23
    (tmp_path / "Report.sso").write_text("#V3.30.18.00;_safe")
    assert read_files(tmp_path).releases[0] == 18


def test_of_two_par_files_the_one_that_the_results_release_writes_is_read(shared, tmp_path):
    with_old_par(shared, tmp_path)
    shutil.copyfile(shared / "reference/ss3/Hake_2018/ss3.par", tmp_path / "ss3.par")
    (tmp_path / "Report.sso").write_text("#V3.30.19.00;_safe")
    assert read_files(tmp_path, use_par=True).paths[-1].name == "ss.par"


@pytest.mark.parametrize(("release", "emphasis"), [(15, 0.2), (16, 3), (17, 0.5)])
def test_the_lambda_of_the_initial_catch(as_release, release, emphasis):
    lambdas = after("#like_comp fleet", "8 1 1 3 1", "9 1 1 0.5 1", "9 2 1 0.2 1")
    model = translate(as_release(release, *INITIAL_CATCH, lambdas)).model
    assert model.fleets["FISHERY"].initial[0].emphasis == emphasis


@pytest.mark.parametrize("release", [15, 16, 17])
def test_3_30_16_does_not_hold_the_last_deviation(as_release, release):
    walk = line("Size_inflection_FISHERY", parameter(53, 2, varies="0 23 1975 1990 3 0 0"))
    curve = translate(as_release(release, walk)).model.fleets["FISHERY"].length_selectivity
    assert curve.midpoint.deviations.hold_last == (release != 16)


def test_3_30_16s_benchmark_years_are_repeated_only_at_its_estimates(as_release):
    years = "forecast.ss", r"^ 2001 2001 2001 2001 2001 2001", "0 0 0 0 -4 0", 1
    files = as_release(16, years)
    for as_published, first in ((True, 2001), (False, 1997)):
        settings, notes = read_settings(files, translate(files), as_published=as_published)
        assert settings.reference_points.fishing_years == (first, 2001)
        assert any("counted back" in note for note in notes)


def test_age_one_stayed_on_the_years_curve_before_3_30_25(as_release):
    models = (translate(as_release(release, *VARYING_GROWTH)).model for release in (24, 25))
    assert [model.biology["female"].growth.anchored_ages for model in models] == [2, 1]


@pytest.mark.parametrize(
    ("release", "edits", "words"),
    [
        (21, [*TWO_SEASONS, *VARYING_GROWTH], "time-varying growth with seasons"),
        (15, [*TWO_SEASONS, *VARYING_GROWTH], "seasons, as releases before 3.30.16"),
        (13, [*TWO_SEASONS, *RICHARDS], "Richards growth with seasons"),
        (13, [*TWO_SEASONS, line("_natM_type", "2", "8")], "Lorenzen mortality with seasons"),
        (13, multiplier(0.9), "a catch multiplier with the hybrid method"),
        (25, multiplier(1, "0 2 1971 1990 3 0 0"), "multiplier that varies in the first year"),
        (25, multiplier(1, "0 22 1980 1990 3 0 0"), "or holds its last deviation"),
        (14, [GAMMA_PRIOR], "a gamma prior"),
        (14, [line("_max_bias_adj", "-2")], "-2, which reaches into the forecast"),
        (25, [*RICHARDS, *VARYING_GROWTH], "time-varying Richards growth"),
        (25, [*VARYING_GROWTH, *TWO_SETTLEMENTS], "growth with several times of settlement"),
        (
            25,
            [*TWO_SEASONS, line("_natM_type", "2", "8"), ("control.ss", "^ 1 1 1 0", "1 9 1 0", 1)],
            "settlement in month 9, within a season",
        ),
        (
            25,
            [
                line("do_recdev:", "0"),
                line("last year of main recr", "1999"),
                line("Forecast base recruitment", "2", file="forecast.ss"),
            ],
            "forecast recruitment option 2",
        ),
    ],
)
def test_combinations_that_cannot_be_matched_are_refused(as_release, release, edits, words):
    with pytest.raises(InputError, match=words):
        translate(as_release(release, *edits))


def test_a_release_that_is_refused_is_named_when_no_other_gives_the_objective(shared, tmp_path):
    with_old_par(shared, tmp_path, GAMMA_PRIOR)
    files = read_files(tmp_path, use_par=True)
    assert any("files may have changed" in note for note in translate(files).notes)
    with pytest.raises(InputError, match="a gamma prior"):
        translate(replace(files, releases=(16, 15, 14)))


def test_deviations_from_r0_are_written_back_as_they_were_read(shared, tmp_path):
    with_old_par(shared, tmp_path, line("do_recdev:", "3"))
    with warnings.catch_warnings(action="ignore"):
        Assessment.from_file(tmp_path, use_estimates=True).evaluate().save(tmp_path / "out")
    given, written = (
        read_par("ss.par", (folder / "ss.par").read_text()).blocks["recdev1"]
        for folder in (tmp_path, tmp_path / "out")
    )
    assert written == pytest.approx(given, abs=1e-8)


@pytest.mark.parametrize(("release", "seen"), [(21, False), (22, True)])
def test_an_index_saw_only_the_main_deviations_before_3_30_22(as_release, release, seen):
    edits = [data(r"^3 0 0 0 #", "3 31 0 0 #"), line("last year of main recr", "1997")]
    model = translate(as_release(release, *edits)).model
    late = edit(model, {"recruitment.late_deviations.values": [0.5] * 4})
    expected = Population(late).comparisons()["fleets.SURVEY2.index"].expected.detach()
    assert float(expected[-1] / expected[0]) == pytest.approx(np.exp(0.5 * seen), rel=1e-5)


def test_richards_growth_follows_each_years_curve(as_release):
    edits = [*RICHARDS, *blocks(1990, 2001), line("L_at_Amax_Fem", parameter(71, varies=ADDED))]
    model = translate(as_release(21, *edits)).model
    model = edit(model, {"biology.female.growth.old_length.blocks.0.value.value": -10.0})
    assert model.biology["female"].growth.follows_year
    weights = Population(model).run().body.weight[:, 0, 0, 0].detach()
    assert weights[-1, 35] < 0.9 * weights[-12, 24]  # the same fish, eleven years on


def test_a_catch_of_a_fleet_with_no_share_of_f_was_not_taken_before_3_30_16(as_release):
    edits = [data(r"^2001 1 1 \S+", "2001 1 1 0"), *TWO_SEASONS]
    catch = "forecast.ss", r"^-9999 1 1 0", "2002 1 1 500\n2002 2 1 300\n-9999 1 1 0", 1
    for release, as_published, taken in ((15, True, 0), (15, False, 300), (16, True, 300)):
        files = as_release(release, *edits, catch)
        settings, notes = read_settings(files, translate(files), as_published=as_published)
        assert [row.catch for row in settings.forecast.fixed] == [500, taken]
        assert any("no share of F" in note for note in notes) == (release < 16)


def test_a_varying_regime_refers_steepness_to_the_benchmarks(as_release):
    flag = line("Compatibility", "1", file="starter.ss")
    regime = [*blocks(1990, 1995), line("SR_regime", parameter(0, varies=ADDED))]
    for edits, rescaled in (([flag], False), ([flag, *regime], True)):
        files = as_release(25, *edits)
        assert read_settings(files, translate(files))[0].reference_points.rescale_curve == rescaled


def test_the_control_rules_corners_are_rounded_only_at_that_programs_estimates(as_release):
    files = as_release(21)
    sharp, rounded = (
        read_settings(files, translate(files), as_published=each)[0].forecast.rule
        for each in (False, True)
    )
    depletion = torch.tensor(0.41, dtype=torch.float64)
    ramp, past = 1e-4 + 0.9999 * 0.4 / 0.41 * 0.31 / 0.3, 1 / (1 + np.exp(-10 * 0.01 * 20))
    assert float(rounded.multiplier(depletion, 0.4, 20.0)) == pytest.approx(
        past + ramp * (1 - past)
    )
    assert float(sharp.multiplier(depletion, 0.4, 20.0)) == pytest.approx(1)


def test_the_search_for_msy_falls_short_only_where_yields_are_small():
    def ended(most):
        return searched_share(lambda f: most * 2 * f * np.exp(1 - 2 * f), 1 / 3)

    assert ended(100) == pytest.approx(0.5, rel=1e-3)
    assert 0.34 < ended(0.2) < 0.47


def test_a_tiny_stocks_msy_is_that_programs_at_its_estimates_and_says_so(shared, tmp_path):
    edits = [
        data(r"^(\d{4} 1 1) \S+ 0.01", r"\1 0.01 0.01"),
        line("SR_LN(R0)", parameter(0.5, 1)),
        line("Biomass target", "0.45", file="forecast.ss"),
    ]
    write(shared, "Simple", edits, tmp_path)
    par = shutil.copyfile(shared / "reference/ss3/Simple/ss3.par", tmp_path / "ss3.par")
    par.write_text(re.sub(r"(SRparm\[1\]:\s+)\S+", r"\g<1>0.5", par.read_text()))
    with pytest.warns(FitWarning, match="short of the greatest yield"):
        fit = Assessment.from_file(tmp_path, use_estimates=True).evaluate()
        short = fit.reference_points().set_index("name")["estimate"]["msy"]
    with warnings.catch_warnings(action="ignore"):
        assert 0.9 < short / fit.yield_curve(points=400)["yield"].max() < 1


@pytest.mark.parametrize(("phase", "random"), [("0", True), ("-1", False)])
def test_errors_count_recruitment_to_come_if_its_deviations_are_estimated(
    as_release, phase, random
):
    files = as_release(25, line("_forecast_recruitment phase", phase))
    settings, notes = read_settings(files, translate(files))
    assert settings.forecast.recruitment.random == random
    assert any("leave out recruitment to come" in note for note in notes) != random

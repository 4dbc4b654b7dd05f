"""The papers' stocks, and each study on a replicate or two."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from typer.testing import CliRunner

from tests.records import assert_keeps_released_fields
from torchassess.assessment.fitting._estimate import Context
from torchassess.assessment.fitting._methods import (
    FullLikelihood,
    ImportanceSampling,
    Laplace,
    Penalized,
)
from torchassess.assessment.parts._tree import edit
from torchassess.assessment.population._population import Population
from torchassess.cli._app import build_app
from torchassess.studies import run_study
from torchassess.studies._catalogue import STUDIES
from torchassess.studies._chains import ChainPlan, sample_each
from torchassess.studies._design import history
from torchassess.studies._replicates import stream
from torchassess.studies._study import StudyResult
from torchassess.studies.conn import _stock as conn
from torchassess.studies.conn._regressions import ON_BOUND, SPREAD, regressions
from torchassess.studies.maunder_deriso import _experiments as maunder
from torchassess.studies.maunder_deriso._modules import fit_freely
from torchassess.studies.methot_taylor import _experiments as methot
from torchassess.studies.methot_taylor._stock import SIGMA_R, draw_recruit_survey
from torchassess.studies.thorson_kristensen import _experiment as thorson

SAMPLES = Path(__file__).with_name("samples")


def study(*arguments):
    return CliRunner().invoke(build_app(), ["study", *map(str, arguments)])


def test_the_command_writes_figures_beside_the_published_ones(tmp_path):
    result = study("conn", "--out", tmp_path, "--replicates", 2, "--seed", 4)
    assert result.exit_code == 0, result.output
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary["published"].dropna().tolist() == [0.565, 0.227, 0.369, 0.193]
    assert summary.loc[0, ["fits", "failed"]].tolist() == [2, 0]
    assert pd.read_csv(tmp_path / "replicates.csv")["estimate"].between(0.2, 1).all()
    assert_keeps_released_fields(tmp_path / "study.json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["con"], "Did you mean 'conn'?"),
        (["conn", "--replicates", 0], "replicates must be"),
        (["conn", "--seed", -1], "seed must be"),
        (["methot-taylor", "--part", "survey"], "Did you mean 'surveys'?"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, arguments, message):
    result = study(*arguments, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert message in result.output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("folder", sorted(path.name for path in SAMPLES.iterdir()))
def test_saved_replicates_are_summarised_and_drawn_even_if_all_failed(tmp_path, folder):
    saved = shutil.copytree(SAMPLES, tmp_path / "saved")
    name = folder.rpartition("-v")[0]
    parts = [path.name.split(".")[0] for path in (saved / folder).iterdir()]
    result = run_study(name, replicates=2, parts=parts, checkpoint=saved, progress=pytest.fail)
    assert result.summary()["published"].notna().any()
    result.save(tmp_path / "out")
    plots = list((tmp_path / "out").glob("*.svg"))
    assert plots
    assert all(ElementTree.parse(plot).getroot().tag.endswith("svg") for plot in plots)
    failed = StudyResult(STUDIES[name], result.replicates.assign(ok=False), 0)
    failed.save(tmp_path / "failed")
    assert failed.summary()["estimate"].isna().all()
    assert (failed.summary()["failed"] == 1).all()


def test_conns_initial_deviation_is_that_of_the_stock_on_its_curve():
    design = conn.DesignPoint(10, 0.4, 0.5, 0.4, 0.1, 100, "constant high")
    model = conn.draw_assessment(design, np.random.default_rng(0))
    deviations = np.random.default_rng(0).normal(0, 0.4, 11)
    with torch.no_grad():
        penalty = conn.InitialDeviation(model).components()["initial_recruitment"]
    assert float(penalty) == pytest.approx(deviations[0] ** 2)
    assert history(model)["recruitment_deviation"] == pytest.approx(deviations[1:])


def test_conns_fish_mature_at_the_age_where_an_unfished_cohort_weighs_most():
    design = conn.draw_design(np.random.default_rng(0))._replace(natural_mortality=0.2)
    ages = np.linspace(1, 20, 1901)
    biomass = np.exp(-0.2 * ages) * (1 - np.exp(-0.2 / 1.65 * ages)) ** 3
    fishery = conn._stock(design, np.random.default_rng(0)).fleets["fishery"]
    assert fishery.age_selectivity.midpoint.value == pytest.approx(ages[biomass.argmax()], abs=0.01)


def test_table_3s_errors_have_their_closed_form():
    rows = run_study("methot-taylor", replicates=2, parts=["surveys"]).replicates
    sd = rows["scenario"].map(methot.SURVEYS).to_numpy()
    expected = np.sqrt(49 / 50 / (sd**-2 + SIGMA_R**-2))
    assert rows["mean_se"].to_numpy() == pytest.approx(expected)


def test_each_chain_samples_its_own_posterior_whatever_its_company():
    random = np.random.default_rng(0)
    free = {"recruitment.deviations.sum_to_zero": False}
    models = [edit(draw_recruit_survey(random, sd), free) for sd in (0.1, 0.9)]
    plan = ChainPlan(lambda module: module.run().deviations, 20, 150)

    def sample(count):
        streams = [np.random.default_rng(number) for number in range(count)]
        return sample_each([Population(model) for model in models[:count]], plan, streams)

    chains = sample(2)
    for model, draws, sd in zip(models, chains, (0.1, 0.9), strict=True):
        variance = 1 / (sd**-2 + SIGMA_R**-2)
        centre = np.log(model.fleets["survey"].index.data.value) * variance / sd**2
        assert np.square(draws - centre).mean() == pytest.approx(variance, rel=0.06)
    assert sample(1)[0] == pytest.approx(chains[0], abs=1e-6)


def test_the_bias_adjustment_raises_b0(monkeypatch):
    monkeypatch.setattr(methot, "FISH_AGED", ["data-poor"])
    monkeypatch.setattr(methot, "_DRAWS", 10)
    monkeypatch.setattr(methot, "_WARMUP", 5)
    result = run_study("methot-taylor", replicates=1, parts=["adjustments", "mcmc"])
    errors = result.replicates.set_index("method")["b0_error"]
    assert errors[["0", "ramp 0.52", "ramp 0.72", "ramp 1", "1 (no ramp)"]].is_monotonic_increasing
    assert errors["0"] < errors["MCMC"] < errors["1 (no ramp)"]


def test_epsilon_removes_the_bias_of_the_multipliers(monkeypatch):
    monkeypatch.setattr(thorson, "CONFIGURATIONS", ["full data"])
    rows = run_study("thorson-kristensen", replicates=2, parts=["multipliers"]).replicates
    errors = rows.groupby("method")["multiplier_error"].mean()
    assert rows["ok"].all()
    assert abs(errors["epsilon"]) < 0.08 < errors["no correction"]


def test_the_studys_looser_importance_fit_agrees_with_the_full_method():
    (case,) = (case for case in maunder._cases([0], 0) if case.scenario == "all ages")
    laplace = Laplace().fit(maunder._nearer(case.model), Context())
    method = ImportanceSampling(draws=maunder._IMPORTANCE_DRAWS, seed=1)
    full = method.fit(laplace.model, Context(), warm=True).fit
    expected = full.derived(lambda module: {"kept": maunder._recorded(module)}, errors=False)
    assert maunder.importance_means(laplace, 1) == pytest.approx(expected["estimate"], rel=0.01)


def test_holding_one_year_for_all_gives_the_full_likelihood_estimate():
    (case,) = (case for case in maunder._cases([0], 0) if case.scenario == "all ages")
    single = FullLikelihood().fit(maunder._nearer(case.model), Context())
    (found,) = fit_freely([case.model], maunder._recorded)
    assert found[1:] == pytest.approx(single.apply(maunder._recorded)[1:].numpy(), rel=1e-2)


def test_a_low_prior_lowers_sigma_in_the_bayesian_part(monkeypatch, tmp_path):
    monkeypatch.setattr(maunder, "_WARMUP", 15)
    monkeypatch.setattr(maunder, "_DRAWS", 15)
    result = run_study("maunder-deriso", replicates=1, parts=["bayesian"])
    sigma = result.replicates.set_index("scenario")["sigma_r"]
    assert sigma["ten years missing, wrong prior"] < sigma["ten years missing, right prior"]
    assert sigma["all ages"] == pytest.approx(0.6, abs=0.25)
    result.save(tmp_path)
    assert (tmp_path / "recruitment.svg").is_file()


def test_integrating_log_f_out_makes_the_two_pass_adjustment_too_high(monkeypatch):
    monkeypatch.setattr(thorson, "CONFIGURATIONS", ["SRA"])
    rows = run_study("thorson-kristensen", replicates=1, parts=["integrated"]).replicates
    errors = rows.set_index("method")["multiplier_error"]
    assert rows["least_share"].min() < -0.3
    assert 0.10 < errors["two-pass"] - errors["epsilon"] < 0.18


def test_the_combined_variance_rises_more_slowly_than_the_square_of_sigma(monkeypatch):
    monkeypatch.setattr(methot, "FISH_AGED", ["data-poor"])
    monkeypatch.setattr(methot, "PROFILE", {"low": 0.5, "high": 0.9})
    rows = run_study("methot-taylor", replicates=1, parts=["profile"]).replicates
    low, high = rows["variance_ratio"]
    assert 1.3 < high / low < (0.9 / 0.5) ** 2


def test_step_6_from_the_penalized_fits_own_spreads_gives_that_fit():
    (case,) = (case for case in maunder._cases([0], 0) if case.scenario == "all ages")
    penalized = Penalized().fit(case.model, Context()).apply(maunder._recorded).numpy()
    wider = penalized * np.r_[2, 1, 1, 1.1, np.ones(20)]
    same, other = maunder.refit_with_spreads_held([(case.model, penalized), (case.model, wider)])
    assert same == pytest.approx(penalized, rel=1e-3)
    assert other[[0, 1, 3]] == pytest.approx(wider[[0, 1, 3]])
    assert np.log(other[4:]).std() > np.log(same[4:]).std()


def test_conns_regressions_recover_the_settings_that_matter():
    random = np.random.default_rng(0)
    rows = pd.DataFrame([conn.draw_design(random) for _ in range(3000)])
    chance = special.expit(4 * (rows["steepness"] - 0.605))
    true, sd = rows["steepness"], special.expit(-2 - 0.04 * (rows["years"] - 27.5))
    inside = stats.truncnorm((0.2 - true) / sd, (0.998 - true) / sd, true, sd).rvs(None, random)
    estimate = np.where(random.random(len(rows)) < chance, 1.0, inside)
    found = regressions(rows.assign(method="external", ok=True, estimate=estimate))
    expected = {
        ON_BOUND: ("steepness", special.expit(4 * 0.316) - special.expit(-4 * 0.316)),
        SPREAD: ("years", special.expit(-2.56) - special.expit(-1.44)),
    }
    for name, (setting, change) in expected.items():
        effects, changes = (
            found[name].effects().filter(like="change", axis=0),
            found[name].aic_changes,
        )
        truth = change * (effects.index == f"change over {setting}")
        assert (abs(effects["estimate"] - truth) < 3 * effects["se"]).all()
        assert changes[setting] > 100 > 10 > max(v for k, v in changes.items() if k != setting)


def test_conns_design_is_still_that_of_the_saved_replicates():
    saved = pd.read_csv(SAMPLES / "conn-v2-seed0" / "steepness.0-1.csv").iloc[-1]
    design = conn.draw_design(stream(0, "conn", 1))._asdict()
    assert design == pytest.approx(saved[list(design)].to_dict(), abs=5e-4)  # as it was rounded

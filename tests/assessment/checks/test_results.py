"""What is said after a fit, by the commands, and of a fed index."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from typer.testing import CliRunner

from tests.assessment import small_stock
from torchassess import AbundanceIndex, Assessment, FitError, FitWarning, InputError, load, report
from torchassess.assessment import Penalized
from torchassess.assessment.parts._biology import LogisticMaturity
from torchassess.batch import fit_assessments
from torchassess.cli._app import build_app
from torchassess.studies import analyse_steepness

INDEX = "fleets.survey.index"


def run(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)))


def said(result, name):
    return " ".join(one.message for one in result.check().findings if one.name == name)


def series(**changes):
    data = small_stock.held_sigma().model.fleets["survey"].index.data
    covariance = np.diag(np.square(data.sd))
    given = AbundanceIndex(np.array(data.year), np.array(data.value), covariance, "t")
    return replace(given, **changes)


def test_a_row_that_misses_is_named_and_the_fit_is_quiet_without_it(files):
    files.change(
        "survey_index", lambda t: t.assign(value=t.value.mask(t.year == 2016, t.value * 10))
    )
    ages = [f"age_{age}" for age in range(1, 11)]
    shifted = dict(zip(ages, np.roll(ages, 3), strict=True))
    files.change("fishery_ages", lambda t: t.mask(t.year == 2022, t.rename(columns=shifted)))
    misfit = said(files.read().fit("penalized"), "misfit")
    assert f"{INDEX} in 2016" in misfit
    assert "fleets.fishery.ages.0 in 2022" in misfit
    files.change("survey_index", lambda t: t[t.year != 2016])
    files.change("fishery_ages", lambda t: t[t.year != 2022])
    assert not files.read().fit("penalized").check().findings


def test_overstated_precision_is_named_and_reweighting_mends_it(files):
    files.change("survey_index", lambda t: t.assign(sd=t.sd / 10))
    files.change("fishery_ages", lambda t: t.assign(sample_size=5000))
    fit = files.read().fit("penalized")
    assert f"{INDEX} by" in said(fit, "misfit")
    assert "fleets.fishery.ages.0 by" in said(fit, "misfit")
    assert not said(fit.reweight("francis", indices=True), "misfit")


def test_a_prior_that_the_data_contradict_is_named():
    wrong = {"value": 7.0, "prior": {"kind": "normal", "mean": 9.0, "sd": 0.2}}
    fit = small_stock.held_sigma().edit({"recruitment.log_r0": wrong}).fit("penalized")
    assert "recruitment.log_r0 is estimated at" in said(fit, "misfit")


def test_an_objective_without_a_slope_never_passes(monkeypatch):
    def kinked(self, points, values):
        return torch.ones_like(points) + (values(self.midpoint) - 3).sqrt()

    monkeypatch.setattr(LogisticMaturity, "evaluate", kinked)
    maturity = {"kind": "logistic", "midpoint": {"value": 3}, "slope": 1}
    stock = small_stock.held_sigma().edit({"biology.all.maturity": maturity})
    with pytest.raises(FitError, match=r"survey.*biology\.all\.maturity\.midpoint"):
        stock.evaluate("penalized")
    with pytest.raises(FitError):
        stock.fit("penalized")
    assert isinstance(fit_assessments([stock], "penalized")[0], FitError)


def test_a_result_that_no_data_see_must_be_finite_too():
    barren = {"kind": "formula", "a": 0.0}
    stock = small_stock.held_sigma().edit({"recruitment.curve": {"kind": "mean"}})
    stock = stock.edit({"biology.all.fecundity": barren})
    assert "depletion" in said(stock.evaluate("penalized"), "finite")
    with pytest.raises(FitError, match="depletion is not finite"):
        stock.simulate(seed=1)


def test_a_stock_synthesis_length_of_zero_is_finite_or_named(shared, tmp_path):
    folder = shutil.copytree(shared / "reference" / "ss3" / "Simple", tmp_path / "simple")
    for par in folder.glob("*.par"):
        par.unlink()
    young = next(
        f"biology.{name}.growth.young_length" for name in Assessment.from_file(folder).model.biology
    )
    stock = Assessment.from_file(folder).edit({young: 0, "recruitment.log_r0.value": 10.5})
    try:
        fit = stock.evaluate()
    except FitError as error:
        assert "length_comp" in str(error)
    else:
        assert np.isfinite([fit.nll, fit.max_gradient]).all()


def test_sigma_is_tuned_to_the_mean_of_the_squared_errors(files):
    for name in ("fishery_ages", "survey_ages"):
        files.change(name, lambda t: t[t.year >= 2016].assign(sample_size=300))
    fit = files.read().fit(Penalized(sigma="spread_and_errors"))
    table, sigma = fit.recruitment_deviations(), fit.model.recruitment.sigma.value
    assert sigma**2 == pytest.approx(table.estimate.var() + (table.se**2).mean(), rel=0.005)
    assert sigma == pytest.approx(0.605, abs=0.003)


@pytest.mark.parametrize("command", ["assess", "simulate", "convert"])
def test_each_command_refuses_the_impossible_and_writes_nothing(files, tmp_path, command):
    files.replace("steepness = 0.75", "steepness = 75")
    result = run(command, files.model, "--out", tmp_path / "out")
    assert (result.exit_code, "steepness is 75" in result.output) == (2, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "command",
    [
        ("assess", "--no-fit", "--no-report", "--method", "penalized"),
        ("simulate", "--replicates", 1, "--no-errors", "--method", "penalized"),
        ("convert",),
    ],
)
def test_each_command_shows_the_warnings(files, tmp_path, command):
    files.change("survey_index", lambda table: pd.concat([table, table]))
    result = run(command[0], files.model, "--out", tmp_path / "out", *command[1:])
    assert (result.exit_code, "repeated rows" in result.stdout) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("assess", "--forecast-f", "msy"), "needs --forecast"),
        (("assess", "--estimator", "calibrated"), "need --index"),
        (("assess", "--profile", "recruitment.curve.steepness=30:90:3"), "steepness is 30"),
        (("convert", "--month", 3), "--month is for a saved index"),
        (("convert", "--stratum", "north"), "--stratum is for a saved index"),
    ],
)
def test_a_flag_is_honoured_or_refused(files, tmp_path, arguments, words):
    result = run(arguments[0], files.model, "--out", tmp_path / "out", *arguments[1:])
    assert (result.exit_code, words in result.output) == (2, True)


def test_a_saved_fit_opens_whatever_its_values_and_its_posterior_is_marked(tmp_path):
    small_stock.penalized().save(tmp_path)
    path = tmp_path / "model" / "model.toml"
    # A label changes no number, so this is a fit that the first release could have saved.
    path.write_text(path.read_text().replace("log_q = 0.0", 'log_q = 0.0, unit = "kg"'))
    posterior = load(tmp_path).sample(chains=2, draws=8, warmup=20)
    assert "is absolute and in kg" in said(posterior, "input")


def test_an_index_whose_level_is_in_doubt_warns_only_where_it_sets_the_level():
    stock, doubtful = small_stock.held_sigma(), series(level_warning="It is half as large.")
    with pytest.warns(FitWarning, match="design-based.*half as large"):
        fed = stock.with_index("survey", doubtful, absolute=True)
    assert "design-based" in said(fed.evaluate("penalized"), "level")
    relative = stock.with_index("survey", doubtful, absolute=False)
    assert not said(relative, "level")
    assert said(relative.edit({f"{INDEX}.log_q": 0}), "level")
    assert not said(fed.with_index("survey", series(estimator="calibrated")), "level")
    with pytest.raises(InputError, match="one series already, by the epsilon"):
        stock.with_index("survey", doubtful, estimator="calibrated")


def test_an_error_that_all_years_share_acts_as_a_prior_on_q():
    stock, own = small_stock.held_sigma(), series()
    shared = replace(own, log_covariance=own.log_covariance + 0.3**2)
    together = stock.with_index("survey", shared, absolute=True).fit("penalized").timeseries()
    by_prior = stock.with_index("survey", own, q_prior=(1, 0.3)).fit("penalized").timeseries()
    for column in ("spawning_biomass", "spawning_biomass_se"):
        np.testing.assert_allclose(together[column], by_prior[column], rtol=1e-3)


def test_fractions_of_a_year_become_months():
    quarters = AbundanceIndex(np.array([2005, 2005.25, 2006.5]), np.ones(3), 0.04 * np.eye(3))
    fed = small_stock.held_sigma().with_index("survey", quarters, absolute=False)
    data = fed.model.fleets["survey"].index.data
    assert (data.year, data.month) == ((2005, 2005, 2006), (1, 4, 7))


def test_what_was_plainly_meant_is_done():
    stock = small_stock.held_sigma()
    drawn = stock.simulate(seed=None)
    seed = int(drawn.notes[0].split()[-1].rstrip("."))
    assert stock.simulate(seed=seed).model == drawn.model
    assert len(fit_assessments(stock, "penalized", errors=False)) == 1
    assert stock.with_index("survey", series(), years=2010).model.fleets[
        "survey"
    ].index.data.year == (2010,)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda stock, fit: fit.profile("recruitment.log_r0", 10), "values must be a list"),
        (lambda stock, fit: fit.profile("recruitment.log_r0", "9:11"), "values must be"),
        (lambda stock, fit: fit.profile(["recruitment.log_r0"], [7]), "name must be"),
        (lambda stock, fit: fit.profile("recruitment.curve.steepness", [75]), "steepness is 75"),
        (lambda stock, fit: fit.retrospective(range(3)), "peels must be"),
        (lambda stock, fit: fit.jitter(2.5), "runs must be"),
        (lambda stock, fit: fit.jitter(2, seed=None), "seed must be"),
        (lambda stock, fit: fit.reweight(rounds="2"), "rounds must be"),
        (lambda stock, fit: fit.yield_curve(points=0), "points must be"),
        (lambda stock, fit: fit.save(None), "folder must be a path"),
        (lambda stock, fit: stock.simulate(seed=-1), "seed must be"),
        (lambda stock, fit: stock.edit("recruitment.sigma=0.6"), "changes must be"),
        (lambda stock, fit: stock.fit(progress="yes"), "progress must be"),
        (lambda stock, fit: stock.with_index(series(), "survey"), "fleet must be"),
        (lambda stock, fit: stock.with_index("survey", pd.DataFrame()), "An index is"),
        (lambda stock, fit: stock.with_index("survey", series(), q_prior=0.8), "prior on q"),
        (lambda stock, fit: stock.with_index("survey", series(), absolute="no"), "absolute must"),
        (lambda stock, fit: stock.with_index("survey", series(), years="2010:2022"), "years must"),
        (lambda stock, fit: stock.with_index("survey", series(), q_prior=(80, 20)), "percentages"),
        (
            lambda stock, fit: stock.with_index(
                "survey", series(log_covariance=400**2 * np.eye(20))
            ),
            "log scale",
        ),
        (lambda stock, fit: series(years=2005), "years must be"),
        (lambda stock, fit: fit.forecast(None, catch=100), "years must be"),
        (lambda stock, fit: fit.forecast(rule={"threshold": 40, "limit": 10}), "40% as 0.4"),
        (lambda stock, fit: analyse_steepness(fit, years=2010), "years must be"),
        (lambda stock, fit: load(fit), "folder must be"),
        (lambda stock, fit: report.write_report(fit, "r.html", forecast=10), "forecast must be"),
        (lambda stock, fit: report.write_report(fit, "r.html", posterior=fit), "posterior must be"),
        (lambda stock, fit: Assessment.from_file(None), "path must be"),
        (lambda stock, fit: fit_assessments("stock.toml"), "assessments must be"),
        (lambda stock, fit: fit_assessments([fit]), "must be an Assessment"),
        (lambda stock, fit: fit_assessments([stock], batch_size=0), "batch_size must be"),
        (lambda stock, fit: report.plot_timeseries(series()), "fitted assessment"),
        (lambda stock, fit: report.plot_kobe(stock), r"fit\(\) first"),
        (lambda stock, fit: report.plot_forecast(fit, 10), "forecast must be"),
        (lambda stock, fit: report.plot_retrospective(fit, 5), "retrospective must be"),
    ],
)
def test_a_slip_in_a_call_names_its_argument(call, words):
    with pytest.raises(InputError, match=words):
        call(small_stock.held_sigma(), small_stock.penalized())

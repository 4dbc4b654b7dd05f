"""Steepness of one stock."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import lognorm, truncnorm
from typer.testing import CliRunner

from tests.records import assert_keeps_released_fields
from torchassess._errors import InputError
from torchassess.api.assessment._model import Assessment
from torchassess.assessment.management._reference import ReferenceBasis
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._simulate import simulate
from torchassess.cli._app import build_app
from torchassess.studies import analyse_steepness
from torchassess.studies._design import age_design, catch_design, estimated, index_design
from torchassess.studies.steepness._external import Pairs, bootstrap, fit_curve
from torchassess.studies.steepness._inverse import predict
from torchassess.studies.steepness._msy import f_msy

PARENTS = np.geomspace(100, 1000, 25)


def curve(steepness, r0=1000):
    depletion = PARENTS / r0
    return r0 * 4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(0.25, 0.98), st.floats(500, 5000))
def test_the_external_fit_recovers_an_exact_curve(steepness, r0):
    found = fit_curve(PARENTS, curve(steepness, r0))
    assert (found.steepness, found.r0) == pytest.approx((steepness, r0), rel=1e-3)


def test_the_external_fit_maximises_the_papers_likelihood():
    recruits = curve(0.6) * np.random.default_rng(1).lognormal(0, 0.3, 25)

    def objective(x):
        median = curve(x[0], np.exp(x[1])) * np.exp(-(x[2] ** 2) / 2)
        return -lognorm.logpdf(recruits, x[2], scale=median).sum()

    best = minimize(objective, [0.6, 7, 0.3], method="Nelder-Mead", tol=1e-9).x
    found = fit_curve(PARENTS, recruits)
    assert [found.steepness, np.log(found.r0), found.sigma] == pytest.approx(best, abs=1e-4)


def test_recruits_that_fall_with_spawners_give_a_steepness_of_one():
    assert fit_curve(PARENTS, 1e4 / PARENTS**0.2).steepness == pytest.approx(1, abs=1e-5)


def test_the_bootstrap_has_the_spread_of_new_data():
    random = np.random.default_rng(2)
    series = curve(0.5) * random.lognormal(0, 0.1, (500, 25))
    fits = fit_curve(PARENTS, series)
    typical = np.abs(fits.sigma - 0.1).argmin()
    resampled = bootstrap(Pairs(np.arange(25), PARENTS, series[typical]), 1200, random)
    assert resampled.shape == (1200,)
    assert resampled.std() == pytest.approx(fits.steepness.std(), rel=0.25)


def test_inverse_prediction_finds_the_posterior_of_a_known_estimator():
    random, bounds = np.random.default_rng(3), (0.2, 1.0)
    true = random.uniform(*bounds, 600)
    inside = truncnorm.rvs((0.2 - true) / 0.1, (1 - true) / 0.1, true, 0.1, random_state=random)
    estimates = np.where(random.random(600) < 1 / (1 + np.exp(4 - 6 * true)), 1.0, inside)
    found = predict(1.0, true, estimates, bounds, 0)
    exact = 1 / (1 + np.exp(4 - 6 * found.steepness))
    assert found.check.ok
    assert found.probability.cumsum() == pytest.approx(exact.cumsum() / exact.sum(), abs=0.03)


def small_stock():
    years, span = range(1, 16), {"first_year": 1, "last_year": 15}
    fishery = {
        "catches": {"data": catch_design(years)},
        "fishing": {
            "kind": "estimated",
            "values": np.log(np.interp(years, [1, 9, 15], [0.2, 0.9, 0.05])),
        },
        "age_selectivity": {"kind": "logistic", "midpoint": 2, "width": 1},
        "index": {"data": index_design(years, 0.05, month=1), "log_q": 0},
        "ages": {"data": age_design(years, 300, 4)},
    }
    truth = {
        **span,
        "first_age": 1,
        "last_age": 4,
        "biology": {"natural_mortality": 0.4, "weight": [0.2, 1, 2, 3], "maturity": [0, 0.5, 1, 1]},
        "recruitment": {
            "log_r0": estimated(7),
            "curve": {"kind": "beverton_holt", "steepness": 0.55},
            "sigma": 0.15,
            "deviations": {**span, "direct": True},
        },
        "fleets": {"fishery": fishery},
    }
    return edit(
        simulate(StockModel.model_validate(truth), seed=1), {"fleets.fishery.fishing": None}
    )


@pytest.fixture(scope="module")
def fit():
    return Assessment(small_stock()).fit("penalized")


def test_f_msy_equals_the_reference_point(fit):
    expected = fit.reference_points().set_index("name").loc["f_msy", "estimate"]
    found = f_msy(Population(fit.model), ReferenceBasis(), np.array([0.200001, 0.4, 0.55, 0.7]))
    assert found[2] == pytest.approx(expected, rel=1e-3)
    assert found[0] == 0 < found[1] < found[2] < found[3]


def test_the_command_recovers_steepness_in_an_informative_stock(fit, tmp_path):
    fit.save(tmp_path)
    arguments = ["steepness", str(tmp_path), "--out", str(tmp_path), "--simulations", "30"]
    result = CliRunner().invoke(build_app(), arguments)
    assert result.exit_code == 0, result.output
    assert "rests on only" in result.output
    table = pd.read_csv(tmp_path / "steepness.csv").set_index(["quantity", "method"])
    assert table.loc["steepness", "estimate"].to_numpy() == pytest.approx([0.55] * 4, abs=0.1)
    posterior = table.loc["steepness", "inverse prediction"]
    assert posterior["lower"] < 0.55 < posterior["upper"]
    assert posterior["upper"] - posterior["lower"] < 0.55  # The prior's is 0.75 wide.
    assert table.loc["f_msy", "inverse prediction"][
        ["lower", "estimate", "upper"]
    ].is_monotonic_increasing
    calibration = pd.read_csv(tmp_path / "calibration.csv")
    assert calibration["ok"].mean() > 0.8
    assert calibration["steepness"].corr(calibration["internal"]) > 0.9
    assert {"fit.json", "f_msy.svg", "calibration.svg"} <= {p.name for p in tmp_path.iterdir()}
    assert_keeps_released_fields(tmp_path / "steepness.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulations": 5}, "20 or more"),
        ({"resamples": 0}, "resamples"),
        ({"seed": -1}, "seed"),
        ({"estimator": "both"}, "'internal' or 'external'"),
        ({"years": (1, 15)}, "within 2–15"),
        ({"years": (5, 7)}, "5 or more years"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(InputError, match=message):
        analyse_steepness(fit, **options)


def test_another_curve_is_refused(fit):
    flat = Assessment(edit(fit.model, {"recruitment.curve": {"kind": "mean"}}), method="penalized")
    with pytest.raises(InputError, match="needs a Beverton–Holt curve"):
        analyse_steepness(flat.evaluate())

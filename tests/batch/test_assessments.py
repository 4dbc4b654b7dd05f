"""Each member of a batch of assessments equals its single fit, and ends on its own."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import torchassess as ta
from tests.batch.stocks import design, simulated
from torchassess._errors import FitError, InputError
from torchassess.batch import fit_assessments
from torchassess.cli._app import build_app


@pytest.fixture(scope="module")
def stocks():
    return simulated(3)


def assert_same(fit, single):
    assert fit.converged and single.converged
    assert fit.nll == pytest.approx(single.nll, abs=1e-5)
    assert fit.notes == single.notes
    for table in ("summary", "timeseries", "recruitment_deviations"):
        ours, expected = getattr(fit, table)(), getattr(single, table)()
        pd.testing.assert_frame_equal(ours, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        "laplace",
        "full",
        {"kind": "penalized", "sigma": "estimate"},
        {"kind": "penalized", "bias": "yearly", "sigma": "spread_and_errors"},
        {"kind": "importance", "draws": 100},
    ],
    ids=str,
)
def test_a_member_equals_its_single_fit(stocks, method):
    assert_same(fit_assessments(stocks[:2], method)[1], stocks[1].fit(method))


def test_members_may_differ_in_fixed_values_catches_and_starts(stocks):
    catches = np.array(stocks[0].model.fleets["fishery"].catches.data.catch)
    changed = stocks[1].edit(
        {
            "biology.all.natural_mortality": 0.2,
            "recruitment.curve.steepness": 0.5,
            "recruitment.log_r0.value": 5.5,  # The stock cannot give its catches from here.
            "fleets.fishery.catches.data.catch": 1.2 * catches,
        }
    )
    lines = []
    fits = fit_assessments([stocks[0], changed], "penalized", progress=lines.append)
    assert lines == ["Fitted 2 of 2 assessments"]
    assert_same(fits[1], changed.fit("penalized"))


def test_other_differences_make_other_batches(stocks):
    heavier = stocks[0].edit({"fleets.survey.index.emphasis": 3})
    closed = stocks[0].edit({"fleets.fishery.catches.data.catch": [0] + [500] * 7})
    lines = []
    fits = fit_assessments([stocks[0], heavier, closed], "penalized", progress=lines.append)
    assert len(lines) == 3
    assert fits[1].nll == pytest.approx(heavier.fit("penalized").nll)


def test_each_member_fails_on_its_own(stocks):
    held = ["recruitment.sigma", "recruitment.deviations"]
    held += [f"fleets.fishery.age_selectivity.{name}" for name in ("midpoint", "width")]
    stocks = [stock.edit({f"{name}.fixed": True for name in held}) for stock in stocks]
    impossible = stocks[1].edit({"fleets.survey.index.log_q": 800})
    overfished = stocks[1].edit({"fleets.fishery.catches.data.catch": [1e8] * 8})
    fits = fit_assessments([stocks[0], impossible, overfished, stocks[2]], "penalized")
    assert fits.table["converged"].tolist() == [True, False, False, True]
    assert isinstance(fits[1], FitError) and "survey of fleet 'survey'" in str(fits[1])
    assert "cannot give the catch" in fits.table["message"][2]
    alone = fit_assessments([stocks[0], stocks[2]], "penalized", batch_size=1)
    np.testing.assert_allclose(fits.table["nll"][[0, 3]], alone.table["nll"], rtol=1e-10)
    assert fits.timeseries().groupby("member")["converged"].all().to_dict() == {
        0: True,
        2: False,
        3: True,
    }


def test_without_errors_the_estimates_are_still_corrected_and_can_be_saved(stocks, tmp_path):
    quick, whole = (fit_assessments(stocks[:1], errors=errors)[0] for errors in (False, True))
    series = quick.timeseries()
    assert quick.converged and series["recruitment_se"].isna().all()
    assert (series["recruitment"] != series["recruitment_plugin"]).all()
    np.testing.assert_allclose(series["recruitment"], whole.timeseries()["recruitment"])
    whole.save(tmp_path)
    pd.testing.assert_frame_equal(ta.load(tmp_path).summary(), whole.summary(), atol=1e-5)


def test_no_members_and_wrong_members():
    assert fit_assessments([]).summary().empty
    with pytest.raises(InputError, match="must be an Assessment, not a StockModel"):
        fit_assessments([design().model])
    catches_alone = design().edit({"fleets.fishery.ages": (), "fleets.survey.index": None})
    with pytest.raises(InputError, match="from catches alone"):
        fit_assessments([catches_alone])


def test_simulate_recovers_the_truth(tmp_path):
    path = design(sample_size=400).write(tmp_path / "stock")
    words = ["simulate", str(path), "--replicates", "24", "--out", str(tmp_path / "out")]
    assert "24 of 24 fits converged" in CliRunner().invoke(build_app(), words).output
    series = pd.read_csv(tmp_path / "out/timeseries.csv")
    error = series["spawning_biomass"] - series["spawning_biomass_true"]
    assert abs((error / series["spawning_biomass_true"]).mean()) < 0.03
    assert 0.6 < (error / series["spawning_biomass_se"]).std() < 1.4
    parameters = pd.read_csv(tmp_path / "out/parameters.csv").groupby("name")
    assert parameters["true"].mean()["recruitment.log_r0"] == 9
    assert parameters["estimate"].mean()["recruitment.log_r0"] == pytest.approx(9, abs=0.06)

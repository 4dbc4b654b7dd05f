"""What Python users reach for on any result."""

import json
import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import torchassess as ta
from tests.batch.stocks import simulated
from tests.index.surveys import FORMULA, make_grid, make_hauls

pytestmark = pytest.mark.filterwarnings("ignore::torchassess._errors.FitWarning")


@pytest.fixture(scope="module")
def results():
    model = ta.IndexModel(FORMULA, make_hauls(), effort="swept", knots=8, grid=make_grid(4))
    fit, stock = model.fit(), simulated(1, years=5, ages=3)[0].fit()
    posterior = fit.sample(random_only=True, chains=2, draws=10, warmup=5)
    return {
        "model": model,
        "fit": fit,
        "index": fit.index(),
        "stock": stock,
        "posterior": posterior,
    }


def test_results_survive_pickling(results):
    copies = pickle.loads(pickle.dumps(results))
    assert copies["model"].fit().nll == pytest.approx(results["fit"].nll)
    np.testing.assert_allclose(
        copies["fit"].index()["estimate"], results["index"]["estimate"], 1e-6
    )
    pd.testing.assert_frame_equal(copies["index"].table, results["index"].table)
    pd.testing.assert_frame_equal(copies["stock"].timeseries(), results["stock"].timeseries())
    pd.testing.assert_frame_equal(copies["posterior"].compare(), results["posterior"].compare())


@pytest.mark.parametrize(
    ("name", "column"),
    [("fit", "se"), ("index", "log_se"), ("stock", "spawning_biomass"), ("posterior", "r_hat")],
)
def test_results_plot_and_write_themselves(results, name, column, tmp_path):
    matplotlib.use("agg")
    results[name].to_csv(tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv")[column].notna().any()
    assert results[name].plot().axes[0].has_data()
    with pytest.raises(ta.InputError, match="There is no plot 'pie'"):
        results[name].plot("pie")
    with pytest.raises(ta.InputError, match="colour"):
        results[name].plot(colour="red")


def test_a_posterior_loads_again(results, tmp_path):
    posterior = results["posterior"]
    posterior.save(tmp_path / "alone")
    results["fit"].save(tmp_path / "both")
    posterior.save(tmp_path / "both")
    assert isinstance(ta.load(tmp_path / "both"), ta.IndexFit)
    for loaded in (ta.load(tmp_path / "alone"), ta.load_posterior(tmp_path / "both")):
        pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
        np.testing.assert_allclose(loaded.compare()["epsilon"], posterior.compare()["epsilon"])
        assert loaded.check() == posterior.check()

    (tmp_path / "alone" / "posterior.csv").write_text("quantity,name\nindex,one\n")
    with pytest.raises(ta.InputError, match="damaged"):
        ta.load_posterior(tmp_path / "alone")


def test_a_posterior_that_the_first_release_saved_opens():
    folder = Path(__file__).with_name("samples") / "posterior_1"
    posterior = ta.load_posterior(folder)
    for name, table in {
        "posterior": posterior.summary(),
        "comparison": posterior.compare(),
    }.items():
        saved = pd.read_csv(folder / f"{name}.csv")
        pd.testing.assert_frame_equal(table[saved.columns], saved, check_dtype=False)
    assert posterior.draws["spawning_biomass"].shape[:2] == (2, 8)
    saved = json.loads((folder / "sample.json").read_text())["check"]
    assert {(each.name, each.severity) for each in posterior.check().findings} == {
        (each["name"], each["severity"]) for each in saved
    }

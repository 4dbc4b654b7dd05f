"""Saved index fits."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import torchassess as ta
from tests.index.surveys import PLAIN_FAMILIES, make_grid, make_hauls
from torchassess.io.store._index_series import read_index

SAMPLES = Path(__file__).parent / "samples"
GRID = make_grid(5).replace({"side": {"west": "=west"}})


def rich_fit(family="delta_gamma"):
    """A fit that uses all that the format can hold."""
    hauls = make_hauls(family, years=(2001, 2002, 2004), hauls=50)
    prior = ta.MaternPrior(range_above=20, sd_below=3)
    return ta.IndexModel(
        "catch ~ 0 + factor(year) + s(depth, k=4) + (1 | vessel)",
        hauls,
        effort="swept",
        family=family,
        parts=ta.Part(spatiotemporal="ar1", spatial_prior=prior),
        barrier=ta.Barrier(shapely.box(-50, -50, 30, 10)),
        units=ta.Units(catch="kg", effort="ha"),
        knots=8,
    ).fit()


@pytest.mark.parametrize("family", PLAIN_FAMILIES)
def test_a_loaded_fit_gives_the_same_results(tmp_path, family):
    fit = rich_fit(family)
    index = fit.index(GRID, strata="side", units="t")
    fit.save(tmp_path / "fit", index=index)
    loaded = ta.load(tmp_path / "fit")
    assert loaded.nll == pytest.approx(fit.nll, abs=1e-8) and loaded.check() == fit.check()
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.index().table, index.table, rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.predict(GRID), fit.predict(GRID))
    pd.testing.assert_frame_equal(loaded.simulate(2, seed=1), fit.simulate(2, seed=1))
    if index.check().ok:
        series = read_index(tmp_path / "fit", "=west")
        np.testing.assert_array_equal(series.log_covariance, index.log_covariance("=west"))
        assert series.units == "t"
    assert ",'=west," in (tmp_path / "fit" / "index.csv").read_text()


def test_format_1_opens_whole():
    folder = SAMPLES / "index_fit_1"
    fit, stored = ta.load(folder), pd.read_csv(folder / "index.csv")
    pd.testing.assert_frame_equal(fit.summary(), pd.read_csv(folder / "parameters.csv"))
    columns = ["year", "estimate", "plugin", "plugin_log_se", "quadrature"]
    np.testing.assert_allclose(fit.index()[columns], stored[columns], rtol=1e-6)
    np.testing.assert_allclose(fit.index()["log_se"], stored["log_se"], rtol=0.02)
    assert read_index(folder).estimate.tolist() == pytest.approx(stored["estimate"][:3].tolist())


def test_format_1_is_calibrated_when_summed_again():
    folder = SAMPLES / "index_fit_1"
    with pytest.raises(ta.InputError, match="no calibrated estimate"):
        read_index(folder, estimator="calibrated")
    assert (ta.load(folder).index()["calibrated"] > 0).all()


def test_format_2_opens_whole():
    folder = SAMPLES / "index_fit_2"
    index, stored = ta.load(folder).index(), pd.read_csv(folder / "index.csv")
    values = ["estimate", "quadrature", "design", "design_log_se", "calibrated", "unsampled_share"]
    np.testing.assert_allclose(index[values], stored[values], rtol=1e-6)
    covariance = pd.read_csv(folder / "calibrated_log_covariance.csv", index_col="year")
    np.testing.assert_allclose(
        read_index(folder, estimator="calibrated").log_covariance, covariance
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"kind": "other"}, "does not describe a saved fit"),
        ({"parameters": []}, "damaged"),
        ({"nll": 1.0}, "damaged"),
        ({"check": [{"name": "gradient"}]}, "saved in .*fit: A stored check"),
    ],
)
def test_an_altered_fit_is_refused(tmp_path, change, message):
    folder = shutil.copytree(SAMPLES / "index_fit_1", tmp_path / "fit")
    document = json.loads((folder / "fit.json").read_text())
    (folder / "fit.json").write_text(json.dumps(document | change))
    with pytest.raises(ta.InputError, match=message):
        ta.load(folder)


def test_an_index_is_saved_only_with_its_own_fit(tmp_path):
    one, other = (ta.load(SAMPLES / "index_fit_1") for _ in range(2))
    with pytest.raises(ta.InputError, match="another fit"):
        one.save(tmp_path / "fit", index=other.index())
    assert not list(tmp_path.iterdir())


def test_a_stored_fit_with_the_further_features_opens_whole():
    folder = SAMPLES / "index_fit_2_features"
    fit, stored = ta.load(folder), pd.read_csv(folder / "index.csv")
    pd.testing.assert_frame_equal(fit.summary(), pd.read_csv(folder / "parameters.csv"))
    np.testing.assert_allclose(fit.index()["estimate"], stored["estimate"], rtol=1e-6)

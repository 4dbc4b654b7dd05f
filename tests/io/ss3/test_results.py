"""Fits, errors and reference points against Stock Synthesis's."""

import numpy as np
import pytest

from tests.io.ss3.reference import MODELS, fitted, summary
from torchassess import Assessment

# These name a proxy in place of MSY.
PROXIES = ("growth_timevary", "three_area_nomove", "two_morph_seas_areas")


@pytest.mark.parametrize("name", ["Hake_2018", "Empirical_Wtatage_Age_Selex"])
def test_a_fit_from_the_control_file_is_stock_synthesiss(shared, name):
    folder = shared / "reference/ss3" / name
    fit, theirs = fitted(folder), summary(folder)
    series = fit.timeseries()
    biomass, errors = np.array([theirs[f"SSB_{year}"] for year in series.year]).T
    msy = fit.reference_points().set_index("name").loc["msy"]
    assert fit.converged
    assert fit.nll == pytest.approx(theirs["TOTAL_LogL"][0], abs=0.1)
    assert np.allclose(series.spawning_biomass, biomass, rtol=0.005)
    assert np.allclose(series.spawning_biomass_se, errors, rtol=0.02)
    assert np.allclose(msy, theirs["Dead_Catch_MSY"], rtol=0.01)


@pytest.mark.parametrize("name", MODELS)
def test_reference_points_and_conversion(shared, tmp_path, name):
    folder = shared / "reference/ss3" / name
    stock, theirs = Assessment.from_file(folder, use_estimates=True), summary(folder)
    ours = stock.evaluate().reference_points().set_index("name").estimate
    pairs = {"SSB_unfished": "spawning_biomass_unfished", "SSB_SPR": "spawning_biomass_spr"}
    pairs |= {"Dead_Catch_SPR": "yield_spr", "Dead_Catch_Btgt": "yield_target"}
    if name not in PROXIES:
        pairs |= {"Dead_Catch_MSY": "msy", "SSB_MSY": "spawning_biomass_msy"}
    for label in pairs.keys() & theirs.keys():
        assert ours[pairs[label]] == pytest.approx(theirs[label][0], rel=1e-3), label
    converted = Assessment.from_file(stock.write(tmp_path))._content
    assert (converted.model, converted.settings) == (stock.model, stock._content.settings)

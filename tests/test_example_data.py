import numpy as np
import pandas as pd

import torchassess as ta
from torchassess.api.example._survey import make_grid, simulate_hauls
from torchassess.api.example._write import write_example


def test_the_hauls_estimate_the_true_biomass_without_bias():
    grid, rng = make_grid(), np.random.default_rng(0)
    hauls = simulate_hauls(grid, pd.Series(20_000.0, index=range(60)), rng)
    density = hauls.catch / hauls.swept / 1000 * grid.area_km2.sum()
    assert abs(density.mean() - 20_000) < 3 * density.sem() < 2_000


def test_an_absolute_index_recovers_the_scale_of_the_example_stock(tmp_path):
    write_example(tmp_path)
    settings = {"effort": "swept", "knots": 100, "units": ta.Units(catch="kg", effort="km2")}
    formula, grid = "catch ~ 0 + factor(year)", tmp_path / "grid.csv"
    index = ta.IndexModel(formula, tmp_path / "hauls.csv", grid=grid, **settings).fit().index()
    stock = ta.Assessment.from_file(tmp_path / "stock.toml")
    fit = stock.with_index("survey", index, absolute=True).fit()
    series, truth = fit.timeseries(), pd.read_csv(tmp_path / "truth.csv")
    assert fit.converged
    np.testing.assert_allclose(series.spawning_biomass, truth.spawning_biomass, rtol=0.15)
    inside = truth.spawning_biomass.between(
        series.spawning_biomass_lower, series.spawning_biomass_upper
    )
    assert inside.mean() >= 0.9

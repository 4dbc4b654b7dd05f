import numpy as np
import pandas as pd
import pytest

import torchassess as ta

GRID = pd.DataFrame(
    {"X": [0, 1, 10], "Y": 0, "area_km2": [4, 6, 30], "zone": ["west", "west", "east"]}
)
HAULS = pd.DataFrame(
    {
        "year": 2020,
        "X": [0, 1, 2, 9, 11],
        "Y": [0, 1, 0, 1, 0],
        "catch": [0, 4, 2, 5, 18],
        "swept": [1, 2, 0.5, 1, 2],  # densities 0, 2, 4 in the west, and 5, 9 in the east
    }
)


def estimate(hauls=HAULS, grid=GRID, model_units=None, **options):
    off = {"spatial": "off", "spatiotemporal": "off"}
    model = ta.IndexModel("catch ~ 1", hauls, effort="swept", units=model_units, **off)
    return model.stratified_index(grid, **{"strata": "zone", **options})


def test_by_hand():
    table = estimate()
    assert table[["stratum", "hauls"]].to_numpy().tolist() == [
        ["total", 5],
        ["east", 2],
        ["west", 3],
    ]
    np.testing.assert_allclose(table["estimate"], [230, 210, 20])
    np.testing.assert_allclose(table["se"] ** 2, [3600 + 400 / 3, 3600, 400 / 3])
    assert table["upper"][1] == pytest.approx(210 * np.exp(1.959964 * np.log(1 + 4 / 49) ** 0.5))
    assert estimate(strata=None)["estimate"].tolist() == [40 * 4]


def test_units_are_converted():
    table = estimate(model_units=ta.Units(catch="kg", effort="ha"), units="t")
    assert (table["estimate"][0], table["units"][0]) == (pytest.approx(23), "t")


def test_the_hauls_own_strata_come_first():
    table = estimate(HAULS.assign(zone=["west", "west", "east", "east", "east"]))
    np.testing.assert_allclose(table["estimate"], [190, 180, 10])
    with pytest.raises(ta.InputError, match="not one of the grid's strata"):
        estimate(HAULS.assign(zone="north"))


def test_thinly_sampled_strata_are_named_not_guessed():
    hauls = pd.concat([HAULS[:3], HAULS[:4].assign(year=2021)])
    total = estimate(hauls).query("stratum == 'total'")
    np.testing.assert_allclose(total["estimate"], [np.nan, 170])
    assert total["se"].isna().all()
    assert total["note"].tolist() == ["no haul in east", "one haul in east"]


def test_areas_may_change_by_year():
    hauls = pd.concat([HAULS, HAULS.assign(year=2021)])
    grid = pd.concat([GRID.assign(year=2020), GRID.assign(year=2021, area_km2=[4, 6, 0])])
    np.testing.assert_allclose(estimate(hauls, grid)["estimate"][:2], [230, 20])


def test_a_grid_elsewhere_is_refused():
    with pytest.raises(ta.InputError, match="same units"):
        estimate(grid=GRID.assign(Y=5000))

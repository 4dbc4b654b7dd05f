"""An ordinary slip in a public call does what was plainly meant, or names the argument."""

import numpy as np
import pytest
import shapely

import spatial
import torchassess as ta
from tests.index.surveys import FORMULA, make_grid, make_hauls

GRID, HAULS = make_grid(5), make_hauls(hauls=30)
PLAIN = {"effort": "swept", "spatial": "off", "spatiotemporal": "off", "grid": GRID}
BOX = shapely.box(0, 0, 10, 10)


@pytest.fixture(scope="module")
def model():
    return ta.IndexModel(FORMULA, HAULS, **PLAIN, units="kg")


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("effort", 0.02),
        ("effort", HAULS["swept"]),
        ("time", HAULS["year"]),
        ("time", None),
        ("units", {"catch": "kg"}),
        ("xy", HAULS[["X", "Y"]]),
        ("xy", ("X", "X")),
        ("xy", (0, 1)),
        ("lonlat", True),
        ("mesh", 30),
        ("knots", "30"),
        ("parts", 2),
        ("parts", {"year_effect": "rw"}),
        ("family", None),
        ("drop_invalid", "no"),
        ("barrier", True),
        ("grid", [1, 2]),
        ("device", 1.5),
    ],
)
def test_a_models_argument_is_named(name, value):
    said = {"xy": "oordinate", "lonlat": "oordinate", "parts": "Part"}.get(name, name)
    with pytest.raises(ta.InputError, match=said):
        ta.IndexModel(FORMULA, HAULS, **PLAIN | {"spatial": "on", name: value})


CALLS = {
    "level": lambda model, fit: fit.index(level="95%"),
    "strata": lambda model, fit: fit.index(strata=["side"]),
    "at": lambda model, fit: fit.index(at="depth=100"),
    "area": lambda model, fit: fit.index(area=GRID["area_km2"]),
    "years": lambda model, fit: fit.predict(years="2001:2003"),
    "units": lambda model, fit: fit.index(units=ta.Units(catch="t")),
    "count": lambda model, fit: fit.simulate(2.5),
    "seed": lambda model, fit: fit.residuals(seed="one"),
    "index": lambda model, fit: fit.save("never written", index=fit.index().table),
    "folder": lambda model, fit: fit.save(fit.index()),
    "formula": lambda model, fit: ta.IndexModel(HAULS, FORMULA),
    "progress": lambda model, fit: model.fit(progress=True),
    "cv": lambda model, fit: model.cross_validate("5"),
    "folds": lambda model, fit: model.cross_validate(3, groups=[1, 2]),
    "block_km": lambda model, fit: model.spatial_blocks(block_km="10"),
    "level ": lambda model, fit: model.stratified_index(level="95%"),
    "a fit": lambda model, fit: ta.compare_models({"first": model}),
    "models": lambda model, fit: ta.batch.fit_indices(model),
    "starts": lambda model, fit: ta.batch.fit_indices([model], starts={"shape": 1}),
    "batch_size": lambda model, fit: ta.batch.fit_indices([model], batch_size=0),
    "an Index": lambda model, fit: ta.stock_synthesis_rows(fit.index().table, fleet=2),
    "month": lambda model, fit: ta.stock_synthesis_rows(fit.index(), fleet=2, month="July"),
    "range_share": lambda model, fit: ta.Barrier(BOX, "10%"),
    "range_above": lambda model, fit: ta.MaternPrior(range_above="20", sd_below=1),
    "unit of catch": lambda model, fit: ta.Units(catch=1000),
    "years ": lambda model, fit: ta.report.plot_density(fit.index(), years="all"),
    "DataFrame": lambda model, fit: ta.IndexRegressor(FORMULA, **PLAIN).fit(HAULS).predict(None),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_calls_argument_is_named(model, fit, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ta.InputError, match=name.strip()):
        CALLS[name](model, fit)
    assert not list(tmp_path.iterdir())


GEOMETRY = {
    "cell_km": lambda: spatial.make_grid(BOX, cell_km="2"),
    "column": lambda: spatial.make_grid(BOX, cell_km=2, strata=["zone"]),
    "Mesh": lambda: spatial.finite_elements("folder"),
    "a Mesh": lambda: spatial.barrier_triangles("folder", BOX),
    "Projection": lambda: spatial.assign_strata([[1, 1]], BOX, "zone", projection="EPSG:32609"),
    "folder": lambda: spatial.Mesh.read(GRID),
    "knots": lambda: spatial.make_mesh(HAULS[["X", "Y"]], knots=30.5),
    "hauls": lambda: spatial.make_mesh(HAULS),
    "polygon": lambda: spatial.make_grid("region.gpkg", cell_km=2),
    "weights": lambda: spatial.finite_elements(
        spatial.make_mesh(HAULS[["X", "Y"]], knots=3), mass_weights="a"
    ),
}


@pytest.mark.parametrize("name", GEOMETRY)
def test_geometry_names_its_argument(name):
    with pytest.raises(spatial.GeometryError, match=name):
        GEOMETRY[name]()


def test_what_was_plainly_meant_is_done(model, fit):
    index = fit.index()
    assert index.units == "kg"
    assert fit.index(years=2002)["estimate"].tolist() == [pytest.approx(index["estimate"][1])]
    np.testing.assert_allclose(fit.index(area=400)["estimate"], index["estimate"])
    assert ta.stock_synthesis_rows(index, fleet=2) == ta.stock_synthesis_rows(
        index.series(), fleet=2
    )
    assert len(ta.report.plot_density(index, years=2002).axes) >= 1
    scores = model.cross_validate(2, groups="vessel")
    assert (scores.groupby(HAULS["vessel"])["fold"].nunique() == 1).all()


def test_quarters_reach_the_report_and_stock_synthesis(tmp_path):
    quarters = HAULS.assign(year=2001 + (HAULS["year"] - 2001) / 4)
    model = ta.IndexModel(FORMULA, quarters, **PLAIN)
    index = model.fit().index()
    rows = [line.split()[:2] for line in ta.stock_synthesis_rows(index, fleet=2).splitlines()[1:]]
    assert rows == [["2001", month] for month in ("1", "4", "7", "10")]
    assert "2001.25" in repr(index)
    assert ">2001.25<" in ta.report.write_report(index, tmp_path).read_text(encoding="utf-8")
    assert model.stratified_index()["year"].tolist() == index["year"].tolist()
    assert len(model.cross_validate(2)) == len(quarters)

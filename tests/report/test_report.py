import base64
import io
import json
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from typer.testing import CliRunner

import torchassess as ta
from tests.api.test_categories import model_of, wide_hauls
from tests.index.surveys import FORMULA, make_grid, make_hauls
from tests.report.conftest import MARKUP, SCRIPT
from torchassess import report
from torchassess.api._notebook import verdict_html
from torchassess.cli._app import build_app
from torchassess.inference import Check, Finding
from torchassess.io.tables._table import file_sha256
from torchassess.report import _write
from torchassess.report.charts import _chart
from torchassess.report.charts._svg import draw_svg
from torchassess.report.index import _maps as _index_maps
from torchassess.report.stock._data_charts import _pool


class Contents(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        self.text += data + "\n"


@pytest.fixture(scope="module")
def analyses(stock):
    return {
        "retrospective": stock.retrospective(1),
        "profile": stock.profile("recruitment.log_r0", [9.8, 10.0]),
        "forecast": stock.forecast(3),
    }


@pytest.fixture(scope="module")
def posterior(survey, index):
    return survey.sample(index, random_only=True, chains=2, draws=20, warmup=10)


@pytest.fixture(scope="module")
def pages(index, stock, state_space, analyses, posterior, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    ta.compare({MARKUP: stock, SCRIPT: state_space, "調査": index}).save(folder / "both")
    refits = state_space.refits(peels=1, jitters=0)
    further = {"retrospective": refits.retrospective, "leave_out": refits.leave_out}
    further |= {"catch_options": state_space.catch_options(catch=[3000], limit=12_000)}
    return {
        "index": report.write_report(index, folder / "index.html", posterior=posterior),
        "stock": report.write_report(stock, folder / "stock.html", **analyses),
        "state_space": report.write_report(state_space, folder / "sam.html", **further),
        "comparison": folder / "both" / "report.html",
    }


@pytest.mark.parametrize("kind", ["index", "stock", "state_space", "comparison"])
def test_a_page_stands_alone_and_names_stay_text(pages, kind):
    html = pages[kind].read_text(encoding="utf-8")
    page = Contents(html)
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert MARKUP in page.text and SCRIPT in page.text
    assert html.index('class="verdict"') < html.index("<figure")
    assert not re.search(r"\b(nan|inf)\b", re.sub('base64,[^"]*', "", html))
    for figure in re.findall(r"<figure[^>]*>(.*?)<figcaption", html):
        assert ElementTree.fromstring(figure).get("aria-label")


def test_a_state_space_page_opens_with_the_advice(pages, state_space):
    text = Contents(pages["state_space"].read_text(encoding="utf-8")).text
    summary = text[: text.index("Total biomass")]
    assert f"{state_space.timeseries()['spawning_biomass_lower'].iloc[-5]:,.0f}" in summary
    for words in ("Mean F of ages 3–5 in 2023", "Mohn's ρ", "Catch\xa03,000", "below 12,000"):
        assert words in summary


def test_the_pages_hold_the_results_and_the_hashes(pages, index, stock, example):
    text = Contents(pages["index"].read_text(encoding="utf-8")).text
    assert all(f"{value:,.0f}" in text for value in index["estimate"])
    assert file_sha256(example / "hauls.csv") in text
    assert "The checks failed" in text  # Twenty draws are too few.
    text = Contents(pages["stock"].read_text(encoding="utf-8")).text
    assert all(f"{value:,.0f}" in text for value in stock.timeseries()["spawning_biomass"])
    assert file_sha256(example / "catches.csv") in text
    for title in ("The Kobe plot", "The bias adjustment", "Retrospective", "Likelihood profile"):
        assert title in text


PROBE = """<body><pre id="found"></pre><script>
const frame = document.createElement("iframe");
frame.style = "width: 1000px; height: 800px";
frame.onload = () => {
  const page = frame.contentDocument, spills = [];
  for (const svg of page.querySelectorAll("figure > svg")) {
    const outer = svg.getBoundingClientRect();
    for (const text of svg.querySelectorAll("text")) {
      const box = text.getBoundingClientRect();
      if (box.left < outer.left - 2 || box.right > outer.right + 2 || box.top < outer.top - 2
          || box.bottom > outer.bottom + 2) spills.push(text.textContent);
    }
  }
  found.textContent = btoa(encodeURIComponent(JSON.stringify({
    spills, text: page.body.innerText, injected: page.querySelectorAll("img, script").length,
    heights: [...page.querySelectorAll("figure > svg")].map(svg => svg.clientHeight),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth})));
};
frame.src = "PAGE";
document.body.append(frame);
</script>"""


@pytest.mark.parametrize("kind", ["index", "stock", "state_space", "comparison"])
def test_a_page_in_chromium(pages, kind, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium")
    (tmp_path / "probe.html").write_text(PROBE.replace("PAGE", pages[kind].as_uri()))
    flags = "headless no-sandbox disable-gpu allow-file-access-from-files dump-dom"
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [browser, *(f"--{flag}" for flag in flags.split()), *offline]
    command += [f"--user-data-dir={tmp_path}/profile", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    found = json.loads(unquote(base64.b64decode(re.search('id="found">([^<]*)', dom)[1]).decode()))
    assert MARKUP in found["text"] and SCRIPT in found["text"]
    assert (found["injected"], found["spills"], found["overflow"]) == (0, [], 0)
    assert len(found["heights"]) >= (6 if kind == "comparison" else 10)
    assert min(found["heights"]) > 100


@pytest.mark.filterwarnings("ignore::torchassess.FitWarning")
def test_every_plot_draws_with_labelled_axes(index, stock, analyses, posterior):
    arguments = {
        "plot_compositions": (stock, MARKUP),
        "plot_forecast": (stock, analyses["forecast"]),
        "plot_retrospective": (stock, analyses["retrospective"]),
        "plot_profile": (stock, analyses["profile"]),
        "plot_posterior": (posterior, "index"),
    }
    by_age = model_of(wide_hauls(), spatial="off").fit().index()
    arguments |= {f"plot_{n}": (by_age,) for n in ("proportions", "categories", "sample_sizes")}
    simple = {"effort": "swept", "knots": 10, "spatiotemporal": "off"}
    by_depth = ta.IndexModel(f"{FORMULA} + depth", make_hauls(), **simple).fit()
    arguments["plot_effect"] = (by_depth, "depth")
    arguments["plot_range_edges"] = (by_depth.range_edges(make_grid(), draws=50),)
    for name in (name for name in report.__all__ if name.startswith("plot_")):
        function = getattr(report, name)
        default = {"index": index, "stock": stock, "posterior": posterior}
        figure = function(*arguments.get(name, [default[function.__module__.split(".")[2]]]))
        figure.draw_without_rendering()
        axes = figure.axes[0]
        assert axes.has_data(), name
        assert axes.get_xlabel() or figure.get_supxlabel(), name
        assert axes.get_ylabel() or figure.get_supylabel(), name
        sys.modules["matplotlib.pyplot"].close(figure)


def test_plots_show_the_numbers_of_the_fit(index, stock):
    calibrated, line = report.plot_index(index).axes[0].lines
    np.testing.assert_array_equal(
        calibrated.get_ydata(), index["calibrated"][: len(line.get_ydata())]
    )
    np.testing.assert_array_equal(line.get_ydata(), index.series().estimate)
    axes = report.plot_timeseries(stock).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), stock.timeseries().spawning_biomass)
    assert axes.get_ylabel() == "Spawning biomass (t)"
    # The curve passes through the unfished state.
    points = stock.reference_points().set_index("name")["estimate"]
    curve = report.plot_stock_recruitment(stock).axes[0].lines[0].get_data()
    at_unfished = np.interp(points["spawning_biomass_unfished"], *curve)
    assert at_unfished == pytest.approx(points["recruitment_unfished"], rel=1e-4)
    with pytest.raises(ta.InputError, match="No fleet selects by length"):
        report.plot_selectivity(stock, by="length")


def test_the_mapped_density_adds_up_to_the_plugin_index(index):
    density = _index_maps._densities(index, [2012])[2012]
    expected = index.series(estimator="plugin").estimate[1]
    assert density @ index._record.cells.area == pytest.approx(expected, rel=1e-10)


def test_a_map_puts_each_cell_in_its_place():
    points = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 20.0]])
    nearest, x, y = _index_maps._pixel_cells(points, np.full(3, 16.0))
    raster = _chart.Raster(np.array([0.0, 0.5, 1.0, np.nan])[nearest], x, y)
    svg = draw_svg(_chart.Chart("", "", [_chart.Panel([raster])], "", aspect=None))
    image = imread(io.BytesIO(base64.b64decode(re.search('base64,([^"]*)', svg)[1])))

    def pixel(east, north):
        row = (y[1] - north) / (y[1] - y[0]) * image.shape[0]
        return image[int(row), int((east - x[0]) / (x[1] - x[0]) * image.shape[1])]

    colours = [pixel(*point)[:3] * 255 for point in points]
    np.testing.assert_allclose(colours, _chart.ramp([0, 0.5, 1]), atol=3)
    assert pixel(10, 20)[3] == 0


def test_pooled_residuals_of_single_samples_are_the_fits_own(stock):
    rows = stock.residuals().query("component == 'age_comp' and fleet == @MARKUP")
    np.testing.assert_allclose(_pool(rows, ["year", "sex", "bin"]).residual, rows.residual)


@given(st.lists(st.tuples(st.floats(), st.floats()), max_size=6))
def test_any_numbers_give_well_formed_svg(pairs):
    x, y = np.reshape(pairs, (-1, 2)).T
    marks = [_chart.Line(x, y), _chart.Band(x, y, y), _chart.Points(x, y, lower=y, upper=y)]
    with np.errstate(over="ignore"):
        svg = draw_svg(_chart.Chart("a", "", [_chart.Panel(marks)], "x", "y", from_zero=False))
    assert ElementTree.fromstring(svg) is not None
    assert not re.search(r"\b(nan|inf)\b", svg)


def test_the_verdict_is_that_of_the_worst_finding():
    findings = (Finding("a", "note", "first"), Finding("b", "failure", MARKUP, "mend it"))
    text = Contents(verdict_html(Check(findings))).text
    assert text.index("The checks failed") < text.index(MARKUP) < text.index("first")


def test_fits_display_in_a_notebook(survey, index, stock):
    for result in (survey, index, stock):
        page = Contents(result._repr_html_())
        assert "table" in page.tags and not page.tags & {"script", "img"}
        assert "checks" in page.text


def test_the_command_reports_a_saved_fit(survey, index, stock, tmp_path):
    survey.save(tmp_path / "index", index=index)
    survey.save(tmp_path / "bare")
    stock.save(tmp_path / "stock")
    stock.forecast(2).to_csv(tmp_path / "stock" / "forecast.csv", index=False)
    for name, expected in {"index": "Density", "bare": "Residuals", "stock": "Forecast"}.items():
        result = CliRunner().invoke(build_app(), ["report", str(tmp_path / name)])
        assert result.exit_code == 0, result.output
        assert expected in (tmp_path / name / "report.html").read_text(encoding="utf-8")
        assert (tmp_path / name / "fit.json").exists()


def test_a_survey_without_fields_units_or_a_catch_in_one_year(example, tmp_path):
    hauls, grid = (pd.read_csv(example / f"{name}.csv") for name in ("hauls", "grid"))
    hauls.loc[hauls.year == 2012, "catch"] = 0
    yearly = grid[::9].merge(hauls[["year"]].drop_duplicates(), how="cross")
    model = ta.IndexModel("catch ~ 0 + factor(year)", hauls, spatial="off", spatiotemporal="off")
    html = report.write_report(model.fit().index(yearly), tmp_path).read_text(encoding="utf-8")
    assert "no haul caught the species" in html and "no mesh" in html


def test_a_chart_that_fails_does_not_cost_a_command_its_results(stock, tmp_path, monkeypatch):
    monkeypatch.setattr(_write, "render", lambda page: 1 / 0)
    with pytest.warns(UserWarning, match="report could not be made"):
        _write.add_report(tmp_path, stock)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["BigSkate_2019", "two_morph_seas_areas", "Simple_with_Discard"])
def test_models_with_lengths_seasons_and_discards(shared, name, tmp_path):
    fit = ta.Assessment.from_file(shared / "reference/ss3" / name, use_estimates=True).evaluate()
    text = Contents(report.write_report(fit, tmp_path).read_text(encoding="utf-8")).text
    assert "Selectivity by length" in text and "Pearson residuals" in text

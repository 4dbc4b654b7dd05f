import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import torchassess as ta
from torchassess.cli._app import build_app

pytestmark = pytest.mark.filterwarnings("ignore::torchassess.FitWarning")
PLAIN = {"spatial": "off", "spatiotemporal": "off", "family": "nbinom2", "effort": "swept"}


def run(*arguments, status=0):
    result = CliRunner().invoke(build_app(), [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    ta.write_example(folder := tmp_path_factory.mktemp("example"))
    options = [word for name, value in PLAIN.items() for word in (f"--{name}", value)]
    options += ["--category", "age", "--plus-group", 3, "--shared", "dispersion"]
    options += ["--catch-units", "numbers", "--effort-units", "km2", "--strata", "stratum"]
    files = [folder / "haul_ages.csv", "--grid", folder / "grid.csv", "--out", folder / "ages"]
    run("index", *files, "--formula", "n ~ 0 + factor(year)", *options, "--distribution")
    return folder


def index_of(folder, columns, **options):
    hauls = pd.read_csv(folder / "haul_ages.csv").query("year > 2020").rename(columns=columns)
    formula, names = "n ~ 0 + factor(year)", list(columns.values())
    return (
        ta.CategoryModel(formula, hauls, category=names, **PLAIN, **options)
        .fit()
        .index(folder / "grid.csv")
    )


def test_the_folder_holds_the_compositions_and_their_total(folder):
    table = pd.read_csv(folder / "ages" / "composition.csv")
    first = ["year", "category", "estimate", "log_se", "proportion", "proportion_se", "sample_size"]
    assert list(table)[:7] == first and list(table["category"][:3]) == ["1", "2", "3+"]
    total = pd.read_csv(folder / "ages" / "index.csv").query("stratum == 'total'")
    np.testing.assert_allclose(table.groupby("year")["estimate"].sum(), total["estimate"])
    assert len(pd.read_csv(folder / "ages" / "composition_by_stratum.csv")) == 2 * len(table)
    assert "category" in pd.read_csv(folder / "ages" / "distribution.csv")
    assert "Proportions by age" in (folder / "ages" / "report.html").read_text()


def test_an_assessment_takes_the_proportions_and_sample_sizes(folder):
    table, out = pd.read_csv(folder / "ages" / "composition.csv"), folder / "assessment"
    given = f"survey={folder / 'ages'}"
    run(
        "assess",
        folder / "stock.toml",
        "--compositions",
        given,
        "--no-fit",
        "--no-report",
        "--out",
        out,
    )
    (ages,) = ta.load(out).model.fleets["survey"].ages
    assert ages.bins == (1, 2, 3)
    np.testing.assert_allclose(np.ravel(ages.data.values), table["proportion"])
    np.testing.assert_allclose(ages.data.sample_size, table["sample_size"][::3])


def test_ages_outside_the_model_are_pooled_or_left_out(folder):
    names = {"age_1": "age_0", "age_2": "age_1", "age_10": "age_10", "age_4": "age_11"}
    index, stock = index_of(folder, names), ta.Assessment.from_file(folder / "stock.toml")
    fed = stock.with_compositions("survey", index, years=[2024])
    _, young, *old = index.table.query("year == 2024")["estimate"]
    (ages,) = fed.model.fleets["survey"].ages
    assert ages.bins == (1, 10) and ages.data.year == (2024,)
    np.testing.assert_allclose(ages.data.values[0][0], young / (young + sum(old)))
    assert "left out" in fed.notes[-2] and "pooled" in fed.notes[-1]


@pytest.mark.parametrize(
    ("names", "units", "message"),
    [
        (("cod", "ling"), None, "not ages or lengths"),
        (("bin1", "bin2"), None, "Say whether"),
        (("len10", "len20"), None, "no length_bins"),
        (("age1", "age2"), ta.Units(catch="kg", effort="km2"), "numbers of fish"),
    ],
)
def test_what_is_no_composition_is_refused(folder, names, units, message):
    index = index_of(folder, dict(zip(("age_1", "age_2"), names, strict=True)), units=units)
    with pytest.raises(ta.InputError, match=message):
        ta.Assessment.from_file(folder / "stock.toml").with_compositions("survey", index)


def test_compare_takes_the_total(folder):
    table = ta.compare(folder / "ages", folder / "ages", names=["one", "two"]).table
    assert table["name"].str.endswith("[3+]").any() and (table["name"] == "index").any()


def test_rows_for_stock_synthesis(folder):
    table = pd.read_csv(folder / "ages" / "composition.csv")
    run("convert", folder / "ages", "--fleet", 2, "--sexes", 2, "--out", folder / "rows")
    first = np.loadtxt(folder / "rows" / "composition_rows.ss")[0]
    expected = [2010, 7, 2, 0, 0, 1, -1, -1, table["sample_size"][0], *table["proportion"][:3]]
    np.testing.assert_allclose(first, [*expected, 0, 0, 0], rtol=1e-5)
    lengths = index_of(folder, {"age_1": "length_10", "age_2": "length_20"})
    assert np.loadtxt(lengths.stock_synthesis_rows(fleet=1).splitlines()).shape == (2, 8)


def test_sampling_adds_to_the_compositions_and_can_be_extended(folder):
    out = folder / "posterior"
    options = ["sample", folder / "ages", "--out", out, "--chains", 8, "--warmup", 60]
    run(*options, "--draws", 60, "--no-report")
    first = ta.load_posterior(out).draws["proportion"]
    run(*options, "--draws", 70, "--extend")
    np.testing.assert_array_equal(ta.load_posterior(out).draws["proportion"][:, :60], first)
    table = pd.read_csv(out / "composition.csv")
    np.testing.assert_allclose(table["proportion_posterior_mean"], table["proportion"], atol=0.01)
    assert not list(out.glob("checkpoint*"))

import matplotlib
import pandas as pd
import pytest

import torchassess as ta
from torchassess.api.example._write import write_example

# Names that would run, or would break the page or matplotlib, if they were not kept as text.
MARKUP = '<img src=x onerror="document_title=1">'
SCRIPT = "</svg><script>alert(1)</script> & $\\frac$"


@pytest.fixture(autouse=True)
def _figures():
    matplotlib.use("agg")
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="package")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    write_example(folder)
    return folder


@pytest.fixture(scope="package")
def survey(example):
    grid = pd.read_csv(example / "grid.csv").replace({"north": MARKUP, "south": SCRIPT})
    settings = {"effort": "swept", "knots": 40, "units": ta.Units(catch="kg", effort="km2")}
    formula = "catch ~ 0 + factor(year)"
    return ta.IndexModel(formula, example / "hauls.csv", grid=grid, **settings).fit()


@pytest.fixture(scope="package")
def index(survey):
    return survey.index(strata="stratum", units="t")


@pytest.fixture(scope="package")
def stock(example, index):
    assessment = ta.Assessment.from_file(example / "stock.toml")
    assessment = assessment.with_index("survey", index, absolute=True)
    fleets = dict(zip([MARKUP, SCRIPT], assessment.model.fleets.values(), strict=True))
    changes = {"name": SCRIPT, "fleets": fleets, "recruitment.sigma": 0.6}
    return assessment.edit(changes).fit("penalized")


@pytest.fixture(scope="package")
def state_space(example):
    assessment = ta.Assessment.from_file(example / "sam")
    fleets = dict(zip(["catch", MARKUP, SCRIPT], assessment.model.fleets.values(), strict=True))
    fleets = {name: fleet.model_dump() for name, fleet in fleets.items()}
    return assessment.edit({"name": SCRIPT, "fleets": fleets}).fit()

"""The correction beyond epsilon, in an assessment."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.assessment import small_stock
from torchassess import Assessment, write_example
from torchassess.api import stock_record
from torchassess.assessment import Population


def warned(fit):
    return " ".join(one.message for one in fit.check().findings if one.name == "epsilon")


@pytest.fixture(scope="module")
def vague():
    """Only the last two year classes deviate, and hardly anything shows them."""
    changes = {"recruitment.sigma": 1.4, "recruitment.deviations.first_year": 2019}
    changes |= {"recruitment.deviations.values": (), "fleets.trawl.ages": ()}
    changes |= {"fleets.survey.age_selectivity": {"kind": "logistic", "midpoint": 3, "width": 1}}
    changes |= {"fleets.trawl.age_selectivity.midpoint": 2.0, "fleets.survey.index.log_q": None}
    return small_stock.simulated().edit(changes).fit()


def test_two_vague_year_classes_agree_with_quadrature(vague):
    module, axis = Population(vague.model), torch.linspace(-7, 7, 29, dtype=torch.float64)
    module.forward = lambda: (sum(module.components().values()), module.derived())

    def at(values):
        return torch.func.functional_call(module, {"recruitment.deviations.values": values}, ())

    with torch.no_grad():
        objective, derived = torch.vmap(at)(torch.cartesian_prod(axis, axis))
    series = vague.timeseries()
    for name, tolerance in (("spawning_biomass", 0.02), ("recruitment", 0.05)):
        exact = ((-objective).softmax(0) @ derived[name]).numpy()
        np.testing.assert_allclose(series[f"{name}_refined"], exact, rtol=tolerance)
    assert series["recruitment"].iloc[-1] < 0.85 * exact[-1]
    assert "2020" in warned(vague)


def test_status_follows_the_refined_series(vague, tmp_path):
    vague.save(tmp_path)
    series, status = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("timeseries", "status"))
    points = pd.read_csv(tmp_path / "reference_points.csv").set_index("name")["refined"]
    biomass = series["spawning_biomass_refined"] / points["spawning_biomass_msy"]
    np.testing.assert_allclose(status["b_over_b_msy_refined"], biomass)
    fishing = series["fishing_mortality_refined"] / points["f_msy"]
    np.testing.assert_allclose(status["f_over_f_msy_refined"], fishing)


def test_cohorts_born_before_the_first_year_are_warned_of_and_corrected(tmp_path):
    write_example(tmp_path)
    early = {"first_year": 1986, "last_year": 1994}
    changes = {"recruitment.sigma": 1.4, "recruitment.early_deviations": early}
    fit = Assessment.from_file(tmp_path / "stock.toml").edit(changes).fit()
    assert "spawning biomass in 1995" in warned(fit)
    first = fit.timeseries().iloc[0]
    # The mean of 6,400 draws by HMC, whose Monte Carlo error is 0.2%.
    sampled = first["spawning_biomass"] / 0.821
    assert first["spawning_biomass_refined"] == pytest.approx(sampled, rel=0.05)


def test_where_epsilon_will_do_it_is_repeated_and_nothing_is_said():
    fit = small_stock.laplace()
    series, forced = fit.timeseries(), fit.timeseries(refine=True)
    assert not warned(fit)
    assert series["recruitment_refined"].equals(series["recruitment"])
    np.testing.assert_allclose(forced["recruitment_refined"], series["recruitment"], rtol=0.02)
    assert "recruitment_refined" not in fit.timeseries(refine=False)
    assert "recruitment_refined" not in small_stock.penalized().timeseries()


def test_a_reference_point_is_averaged_over_a_parameter_that_varies():
    wander = {"first_year": 2020, "last_year": 2020, "sd": 0.05, "effect": "multiply"}
    changes = {"recruitment.deviations": None, "recruitment.sigma": 0.6}
    changes |= {
        "fleets.trawl.age_selectivity.midpoint": {"value": 2, "fixed": True, "deviations": wander}
    }
    changes |= {"fleets.trawl.ages": (), "recruitment.log_r0": 7.5, "fleets.survey.index": None}
    fit = small_stock.simulated().edit(changes).evaluate()
    name, (nodes, weights) = (
        "fleets.trawl.age_selectivity.midpoint.deviations",
        np.polynomial.hermite_e.hermegauss(3),
    )
    mode = stock_record(fit).estimate.fit.values[f"{name}.values"].item()
    values = [
        Assessment(fit.model)
        .edit({f"{name}.values": [mode + node]})
        .evaluate("penalized")
        .reference_points()
        .set_index("name")
        .loc["f_spr", "estimate"]
        for node in nodes
    ]
    row = fit.reference_points().set_index("name").loc["f_spr"]
    shift = np.average(values, weights=weights) - row["estimate"]
    assert row["refined"] - row["estimate"] == pytest.approx(shift, rel=0.1)

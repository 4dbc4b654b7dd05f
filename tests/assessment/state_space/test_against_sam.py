"""Eight real stocks, beside SAM's fits of them."""

import functools

import numpy as np
import pandas as pd
import pytest

import torchassess as ta
from tests.assessment.state_space.reference import STOCKS, at_estimates, facts
from torchassess.assessment import edit, select_rows

NAMES = {"spawning_biomass": "ssb", "fishing_mortality": "fbar", "recruitment": "recruitment"}
# For these of cod's residuals, SAM's search for the mode stops short by default. They are what it
# gives with the tolerances in docs/validation/state-space.md.
SETTLED = dict(enumerate([1.29308, 1.40836, 1.30851, 1.25634, 1.23744, 1.20353, -0.29666]))
SETTLED |= {7: -0.05889, 8: -1.06123, 9: -1.00112, 10: -1.06550, 11: -0.56627}
SETTLED |= {16: 0.34039, 17: 0.83680}


@functools.cache
def fitted(folder):
    return ta.Assessment.from_file(folder).fit()


@pytest.mark.parametrize("name", STOCKS)
def test_a_fit_from_default_starts_agrees(shared, name):
    folder = shared / "reference" / "sam" / name
    fit, theirs = fitted(folder), pd.read_csv(folder / "timeseries.csv")
    ours = fit.timeseries()
    assert fit.converged
    assert fit.nll == pytest.approx(facts(folder)["nll"], abs=1e-4)
    assert len(fit.summary()) == facts(folder)["fixed_effects"]
    for own, other in NAMES.items():
        plugin = ours[f"{own}_plugin"]
        np.testing.assert_allclose(plugin, theirs[other], rtol=1e-3)
        np.testing.assert_allclose(ours[f"{own}_se"] / plugin, theirs[f"{other}_log_se"], rtol=1e-2)
        if other != "fbar":
            np.testing.assert_allclose(ours[own], theirs[f"{other}_epsilon"], rtol=5e-3)


@pytest.mark.parametrize("name", ["north_sea_cod_2019", "north_sea_herring", "mackerel"])
def test_the_parameters_mean_what_the_manual_says(shared, name):
    folder = shared / "reference" / "sam" / name
    evaluated = ta.StateSpaceAssessment(at_estimates(folder)).evaluate()
    assert evaluated.nll == pytest.approx(facts(folder)["nll"], abs=1e-5)


def test_the_peels_of_cod_agree(shared):
    folder = shared / "reference" / "sam" / "north_sea_cod"
    found, theirs = fitted(folder).retrospective(5), pd.read_csv(folder / "retrospective.csv")
    ours = found.table[found.table["peel"] > 0]
    np.testing.assert_array_equal(ours[["peel", "year"]], theirs[["peel", "year"]])
    for own, other in NAMES.items():
        np.testing.assert_allclose(ours[own], theirs[other], rtol=1e-3)
        assert found.rho[own] == pytest.approx(facts(folder)["mohn_rho"][other], abs=1e-4)


def test_the_one_step_residuals_of_cod_agree(shared):
    folder = shared / "reference" / "sam" / "north_sea_cod"
    # A residual depends on no later data, so the years to 1986 will do, and are much quicker.
    model = at_estimates(folder)
    early = {
        name: edit(fleet, {"data": select_rows(fleet.data, [*range(1987 - fleet.data.year[0])])})
        for name, fleet in model.fleets.items()
        if fleet.data.year[0] < 1987
    }
    early["catch"] = edit(early["catch"], {"log_scale": {}})
    states = select_rows(model.states, [*range(1987 - model.first_year)])
    model = edit(model, {"fleets": early, "states": states, "last_year": 1986})
    ours = ta.StateSpaceAssessment(model).evaluate().one_step_residuals()
    theirs = pd.read_csv(folder / "residuals.csv").query("year < 1987")
    np.testing.assert_allclose(np.log(ours["observed"]), theirs["log_observation"], atol=1e-7)
    expected = theirs["residual"].to_numpy(copy=True)
    expected[list(SETTLED)] = list(SETTLED.values())
    np.testing.assert_allclose(ours["residual"], expected, atol=1e-4)

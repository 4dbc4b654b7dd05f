"""The parts, the density and the simulator, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import torchassess as ta
from torchassess.assessment.state_space.parts._groups import group_name, holds
from torchassess.assessment.state_space.population._module import StateSpace
from torchassess.assessment.state_space.population._start import started

FACTOR = np.array([[1, 0, 0, 0], [0.5, 1, 0, 0], [-0.3, 0.2, 1, 0], [0.1, 0.9, -0.4, 1]])
DISTANCE = np.abs(np.subtract.outer(range(4), range(4)))
PLACES = np.array([0, 0.5, 2.5, 4.5])
LENGTHS = np.linalg.norm(FACTOR, axis=1)
CORRELATIONS = [
    ({"kind": "independent"}, np.eye(4)),
    ({"kind": "ar1", "atanh_rho": np.arctanh(-0.6)}, (-0.6) ** DISTANCE),
    ({"kind": "exchangeable", "atanh_rho": np.arctanh(0.4)}, np.where(DISTANCE, 0.4, 1)),
    (
        {"kind": "spaced", "log_gap": {"1": np.log(0.5), "2+": np.log(2)}},
        0.5 ** np.abs(np.subtract.outer(PLACES, PLACES)),
    ),
    (
        {"kind": "unstructured", "factor": FACTOR[np.tril_indices(4, -1)].tolist()},
        FACTOR @ FACTOR.T / np.outer(LENGTHS, LENGTHS),
    ),
]


def autumn_errors(stock):
    module = StateSpace(stock.model)
    rows = module.design.rows
    errors = rows["log_value"] - module.expected().detach().numpy()
    return module, errors[rows["fleet"] == "Autumn"].to_numpy().reshape(-1, 4)


@given(st.sets(st.integers(0, 30), min_size=1))
def test_a_group_holds_the_members_it_is_named_for(members):
    assert {age for age in range(32) if holds(group_name(members), age)} == members


@pytest.mark.parametrize(("part", "matrix"), CORRELATIONS, ids=lambda x: str(x)[10:16])
def test_a_correlation_has_its_density_and_is_simulated_so(stock, part, matrix):
    sd = np.array([0.5, 0.2, 0.2, 0.2])
    changes = {"correlation": part, "log_sd": {"1": np.log(0.5), "2-4": np.log(0.2)}}
    begun = ta.StateSpaceAssessment(started(stock.model))
    changed = begun.edit({f"fleets.Autumn.{name}": value for name, value in changes.items()})
    module, errors = autumn_errors(changed)
    density = multivariate_normal(cov=matrix * np.outer(sd, sd)).logpdf(errors).sum()
    assert module.components()["fleets.Autumn"].item() == pytest.approx(-density)
    assert sum(module.components().values()).item() == pytest.approx(module().item())
    drawn = np.vstack([autumn_errors(changed.simulate(seed=seed))[1] for seed in range(8)])
    np.testing.assert_allclose(np.cov((drawn / sd).T), matrix, atol=0.35)


@pytest.mark.parametrize("curve", ["random_walk", "mean", "ricker", "beverton_holt"])
def test_simulated_terms_are_standard_normal(stock, curve):
    changes = {
        "recruitment.curve": curve,
        "fishing.log_sd": -2.5,
        "fleets.catch.variance_link": -0.3,
    }
    begun = ta.StateSpaceAssessment(started(stock.edit(changes).model))
    with torch.no_grad():
        errors = [StateSpace(begun.simulate(seed=seed).model).terms().error for seed in range(3)]
    assert torch.cat(errors).std().item() == pytest.approx(1, abs=0.05)
    assert torch.cat(errors).mean().item() == pytest.approx(0, abs=0.08)


def test_dicts_and_frames_make_a_model_that_a_file_repeats(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(50, 90, (6, 3)), columns=["age_2", "age_3", "age_4"])
    frame["year"] = range(2000, 2006)
    survey = {"kind": "survey", "time": 0.5, "data": frame.drop(columns="age_2")}
    survey["log_sd"] = {"relative_to": "fleets.c.log_sd.3+"}
    stock = ta.StateSpaceAssessment(
        {
            **{"first_year": 2000, "last_year": 2005, "first_age": 1, "last_age": 4},
            "biology": dict.fromkeys(("natural_mortality", "weight", "maturity"), (0.2,) * 4),
            "fleets": {"c": {"kind": "catch", "data": frame, "log_sd": [2, "3+"]}, "s": survey},
        }
    )
    assert stock.model.fishing_groups == [[2], [3, 4]]
    assert stock.model.fleets["s"].first_age == 3
    assert "fleets.s.log_sd.all" not in StateSpace(started(stock.model)).free
    again = ta.Assessment.from_file(stock.write(tmp_path / "model"))
    assert again.model.model_dump() == stock.model.model_dump()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fleets.catch.log_sd": [1, "3+"]}, "age 2 is in no group"),
        ({"fleets.catch.log_sd": ["1-3", "3+"]}, "age 3 is in more than one"),
        ({"fleets.Autumn.log_q": ["1-4", "5+"]}, "'5\\+' holds none"),
        ({"fleets.Autumn.log_q": ["young"]}, "name a group as in"),
        ({"fishing.ages": ["2-6"]}, "age 1 has catches"),
        ({"fishing.log_sd": ["1-5", 6]}, "ages 5 and 6 share an F"),
        ({"survival.log_sd": {"relative_to": "recruitment.sd"}}, "Did you mean"),
        ({"recruitment.curve": {"kind": "ricker", "beta": 1}}, "needs its 'reference_biomass'"),
        ({"biology.maturity": [0, 10, 50, 100, 100, 100]}, "above 1"),
        ({"last_year": 2020}, "outside the model's years"),
    ],
)
def test_mistakes_are_named(stock, changes, message):
    with pytest.raises(ta.InputError, match=message):
        stock.edit(changes)


def test_a_code_for_a_missing_value_is_noticed(stock):
    values = np.array(stock.model.catches.data.values)
    values[3, 2] = 999999
    assert not stock.check().findings
    assert "1998" in str(stock.edit({"fleets.catch.data.values": values}).check())

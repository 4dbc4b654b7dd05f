"""Writing a model down: what is refused, and how one is edited."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter
from scipy import stats

from tests.assessment.population.stocks import (
    AGES,
    GROWTH,
    YEARS,
    age_model,
    catches,
    components,
    compositions,
    free,
    run,
    series,
    size_model,
)
from torchassess._errors import InputError
from torchassess.assessment.parts._priors import Prior
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._truncate import truncate
from torchassess.assessment.population._population import Population

GAP = {"data": {"year": YEARS[:5] + YEARS[6:], "catch": [1] * 11}}
ZERO = {"year": [2003, 2007], "value": [1, 0], "sd": [0.1, 0.1]}
VARYING = free(0.5, blocks={"first_year": 2003, "last_year": 2004, "value": 0.4})
TO_ITSELF = {"relative_to": "fleets.survey.index.log_q"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fleets__trawl__catches": GAP}, "missing in 2006. Missing is not zero"),
        ({"fleets__survey__index__data": ZERO}, "zero or less in 2007.*leave those years out"),
        ({"fleets__survey__index__data": series(1, 1, [2020])}, "2020 lies outside the years"),
        ({"fleets__survey__index__data": series(np.nan, 1)}, "finite number"),
        ({"fleets__survey__index__data__correlation": np.ones((12, 12))}, "positive definite"),
        ({"fleets__survey__index__log_q": TO_ITSELF}, "in a circle"),
        ({"fleets__survey__index__log_q": {"relative_to": "recruitment.logr0"}}, "mean.*log_r0"),
        ({"fleets__survey__month": None}, "a survey needs a 'month'"),
        ({"fleets__survey__area": 2}, "area 2 is given, but the model has 1"),
        ({"fleets__survey__age_selectivity": {"kind": "mirror", "fleet": "x"}}, "cannot mirror"),
        ({"fleets__trawl__ages": compositions(3)}, "3 values where the model has 7 bins"),
        ({"fleets__trawl__ages": compositions(AGES) | {"ageing": "x"}}, "no ageing error 'x'"),
        ({"fleets__trawl__ages": compositions(AGES, sex=["male"] * 12)}, "has one sex"),
        ({"fleets__trawl__ages": compositions(AGES, values=np.zeros((12, 7)))}, "holds no fish"),
        ({"fleets__trawl__lengths": compositions(3) | {"bins": [1, 2, 3]}}, "need length_bins"),
        ({"fleets__trawl__discards": {"data": series(1, 1)}}, "discards need 'retention'"),
        ({"biology__all__weight": [1, 2]}, "2 values, but the model has 7 ages"),
        ({"biology__all__growth": {**GROWTH, "k": VARYING}}, "over time needs length_bins"),
        ({"recruitment__sigma": VARYING}, "cannot change over time"),
        ({"recruitment__log_r0": free(7, upper=5)}, "above the upper bound"),
        ({"recruitment__deviations": {"first_year": 1900, "last_year": 2001}}, "within 1995–2012"),
        ({"spawning_month": 4}, "set spawning_month to 1, or first_age to 1"),
        ({"seasons": [3, 3]}, "sum to 6 months"),
    ],
)
def test_bad_models_are_refused_with_the_reason(changes, message):
    with pytest.raises(ValueError, match=message):
        age_model(**changes)


def test_names_that_cannot_work_are_refused():
    with pytest.raises(InputError, match=r"no 'recruitment.sigmaa'. Did you mean 'sigma'"):
        age_model(recruitment__sigmaa=1)
    with pytest.raises(InputError, match=r"'train' in fleets.train.* is reserved"):
        Population(age_model(fleets__train=age_model().fleets["survey"]))
    late = {"kind": "at_age", "year": [2005], "values": [[1] * AGES]}
    with pytest.raises(InputError, match=r"no row .* in or before 2001"):
        Population(age_model(biology__all__weight=late))


def test_a_model_survives_json():
    model = size_model(fleets__survey__index__log_q=VARYING)
    assert StockModel.model_validate_json(model.model_dump_json()) == model


def test_the_module_hands_back_its_values():
    zero_sum = {"first_year": 2001, "last_year": 2004, "sum_to_zero": True}
    population = Population(age_model(recruitment__deviations=zero_sum))
    with torch.no_grad():
        population.get_parameter("recruitment.deviations.values").copy_(torch.tensor([1, 2, 3]))
        population.get_parameter("recruitment.log_r0.value").fill_(8)
    current = population.current()
    assert current.recruitment.deviations.values == (1, 2, 3, -6)
    assert sum(components(current).values()) == pytest.approx(population().item())
    labels = population.inference_parameters()["recruitment.deviations.values"].labels
    assert list(labels) == [f"recruitment.deviations[{year}]" for year in (2001, 2002, 2003)]


@given(st.integers(YEARS[1], YEARS[-1]))
def test_a_truncated_model_has_the_same_past(last_year):
    deviations = {"first_year": 2004, "last_year": 2010, "sd": 0.1, "values": range(7)}
    block = {"first_year": 2009, "last_year": 2012, "value": free(3.0)}
    model = age_model(
        fleets__trawl__age_selectivity__midpoint=free(2.0, deviations=deviations, blocks=block),
        fleets__line={
            "catches": catches(5),
            "fishing": {"kind": "estimated", "values": np.linspace(-5, -3, 11)},
        },
        fleets__survey__index__data__correlation=np.eye(12),
    )
    short = run(truncate(model, last_year)).spawning
    np.testing.assert_allclose(short, run(model).spawning[: last_year - YEARS[0] + 1])


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ({"kind": "normal", "mean": 0.5, "sd": 0.2}, stats.norm(0.5, 0.2).logpdf),
        ({"kind": "gamma", "mean": 0.5, "sd": 0.25}, stats.gamma(4, scale=0.125).logpdf),
        ({"kind": "beta", "mean": 0.75, "sd": (3 / 80) ** 0.5}, stats.beta(3, 1).logpdf),
        (
            {"kind": "symmetric_beta", "strength": 2, "lower": 0, "upper": 1},
            stats.beta(3, 3).logpdf,
        ),
    ],
)
def test_priors_are_their_densities_but_for_a_constant(prior, density):
    points = np.array([0.3, 0.6, 0.8])
    penalty = TypeAdapter(Prior).validate_python(prior).penalty(torch.tensor(points))
    np.testing.assert_allclose(np.diff(penalty), -np.diff(density(points)), atol=2e-3)

"""What is worked out once for many rows or years equals the same done for each."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.assessment.small_stock import YEARS, simulated
from torchassess.assessment import Population
from torchassess.assessment.population._row_tables import RowTables


@given(seed=st.integers(0, 2**31), sizes=st.tuples(*[st.sampled_from([1, 3])] * 5))
def test_each_row_meets_its_own_table(seed, sizes):
    (count, years, groups, own_groups, own_rows), rng = sizes, np.random.default_rng(seed)
    which, year = rng.integers(count, size=7), rng.integers(3, size=7)
    tables = rng.normal(size=(count, years, groups, 4, 2))
    vectors = rng.normal(size=(7 if own_rows > 1 else 1, own_groups, 4))
    found = RowTables(which.tolist(), year.tolist())(torch.tensor(vectors), torch.tensor(tables))
    expected = (vectors[..., None] * tables[which, year % years]).sum(-2)
    assert np.allclose(found, expected)


def test_selectivity_by_era_is_that_of_each_year():
    blocks = [{"first_year": 2004, "last_year": 2008, "value": 3.0}]
    blocks.append({"first_year": 2007, "last_year": 2011, "value": 0.5, "effect": "add"})
    walk = {"first_year": 2015, "last_year": 2017, "values": [1, -2, 0.5], "persistence": 0.5}
    curve = {
        "kind": "logistic",
        "midpoint": {"value": 2.0, "blocks": blocks},
        "width": {"value": 1.5, "deviations": walk | {"sd": 0.2}},
    }
    population = Population(simulated().edit({"fleets.trawl.age_selectivity": curve}).model)
    gears, values = population.dynamics.gears, population.resolver()
    assert len(gears.eras["trawl", "age"].first) < len(YEARS)
    yearly = gears.fleets["trawl"].age_selectivity.evaluate(gears.age_points, values)
    assert torch.allclose(gears(values)["trawl"].shares["all"].age, yearly, rtol=1e-14)

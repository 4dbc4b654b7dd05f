"""Small models for the tests, and ways to look at them."""

import numpy as np
import torch

from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit
from torchassess.assessment.population._population import Population
from torchassess.inference._derivatives import gradient
from torchassess.inference._model import Model

YEARS = list(range(2001, 2013))
AGES = 7
WEIGHT = [0.1, 0.3, 0.6, 1.0, 1.3, 1.5, 1.6]
LENGTH_BINS = list(range(10, 90, 5))
GROWTH = {
    "kind": "von_bertalanffy",
    "young_length": 20,
    "old_length": 70,
    "k": 0.3,
    "spread": {"young": 0.12, "old": 0.08},
}


def free(value, **settings):
    return {"value": value, **settings}


def logistic(midpoint, width):
    return {"kind": "logistic", "midpoint": midpoint, "width": width}


def catches(level, seasons=1, **settings):
    years = np.repeat(YEARS, seasons)
    amounts = level * (1 + 0.5 * np.sin(np.arange(len(years)))) * (years > YEARS[0])
    season = np.tile(np.arange(1, seasons + 1), len(YEARS))
    return {"data": {"year": years, "season": season, "catch": amounts}, **settings}


def compositions(bins, size=100, years=YEARS, **columns):
    rows = {
        "year": years,
        "sample_size": [size] * len(years),
        "values": np.ones((len(years), bins)),
    }
    return {"data": rows | columns}


def series(value, sd, years=YEARS, **columns):
    return {"year": years, "value": [value] * len(years), "sd": [sd] * len(years), **columns}


def age_model(**changes):
    """One fishery and one survey of a stock with given weights. `__` in a name stands for a dot."""
    deviations = 0.4 * np.cos(2.0 * np.arange(len(YEARS) + 3))
    model = StockModel(
        first_year=YEARS[0],
        last_year=YEARS[-1],
        last_age=AGES - 1,
        biology={
            "natural_mortality": free(0.3),
            "weight": WEIGHT,
            "maturity": [0, 0.1, 0.5, 0.9, 1, 1, 1],
        },
        recruitment={
            "log_r0": free(7.0),
            "curve": {"kind": "beverton_holt", "steepness": free(0.7, lower=0.2, upper=1)},
            "deviations": {
                "first_year": YEARS[0] - 3,
                "last_year": YEARS[-1],
                "values": deviations,
            },
        },
        fleets={
            "trawl": {
                "catches": catches(200),
                "age_selectivity": logistic(free(2.0), free(1.5)),
                "ages": compositions(AGES),
            },
            "survey": {
                "month": 7,
                "age_selectivity": logistic(1, 2),
                "index": {"data": series(1500, 0.2), "log_q": 0},
            },
        },
    )
    return changed(model, **changes)


def size_model(**changes):
    """The same stock with growth, and selectivity by length."""
    model = age_model(
        length_bins=LENGTH_BINS,
        biology__all__growth=GROWTH,
        biology__all__weight={"kind": "at_length", "coefficient": 7e-6},
        fleets__trawl__age_selectivity=None,
        fleets__trawl__length_selectivity=logistic(free(42.0), free(12.0)),
        fleets__trawl__lengths=compositions(len(LENGTH_BINS)),
    )
    return changed(model, **changes)


def two_sexes(model, **male):
    female = dict(model.biology["all"])
    males = {**female, "sex": "male", "maturity": None, **male}
    return changed(model, biology={"female": {**female, "sex": "female"}, "male": males})


def changed(model, **changes):
    return edit(model, {name.replace("__", "."): value for name, value in changes.items()})


@torch.no_grad()
def run(model, **options):
    return Population(model).run(**options)


@torch.no_grad()
def comparison(model, name):
    return Population(model).comparisons()[name]


@torch.no_grad()
def components(model):
    return {name: float(value) for name, value in Population(model).components().items()}


def as_function(population):
    """Return the objective as a function of one vector, and that vector's present value."""
    named = dict(population.named_parameters())
    sizes = [each.numel() for each in named.values()]

    def objective(vector):
        pieces = zip(named.items(), vector.split(sizes), strict=True)
        given = {name: piece.view(old.shape) for (name, old), piece in pieces}
        return torch.func.functional_call(population, given)

    return objective, torch.cat([each.detach().flatten() for each in named.values()])


def along(objective, point, direction, order):
    """Return the objective and its first `order` derivatives along a direction."""
    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    found = [objective(point + step * direction)]
    for _ in range(order):
        found.append(gradient(found[-1], step, graph=True))
    return np.array([float(each.detach()) for each in found])


def fit(model):
    """Return the penalized estimates by label, with their errors."""
    population = Population(model, derivative_order=2)
    result = Model(population, parameters=population.inference_parameters()).fit()
    assert result.converged
    return result.summary().set_index("name")

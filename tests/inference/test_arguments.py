"""Ordinary slips in calls to `Model` and `Fit`."""

import pytest
import torch

from torchassess import InputError
from torchassess.inference import Model, Parameter


class Bowl(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.ones((), dtype=torch.float64))
        self.u = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64))

    def forward(self):
        return (self.x + 1).square() + (self.u - 3).square().sum()

    def derived(self):
        return {"total": self.u.sum(), "twice": 2 * self.x}


def test_a_dict_stands_for_a_parameter():
    assert Model(Bowl(), parameters={"x": {"lower": 0}}).fit().values["x"] == 0


def test_a_name_picks_a_derived_quantity():
    table = Model(Bowl(), random="u").fit().derived("total")
    assert table["estimate"].to_dict() == {("total", 0): pytest.approx(6)}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Model(Bowl), r"Bowl\(\), not its class"),
        (lambda: Model(lambda: 0), "module must be"),
        (lambda: Model(torch.nn.Module()), "no parameters"),
        (lambda: Model(Bowl(), random=Bowl().u), "random must be"),
        (lambda: Model(Bowl(), parameters=[Parameter()]), "parameters must be"),
        (lambda: Model(Bowl(), parameters={"x": (0, 1)}), r"parameters\['x'\] must be"),
        (lambda: Model(Bowl(), parameters={"x": {"lowr": 0}}), "Did you mean 'lower'"),
        (lambda: Model(Bowl(), parameters={"x": {"transform": "log"}}), "transform of"),
        (lambda: Model(Bowl(), parameters={"x": {"prior": (0, 1)}}), "prior of"),
        (lambda: Model(Bowl()).fit(start=[1.0]), "start must be"),
        (lambda: Model(Bowl()).fit(tolerance="1e-4"), "tolerance must be"),
        (lambda: Model(Bowl()).fit(progress=True), "progress must be"),
        (lambda: Model(Bowl()).at([1.0]), "values must be"),
        (lambda: Model(Bowl(), random="u").fit_importance(seed=None), "seed must be"),
        (lambda: Model(Bowl()).fit().derived("totl"), "Did you mean 'total'"),
        (lambda: Model(Bowl()).fit().derived(3), "function must be"),
    ],
)
def test_a_slip_names_its_argument(call, words):
    with pytest.raises(InputError, match=words):
        call()

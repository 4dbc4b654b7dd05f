"""A branch that a recording cannot see does not change what is sampled."""

import numpy as np
import pytest
import torch

from torchassess.inference import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchassess._errors.FitWarning")
READS = {"numpy": lambda x: x.detach().numpy(), "tolist": lambda x: x.tolist()}


class Kinked(torch.nn.Module):
    def __init__(self, read, lift):
        super().__init__()
        self.x = torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64))
        self.read, self.lift = read, lift

    def forward(self):
        if self.lift and self.read(self.x) > 2:
            return self.x**2 / 2 - self.lift * (self.x - 2)
        return self.x**2 / 2

    def derived(self):
        return {"capped": self.x * 0 + 2 if self.read(self.x) > 2 else self.x}


@pytest.mark.parametrize("read", READS)
def test_a_hidden_branch_of_the_density_is_sampled(read):
    posterior = Model(Kinked(READS[read], 3)).fit().sample(chains=4, draws=400, warmup=60)
    assert np.mean(posterior.draws["x"] > 2) == pytest.approx(0.161, abs=0.05)


def test_a_hidden_branch_of_a_derived_quantity_is_kept():
    draws = Model(Kinked(READS["numpy"], 0)).fit().sample(chains=4, draws=100, warmup=30).draws
    assert draws["x"].max() > 2
    np.testing.assert_allclose(draws["capped"], np.minimum(draws["x"], 2))

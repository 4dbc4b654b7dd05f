"""What large models do to save time and memory changes no result. A small one is made to do it."""

import pandas as pd
import pytest
import torch

from tests.batch.test_indices import species
from torchassess.batch import fit_indices
from torchassess.inference.factors._multifrontal import Multifrontal
from torchassess.inference.laplace.latent import _descent, _state


@pytest.fixture(scope="module")
def plain():
    (model,) = species(1, "tweedie")
    return model, model.fit()


def assert_same(fit, expected):
    assert fit.converged and fit.nll == pytest.approx(expected.nll, abs=1e-6)
    pd.testing.assert_frame_equal(fit.summary(), expected.summary(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("noise", [0.0, 1e-2, torch.nan])
def test_a_rough_start_ends_at_the_same_fit_however_bad_its_factors(plain, noise, monkeypatch):
    factorise, dtypes, generator = Multifrontal.factorise, [], torch.Generator().manual_seed(0)

    def spoilt(plan, values):
        dtypes.append(values.dtype)
        if values.dtype == torch.float32:
            values = values * (1 + noise * torch.randn(values.shape, generator=generator))
        return factorise(plan, values)

    monkeypatch.setattr(Multifrontal, "factorise", spoilt)
    monkeypatch.setattr(_descent, "_ROUGH_ENTRIES", 0)
    assert_same(plain[0].fit(), plain[1])
    assert torch.float32 in dtypes


def test_a_hopeless_member_spoils_no_other_s_rough_start(plain, monkeypatch):
    monkeypatch.setattr(_descent, "_ROUGH_ENTRIES", 0)
    model, expected = plain
    year = next(name for name in expected.summary()["name"] if "year" in name)
    fits = fit_indices([model] * 2, starts=[{year: 9000}, {}])
    assert fits.table["converged"].tolist() == [False, True]
    assert_same(fits[1], expected)


def test_a_factor_that_made_room_for_the_errors_comes_back(plain, monkeypatch):
    monkeypatch.setattr(_state, "_LARGE_ENTRIES", 0)
    model, expected = plain
    pd.testing.assert_frame_equal(model.fit().index().table, expected.index().table)

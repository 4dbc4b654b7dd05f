"""Each member of a batch of index models equals its single fit, and ends on its own."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchassess as ta
from tests.index.surveys import FORMULA, make_grid, make_hauls
from torchassess._errors import FitError, InputError
from torchassess.batch import fit_indices
from torchassess.index.model import _together
from torchassess.inference.laplace._objective import Objective
from torchassess.inference.laplace.latent import _estimate
from torchassess.inference.laplace.latent._state import evaluate


def species(count, family="delta_gamma", formula=FORMULA, **options):
    """Models of the same hauls, whose catches differ and are zero in different hauls."""
    hauls, rng = make_hauls(family, years=(2001, 2002, 2004), hauls=70), np.random.default_rng(1)
    catches = [hauls["catch"] * rng.choice([0, 1, 2], len(hauls), p=[0.1, 0.6, 0.3]) for _ in "abc"]
    options |= {"effort": "swept", "family": family, "knots": 16, "grid": make_grid(5)}
    return [ta.IndexModel(formula, hauls.assign(catch=c), **options) for c in catches[:count]]


@pytest.mark.parametrize(
    "options",
    [
        {"formula": FORMULA + " + s(depth) + (1 | vessel)", "anisotropy": True},
        {"family": "poisson_link_lognormal", "spatiotemporal": "ar1"},
        {"family": "tweedie", "spatiotemporal": "rw", "spatial": "off"},
        {"family": "nbinom2", "spatiotemporal": "off"},
    ],
    ids=["delta", "poisson link", "tweedie", "counts"],
)
def test_the_batched_objective_is_each_member_s_own(options):
    glmms = [model._glmm for model in species(3, **options)]
    assert len(set(map(_together.structure, glmms))) == 1
    starts = np.array([[each.start for each in glmm.parameters] for glmm in glmms])
    theta = torch.tensor(starts + np.random.default_rng(0).normal(0, 0.2, starts.shape))
    members = np.array([0, 2])
    for number, model in enumerate(glmms[0].models):
        problem, modes = _together._problem(glmms, number), theta.new_zeros(3, model.size)
        objective = Objective([problem], theta.numpy(), [modes])
        objective(theta.numpy(), np.arange(3))
        objective.accept(np.arange(3))
        (batch,) = objective.settled(members)  # The second time, with the first's factor.
        for row, member in enumerate(members):
            single = evaluate(glmms[member].models[number], theta[member])
            assert batch.value[row] == pytest.approx(single.value, abs=1e-8)
            np.testing.assert_allclose(batch.gradient[row], single.gradient, atol=1e-6)
            np.testing.assert_allclose(
                batch.information[row], single.laplace.information[0], 1e-4, 1e-4
            )


@pytest.mark.parametrize(
    "options", [{}, {"family": "poisson_link_gamma", "spatial": "off"}], ids=str
)
def test_a_member_equals_its_single_fit(options):
    models = species(2, **options)
    fit, single = fit_indices(models)[1], models[1].fit()
    assert fit.converged and fit.nll == pytest.approx(single.nll, abs=1e-6)
    pd.testing.assert_frame_equal(fit.summary(), single.summary(), rtol=2e-3, atol=1e-4)
    pd.testing.assert_frame_equal(fit.index().table, single.index().table, rtol=1e-3)


def test_the_batch_itself_reaches_the_estimates():
    models = species(2, "tweedie")
    glmms = [model._glmm for model in models]
    starts = torch.tensor([[p.start for p in glmm.parameters] for glmm in glmms], dtype=float)
    theta, found = _together.search_together(glmms, starts)
    for glmm, row, (own,) in zip(glmms, theta, found, strict=True):
        state = evaluate(glmm.models[0], row)
        assert state.gradient.abs().max() < 3e-4
        np.testing.assert_allclose(own.mode, state.mode, atol=1e-5)


def test_many_starts_and_one_that_is_hopeless():
    (model,) = species(1, "poisson", spatiotemporal="off")
    year = model._glmm.parameters[0].name
    fits = fit_indices([model] * 3, starts=[{}, {year: 900}, {"spatial_sd": 2.0, "range": 20}])
    assert isinstance(fits[1], FitError)
    assert fits.table["converged"].tolist() == [True, False, True]
    assert fits[0].nll == pytest.approx(fits[2].nll, abs=1e-6)
    for starts, message in [
        ([{"rnage": 3}], "Did you mean 'range'"),
        ([{"range": -3}], "range must start between"),
        ([], "1 models but 0 starts"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_indices([model], starts=starts)


def test_models_of_other_hauls_or_without_fields_are_fitted_too():
    plain = species(2, spatial="off", spatiotemporal="off")
    other = ta.IndexModel(FORMULA, make_hauls(seed=3), spatial="off", spatiotemporal="off")
    models = [plain[0], other, plain[1]]
    assert fit_indices(models).table["nll"].tolist() == pytest.approx([m.fit().nll for m in models])


def test_the_batch_size_follows_the_memory_at_hand(monkeypatch):
    glmm, sizes = species(1)[0]._glmm, []
    for memory in (1e6, 1e8, 1e9):
        monkeypatch.setattr(_together, "memory_at_hand", lambda device, memory=memory: memory)
        sizes.append(_together.most_members(glmm))
    assert 1 == sizes[0] < sizes[1] < sizes[2]


def test_members_get_their_errors_from_the_batch(monkeypatch):
    models = species(2, formula=FORMULA + " + depth", spatial="off")
    singles = [model.fit().summary() for model in models]
    for name in ("drifts_of", "hessian_of"):
        monkeypatch.delattr(_estimate, name)  # The batch has its own references to them.
    for fit, single in zip(fit_indices(models), singles, strict=True):
        pd.testing.assert_frame_equal(fit.summary(), single, rtol=1e-3, atol=1e-4)

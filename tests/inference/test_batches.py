"""Batched fits of small modules, against closed forms and single fits."""

import numpy as np
import pytest
import torch

from torchassess._errors import FitError, InputError
from torchassess.inference import Log, Model, Normal, Parameter
from torchassess.inference._batches import Batch, fit_each, stacks
from torchassess.inference.problems.module import _lanes


class Groups(torch.nn.Module):
    """Observations in groups with normal random means: normal, or else Poisson."""

    def __init__(self, seed, *, counts=False, groups=6, mean=0.0):
        super().__init__()
        rng = np.random.default_rng(seed)
        levels = 1 + rng.normal(size=(groups, 1)) + np.zeros(5)
        observed = rng.poisson(np.exp(levels)) if counts else rng.normal(levels, 0.3)
        self.counts = counts
        self.register_buffer("observed", torch.tensor(observed, dtype=torch.float64))
        for name, value in {"mean": mean, "sd": 1.0, "effects": [0.0] * groups}.items():
            setattr(self, name, torch.nn.Parameter(torch.tensor(value, dtype=torch.float64)))

    def forward(self):
        level = (self.mean + self.effects)[:, None]
        prior = ((self.effects / self.sd).square() / 2 + self.sd.log()).sum()
        if self.counts:
            return prior + (level.exp() - self.observed * level).sum()
        return prior + ((self.observed - level) / 0.3).square().sum() / 2

    def derived(self):
        return {"rate": (self.mean + self.effects).exp(), "twice": 2 * self.sd}


def model(seed, mean_options=None, **options):
    parameters = {"sd": Parameter(transform=Log()), "mean": Parameter(**mean_options or {})}
    return Model(Groups(seed, **options), random="effects", parameters=parameters)


def test_normal_groups_have_their_closed_form():
    models = [model(seed) for seed in range(5)]
    for one, fit in zip(models, fit_each(models), strict=True):
        means = one.module.observed.mean(1).numpy()
        table = fit.summary().set_index("name")
        assert table.loc["mean", "estimate"] == pytest.approx(means.mean(), abs=1e-4)
        assert table.loc["mean", "se"] == pytest.approx(np.sqrt(means.var() / 6), rel=1e-3)
        assert table.loc["sd", "estimate"] ** 2 == pytest.approx(means.var() - 0.018, rel=1e-3)


def test_members_equal_their_single_fits_with_priors_and_own_bounds():
    options = [{"prior": Normal(0, 2), "upper": upper} for upper in (0.2, 5, 5)]
    models = [model(seed, each, counts=True) for seed, each in enumerate(options)]
    ((_, stack),) = stacks(models, None)
    batch = Batch(models, stack, errors=True)
    fits, tables = batch.fits, batch.derived()
    assert fits[0].values["mean"] == 0.2
    for row, (one, fit) in enumerate(zip(models, fits, strict=True)):
        single = one.fit()
        assert fit.nll == pytest.approx(single.nll, abs=1e-7)
        np.testing.assert_allclose(fit.covariance, single.covariance, rtol=1e-3, atol=1e-6)
        np.testing.assert_allclose(tables[row], single.derived(errors="delta"), rtol=2e-4)


def test_a_member_that_cannot_start_stops_no_other():
    models = [model(seed, counts=True, mean=mean) for seed, mean in enumerate([0.0, 800.0, 3.0])]
    first, broken, last = fit_each(models)
    assert isinstance(broken, FitError) and "not finite" in str(broken)
    assert [first.nll, last.nll] == pytest.approx([models[0].fit().nll, models[2].fit().nll])
    assert isinstance(fit_each(models[1:2])[0], FitError)


def test_models_that_differ_in_more_than_values_are_kept_apart():
    models = [model(0), model(1, counts=True), model(2, groups=4), model(3)]
    assert [positions for positions, _ in stacks(models, None)] == [[0, 3], [1], [2]]


def test_with_every_fixed_effect_held_members_keep_their_own_values():
    held = {"mean": Parameter(fixed=True), "sd": Parameter(fixed=True)}
    models = [Model(Groups(0, mean=mean), random="effects", parameters=held) for mean in (0.0, 2.0)]
    assert [fit.nll for fit in fit_each(models)] == pytest.approx([m.at().nll for m in models])


def test_the_batch_size_follows_the_memory_at_hand(monkeypatch):
    models, sizes = [model(seed) for seed in range(12)], []
    for memory in (1.0, 2e5, 1e9):
        monkeypatch.setattr(_lanes, "memory_at_hand", lambda device, memory=memory: memory)
        sizes.append(max(len(positions) for positions, _ in stacks(models, None)))
    assert 1 == sizes[0] < sizes[1] < sizes[2] == 12
    with pytest.raises(InputError, match="one member or more"):
        fit_each(models, batch_size=0)

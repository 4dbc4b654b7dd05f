"""Modules with sparse Hessians: patterns against the truth, and fits against the dense path."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

from tests.inference.models import Density, normal
from torchassess import FitError, FitWarning
from torchassess.inference import Model, Parameter
from torchassess.inference._batches import fit_each
from torchassess.inference._model import solution_of
from torchassess.inference._torch import intercepting
from torchassess.inference.laplace.module import _epsilon, _solution, _variance
from torchassess.inference.problems.module import _problem
from torchassess.inference.problems.module._sparsity import find_pattern
from torchassess.inference.problems.module._structure import Structure

SIZE, ONE = 120, torch.ones((), dtype=torch.float64)
RANDOM = np.random.default_rng(0)
COUNTS = torch.tensor(RANDOM.poisson(np.exp(1.5 + 0.2 * RANDOM.normal(size=SIZE).cumsum())) + 0.0)


def symmetric(size, degree, hubs, seed):
    """A matrix whose rows differ in scale by up to a million."""
    rng = np.random.default_rng(seed)
    rows = np.r_[rng.integers(size, size=size * degree // 2), np.repeat(range(hubs), size)]
    columns = np.r_[rng.integers(size, size=size * degree // 2), np.tile(range(size), hubs)]
    half = sparse.coo_array((rng.normal(size=len(rows)), (rows, columns)), shape=(size, size))
    scale = 10 ** rng.uniform(-1.5, 1.5, size)
    return (half + half.T + sparse.eye_array(size)).toarray() * scale * scale[:, None]


@given(degree=st.integers(0, 16), hubs=st.integers(0, 2), seed=st.integers(0, 999))
def test_a_pattern_is_found_and_its_entries_are_read_from_few_products(degree, hubs, seed):
    matrix, calls = torch.tensor(symmetric(400, degree, hubs, seed)), []
    structure = Structure.found(lambda rows: calls.append(len(rows)) or rows @ matrix, matrix)
    rows, columns = structure.pattern.rows, structure.pattern.columns
    assert set(zip(*np.nonzero(np.triu(matrix)), strict=True)) <= set(
        zip(rows, columns, strict=True)
    )
    assert len(rows) <= np.count_nonzero(np.triu(matrix)) + 2 and sum(calls) < 200
    assert structure.count <= 6 + 5 * degree
    entries = structure.entries(structure.seeds() @ matrix)
    assert_allclose(entries[0], matrix[rows, columns], rtol=1e-12)
    assert_allclose(structure.times(entries, matrix[:1]), matrix[:1] @ matrix, rtol=1e-9, atol=1e-7)


def test_a_dense_matrix_has_no_pattern():
    assert find_pattern(lambda rows: rows @ symmetric(200, 400, 0, 0), 200) is None


def counts(module, log_rate):
    return (log_rate.exp() - COUNTS * log_rate).sum()


def walk(module):
    steps = module.u.diff(prepend=module.u[:1] * 0)
    return normal(steps, 0.0, module.log_sd.exp()) + counts(module, module.mean + module.u)


def correlated(module):
    """At the start ρ is zero, and so is every entry off the diagonal."""
    steps = module.u[1:] - module.rho.tanh() * module.u[:-1]
    prior = normal(steps, 0.0, module.log_sd.exp()) + normal(module.u[0], 0.0, ONE)
    return prior + counts(module, module.mean + module.u)


def shared_level(module):
    """The last effect meets every other, and the density is not concave everywhere."""
    level, u = module.u[-1], module.u
    prior = normal(u[:-1].diff(), 0.0, module.log_sd.exp()) + normal(u[[0, -1]], 0.0, 0.3 * ONE)
    return prior + counts(module, module.mean + u * (1 + 0.2 * level.sin()))


def quantities(module):
    rate = (module.mean + module.u).exp()
    return {
        "total": rate.sum(),
        "trend": rate[-1] / rate[0],
        "blocks": rate.view(-1, 8).sum(1).log(),
    }


def model(density, **more):
    return Model(Density(density, mean=1.0, log_sd=-1.0, u=np.zeros(SIZE), **more), random="u")


def structure_of(fit):
    return solution_of(fit).marginal.problem.structure


@pytest.fixture(scope="module")
def walked():
    return model(walk).fit(tolerance=1e-7)


@pytest.mark.parametrize(
    ("density", "more"), [(walk, {}), (correlated, {"rho": 0.0}), (shared_level, {})]
)
def test_a_sparse_fit_equals_the_dense_one(density, more, monkeypatch):
    fit = model(density, **more).fit(tolerance=1e-7)
    monkeypatch.setattr(_problem, "ALWAYS_DENSE", SIZE)
    dense = fit.model.at(fit.values)
    assert structure_of(fit).count <= 4 and structure_of(dense).is_dense
    assert fit.nll == pytest.approx(dense.nll, abs=1e-8) and dense.max_gradient < 1e-6
    pd.testing.assert_frame_equal(fit.summary(), dense.summary(), rtol=1e-5)
    pd.testing.assert_frame_equal(fit.random_effects(), dense.random_effects(), rtol=1e-5)
    pd.testing.assert_frame_equal(fit.derived(quantities), dense.derived(quantities), rtol=5e-5)


def test_a_module_may_use_torch_distributions_and_torch_func(walked):
    def density(module):
        rate = torch.func.grad(lambda x: x.exp().sum())(module.mean + module.u)
        steps = torch.distributions.Normal(0.0, module.sd).log_prob(
            module.u.diff(prepend=ONE[None] * 0)
        )
        return (rate - COUNTS * rate.log() - steps).sum()

    values = {"mean": walked.values["mean"], "u": np.zeros(SIZE)}
    found = Model(Density(density, **values, sd=walked.values["log_sd"].exp()), random="u").at()
    assert found.nll == pytest.approx(walked.nll, abs=1e-7)
    assert Model(Density(density, **values, sd=0.01), random="u").at().nll > found.nll


def test_a_gaussian_walk_has_its_closed_form_at_any_scale():
    for unit in (1e-5, 1.0, 1e6):
        y = unit * COUNTS

        def density(module, y=y, unit=unit):
            steps = module.u.diff(prepend=module.u[:1] * 0)
            return normal(steps, 0.0, unit * ONE) + normal(y, module.u, 2 * unit * ONE)

        times = np.arange(1, SIZE + 1)
        marginal = stats.multivariate_normal(cov=np.minimum.outer(times, times) + 4 * np.eye(SIZE))
        fit = Model(Density(density, u=np.zeros(SIZE)), random="u").fit()
        assert fit.nll == pytest.approx(SIZE * np.log(unit) - marginal.logpdf(COUNTS), abs=1e-7)


def test_entries_that_appear_away_from_the_start_are_noticed(monkeypatch):
    def density(module):
        echo = (module.mean - 1.3).clamp(min=0.0) * module.u.roll(7)
        return normal(module.u, 0.0, module.log_sd.exp()) + counts(
            module, module.mean + module.u + echo
        )

    start, fit = model(density).at(), model(density).fit()
    assert [structure_of(each).pattern.size for each in (start, fit)] == [SIZE, 2 * SIZE]
    monkeypatch.setattr(_problem, "ALWAYS_DENSE", SIZE)
    assert fit.nll == pytest.approx(model(density).at(fit.values).nll, abs=1e-8)


def test_members_with_different_patterns_share_their_union():
    class Linked(torch.nn.Module):
        def __init__(self, lag):
            super().__init__()
            self.register_buffer("partner", torch.arange(SIZE).roll(lag))
            self.u = torch.nn.Parameter(0 * COUNTS)

        def forward(self):
            return normal(self.u, 0.5 * self.u[self.partner], ONE) + counts(self, self.u)

    models = [Model(Linked(lag), random="u") for lag in (1, 2, 3)]
    fits = fit_each(models, at=True)
    assert structure_of(fits[0]).pattern.size == 4 * SIZE
    assert [fit.nll for fit in fits] == pytest.approx([each.at().nll for each in models], abs=1e-8)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("convert", [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr])
def test_a_precision_may_be_a_sparse_tensor(walked, convert):
    steps = torch.tensor(np.eye(SIZE) - np.eye(SIZE, k=-1))
    precision = convert(steps.T @ steps)

    def density(module):
        energy = module.u @ (precision @ module.u) * (-2 * module.log_sd).exp() / 2
        constant = SIZE * (module.log_sd + np.log(2 * np.pi) / 2)
        return energy + constant + counts(module, module.mean + module.u)

    fit = model(density).fit(tolerance=1e-7)
    pd.testing.assert_frame_equal(fit.summary(), walked.summary(), rtol=1e-5)
    pd.testing.assert_frame_equal(fit.derived(quantities), walked.derived(quantities), rtol=1e-5)


def test_a_function_of_a_sum_of_very_many_effects_keeps_its_estimate(walked, monkeypatch):
    def log_total(module):
        return {"log_total": quantities(module)["total"].log()}

    exact = walked.derived(log_total).iloc[0]
    monkeypatch.setattr(_epsilon, "_MOST_DENSE", SIZE - 1)
    with pytest.warns(FitWarning, match="log_total would take too long"):
        found = walked.derived(log_total).iloc[0]
    assert found["estimate"] == pytest.approx(exact["estimate"], rel=1e-10)
    assert found["se"] == found["plugin_se"] == pytest.approx(exact["plugin_se"])


def test_a_long_quantity_gets_the_same_errors_from_a_trace(walked, monkeypatch):
    def rates(module):
        return {"rate": (module.mean + module.u).exp(), "total": quantities(module)["total"]}

    expected = walked.derived(rates, errors="delta")
    monkeypatch.setattr(_epsilon, "_MOST_SOLVES", 50)
    monkeypatch.setattr(_solution, "_LONG_QUANTITY", 50)
    pd.testing.assert_frame_equal(walked.derived(rates, errors="delta"), expected, rtol=1e-8)


def test_blocks_of_values_and_passes_of_directions_change_nothing(walked, monkeypatch):
    expected = walked.derived(quantities)
    for module in (_epsilon, _variance):
        monkeypatch.setattr(module, "BLOCK_ENTRIES", 5000)
    monkeypatch.setattr("torchassess.inference.problems.module._lanes.memory_at_hand", lambda _: 1)
    found = walked.model.at(walked.values).derived(quantities)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


def test_a_dense_hessian_that_memory_cannot_hold_is_explained(monkeypatch):
    summed = torch.tensor(linalg.toeplitz(np.ones(SIZE), np.eye(SIZE)[0]))
    module = Density(lambda m: m.u.square().sum() + counts(m, summed @ m.u), u=np.zeros(SIZE))
    monkeypatch.setattr(_problem, "memory_at_hand", lambda device: 1e5)
    with pytest.raises(FitError, match="let the states be the random effects"):
        Model(module, random="u", parameters={"u": Parameter()}).fit()


def test_no_step_of_a_sparse_fit_makes_a_tensor_of_n_squared_numbers():
    counts, sizes = COUNTS.repeat(25), []

    def density(module):
        steps = normal(module.u.diff(), 0.0, module.log_sd.exp())
        return steps + (module.u.exp() - counts * module.u).sum()

    def watch(kernel, args, kwargs):
        result = kernel(*args, **kwargs)
        sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
        return result

    model = Model(Density(density, u=np.zeros(len(counts)), log_sd=-1.0), random="u")
    with intercepting(watch):
        table = model.fit().derived(lambda module: {"total": module.u.exp().sum()})
    assert table["se"].notna().all() and len(counts) < max(sizes) < 100 * len(counts)

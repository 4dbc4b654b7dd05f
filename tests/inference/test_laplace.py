import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from tests.inference.models import Counts, counts_model, groups_model, parameter
from torchassess.inference._model import solution_of
from torchassess.inference.laplace._approximation import approximate


@pytest.fixture(scope="module")
def counts():
    return counts_model().fit(tolerance=1e-8)


def test_laplace_is_exact_on_a_gaussian_model():
    model = groups_model()
    y = model.module.y.numpy()
    fit = model.at({"mean": 0.7, "spread": 0.6, "noise": 0.4})
    marginal = stats.multivariate_normal(np.full(4, 0.7), 0.4**2 * np.eye(4) + 0.6**2)
    assert fit.nll == pytest.approx(-marginal.logpdf(y).sum(), abs=1e-9)


def test_gaussian_estimates_and_errors_match_the_analysis_of_variance():
    model = groups_model()
    y = model.module.y.numpy()
    within, between = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var()
    fit = model.fit(tolerance=1e-8)
    table = fit.summary().set_index("name")
    expected = [y.mean(), np.sqrt(between - within / 4), np.sqrt(within)]
    assert_allclose(table["estimate"], expected, rtol=1e-7)
    assert table.loc["mean", "se"] == pytest.approx(np.sqrt(between / 8), rel=1e-5)
    assert table.loc["noise", "se"] == pytest.approx(np.sqrt(within / 48), rel=1e-5)
    assert fit.check().findings == ()
    levels = fit.derived()
    assert_allclose(levels["estimate"], levels["plugin"], atol=1e-9)
    assert_allclose(levels["se"], levels["plugin_se"], rtol=1e-5)


def joint_in_effects(fit):
    module, values = Counts(), fit.values
    return lambda effects: torch.func.functional_call(module, values | {"effects": effects})


def hessian_by_definition(fit):
    return torch.func.jacrev(torch.func.jacrev(joint_in_effects(fit)))(fit.values["effects"])


def test_the_objective_equals_its_definition_in_torch_func(counts):
    joint = joint_in_effects(counts)(counts.values["effects"])
    expected = joint + torch.logdet(hessian_by_definition(counts) / (2 * np.pi)) / 2
    assert counts.nll == pytest.approx(float(expected), abs=1e-7)


def working_fit(model, working, **more):
    return model.at({"coefficients": working[:2], "spread": np.exp(working[2]), **more})


def differences(function, centre, step=1e-4):
    moves = step * np.eye(len(centre))
    return np.array([(function(centre + m) - function(centre - m)) / (2 * step) for m in moves])


def test_the_gradient_is_that_of_the_objective():
    model, centre = counts_model(), np.array([0.4, -0.2, -0.5])
    expected = differences(lambda x: working_fit(model, x).nll, centre)
    assert_allclose(solution_of(working_fit(model, centre)).gradient, expected, rtol=1e-6)


def test_the_hessian_is_that_of_the_objective(counts):
    centre = solution_of(counts).point[:3].numpy()
    expected = differences(
        lambda x: solution_of(working_fit(counts.model, x)).gradient, centre, 1e-3
    )
    assert_allclose(solution_of(counts).hessian, expected, rtol=1e-4, atol=1e-4)


class Tilted(Counts):
    """The paper's route: ε times each derived value is added to the joint density."""

    def __init__(self):
        super().__init__()
        self.epsilon = parameter(np.zeros(4))

    def forward(self):
        values = torch.cat([value.reshape(-1) for value in self.derived().values()])
        return super().forward() + self.epsilon @ values


def test_epsilon_and_its_variance_equal_the_literal_derivatives(counts):
    tilted, table = counts_model(Tilted()), counts.derived()
    centre = np.concatenate([solution_of(counts).point[:3].numpy(), np.zeros(4)])
    scale = np.concatenate([np.ones(3), 1 / table["plugin_se"]])

    def fit(x):
        return working_fit(tilted, x * scale, epsilon=(x * scale)[3:])

    slope = differences(lambda x: fit(x).nll, centre) / scale
    assert_allclose(table["estimate"], slope[3:], rtol=1e-6)
    hessian = differences(lambda x: solution_of(fit(x)).gradient, centre, 1e-3) / scale[:, None]
    cross = hessian[:3, 3:]
    variance = -np.diag(hessian)[3:] + np.diag(cross.T @ np.linalg.solve(hessian[:3, :3], cross))
    assert_allclose(table["se"], np.sqrt(variance), rtol=5e-5)
    assert abs(table["estimate"].iloc[0] / table["plugin"].iloc[0] - 1) > 1e-3
    assert table.loc[("variance", 0), "estimate"] == table.loc[("variance", 0), "plugin"]


def test_the_delta_method_follows_the_mode(counts):
    centre = solution_of(counts).point[:3].numpy()
    total = differences(lambda x: working_fit(counts.model, x).values["effects"].numpy(), centre)
    conditional = np.linalg.inv(hessian_by_definition(counts))
    expected = conditional + total.T @ np.linalg.inv(solution_of(counts).hessian) @ total
    found = counts.derived_covariance(lambda module: {"effects": module.effects})
    assert_allclose(found, expected, atol=1e-5)
    assert_allclose(counts.random_effects()["se"], np.sqrt(np.diag(expected)), rtol=1e-4)


def test_many_derived_values_agree_with_few(counts):
    few = counts.derived()
    many = counts.derived(lambda module: {**module.derived(), "more": module.effects.repeat(3)})
    pd.testing.assert_frame_equal(many.iloc[:4], few, rtol=1e-7)


def test_effects_beyond_one_chunk():
    fit = groups_model(groups=150).fit()
    y = fit.model.module.y.numpy()
    assert float(fit.values["noise"]) == pytest.approx(np.sqrt(y.var(1, ddof=1).mean()), rel=1e-5)


def test_an_inexact_mode_is_allowed_for(counts):
    own = solution_of(counts).marginal.laplace
    mode = own.mode + 1e-4 * solution_of(counts).axes[0, 3:]
    value = approximate(own.problem, own.theta, own.members, mode).value
    assert float(value) == pytest.approx(counts.nll, abs=1e-8)


def test_a_fit_is_rebuilt_from_stored_values(counts):
    stored = {name: value.tolist() for name, value in counts.values.items()}
    rebuilt = counts_model().at(stored, covariance=counts.covariance)
    assert rebuilt.converged
    assert rebuilt.nll == pytest.approx(counts.nll, abs=1e-9)
    pd.testing.assert_frame_equal(rebuilt.summary(), counts.summary())
    assert "_neighbours" not in vars(solution_of(rebuilt).marginal)
    pd.testing.assert_frame_equal(rebuilt.derived(), counts.derived(), rtol=1e-5)


def test_fitting_leaves_the_module_alone_and_ignores_no_grad(counts):
    model = counts_model()
    with torch.no_grad():
        table = model.fit().derived()
    assert not model.module.effects.any()
    pd.testing.assert_frame_equal(table, counts.derived(), rtol=1e-3)


def test_a_users_module_gets_its_hessians_from_torch_func_and_ours_get_the_same(counts):
    class Ours(Counts):
        __module__ = "torchassess.somewhere"

    ours = counts_model(Ours()).fit(tolerance=1e-8)
    assert [solution_of(fit).marginal.stack.uses_func for fit in (counts, ours)] == [True, False]
    assert ours.nll == pytest.approx(counts.nll, abs=1e-12)
    pd.testing.assert_frame_equal(ours.covariance, counts.covariance, rtol=1e-8)


def test_a_module_that_torch_func_cannot_run_is_fitted_by_autograd(counts):
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x * x

        @staticmethod
        def backward(context, slope):
            return 2 * context.saved_tensors[0] * slope

    class OldStyle(Counts):
        def forward(self):
            return super().forward() + (Square.apply(self.effects) - self.effects**2).sum()

    pd.testing.assert_frame_equal(
        counts_model(OldStyle()).fit().summary(), counts.summary(), atol=1e-4
    )


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.6's own vmap imports them")
def test_a_fit_of_our_own_module_imports_neither_sympy_nor_the_compiler():
    script = (
        "import sys; from tests.inference.models import Counts, counts_model;"
        "Counts.__module__ = 'torchassess.somewhere'; counts_model().fit().derived();"
        "print(sorted({'sympy', 'torch._dynamo', 'scipy'} & set(sys.modules)))"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr

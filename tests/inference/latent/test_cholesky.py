import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from torchassess.inference.factors._cholesky import Cholesky, NotPositiveDefinite
from torchassess.inference.factors._fronts import Fronts
from torchassess.inference.factors._pattern import Layout, Pattern


def random_problem(copies, local, shared, reach, seed):
    """A positive definite matrix in which near points of one copy are coupled."""
    rng = np.random.default_rng(seed)
    layout = Layout(copies, local, shared)
    points = rng.random((layout.nodes, 2))
    copy, node = layout.split(np.arange(layout.size))
    near = np.linalg.norm(points[node, None] - points[node], axis=2) <= reach
    is_shared = node >= local
    near &= (copy[:, None] == copy) | is_shared[:, None] | is_shared
    dense = np.triu(near * rng.normal(size=near.shape), 1)
    dense += dense.T
    dense += np.diag(np.abs(dense).sum(axis=1) + 0.1)
    first, second = np.nonzero(np.triu(near))
    pattern = Pattern(layout, first, second)
    values = torch.zeros(pattern.size, dtype=torch.float64)
    values[pattern.positions(first, second)] = torch.tensor(dense[first, second])
    coordinates = np.column_stack([points[:local], np.zeros(local)])
    return Fronts(pattern, coordinates, torch.device("cpu")), values, dense, first, second


@given(
    copies=st.integers(1, 4),
    local=st.sampled_from([0, 1, 30, 200, 330]),
    shared=st.sampled_from([0, 1, 40, 130]),
    reach=st.sampled_from([0.0, 0.06, 0.15]),
    seed=st.integers(0, 99),
)
@example(copies=1, local=1300, shared=500, reach=0.2, seed=0)
@example(copies=1, local=0, shared=0, reach=0.1, seed=0)
def test_factor_equals_dense_algebra(copies, local, shared, reach, seed):
    plan, values, dense, first, second = random_problem(copies, local, shared, reach, seed)
    factor = Cholesky(plan, values)
    inverse = np.linalg.inv(dense)
    right = torch.tensor(np.random.default_rng(seed).normal(size=(len(dense), 3)))

    assert float(factor.log_determinant) == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(factor.solve(right), inverse @ right.numpy(), atol=1e-11)
    np.testing.assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0].numpy(), atol=1e-11)
    coloured = factor.colour(right).numpy()
    np.testing.assert_allclose(coloured.T @ dense @ coloured, right.T @ right, atol=1e-9)
    both = factor.colour(factor.colour_transposed(right))
    np.testing.assert_allclose(both, inverse @ right.numpy(), atol=1e-11)
    selected = factor.selected_inverse()[plan.pattern.positions(second, first)]
    np.testing.assert_allclose(selected, inverse[first, second], atol=1e-11)


def test_dissection_keeps_the_factor_sparse():
    plan, *_ = random_problem(1, 2000, 0, 0.04, seed=1)
    assert plan.stored_entries < 0.15 * 2000**2


def test_an_indefinite_matrix_is_refused():
    plan, values, *_ = random_problem(2, 200, 5, 0.1, seed=2)
    values[0] = -1.0
    with pytest.raises(NotPositiveDefinite):
        Cholesky(plan, values)


def test_an_entry_outside_the_pattern_is_refused():
    pattern = Pattern(Layout(1, 3, 0), np.array([0]), np.array([1]))
    with pytest.raises(KeyError):
        pattern.positions(np.array([0]), np.array([2]))

"""One suite for every factor, against dense algebra. Add a new plan to `PLANS`."""

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torchassess.inference.factors._banded import Banded
from torchassess.inference.factors._dense import Dense
from torchassess.inference.factors._multifrontal import Multifrontal
from torchassess.inference.factors._pattern import Layout, Pattern

PLANS = [Dense, Banded, Multifrontal]
CPU = torch.device("cpu")


class Matrices:
    """Three positive definite matrices in which near points of one copy are coupled."""

    def __init__(self, local, reach, seed, *, copies=1, shared=0, flat=False):
        self.rng = rng = np.random.default_rng(seed)
        layout = Layout(copies, local, shared)
        points = rng.random((layout.nodes, 2)) * [1, not flat]
        copy, node = layout.split(np.arange(layout.size))
        near = np.linalg.norm(points[node, None] - points[node], axis=2) <= reach
        is_shared = node >= local
        near &= (copy[:, None] == copy) | is_shared[:, None] | is_shared
        dense = np.triu(near * rng.normal(size=(3, *near.shape)), 1)
        dense += dense.swapaxes(-1, -2)
        self.dense = dense + (np.abs(dense).sum(axis=2) + 0.1)[:, None] * np.eye(layout.size)
        self.first, self.second = np.nonzero(np.triu(near))
        self.pattern = Pattern(layout, self.first, self.second)
        self.places = self.pattern.positions(self.second, self.first)
        self.values = torch.zeros(3, self.pattern.size, dtype=torch.float64)
        self.values[:, self.places] = torch.tensor(self.dense[:, self.first, self.second])
        self.coordinates = np.column_stack([points[:local], np.zeros(local)])

    def check(self, factor, members):
        dense = self.dense[members]
        inverse = np.linalg.inv(dense)
        right = torch.tensor(self.rng.normal(size=(*dense.shape[:-1], 3)))
        solved = inverse @ right.numpy()
        assert_allclose(factor.log_determinant, np.linalg.slogdet(dense)[1], atol=1e-9)
        assert_allclose(factor.solve(right), solved, atol=1e-11)
        assert_allclose(factor.solve(right[..., 0]), solved[..., 0], atol=1e-11)
        coloured = factor.colour(right).numpy()
        assert_allclose(coloured.swapaxes(-1, -2) @ dense @ coloured, right.mT @ right, atol=1e-9)
        assert_allclose(factor.colour(factor.colour_transposed(right)), solved, atol=1e-11)
        selected = factor.selected_inverse()[..., self.places]
        assert_allclose(selected, inverse[..., self.first, self.second], atol=1e-11)

    def check_plan(self, plan):
        factor = plan.factorise(self.values)
        self.check(factor, slice(None))
        self.check(factor.select(np.array([2, 0])), [2, 0])
        self.check(factor.member(1), 1)
        self.check(plan.factorise(self.values[2]), 2)


@pytest.mark.parametrize("plan", PLANS)
@given(
    size=st.sampled_from([1, 9, 17, 30, 57, 200]),
    reach=st.sampled_from([0.0, 0.02, 0.06, 0.15]),
    flat=st.booleans(),
    seed=st.integers(0, 99),
)
@example(size=0, reach=0.1, flat=False, seed=0)
@example(size=400, reach=0.07, flat=False, seed=0)
def test_a_factor_equals_dense_algebra(plan, size, reach, flat, seed):
    matrices = Matrices(size, reach, seed, flat=flat)
    matrices.check_plan(plan(matrices.pattern, CPU))


@given(
    copies=st.integers(1, 4),
    local=st.sampled_from([0, 1, 30, 140]),
    shared=st.sampled_from([0, 1, 40, 130]),
    reach=st.sampled_from([0.0, 0.06, 0.15]),
    seed=st.integers(0, 99),
)
@example(copies=1, local=0, shared=0, reach=0.1, seed=0)
def test_copies_with_shared_variables(copies, local, shared, reach, seed):
    matrices = Matrices(local, reach, seed, copies=copies, shared=shared)
    matrices.check_plan(Multifrontal(matrices.pattern, CPU, matrices.coordinates))


def test_fronts_wide_enough_to_be_cut_into_bands():
    matrices = Matrices(1300, 0.2, 0, shared=500)
    plan = Multifrontal(matrices.pattern, CPU, matrices.coordinates)
    matrices.check(plan.factorise(matrices.values[0]), 0)


def test_single_precision_entries_give_a_rough_factor_with_double_results():
    matrices = Matrices(200, 0.15, 0, copies=2, shared=180)
    plan = Multifrontal(matrices.pattern, CPU, matrices.coordinates)
    right = torch.ones(3, matrices.pattern.layout.size, dtype=torch.float64)
    rough, exact = (
        (factor.log_determinant / 1000, factor.solve(right), factor.selected_inverse())
        for factor in map(plan.factorise, (matrices.values.float(), matrices.values))
    )
    torch.testing.assert_close(rough, exact, rtol=0, atol=1e-5)
    assert not torch.equal(rough[2], exact[2])


@pytest.mark.parametrize("plan", PLANS)
def test_an_indefinite_member_is_nan_and_spoils_no_other(plan):
    matrices = Matrices(200, 0.1, seed=2)
    matrices.values[1, 0] = -1.0
    factor = plan(matrices.pattern, CPU).factorise(matrices.values)
    assert factor.log_determinant[1].isnan()
    matrices.check(factor.select(np.array([0, 2])), [0, 2])


def test_dissection_keeps_the_factor_sparse_with_coordinates_or_without():
    matrices = Matrices(2000, 0.04, seed=1)
    for coordinates in (matrices.coordinates, None):
        assert Multifrontal(matrices.pattern, CPU, coordinates).stored_entries < 0.15 * 2000**2


def test_variables_that_meet_very_many_are_eliminated_last():
    chain = np.arange(3000)
    first, second = np.r_[chain[:-1], chain], np.r_[chain[1:], 3000 + chain % 7]
    assert Multifrontal(Pattern(Layout(1, 3007, 0), first, second), CPU).stored_entries < 150 * 3007


def test_an_entry_outside_the_pattern_is_refused():
    pattern = Pattern(Layout(1, 3, 0), np.array([0]), np.array([1]))
    with pytest.raises(KeyError):
        pattern.positions(np.array([0]), np.array([2]))

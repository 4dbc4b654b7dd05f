import pytest
import torch
from numpy.testing import assert_allclose

from torchassess.inference._batching import is_settled
from torchassess.inference._derivatives import gradient
from torchassess.inference._replay import Replayed


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def square_root(value):
    root = torch.ones_like(value)
    while not is_settled(root**2 - value, 1e-12):
        root = (root + value / root) / 2
    return root


def root_and_slope(values):
    source = values.detach().requires_grad_()
    roots = torch.vmap(square_root)(source)
    return roots.detach(), gradient(roots, source)


def test_an_iteration_is_replayed_unless_it_needs_more_rounds():
    replayed = Replayed(root_and_slope, vector(2, 30), vector(3, 5))
    for values, misses in [(vector(1.5, 4), 0), (vector(2, 1e3), 1), (vector(4, 9, 16), 1)]:
        roots, slopes = replayed(values)
        assert_allclose(roots, values.sqrt())
        assert_allclose(slopes, 0.5 / values.sqrt())
        assert (replayed.is_recorded, replayed.misses) == (True, misses)


def test_a_branch_is_never_replayed_wrongly():
    replayed = Replayed(lambda x: (x + 1 if x.sum() > 0 else 2 * x,), vector(1), vector(2))
    assert [replayed(vector(x))[0].item() for x in (3, -3)] == [4, -6]


def test_writes_into_new_tensors_do_not_carry_over():
    def accumulate(x):
        total, more = torch.tensor([1.0, 2.0], dtype=torch.float64), torch.zeros(2).double()
        total[:1] += x
        return (total + more.add_(x),)

    replayed = Replayed(accumulate, vector(1), vector(2))
    assert [replayed(vector(5))[0].tolist() for _ in range(2)] == [[11, 7]] * 2


@pytest.mark.parametrize("read", [lambda x: x.numpy().sum(), lambda x: x.tolist()[0]])
def test_a_recording_that_misses_a_value_is_not_used(read):
    replayed = Replayed(lambda x: (x * read(x),), vector(1), vector(2))
    assert not replayed.is_recorded
    assert replayed(vector(3))[0].item() == 9

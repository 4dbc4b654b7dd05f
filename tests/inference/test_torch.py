"""Each private route into torch, and its public fallback, give the same results."""

import re
from pathlib import Path

import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from torchassess.inference import _torch
from torchassess.inference._replay import Replayed

ROUTES = ["_ENGINE", "_FUNCTORCH", "_GAMMA", "_DISPATCH_MODE", "_SCRIPT"]


@pytest.fixture(params=[None, *ROUTES])
def missing(request, monkeypatch):
    """Takes one private route away."""
    if request.param:
        monkeypatch.setattr(_torch, request.param, None)
    return request.param


def test_no_other_file_touches_a_private_or_deprecated_part_of_torch():
    private = re.compile(r"\btorch(\.\w+)*\.(_[a-zA-Z]|jit\b)|from torch[\w.]* import _")
    package = Path(_torch.__file__).parents[1]
    users = [
        path.name
        for path in package.rglob("*.py")
        if private.search(re.sub(r"torchassess[\w.]*", "", path.read_text(encoding="utf-8")))
    ]
    assert users == ["_torch.py"]


def test_a_backward_pass_can_be_differentiated(missing):
    x, unused = torch.tensor([[1.0, 2.0]] * 2, dtype=torch.float64, requires_grad=True)
    slope = _torch.backward(x**3, x, torch.ones_like(x), graph=True)
    rows = torch.vmap(lambda row: _torch.backward(slope, x, row, graph=False))(
        torch.eye(2).double()
    )
    assert rows.tolist() == [[6, 0], [0, 12]]
    assert _torch.backward(x**3, unused, torch.ones_like(x), graph=False) is None


def test_every_member_of_nested_batches_is_seen(missing):
    seen = []

    def look(value):
        seen.append(_torch.every_member(value * 2))
        return value.sum()

    values = torch.arange(24.0).reshape(2, 3, 4).requires_grad_()
    torch.vmap(torch.vmap(look))(values), look(values[0, 0])
    assert [(each.dim(), each.sum().item()) for each in seen] == [(3, 552), (1, 12)]


def test_gamma_draws_are_seeded_and_have_their_distribution(missing):
    shape = torch.full((2000,), 0.7, dtype=torch.float64)
    first, second = (_torch.standard_gamma(shape, torch.Generator().manual_seed(1)) for _ in "12")
    assert first.equal(second)
    assert stats.kstest(first, stats.gamma(0.7).cdf).pvalue > 0.01


def test_a_replay_gives_the_function(missing):
    def function(x):
        return (torch.cat([x.exp(), x.sort().values]) if x.sum() > 0 else x.repeat(2),)

    example, trial, *others = torch.tensor([[1, 2], [2, 3], [5, 1], [-5, 1]]).double()
    replayed = Replayed(function, example, trial)
    for x in others:
        assert_allclose(replayed(x)[0], function(x)[0])
    assert replayed.is_recorded == (missing != "_DISPATCH_MODE")


def test_a_failed_allocation_while_recording_is_not_swallowed():
    calls = []

    def function(x):
        calls.append(x)
        return (x if len(calls) == 1 else x.new_empty(2**60 // 8),)

    with pytest.raises(RuntimeError, match="alloc"):
        Replayed(function, torch.ones(1).double(), torch.ones(1).double())

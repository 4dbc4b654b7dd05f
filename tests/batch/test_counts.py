"""Ready for a GPU, by count: kernels and host waits do not grow with the members."""

from collections import Counter
from unittest import mock

import numpy as np
import pytest
import torch

from tests.batch.test_indices import species
from tests.inference.test_batches import model
from torchassess.index.model import _together
from torchassess.inference._batches import stacks
from torchassess.inference._torch import intercepting, reads_a_value
from torchassess.inference.laplace._approximation import neighbours
from torchassess.inference.laplace._objective import Objective
from torchassess.inference.laplace.latent._estimate import drifts_of, hessian_of
from torchassess.inference.laplace.latent._second_order import draw_probes
from torchassess.inference.problems.module._problem import ModuleProblem


def indices(count):
    glmm = species(1)[0]._glmm
    theta = np.array([each.start for each in glmm.parameters])
    return _together._problem([glmm] * count, 1), np.tile(theta, (count, 1))


def modules(count):
    ((_, stack),) = stacks([model(0, counts=True)] * count, None)
    stack.uses_func = False
    return ModuleProblem(stack, stack.start), stack.start[:, stack.fixed].numpy()


def counted(work):
    counts = Counter()

    def kernel(function, args, kwargs):
        counts["waits" if reads_a_value(function) else "kernels"] += 1
        return function(*args, **kwargs)

    def waiting(name):
        method = getattr(torch.Tensor, name)

        def transfer(tensor, **options):
            counts["waits"] += 1
            return method(tensor, **options)

        return mock.patch.object(torch.Tensor, name, transfer)

    with intercepting(kernel), waiting("numpy"), waiting("tolist"):
        work()
    return counts


def costs(problem, theta):
    """Of an evaluation near the last, as most of a search's are; and of one for the errors."""
    members, modes = np.arange(len(theta)), torch.zeros(len(theta), problem.size).double()
    objective = Objective([problem], theta, [modes])
    objective(theta, members)
    objective.accept(members)
    step = counted(lambda: objective(theta + 1e-3, members))
    (centre,) = objective.settled(members)
    moves = torch.zeros(1, *theta.shape).double()
    moves[..., problem.parameters[-1]] = 1e-4
    return step, counted(lambda: list(neighbours(centre, moves)))


@pytest.mark.parametrize("build", [indices, modules])
def test_kernels_and_waits_do_not_grow_with_the_members(build):
    few, many = costs(*build(2)), costs(*build(6))
    assert few == many
    assert few[0]["waits"] < 10 and few[0]["kernels"] > 100


def test_nor_do_those_of_all_an_index_s_errors():
    def cost(count):
        problem, theta = indices(count)
        objective = Objective([problem], theta, [torch.zeros(count, problem.size).double()])
        (centre,) = objective.settled(np.arange(count))

        def errors():
            drifts = drifts_of(centre, problem.model.variances)
            assert hessian_of(centre, drifts, *draw_probes([centre.factor], [problem.size])).any()

        return counted(errors)

    few = cost(2)
    assert few == cost(6) and few["waits"] < 10

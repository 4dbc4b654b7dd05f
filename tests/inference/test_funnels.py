"""The map that lets states follow the SD of their steps."""

import pytest
import torch

from torchassess.inference import Model, Parameter, joint_of
from torchassess.inference.hmc._funnels import FunnelTarget


class Walk(torch.nn.Module):
    def __init__(self):
        super().__init__()
        noise = torch.randn(2, 60, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
        self.data = 0.3 * noise[0].cumsum(0) + noise[1]
        self.log_sd = torch.nn.Parameter(self.data.new_tensor(-1.0))
        self.states = torch.nn.Parameter(self.data.clone())

    def forward(self):
        steps = self.states.diff() / self.log_sd.exp()
        return (steps @ steps + (self.data - self.states).square().sum()) / 2 + 59 * self.log_sd


def test_a_normal_models_states_stay_standard_normal_whatever_the_sd():
    model = Model(Walk(), random="states", parameters={"log_sd": Parameter(lower=-5, upper=2)})
    joint = joint_of(model)
    target = FunnelTarget(joint, joint.start, ["log_sd"], subscripts=None)
    position = torch.randn(3, 61, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    position[:, 0] = torch.tensor([-2.0, 0.0, 2.0])
    _, slope = target.potential(position)
    torch.testing.assert_close(slope[:, 1:], position[:, 1:], atol=0.02, rtol=0)
    jacobian = torch.autograd.functional.jacobian(lambda x: target.natural(x)[0].sum(0), position)
    gaps = jacobian.transpose(0, 1).slogdet()[1] - target.natural(position)[1]
    assert gaps.tolist() == pytest.approx([gaps[0].item()] * 3)

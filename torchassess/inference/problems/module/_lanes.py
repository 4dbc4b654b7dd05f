"""How many evaluations of a joint density to make in one batch."""

import torch
from torch import Tensor

from torchassess._device import memory_at_hand
from torchassess.inference.problems.module._joint import Joint

_SHARE_OF_MEMORY = 0.25
# Third derivatives hold about this many times what a forward pass saves for its backward pass.
_GRAPH_GROWTH = 12
# A CPU gains nothing once a pass has outgrown its caches; a GPU wants all that it can hold.
_CPU_PASS_BYTES, _MOST_MEMBERS = 100e6, 4096


def lanes(joint: Joint) -> int:
    """How many members, or members times directions, one pass should carry."""
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        if tensor.grad_fn is not None:
            saved[tensor.data_ptr()] = tensor.numel() * tensor.element_size()
        return tensor.detach()

    point = joint.layout.start().requires_grad_()
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda t: t):
        joint(point)
    # The optimiser keeps some twenty matrices for each member.
    each = _GRAPH_GROWTH * sum(saved.values()) + 20 * 8 * len(point) ** 2 + 1
    room = _SHARE_OF_MEMORY * memory_at_hand(point.device)
    if point.device.type == "cpu":
        room = min(room, _GRAPH_GROWTH * _CPU_PASS_BYTES)
    return int(max(1, min(room / each, _MOST_MEMBERS)))

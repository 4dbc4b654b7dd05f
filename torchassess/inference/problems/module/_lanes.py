"""How many evaluations of a joint density to make in one batch, by the memory that is free."""

import torch
from torch import Tensor

from torchassess._device import memory_at_hand
from torchassess.inference.problems.module._joint import Joint

_SHARE_OF_MEMORY = 0.25
# Third derivatives hold about this many times what a forward pass saves for its backward pass.
_GRAPH_GROWTH = 12
# A CPU gains nothing once a pass has outgrown its caches; a GPU wants all that it can hold.
_CPU_PASS_BYTES, _MOST_MEMBERS = 50e6, 4096
# But a long loop's many small kernels need this much each to outweigh their calls, up to a limit.
_KERNEL_BYTES, _LONGEST_PASS_BYTES = 3e4, 200e6
# The matrices that a member keeps, and the most random effects that are likely to be dense.
_MATRICES, _WIDEST = 20, 300


def footprint(joint: Joint) -> list[int]:
    """The bytes of each array that one evaluation saves for its backward pass."""
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        if tensor.grad_fn is not None and tensor.layout == torch.strided:
            saved[tensor.data_ptr()] = tensor.numel() * tensor.element_size()
        return tensor.detach()

    point = joint.start.clone().requires_grad_()
    try:
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda t: t):
            joint(point)
    except RuntimeError as error:  # A module that itself uses `torch.func` refuses such hooks.
        if "saved tensor hooks" not in str(error):
            raise
    return [8 * len(point), *saved.values()]


def lanes(saved: list[int], device: torch.device, kept: float = 0.0) -> int:
    """How many members, or members times directions, of this `footprint` one pass should carry.

    Each may keep a further `kept` bytes between passes.
    """
    each, room = _GRAPH_GROWTH * sum(saved) + kept + 1, _SHARE_OF_MEMORY * memory_at_hand(device)
    if device.type == "cpu":
        useful = min(max(_CPU_PASS_BYTES, _KERNEL_BYTES * len(saved)), _LONGEST_PASS_BYTES)
        room = min(room, _GRAPH_GROWTH * useful)
    return int(max(1, min(room / each, _MOST_MEMBERS)))


def most_members(joint: Joint) -> int:
    """How many such models one batch should hold."""
    fixed, random = joint.layout.fixed_count, joint.layout.random_count
    kept = 8 * _MATRICES * (fixed + random) * (fixed + min(random, _WIDEST))
    return lanes(footprint(joint), joint.start.device, kept)
